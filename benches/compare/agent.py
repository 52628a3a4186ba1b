"""Steers agent.mjs, which calls with the real SDK under Node."""

import json
import os
import select
from contextlib import ExitStack
from pathlib import Path

from compare import api
from compare.lab import Lab, Target
from kit.node import node_command
from kit.process import LOOPBACK, Process


class Agent:
    def __init__(self, stack: ExitStack, lab: Lab) -> None:
        command = node_command(Path(__file__).with_name("agent.mjs"))
        env = {"PATH": os.environ["PATH"], "NODE_EXTRA_CA_CERTS": str(lab.tls.ca)}
        self._process = Process(stack, command, lab.folder("agent") / "log", env)

    def call(self, target: Target, calls: int = 1, token_url: str | None = None) -> float:
        """Milliseconds until the last reply. With `token_url`, the SDK first exchanges a JWT."""
        origin = "https://localhost" if target.ca else f"http://{LOOPBACK}"
        order = {
            "apiUrl": f"{origin}:{target.port}/api",
            "credential": target.bearer,
            "tokenUrl": token_url,
            "calls": calls,
            "input": api.REFUND,
            "executionId": api.ID,
        }
        orders, reports = self._process.child.stdin, self._process.child.stdout
        assert orders and reports
        orders.write(json.dumps(order).encode() + b"\n")
        if not select.select([reports], [], [], 60)[0] or not (line := reports.readline()):
            raise self._process.failure(f"{target.name}: the agent's call failed")
        return float(line)
