"""What a container would be charged for the proxy: its resident memory and its sockets' buffers."""

import asyncio
import re

from greedy.outcome import Outcome
from greedy.stage import Stage
from kit.process import output_of

# Received, reserved and queued to send.
BUFFERS = re.compile(r"skmem:\(r(\d+),.*?,f(\d+),w(\d+),")
# The kernel charges for a connection only once it is accepted.
NOT_ACCEPTED = re.compile(r"(ESTAB|CLOSE-WAIT) .* ino:0 ")


def sockets_mib(listening_port: int, upstream_port: int) -> float:
    ports = f"sport = :{listening_port} or dport = :{upstream_port}"
    flags = "--tcp", "--memory", "--extended", "--numeric", "--oneline"
    lines = output_of("ss", *flags, ports).splitlines()
    found = (BUFFERS.search(line) for line in lines if not NOT_ACCEPTED.match(line))
    return sum(int(size) for sizes in found if sizes for size in sizes.groups()) / 2**20


async def watch_memory(stage: Stage, outcome: Outcome, until: asyncio.Future[None]) -> None:
    while not until.done():
        sockets = await asyncio.to_thread(sockets_mib, stage.proxy.port, stage.ports.tls)
        now = stage.proxy.resident_mb() * 1e6 / 2**20, sockets
        outcome.memory_mib = max(outcome.memory_mib, now, key=sum)
        await asyncio.wait([until], timeout=0.4)
