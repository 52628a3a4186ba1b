"""A greedy holder, as a process of its own with a low priority, so that it delays no measuring.

It reads an order, and acts until its input ends. It prints a line once it is in full swing, and at
the end the answers that each act got.
"""

import asyncio
import json
import os
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from random import Random

from greedy.acts import ACTS, Act, Holder, Refused
from greedy.calls import Caller
from greedy.connection import Connection
from kit.command import Failure
from kit.messages import HANG_UPS

# An act's connections together start anew at most this often.
RESTARTS_A_SECOND = 2000
# Seconds to wait for all of them to have connected.
LONGEST_START = 3

Answers = dict[str, Counter[str]]


@dataclass(frozen=True)
class Order:
    acts: list[str]
    port: int
    handle: str
    jwt: str
    issuer: str
    seed: str


@asynccontextmanager
async def acting(order: Order, answers: Answers) -> AsyncIterator[None]:
    """Enters once the holder is in full swing, and at the end adds to `answers`."""
    child = await asyncio.create_subprocess_exec(
        *["nice", "-n15", sys.executable, "-B", "-m", "greedy.holder"],
        cwd=Path(__file__).parents[1],
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
    )
    assert child.stdin and child.stdout
    # It may have what the proxy leaves of its core.
    os.sched_setaffinity(child.pid, range(os.cpu_count() or 1))
    child.stdin.write(json.dumps(asdict(order)).encode() + b"\n")
    try:
        await child.stdout.readline()
        yield
    finally:
        child.stdin.close()
        printed, _ = await child.communicate()
    if child.returncode != 0:
        raise Failure("a greedy holder crashed")
    for name, counts in json.loads(printed).items():
        answers[name].update(counts)


async def _repeat(act: Act, holder: Holder, port: int, answers: Counter[str]) -> None:
    while True:
        await asyncio.sleep(holder.random.uniform(0, 2) * act.connections / RESTARTS_A_SECOND)
        with suppress(Refused, *HANG_UPS):
            connection = await Connection.open(port)
            connection.answers = answers
            answers["connections"] += 1
            try:
                await act.behave(connection, holder)
            finally:
                connection.reset()


async def _act(order: Order) -> None:
    answers: Answers = {name: Counter() for name in order.acts}

    def end() -> None:
        print(json.dumps(answers), flush=True)
        # Cancelling thousands of tasks would take a while.
        os._exit(0)

    asyncio.get_running_loop().add_reader(sys.stdin, end)
    async with asyncio.TaskGroup() as group:
        for name in order.acts:
            random = Random(f"{order.seed} {name}")
            holder = Holder(Caller(order.handle, name), order.jwt, order.issuer, random)
            for _ in range(ACTS[name].connections):
                group.create_task(_repeat(ACTS[name], holder, order.port, answers[name]))
        deadline = time.monotonic() + LONGEST_START
        while time.monotonic() < deadline and any(
            answers[name]["connections"] < ACTS[name].connections for name in order.acts
        ):
            await asyncio.sleep(0.05)
        print("in full swing", flush=True)


if __name__ == "__main__":
    asyncio.run(_act(Order(**json.loads(input()))))
