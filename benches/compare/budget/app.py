"""One of the app's connections to the proxy."""

import asyncio
import socket
import struct
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress

from compare.budget.bodies import Body
from compare.budget.peers import Act, narrow_socket, read_nothing_until
from kit import messages
from kit.command import Failure
from kit.process import LOOPBACK


class TurnedAway(Exception):
    """The proxy's own 503."""


def head(act: Act, body: Body, bearer: str, headers: str = "", is_chunked: bool = False) -> bytes:
    """`body` is what is sent, or for `Act.SEND` what is asked for."""
    method, framing = "POST", f"content-length: {body.size}\r\n"
    if act is Act.SEND:
        method, framing = "GET", ""
    elif is_chunked:
        framing = "transfer-encoding: chunked\r\n"
    # A long path, so that ten thousand calls fill the backlogs of the log and the audit trail.
    path = "/" + "p" * 900 + act.path(body)
    return (
        f"{method} {path} HTTP/1.1\r\nhost: {LOOPBACK}\r\nauthorization: Bearer {bearer}\r\n"
        f"{framing}{headers}\r\n"
    ).encode()


class App:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self.sending: asyncio.Task[None] | None = None

    def send(self, start: bytes, rest: Iterable[bytes] = ()) -> None:
        """In the background, since the proxy may answer before it has read everything."""

        async def send_rest() -> None:
            with suppress(OSError):
                for piece in rest:
                    await self._writer.drain()
                    self._writer.write(piece)

        self._writer.write(start)
        self.sending = asyncio.create_task(send_rest())

    async def reply_head(self, *statuses: int) -> bytes:
        """Raises unless it has one of `statuses`."""
        reply = await self._reader.readuntil(b"\r\n\r\n")
        status = messages.status(reply)
        if status in statuses:
            return reply
        if status == 503 and messages.header(reply, b"swirls-proxy-error"):
            raise TurnedAway
        raise Failure(f"the answer was {status}: {(await self._body(reply))[:400]!r}")

    async def reply(self, *statuses: int) -> messages.Message:
        reply = await self.reply_head(*statuses)
        return messages.Message(reply, await self._body(reply))

    async def expect_no_answer_until(self, event: asyncio.Event) -> None:
        reply, waited = asyncio.create_task(self.reply_head()), asyncio.create_task(event.wait())
        await asyncio.wait([reply, waited], return_when=asyncio.FIRST_COMPLETED)
        waited.cancel()
        reply.cancel()
        with suppress(asyncio.CancelledError):
            await reply

    async def read_nothing_until(self, event: asyncio.Event) -> None:
        await read_nothing_until(event, self._writer)

    async def read_download(self, reply: bytes, body: Body) -> None:
        if not await body.arrives_intact(self._reader, reply):
            raise Failure("the body is not the one that was sent")

    async def _body(self, reply: bytes) -> bytes:
        return await self._reader.readexactly(int(messages.header(reply, b"content-length") or 0))


@asynccontextmanager
async def connect(port: int) -> AsyncIterator[App]:
    """It ends with a reset, so that what is unsent or unread goes at once."""
    connection = narrow_socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.setblocking(False)
    await asyncio.get_running_loop().sock_connect(connection, (LOOPBACK, port))
    reader, writer = await asyncio.open_connection(sock=connection)
    app = App(reader, writer)
    try:
        yield app
    finally:
        if app.sending:
            app.sending.cancel()
        writer.transport.abort()
