"""A body far larger than the proxy's memory, echoed to a reader that falls behind."""

import socket
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from random import Random

from compare import api
from compare.configs import Upstream
from compare.lab import Lab
from compare.report import Goal, Report
from kit.command import Failure
from kit.messages import header, status
from kit.process import LOOPBACK, Process

PIECE = 1024 * 1024
PIECES = 1024
TOTAL = PIECE * PIECES
PATIENCE = 60


def gigabyte(lab: Lab, report: Report) -> None:
    """Peak memory while 1 GiB goes up and comes back, with a slow reader."""
    peaks = {}
    for name in lab.builds:
        with ExitStack() as stack:
            threads = stack.enter_context(ThreadPoolExecutor())
            server = stack.enter_context(socket.create_server((LOOPBACK, 0)))
            server.settimeout(PATIENCE)
            proxy = lab.start_build(stack, name, Upstream(server.getsockname()[1], None), {})
            app = stack.enter_context(socket.create_connection((LOOPBACK, proxy.port), PATIENCE))
            echoed, sent = threads.submit(_echo, server), threads.submit(_upload, app)
            checksum, peak = _read_slowly(app, proxy)
            echoed.result()
            if checksum != sent.result():
                raise Failure(f"{name}: the bytes that came back are not those that were sent")
            peaks[name] = [peak]
    report.target("Resident memory, 1 GiB each way to a slow reader", Goal(12, "MB"), peaks)


def _read_head(connection: socket.socket) -> bytes:
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        head += _receive(connection, 1)
    return head


def _receive(connection: socket.socket, most: int) -> bytes:
    if data := connection.recv(most):
        return data
    raise Failure("a connection closed in mid-message")


def _echo(server: socket.socket) -> None:
    with server.accept()[0] as connection:
        connection.settimeout(PATIENCE)
        if header(_read_head(connection), b"authorization") != f"Bearer {api.TOKEN}".encode():
            raise Failure("the upload came without the token")
        connection.sendall(f"HTTP/1.1 200 OK\r\ncontent-length: {TOTAL}\r\n\r\n".encode())
        left = TOTAL
        while left:
            data = _receive(connection, PIECE)
            connection.sendall(data)
            left -= len(data)


def _upload(app: socket.socket) -> int:
    app.sendall(f"PUT / HTTP/1.1\r\nhost: localhost\r\ncontent-length: {TOTAL}\r\n\r\n".encode())
    noise, checksum = Random(0).randbytes(PIECE + PIECES), 0
    for offset in range(PIECES):
        piece = noise[offset : offset + PIECE]
        app.sendall(piece)
        checksum = zlib.crc32(piece, checksum)
    return checksum


def _read_slowly(app: socket.socket, proxy: Process) -> tuple[int, float]:
    """Pauses after each 16 MiB, for long enough that every buffer on the way fills."""
    if status(_read_head(app)) != 200:
        raise Failure("the upload was not answered with a 200")
    received, next_pause, checksum, peak = 0, 0, 0, 0.0
    while received < TOTAL:
        if received >= next_pause:
            time.sleep(0.05)
            peak = max(peak, proxy.resident_mb())
            next_pause += 16 * PIECE
        data = _receive(app, PIECE)
        received, checksum = received + len(data), zlib.crc32(data, checksum)
    return checksum, peak
