"""Child processes, and what they cost."""

import os
import resource
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from kit.command import Failure

LOOPBACK = "127.0.0.1"


def reserve_port(stack: ExitStack) -> int:
    """Bound but not listening, so that a child can take it and nothing else is given it."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind((LOOPBACK, 0))
    return int(holder.getsockname()[1])


def two_cores() -> tuple[int, int]:
    """Two hardware threads of one core would slow each other, so those are the last resort."""
    first, *others = sorted(os.sched_getaffinity(0))
    if not others:
        raise Failure("the benchmark needs two cores")

    def siblings(core: int) -> str:
        return Path(f"/sys/devices/system/cpu/cpu{core}/topology/thread_siblings").read_text()

    return first, min(others, key=lambda core: siblings(core) == siblings(first))


def allow_most_files() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def output_of(*command: str | Path, cwd: Path | None = None) -> str:
    try:
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    except OSError as error:
        raise Failure(f"cannot run {command[0]}: {error}") from error
    if done.returncode != 0:
        raise Failure(f"{' '.join(map(str, command))}: {done.stderr}")
    return done.stdout


class Process:
    """Runs until `stack` closes, with no environment but `env`. Nobody reads its output."""

    def __init__(
        self,
        stack: ExitStack,
        command: Sequence[str | Path],
        log: Path,
        env: Mapping[str, str],
        core: int | None = None,
        stalls_log: bool = False,
    ) -> None:
        self.log = log
        pinned = [] if core is None else ["taskset", "--cpu-list", str(core)]
        with log.open("wb") as stderr:
            self.started = time.perf_counter()
            self.child = subprocess.Popen(
                [*pinned, *command],
                env=env,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE if stalls_log else stderr,
                bufsize=0,
            )
        stack.enter_context(self.child)
        stack.callback(self.child.kill)

    def failure(self, what: str) -> Failure:
        if pipe := self.child.stderr:
            os.set_blocking(pipe.fileno(), False)
            self.log.write_bytes(pipe.read() or b"")
        return Failure(f"{what}. Its log ends:\n{self.log.read_text(errors='replace')[-2000:]}")

    def await_port(self, port: int) -> None:
        deadline = time.monotonic() + 30
        while self.child.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex((LOOPBACK, port)) == 0:
                    return
            time.sleep(0.0001)
        raise self.failure(f"{self.log.parent.name} did not start")

    def cpu_seconds(self) -> float:
        """User and system time of all its threads, to the nanosecond: clock_getcpuclockid(3)."""
        return time.clock_gettime(~self.child.pid << 3 | 2)

    def resident_mb(self) -> float:
        return self._mapped_mb("Rss")

    def private_mb(self) -> float:
        """What no other process could share: all that is resident but mapped files."""
        return self._mapped_mb("Anonymous")

    def _mapped_mb(self, field: str) -> float:
        # The counts in /proc/PID/status are only approximate.
        rollup = Path(f"/proc/{self.child.pid}/smaps_rollup").read_text()
        return int(rollup.partition(f"\n{field}:")[2].split()[0]) * 1024 / 1e6

    def peak_mb(self) -> float:
        """The most that was ever resident."""
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    def open_files(self) -> int:
        return len(os.listdir(f"/proc/{self.child.pid}/fd"))
