"""A network between two ports: a relay that delays every byte, and each connection's handshake."""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

from compare.configs import Upstream
from kit.background import in_background
from kit.process import LOOPBACK

ROUND_TRIP = 0.04
AWAY = f"{ROUND_TRIP * 1e3:.0f} ms away"
_PIECE = 256 * 1024
# On their way in one direction. That is far more than any contender's window.
_MAX_PIECES = 256


class Outage:
    """While it lasts, connections from before it hold back every byte. New ones work."""

    def __init__(self) -> None:
        self._began: float | None = None

    def begin(self) -> None:
        self._began = time.monotonic()

    def end(self) -> None:
        self._began = None

    def silences(self, opened: float) -> bool:
        began = self._began
        return began is not None and opened < began


def far(stack: ExitStack, upstream: Upstream, outage: Outage | None = None) -> Upstream:
    """The same server, a round trip away."""

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        opened = time.monotonic()

        def is_silent() -> bool:
            return outage is not None and outage.silences(opened)

        with closing(writer), suppress(OSError, asyncio.CancelledError):
            await asyncio.sleep(ROUND_TRIP)
            back, forth = await asyncio.open_connection(LOOPBACK, upstream.port, limit=_PIECE)
            with closing(forth):
                await asyncio.gather(
                    _carry(reader, forth, is_silent), _carry(back, writer, is_silent)
                )

    async def listen() -> int:
        server = await asyncio.start_server(relay, LOOPBACK, 0, limit=_PIECE, backlog=1024)
        return int(server.sockets[0].getsockname()[1])

    return replace(upstream, port=in_background(stack, listen))


async def _carry(
    source: asyncio.StreamReader, sink: asyncio.StreamWriter, is_silent: Callable[[], bool]
) -> None:
    now = asyncio.get_running_loop().time
    on_its_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(_MAX_PIECES)

    async def take() -> None:
        with suppress(OSError):
            while piece := await source.read(_PIECE):
                await on_its_way.put((now() + ROUND_TRIP / 2, piece))
        await on_its_way.put((now() + ROUND_TRIP / 2, b""))

    taking = asyncio.create_task(take())
    try:
        while True:
            due, piece = await on_its_way.get()
            await asyncio.sleep(due - now())
            while is_silent():
                await asyncio.sleep(ROUND_TRIP)
            if not piece:
                return sink.write_eof()
            sink.write(piece)
            await sink.drain()
    finally:
        taking.cancel()
