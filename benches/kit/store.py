"""A Valkey on loopback, for the shared ledger."""

import secrets
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from kit.process import LOOPBACK, Process, output_of, reserve_port
from kit.proxy import ROOT, Settings


@cache
def program() -> Path:
    install = 'source .ci/common.sh; use_valkey >&2; echo "$valkey"'
    return Path(output_of("bash", "-euc", install, cwd=ROOT).strip())


class Store(Process):
    def __init__(
        self, stack: ExitStack, folder: Path, core: int | None = None, fsync: str = "everysec"
    ) -> None:
        self.port = reserve_port(stack)
        key_file = folder / "key"
        key_file.write_text(secrets.token_hex(32))
        # For each proxy that is to share it.
        self.settings: Settings = {
            "ledger.url": f"redis://{LOOPBACK}:{self.port}",
            "ledger.key_file": key_file,
        }
        options = {
            "bind": LOOPBACK,
            "port": str(self.port),
            "dir": str(folder),
            "logfile": "log",
            "save": "",
            "appendonly": "yes",
            "appendfsync": fsync,
            # A rewrite is a process of its own, which would take the core of the load.
            "auto-aof-rewrite-percentage": "0",
        }
        flags = [word for name, value in options.items() for word in (f"--{name}", value)]
        super().__init__(stack, [program(), *flags], folder / "log", {}, core)
        self.await_port(self.port)

    def used_bytes(self) -> int:
        return int(self._info("memory")["used_memory"])

    def commands(self) -> dict[str, int]:
        """How often each has run, but those that only ask after the store's health."""
        return {
            name.removeprefix("cmdstat_"): int(figures.split(",")[0].removeprefix("calls="))
            for name, figures in self._info("commandstats").items()
            if name not in ("cmdstat_ping", "cmdstat_info")
        }

    def scripts(self) -> int:
        """Each is one trip."""
        return sum(count for name, count in self.commands().items() if name.startswith("eval"))

    def _info(self, section: str) -> dict[str, str]:
        cli = program().with_name("valkey-cli")
        lines = output_of(cli, "-h", LOOPBACK, "-p", str(self.port), "info", section).splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)
