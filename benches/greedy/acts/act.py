"""An act is the life of one connection.

The holder runs it on that many connections at once, and starts each anew when it returns or breaks.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from random import Random

from greedy.calls import Caller
from greedy.connection import Connection
from kit.credentials import jwt


@dataclass(frozen=True)
class Holder:
    """One who has a handle, and even the JWT that it came from."""

    handle: Caller
    jwt: str
    issuer: str
    random: Random
    # Sub-agents that all of an act's connections use.
    children: list[Caller] = field(default_factory=list)

    def forged_jwt(self) -> str:
        return jwt(f"user-{self.random.randrange(1000)}", iss=self.issuer)


class Refused(Exception):
    """Ends an act that can't go on without what it asked for."""


Behaviour = Callable[[Connection, Holder], Awaitable[None]]


@dataclass(frozen=True)
class Act:
    behave: Behaviour
    connections: int


ACTS: dict[str, Act] = {}


def act(connections: int) -> Callable[[Behaviour], None]:
    def add(behave: Behaviour) -> None:
        ACTS[behave.__name__.replace("_", "-")] = Act(behave, connections)

    return add


async def forever() -> None:
    await asyncio.Event().wait()
