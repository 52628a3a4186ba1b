"""Just enough HTTP/1.1 for the load and the stand-ins, since they share a core."""

import asyncio
import json
from dataclasses import dataclass
from http import HTTPStatus

from kit.process import LOOPBACK

PLACEHOLDER = "swirls-proxy"
RPC_PATH = "/api/rpc/workflows/executeWorkflow"
# What a peer that hangs up can cause.
HANG_UPS = (OSError, asyncio.IncompleteReadError)


def sdk_request(method: str, path: str, bearer: str, body: bytes = b"") -> bytes:
    """With the headers that @swirls/sdk sends under Node."""
    length = f"content-length: {len(body)}\r\n" if body else ""
    return (
        f"{method} {path} HTTP/1.1\r\nhost: {LOOPBACK}\r\nconnection: keep-alive\r\n"
        f"Authorization: Bearer {bearer}\r\ncontent-type: application/json\r\naccept: */*\r\n"
        "accept-language: *\r\nsec-fetch-mode: cors\r\nuser-agent: node\r\n"
        f"accept-encoding: gzip, deflate\r\n{length}\r\n"
    ).encode() + body


def response(status: int, body: bytes, headers: str = "") -> bytes:
    return (
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\ncontent-type: application/json\r\n"
        f"content-length: {len(body)}\r\n{headers}\r\n"
    ).encode() + body


def json_response(status: int, **fields: object) -> bytes:
    return response(status, json.dumps(fields).encode())


def header(head: bytes, name: bytes) -> bytes:
    """Empty if absent. `name` is in lower case."""
    found = head.lower().find(b"\r\n" + name + b":")
    if found < 0:
        return b""
    start = found + len(name) + 3
    return head[start : head.index(b"\r\n", start)].strip()


def status(head: bytes) -> int:
    return int(head[9:12])


@dataclass(slots=True)
class Message:
    head: bytes
    body: bytes


async def read(reader: asyncio.StreamReader) -> Message:
    """A request or response whose body, if any, has a length."""
    head = await reader.readuntil(b"\r\n\r\n")
    return Message(head, await reader.readexactly(int(header(head, b"content-length") or 0)))
