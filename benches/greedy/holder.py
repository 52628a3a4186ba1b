"""A greedy holder, as a process of its own with a low priority, so that it delays no measuring.

It reads an order, acts until its input ends, and then prints the answers that each act got.
"""

import asyncio
import json
import os
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from random import Random
from typing import Self

from greedy.acts import ACTS, Act, Holder
from greedy.calls import Caller
from greedy.connection import Connection
from kit.command import Failure
from kit.messages import HANG_UPS

# An act's connections together start anew at most this often.
RESTARTS_A_SECOND = 2000

Answers = dict[str, Counter[str]]


@dataclass(frozen=True)
class Order:
    acts: list[str]
    port: int
    handle: str
    jwt: str
    issuer: str
    seed: str


class HolderProcess:
    def __init__(self, child: asyncio.subprocess.Process) -> None:
        self._child = child

    @classmethod
    async def start(cls, order: Order) -> Self:
        """Returns once it acts."""
        child = await asyncio.create_subprocess_exec(
            *[sys.executable, "-B", "-m", "greedy.holder"],
            cwd=Path(__file__).parents[1],
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
        )
        assert child.stdin and child.stdout
        child.stdin.write(json.dumps(asdict(order)).encode() + b"\n")
        await child.stdout.readline()
        return cls(child)

    async def end(self) -> Answers:
        assert self._child.stdin
        self._child.stdin.close()
        printed, _ = await self._child.communicate()
        if self._child.returncode != 0:
            raise Failure("a greedy holder crashed")
        return {name: Counter(answers) for name, answers in json.loads(printed).items()}


async def _repeat(act: Act, holder: Holder, port: int, answers: Counter[str]) -> None:
    while True:
        await asyncio.sleep(holder.random.uniform(0, 2) * act.connections / RESTARTS_A_SECOND)
        with suppress(*HANG_UPS):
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
    print("acting", flush=True)
    os.nice(10)
    async with asyncio.TaskGroup() as group:
        for name in order.acts:
            random = Random(f"{order.seed} {name}")
            holder = Holder(Caller(order.handle, name), order.jwt, order.issuer, random)
            for _ in range(ACTS[name].connections):
                group.create_task(_repeat(ACTS[name], holder, order.port, answers[name]))


if __name__ == "__main__":
    asyncio.run(_act(Order(**json.loads(input()))))
