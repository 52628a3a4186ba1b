"""One connection, for what wrk does badly: single calls, large bodies and open streams."""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing
from functools import cache
from pathlib import Path

from compare import api
from compare.lab import Target
from compare.load import BadReply, Sample
from kit.messages import RPC_PATH, header, sdk_request, status
from kit.process import LOOPBACK

_SCRATCH = bytearray(1024 * 1024)
_TCP_ESTABLISHED = 1


Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@cache
def _trusting(ca: Path) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=ca)


@asynccontextmanager
async def connect(target: Target) -> AsyncIterator[Connection]:
    context = _trusting(target.ca) if target.ca else None
    reader, writer = await asyncio.open_connection(
        LOOPBACK, target.port, ssl=context, server_hostname="localhost" if context else None
    )
    with closing(writer):
        yield reader, writer


class Client:
    def __init__(self, stack: ExitStack, target: Target) -> None:
        self.target = target
        self._socket = socket.create_connection((LOOPBACK, target.port), timeout=60)
        if target.ca:
            self._socket = _trusting(target.ca).wrap_socket(
                self._socket, server_hostname="localhost"
            )
        stack.enter_context(self._socket)

    def post(self, path: str = RPC_PATH) -> None:
        self._call(api.post(self.target.bearer, path), len(api.REPLY))

    def post_as(self, bearer: str, workflow: str = api.ID) -> None:
        self._call(api.post(bearer, workflow=workflow), len(api.REPLY))

    def upload(self, size: int) -> None:
        request = sdk_request("POST", api.UPLOAD_PATH, self.target.bearer, b"x" * size)
        self._call(request, len(api.REPLY))

    def turn(self, seconds: float, sample: Sample) -> None:
        """Downloads."""
        ends = time.perf_counter() + seconds
        while time.perf_counter() < ends:
            self._call(self._get(api.DOWNLOAD_PATH), api.DOWNLOAD_BYTES)
            sample.calls += 1

    def request_stream(self) -> None:
        self._socket.sendall(self._get(api.STREAM_PATH))

    def await_stream(self) -> None:
        self._read_head()

    def check_stream(self) -> None:
        """Raises unless events came after the head, and the stream is still open."""
        has_events = self._socket.recv_into(_SCRATCH) > 0
        state = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0]
        if not has_events or state != _TCP_ESTABLISHED:
            raise BadReply(self.target, 200)

    def _get(self, path: str) -> bytes:
        return sdk_request("GET", path, self.target.bearer)

    def _call(self, request: bytes, length: int) -> None:
        self._socket.sendall(request)
        left = length - self._read_head(length)
        # The kernel drops the bytes uncopied, so that the load is not the limit.
        flags = 0 if self.target.ca else socket.MSG_TRUNC
        while left > 0:
            received = self._socket.recv_into(_SCRATCH, 0, flags)
            if not received:
                raise BadReply(self.target, 200)
            left -= received

    def _read_head(self, length: int | None = None) -> int:
        """Returns how much of the body came with it."""
        data = b""
        while b"\r\n\r\n" not in data:
            if not (more := self._socket.recv(4096)):
                raise BadReply(self.target, 0)
            data += more
        head = data[: data.index(b"\r\n\r\n") + 4]
        is_whole = length is None or header(head, b"content-length") == b"%d" % length
        if status(head) != 200 or header(head, api.PROOF.encode()) != b"yes" or not is_whole:
            raise BadReply(self.target, status(head))
        return len(data) - len(head)
