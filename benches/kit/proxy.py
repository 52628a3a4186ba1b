"""The binary under test."""

import http.client
import json
import os
import subprocess
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from kit.command import Failure
from kit.process import LOOPBACK, Process, output_of, reserve_port

ROOT = Path(__file__).resolve().parents[2]

Settings = Mapping[str, str | Path | list[str]]


def release_binary() -> Path:
    if given := os.environ.get("SWIRLS_TEST_BINARY"):
        return Path(given).resolve()
    # The image's build, since that is what runs in pods.
    if subprocess.run(["cargo", "build-static"], cwd=ROOT).returncode != 0:
        raise Failure("the release build failed")
    metadata = output_of("cargo", "metadata", "--no-deps", "--format-version=1", cwd=ROOT)
    return Path(json.loads(metadata)["target_directory"], "release", "swirls-proxy")


class Proxy(Process):
    def __init__(
        self,
        stack: ExitStack,
        binary: Path,
        folder: Path,
        *,
        upstream: str,
        issuer: str,
        settings: Settings,
        core: int | None = None,
        stalls_log: bool = False,
    ) -> None:
        self.port, self.admin_port = reserve_port(stack), reserve_port(stack)
        command: list[str | Path] = [binary, "serve", "--upstream", upstream, "--issuer", issuer]
        command += ["--listen", f"{LOOPBACK}:{self.port}"]
        command += ["--admin-listen", f"{LOOPBACK}:{self.admin_port}"]
        for key, value in settings.items():
            command += ["--set", f"{key}={json.dumps(value) if isinstance(value, list) else value}"]
        super().__init__(stack, command, folder / "log", {}, core, stalls_log)
        self.await_port(self.port)

    def metric(self, name: str, label: str = "") -> float:
        """The sum of the series whose labels hold `label`."""
        with closing(http.client.HTTPConnection(LOOPBACK, self.admin_port, timeout=30)) as admin:
            admin.request("GET", "/metrics")
            lines = admin.getresponse().read().decode().splitlines()
        series = [line for line in lines if line.startswith(f"swirls_proxy_{name}")]
        if not series:
            raise Failure(f"the proxy has no metric {name}")
        return sum(float(line.split()[-1]) for line in series if label in line)
