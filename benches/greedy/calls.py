"""The requests that everyone makes, as bytes."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass

from kit import grants
from kit.messages import RPC_PATH
from kit.process import LOOPBACK

JUDGED_PATH = "/api/rpc/agents/createWebSession"
ENDLESS_STREAM = "/chat/stream?ms=500"
# Of every handle. A run has no condition, so only the trail has a reason to read it.
TERMS: grants.Terms = [
    ("allow", "workflows.executeWorkflow"),
    ("allow", "* /api/rpc/workflows/*"),
    ("allow", "agents.createWebSession projectId=p"),
    ("allow", "GET /chat/*"),
    ("allow", "* /files/*"),
    ("limit", "10000000 agents.createWebSession"),
    ("label", "task"),
]


def envelope(**fields: object) -> bytes:
    return json.dumps({"json": fields}).encode()


@dataclass(frozen=True)
class Caller:
    bearer: str
    # For the server's log.
    act: str = "others"

    def request(
        self, method: str, path: str, body: bytes = b"", headers: Mapping[str, str] | None = None
    ) -> bytes:
        """Its trace's id joins the trail to the server's log. A blank header is left out."""
        fields = {
            "host": LOOPBACK,
            "authorization": self.bearer and f"Bearer {self.bearer}",
            "traceparent": f"00-{os.urandom(16).hex()}-{'1' * 16}-00",
            "x-act": self.act,
            "content-type": "application/json",
            "content-length": str(len(body)),
            **(headers or {}),
        }
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items() if value)
        return f"{method} {path} HTTP/1.1\r\n{lines}\r\n".encode() + body

    def get(self, path: str) -> bytes:
        return self.request("GET", path)

    def run(self, size: int = 0, **input: object) -> bytes:
        """With `ms`, the server takes that long to answer."""
        body = envelope(workflowId=f"wf_{os.urandom(4).hex()}", input={**input, "text": "x" * size})
        return self.request("POST", RPC_PATH, body)

    def judged(self, size: int = 0, **input: object) -> bytes:
        """An RPC whose body a rule must read."""
        body = envelope(input={**input, "text": "x" * size}, projectId="p")
        return self.request("POST", JUDGED_PATH, body)
