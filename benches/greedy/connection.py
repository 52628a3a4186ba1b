"""A client's HTTP/1.1 connection, which can also stop at any point of a call."""

import asyncio
import socket
import struct
from collections import Counter
from contextlib import closing, suppress
from typing import Self

from kit import messages
from kit.messages import Message
from kit.process import LOOPBACK

# Left to grow, thousands of stalled sockets would use up the kernel's memory for TCP.
SOCKET_BUFFER = 64 * 1024


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self.answers: Counter[str] = Counter()

    @classmethod
    async def open(cls, port: int) -> Self:
        reader, writer = await asyncio.open_connection(LOOPBACK, port)
        for option in socket.SO_RCVBUF, socket.SO_SNDBUF:
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, option, SOCKET_BUFFER)
        return cls(reader, writer)

    def is_open(self) -> bool:
        return not (self._reader.at_eof() or self._writer.is_closing())

    async def send(self, data: bytes) -> None:
        self._writer.write(data)
        await self._writer.drain()

    async def head(self) -> bytes:
        head = await self._reader.readuntil(b"\r\n\r\n")
        error = messages.header(head, b"swirls-proxy-error").decode()
        self.answers[f"{messages.status(head)} {error}".strip()] += 1
        return head

    async def reply(self) -> Message:
        head = await self.head()
        if messages.header(head, b"transfer-encoding") != b"chunked":
            length = int(messages.header(head, b"content-length") or 0)
            return Message(head, await self._reader.readexactly(length))
        chunks = []
        while size := int(await self._reader.readuntil(b"\r\n"), 16):
            chunks.append((await self._reader.readexactly(size + 2))[:-2])
        await self._reader.readexactly(2)
        return Message(head, b"".join(chunks))

    async def call(self, request: bytes) -> Message:
        await self.send(request)
        return await self.reply()

    async def begin(self, request: bytes) -> bool:
        """Reads only the reply's head, and says whether that is a 200."""
        await self.send(request)
        return messages.status(await self.head()) == 200

    async def read_to_end(self) -> None:
        with suppress(OSError), closing(self):
            while await self._reader.read(1 << 20):
                pass

    def close(self) -> None:
        self._writer.close()

    def reset(self) -> None:
        """Unlike a close, it leaves no port in TIME_WAIT."""
        with suppress(OSError):
            linger = struct.pack("ii", 1, 0)
            self._writer.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, linger
            )
        self._writer.transport.abort()
