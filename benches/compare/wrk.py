"""Small POSTs from wrk, which turns.lua steers."""

import re
import select
import signal
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from compare import api
from compare.lab import Lab, Target
from compare.load import BadReply, Sample
from kit import tools
from kit.command import Failure
from kit.process import LOOPBACK, Process


class Wrk:
    def __init__(
        self,
        stack: ExitStack,
        lab: Lab,
        target: Target,
        *,
        connections: int = 1,
        requests: Sequence[bytes] = (),
        pace: float | None = None,
    ) -> None:
        """Sends `requests` in rotation. With `pace`, the seconds between calls, it times each."""
        assert pace is None or connections == 1, "a reply can't be matched to its request"
        self.target = target
        folder = lab.folder("wrk")
        requests = requests or [api.post(target.bearer)]
        (folder / "requests").write_bytes(b"".join(request + b"\0" for request in requests))
        command: list[str | Path] = [tools.WRK, "-t1", f"-c{connections}", "-d1h"]
        command += ["-s", Path(__file__).with_name("turns.lua")]
        command += [f"{'https' if target.ca else 'http'}://{LOOPBACK}:{target.port}", "--"]
        command += [folder / "requests", api.PROOF, api.REPLY, str(pace)]
        self._process = Process(stack, command, folder / "log", tools.environment())
        stdin, stdout = self._process.child.stdin, self._process.child.stdout
        assert stdin and stdout
        self._orders, self._reports, self._unread = stdin, stdout, b""
        # An empty report says that it is ready.
        self._read(b"turn:")
        stack.push(lambda error, *_: None if error else self._finish())

    def turn(self, seconds: float, sample: Sample) -> None:
        self._orders.write(f"{seconds}\n".encode())
        good, bad, status, *latencies = self._read(b"turn:")
        if int(bad):
            raise BadReply(self.target, int(status))
        sample.calls += int(good)
        sample.latencies_us += map(float, latencies)

    def _read(self, prefix: bytes) -> list[bytes]:
        """The words of the next line that starts so. The lines before it are wrk's own."""
        while not (line := re.search(b"(?m)^" + prefix + b"(.*)\n", self._unread)):
            if not select.select([self._reports], [], [], 60)[0]:
                raise Failure(f"{self.target.name} stopped answering")
            if not (more := self._reports.read(65536)):
                raise self._process.failure(f"wrk ended while it loaded {self.target.name}")
            self._unread += more
        self._unread = self._unread[line.end() :]
        return line[1].split()

    def _finish(self) -> None:
        """wrk quietly reconnects after a broken call, and tells only at its end."""
        self._orders.write(b"stop\n")
        self._process.child.send_signal(signal.SIGINT)
        if errors := int(self._read(b"socket errors:")[0]):
            raise Failure(f"{self.target.name}: {errors} connections broke")
