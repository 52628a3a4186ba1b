"""The app: numbered POSTs at a steady rate, none of which it ever repeats."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from kit import messages
from kit.process import LOOPBACK
from soak.ledger import CUT_SHORT, Ledger, body_of, reply_to

CONNECTIONS = 32


class App:
    def __init__(self, port: int, ledger: Ledger, rate: int) -> None:
        self._port, self._ledger, self._rate = port, ledger, rate
        self._started = time.monotonic()
        self._may_call = asyncio.Event()
        self._may_call.set()
        self._in_flight = 0

    async def call_until(self, calls: int) -> None:
        await asyncio.gather(*(self._keep_calling(calls) for _ in range(CONNECTIONS)))

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        self._may_call.clear()
        try:
            while self._in_flight:
                await asyncio.sleep(0.005)
            yield
        finally:
            self._may_call.set()

    async def _keep_calling(self, calls: int) -> None:
        while self._ledger.made < calls:
            reader, writer = await asyncio.open_connection(LOOPBACK, self._port)
            with closing(writer):
                while await self._await_turn(calls) and await self._call(reader, writer):
                    pass

    async def _await_turn(self, calls: int) -> bool:
        if (early := self._started + self._ledger.made / self._rate - time.monotonic()) > 0:
            await asyncio.sleep(early)
        await self._may_call.wait()
        return self._ledger.made < calls

    async def _call(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
        """Returns whether the connection can be used again."""
        ledger, call = self._ledger, self._ledger.made
        ledger.made += 1
        self._in_flight += 1
        body = body_of(call)
        writer.write(messages.sdk_request("POST", messages.RPC_PATH, messages.PLACEHOLDER, body))
        try:
            reply = await messages.read(reader)
        except messages.HANG_UPS:
            ledger.fail(call, CUT_SHORT)
            return False
        except asyncio.CancelledError:
            ledger.fail(call, "no reply when the time ran out")
            raise
        finally:
            self._in_flight -= 1
        if (status := messages.status(reply.head)) != 200:
            code = messages.header(reply.head, b"swirls-proxy-error").decode()
            ledger.fail(call, code or f"status {status}")
        elif reply.body != reply_to(call) or not ledger.runs[call]:
            ledger.fail(call, "another call's reply")
        return messages.header(reply.head, b"connection") != b"close"
