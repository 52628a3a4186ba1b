"""What a container would be charged for the proxy: its resident memory and its sockets' buffers."""

import asyncio

from greedy.outcome import Outcome
from greedy.stage import Stage
from kit.sockets import sockets_mib


async def watch_memory(stage: Stage, outcome: Outcome, until: asyncio.Future[None]) -> None:
    while not until.done():
        parts = await asyncio.to_thread(sockets_mib, stage.proxy.port, stage.ports.tls)
        parts["resident"] = stage.proxy.resident_mb() * 1e6 / 2**20
        if sum(parts.values()) > outcome.total_mib():
            outcome.memory_mib = parts
        await asyncio.wait([until], timeout=0.4)
