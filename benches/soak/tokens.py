"""The token endpoint, which misbehaves on request, and the tokens that it has issued."""

import asyncio
import os
import time
from dataclasses import dataclass
from enum import Enum

from kit.messages import json_response, response

LIFE = 2


class EndpointFault(Enum):
    REFUSAL = "token endpoint: refusals"
    ERROR = "token endpoint: 500s"
    GARBAGE = "token endpoint: a 200 with no token"
    SLOW = "token endpoint: slow replies"
    DROP = "token endpoint: dropped connections"


@dataclass
class Token:
    # When its exchange arrived.
    born: float
    # Chosen to be revoked.
    is_doomed: bool = False
    revoked: bool = False


class Tokens:
    def __init__(self) -> None:
        self.by_header: dict[bytes, Token] = {}
        self.fault, self.fault_ends = EndpointFault.ERROR, 0.0
        self.spoiled_exchanges = 0
        self._newest = Token(0)
        self._issued = asyncio.Event()

    async def next(self) -> Token:
        self._issued.clear()
        await self._issued.wait()
        return self._newest

    async def exchange(self) -> bytes | None:
        token = Token(time.monotonic())
        if token.born < self.fault_ends:
            self.spoiled_exchanges += 1
            match self.fault:
                case EndpointFault.REFUSAL:
                    return json_response(400, error="invalid_grant")
                case EndpointFault.ERROR:
                    return json_response(500, error="server_error")
                case EndpointFault.GARBAGE:
                    return response(200, b"<html>Down for maintenance</html>")
                case EndpointFault.DROP:
                    return None
                case EndpointFault.SLOW:
                    await asyncio.sleep(self.fault_ends - token.born)
        secret = os.urandom(32).hex()
        self.by_header[f"Bearer {secret}".encode()] = self._newest = token
        self._issued.set()
        return json_response(200, access_token=secret, expires_in=LIFE)
