"""The API: checks each token, counts each run, and mistreats its connections."""

import asyncio
import socket
import ssl
import struct
import time
from collections import Counter
from contextlib import closing, suppress
from enum import Enum
from random import Random

from kit import messages
from kit.credentials import Certificates
from kit.process import LOOPBACK
from soak.ledger import Ledger, call_in, reply_to
from soak.tokens import LIFE, Token, Tokens

FAULT_RATE = 1 / 1000
IDLE_CLOSE = "upstream: closes every idle connection"
PROBE = b"POST /api/rpc/projects/listProjects "
RUNS_THEN_REFUSES = "upstream: runs a procedure, then says 401"
# Each holds one of the app's connections until its probe, and those are 250 ms apart.
REFUSAL_RATE = 1 / 2000


class CallFault(Enum):
    CLOSE = "upstream: closes after reading a request"
    RESET = "upstream: resets after reading a request"
    TRUNCATE = "upstream: closes in mid-reply"
    ANNOUNCED = "upstream: replies with Connection: close"
    UNANNOUNCED = "upstream: closes right after a reply, unannounced"


class Upstream:
    def __init__(self, tokens: Tokens, ledger: Ledger, hits: Counter[str], random: Random) -> None:
        self._tokens, self._ledger, self._hits, self._random = tokens, ledger, hits, random
        self._connections: set[asyncio.StreamWriter] = set()
        self.refusals: Counter[str] = Counter()
        self.probes = 0

    async def listen(self, certificates: Certificates | None) -> int:
        context = None
        if certificates:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificates.certificate, certificates.key)
        server = await asyncio.start_server(self._serve, LOOPBACK, 0, ssl=context)
        return int(server.sockets[0].getsockname()[1])

    def close_all(self) -> None:
        """For when no call is in flight."""
        for writer in self._connections:
            self._hits[IDLE_CLOSE] += 1
            self._random.choice([asyncio.StreamWriter.close, _reset])(writer)
        self._connections.clear()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections.add(writer)
        with closing(writer), suppress(*messages.HANG_UPS, asyncio.CancelledError):
            while self._answer(await messages.read(reader), writer):
                pass
        self._connections.discard(writer)

    def _answer(self, request: messages.Message, writer: asyncio.StreamWriter) -> bool:
        """Returns whether the connection stays open."""
        authorization = messages.header(request.head, b"authorization")
        refusal = self._refusal(authorization)
        if request.head.startswith(PROBE):
            self.probes += 1
            writer.write(messages.json_response(401 if refusal else 200))
        elif refusal:
            self.refusals[refusal] += 1
            writer.write(messages.json_response(401))
        elif (call := call_in(request.body)) is None:
            writer.write(messages.json_response(422))
        else:
            self._ledger.ran(call)
            if self._random.random() < FAULT_RATE:
                self._misbehave(self._random.choice(list(CallFault)), call, writer)
                return False
            if self._refuses_after_running(self._tokens.by_header[authorization]):
                self._hits[RUNS_THEN_REFUSES] += 1
                self._ledger.refused_after_running.add(call)
                writer.write(messages.json_response(401))
            else:
                writer.write(messages.response(200, reply_to(call)))
        return True

    def _refuses_after_running(self, token: Token) -> bool:
        """Nothing can tell this from a stale token if the token is revoked before the probe."""
        return not token.is_doomed and self._random.random() < REFUSAL_RATE

    def _refusal(self, authorization: bytes) -> str | None:
        token = self._tokens.by_header.get(authorization)
        if token is None:
            return "unknown"
        if time.monotonic() - token.born > LIFE:
            return "expired"
        return "revoked" if token.revoked else None

    def _misbehave(self, fault: CallFault, call: int, writer: asyncio.StreamWriter) -> None:
        self._hits[fault.value] += 1
        match fault:
            case CallFault.CLOSE:
                self._ledger.cut.add(call)
            case CallFault.RESET:
                self._ledger.cut.add(call)
                _reset(writer)
            case CallFault.TRUNCATE:
                self._ledger.cut.add(call)
                writer.write(messages.response(200, reply_to(call))[:-5])
            case CallFault.ANNOUNCED:
                writer.write(messages.response(200, reply_to(call), "connection: close\r\n"))
            case CallFault.UNANNOUNCED:
                self._ledger.unannounced_closes += 1
                writer.write(messages.response(200, reply_to(call)))


def _reset(writer: asyncio.StreamWriter) -> None:
    no_linger = struct.pack("ii", 1, 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
    writer.transport.abort()
