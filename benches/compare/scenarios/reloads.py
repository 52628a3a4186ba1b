"""POSTs to an nginx that keeps ending its connections."""

import asyncio
import itertools
import signal
import time
from collections import Counter
from contextlib import ExitStack

from compare import api
from compare.client import connect
from compare.lab import DIRECT, HAPROXY, NGINX, Lab, Target
from compare.report import Goal, Report
from kit import messages
from kit.command import Failure
from kit.process import Process

CONNECTIONS = 64
SECONDS = 6


def reloads(lab: Lab, report: Report) -> None:
    """POSTs that fail or run twice when nginx reloads each second, or closes after 25 requests."""
    for case, requests, reloads in (
        ("reloads each second", 10**9, True),
        ("closes after 25", 25, False),
    ):
        failed, doubled = {}, {}
        for name in [DIRECT, NGINX, HAPROXY, *lab.builds]:
            with ExitStack() as stack:
                upstream, master, log = lab.start_logging_upstream(stack, requests)
                target = lab.start(stack, name, upstream)
                answered = asyncio.run(_load(target, master if reloads else None))
                time.sleep(0.2)
                runs = Counter(map(int, log.read_text().split()))
            if any(is_good and not runs[call] for call, is_good in answered.items()):
                raise Failure(f"{name}: a call was answered that never ran")
            failed[name] = [100 * list(answered.values()).count(False) / len(answered)]
            doubled[name] = [float(sum(count > 1 for count in runs.values()))]
        report.detail(f"% of POSTs that fail when nginx {case}", failed, digits=2)
        report.detail(f"POSTs that run twice when nginx {case}", doubled, digits=0)
        report.target(f"POSTs that fail when nginx {case}", Goal(0, "%"), failed)
        report.target(f"POSTs that run twice when nginx {case}", Goal(0, "calls"), doubled)


async def _load(target: Target, master: Process | None) -> dict[int, bool]:
    """Whether each call, by its number, got its 200."""
    answered, numbers, ends = {}, itertools.count(), time.monotonic() + SECONDS

    async def call_while_open() -> None:
        async with connect(target) as (reader, writer):
            while time.monotonic() < ends:
                answered[call := next(numbers)] = False
                writer.write(api.post(target.bearer, f"{messages.RPC_PATH}?call={call}"))
                reply = await messages.read(reader)
                answered[call] = messages.status(reply.head) == 200
                if messages.header(reply.head, b"connection") == b"close":
                    return

    async def keep_calling() -> None:
        while time.monotonic() < ends:
            try:
                await asyncio.wait_for(call_while_open(), 60)
            except messages.HANG_UPS:
                continue

    calls = asyncio.gather(*(keep_calling() for _ in range(CONNECTIONS)))
    while master and not (await asyncio.wait([calls], timeout=1))[0]:
        master.child.send_signal(signal.SIGHUP)
    await calls
    return answered
