"""What a container would be charged for the proxy: its resident memory and its sockets' buffers."""

import asyncio
import re
from collections import defaultdict

from greedy.outcome import Outcome
from greedy.stage import Stage
from kit.process import output_of

BUFFERS = re.compile(r"skmem:\(r(?P<received>\d+),.*?,f(?P<reserved>\d+),w(?P<unsent>\d+),")


def sockets_mib(listening_port: int, upstream_port: int) -> dict[str, float]:
    ports = f"sport = :{listening_port} or dport = :{upstream_port}"
    flags = "--tcp", "--memory", "--extended", "--numeric", "--oneline", "--no-header"
    parts: defaultdict[str, float] = defaultdict(float)
    for line in output_of("nice", "-n5", "ss", *flags, ports).splitlines():
        state, _, _, local, rest = line.split(maxsplit=4)
        side = "callers' sockets" if local.endswith(f":{listening_port}") else "upstream sockets"
        if " ino:0 " in rest:
            # The kernel charges for a connection only once it is accepted, but also after a close.
            if state in ("ESTAB", "CLOSE-WAIT"):
                continue
            side += " that it has closed"
        if buffers := BUFFERS.search(rest):
            for name, size in buffers.groupdict().items():
                parts[f"{name} in {side}"] += int(size) / 2**20
    return parts


async def watch_memory(stage: Stage, outcome: Outcome, until: asyncio.Future[None]) -> None:
    while not until.done():
        parts = await asyncio.to_thread(sockets_mib, stage.proxy.port, stage.ports.tls)
        parts["resident"] = stage.proxy.resident_mb() * 1e6 / 2**20
        if sum(parts.values()) > outcome.total_mib():
            outcome.memory_mib = parts
        await asyncio.wait([until], timeout=0.4)
