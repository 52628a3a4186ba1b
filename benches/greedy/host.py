"""Calls that must succeed: the host's own, and the means for the others'."""

import asyncio
import json
from collections import defaultdict

from greedy import calls
from greedy.connection import Connection
from kit import grants, messages

# After this many seconds a call has failed.
PATIENCE = 30


class WrongAnswer(Exception):
    pass


FAILURES = (WrongAnswer, *messages.HANG_UPS)


class Client:
    def __init__(self, port: int) -> None:
        self._port = port
        self._idle: defaultdict[str, list[Connection]] = defaultdict(list)

    async def call(self, request: bytes, pool: str | None = None, status: int = 200) -> bytes:
        """The reply's body. The connection is a kept one of that pool, or else a fresh one."""
        async with asyncio.timeout(PATIENCE):
            connection = self._kept(pool) or await Connection.open(self._port)
            try:
                reply = await connection.call(request)
            except BaseException:
                connection.reset()
                raise
        if pool and messages.header(reply.head, b"connection").lower() != b"close":
            self._idle[pool].append(connection)
        else:
            connection.close()
        if messages.status(reply.head) != status:
            raise WrongAnswer(f"{messages.status(reply.head)} {reply.body[:300].decode()}")
        return reply.body

    def _kept(self, pool: str | None) -> Connection | None:
        while pool and self._idle[pool]:
            if (connection := self._idle[pool].pop()).is_open():
                return connection
            connection.close()
        return None

    def close(self) -> None:
        for connections in self._idle.values():
            for connection in connections:
                connection.close()


class Host(Client):
    async def grant(self, jwt: str, pool: str | None = None) -> str:
        reply = await self.call(grants.request(jwt, calls.TERMS), pool)
        return str(json.loads(reply)["access_token"])

    async def extend(self, jwt: str, handle: str, pool: str | None = None) -> None:
        await self.call(grants.request(jwt, [("grant", handle)]), pool)

    async def revoke(self, token: str, pool: str | None = None) -> None:
        await self.call(grants.revocation(token), pool)
