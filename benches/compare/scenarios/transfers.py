"""Large bodies across a network."""

import http.client
import socket
import ssl
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing

from compare import api, configs, link
from compare.client import Client
from compare.lab import ANY_USER, DIRECT, Lab, Target
from compare.load import BadReply
from compare.report import Goal, Report, against, ratios
from compare.scenarios.grants import HANDLES, issue
from kit import grants
from kit.command import Failure
from kit.credentials import jwt
from kit.messages import sdk_request, status
from kit.process import LOOPBACK
from kit.proxy import Proxy

# HAProxy takes 10 s for each download.
_MOST_ROUNDS = 3
_SECONDS_TO_STALL = 1
# How many downloads the greedy holder leaves unread, and whether it starts first.
_GREED = {
    f"begun {'after' if is_first else 'before'} {what}": (count, is_first)
    for what, count in (("200 unread downloads", 200), ("one stalled download", 1))
    for is_first in (True, False)
}


def transfers(lab: Lab, report: Report) -> None:
    """16 MiB down and up, 40 ms away."""
    with ExitStack() as stack:
        targets = lab.start_all(stack, link.far(stack, lab.http2))
        for target in targets:
            Client(stack, target).post()
        for way, body in ("down", None), ("up", b"x" * api.DOWNLOAD_BYTES):
            speeds = defaultdict(list)
            for target in targets * min(lab.rounds, _MOST_ROUNDS):
                speeds[target.name].append(_speed(target, body))
            case, goal = f"16 MiB {way}, {link.AWAY}", Goal(0.9, "×", is_floor=True)
            report.detail(f"MB a second, {case}", speeds)
            report.target(f"{case}, against direct", goal, against(speeds, DIRECT))


def beside_greed(lab: Lab, report: Report) -> None:
    """16 MiB down, 40 ms away, while another user's handle leaves downloads unread."""
    cases = {"alone": (0, False), **_GREED}
    speeds: dict[str, dict[str, list[float]]] = {case: defaultdict(list) for case in cases}
    for build in list(lab.builds) * min(lab.rounds, _MOST_ROUNDS):
        for case, greed in cases.items():
            speeds[case][build].append(_speed_beside(lab, build, *greed))
    for case, own in speeds.items():
        figure = f"16 MiB down with a handle, {link.AWAY}, {case}"
        report.detail(f"MB a second, {figure}", own)
        if case in _GREED:
            ratio = {build: ratios(own[build], speeds["alone"][build]) for build in own}
            report.target(f"{figure}, against alone", Goal(0.5, "×", is_floor=True), ratio)


def _speed_beside(lab: Lab, build: str, downloads: int, greed_is_first: bool) -> float:
    with ExitStack() as stack:
        proxy = lab.start_build(stack, build, link.far(stack, lab.http2), ANY_USER)
        modest, greedy = (_holder(stack, build, proxy, user) for user in ("modest", "greedy"))
        unread = [_narrow_connection(stack, proxy.port) for _ in range(downloads)]

        def be_greedy() -> None:
            for connection in unread:
                connection.sendall(sdk_request("GET", api.DOWNLOAD_PATH, greedy.bearer))

        if greed_is_first:
            be_greedy()
            time.sleep(_SECONDS_TO_STALL)
            speed = _speed(modest)
        else:
            speed = _speed(modest, once_begun=be_greedy)
        # Past its share, a holder gets 503.
        if unread and not any(status(connection.recv(64)) == 200 for connection in unread):
            raise Failure(f"{build}: none of the greedy holder's downloads began")
        return speed


def _holder(stack: ExitStack, build: str, proxy: Proxy, user: str) -> Target:
    [handle] = issue(proxy, [grants.request(jwt(user), HANDLES["a handle"])])
    target = Target(build, proxy.port, handle, proxy)
    Client(stack, target).post()
    return target


def _narrow_connection(stack: ExitStack, port: int) -> socket.socket:
    connection = stack.enter_context(socket.socket())
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, configs.RECEIVE_BUFFER)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, configs.SEGMENT)
    connection.settimeout(60)
    connection.connect((LOOPBACK, port))
    return connection


def _speed(
    target: Target, upload: bytes | None = None, once_begun: Callable[[], None] = lambda: None
) -> float:
    """MB a second, on a new connection."""
    connection = http.client.HTTPConnection(LOOPBACK, target.port, timeout=60)
    if target.ca:
        context = ssl.create_default_context(cafile=target.ca)
        connection = http.client.HTTPSConnection("localhost", target.port, context=context)
    headers = {"Authorization": f"Bearer {target.bearer}"}
    method, path = ("PUT", api.UPLOAD_PATH) if upload else ("GET", api.DOWNLOAD_PATH)
    with closing(connection):
        started = time.perf_counter()
        connection.request(method, path, upload, headers)
        reply = connection.getresponse()
        once_begun()
        length = len(api.REPLY) if upload else api.DOWNLOAD_BYTES
        if reply.status != 200 or len(reply.read()) != length:
            raise BadReply(target, reply.status)
        return api.DOWNLOAD_BYTES / 1e6 / (time.perf_counter() - started)
