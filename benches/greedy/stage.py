"""The proxy under test, and all that is behind it."""

import os
import tempfile
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from greedy.fronts import FRONTS, Ports
from greedy.people import People
from kit.credentials import Certificates
from kit.node import node_command
from kit.process import Process, reserve_port
from kit.proxy import Proxy
from kit.store import Store

PROTOCOLS = {"http1": "http1", "http2": "auto"}
# As a container's log is read. It also bounds what a run can write to the disk.
TRAIL_BYTES_A_SECOND = 20e6


@dataclass(frozen=True)
class Setup:
    front: str
    protocol: str
    holders: int
    has_store: bool

    def __str__(self) -> str:
        flags = f"--fronts {self.front} --protocols {self.protocol} --holders {self.holders}"
        return f"{flags} --store" if self.has_store else flags


class Stage:
    def __init__(
        self, stack: ExitStack, binary: Path, core: int, setup: Setup, people: People, issuer: str
    ) -> None:
        self.setup, self.people = setup, people
        self._root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="greedy-")))
        self.trail, self.server_log = self._root / "trail", self._root / "server-log"
        self.stop_file = self._root / "stop"
        self.ports = Ports(*(reserve_port(stack) for _ in range(4)))
        certificates = Certificates(self._root)

        servers = {
            port: self._start_server(stack, port, niceness)
            for port, niceness in [(self.ports.others_server, 0), (self.ports.greedy_server, 10)]
        }
        front = FRONTS[setup.front](stack, self._folder("front"), self.ports, certificates)
        for port, process in {**servers, self.ports.plain: front}.items():
            process.await_port(port)
        ledger = Store(stack, self._folder("store")).settings if setup.has_store else {}
        self.proxy = Proxy(
            stack,
            binary,
            self._folder("swirls-proxy"),
            upstream=f"https://localhost:{self.ports.tls}",
            issuer=issuer,
            settings={
                "max_connections": "1024",
                "upstream.protocol": PROTOCOLS[setup.protocol],
                "tls.ca_file": certificates.ca,
                "users.mode": "required",
                "users.issuers": people.provider.url,
                "audit.output": "stdout",
                "policy.stop_file": self.stop_file,
                **ledger,
            },
            core=core,
        )
        self._trail_reader = threading.Thread(target=self._copy_trail)
        self._trail_reader.start()
        stack.callback(self.kill_proxy)

    def kill_proxy(self) -> None:
        """Returns once all that it wrote is in `trail`."""
        self.proxy.child.kill()
        self._trail_reader.join()

    def _folder(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self._root))

    def _start_server(self, stack: ExitStack, port: int, niceness: int) -> Process:
        node = node_command(Path(__file__).with_name("server.mjs"))
        env = {"PATH": os.environ["PATH"], "PORT": str(port), "LOG": str(self.server_log)}
        return Process(stack, ["nice", f"-n{niceness}", *node], self._folder("orpc") / "log", env)

    def _copy_trail(self) -> None:
        output = self.proxy.child.stdout
        assert output
        with self.trail.open("wb") as trail:
            while piece := output.read(65536):
                trail.write(piece)
                time.sleep(len(piece) / TRAIL_BYTES_A_SECOND)
