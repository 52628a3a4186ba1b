"""The users and the host who behave, and whose calls must all succeed without delay."""

import asyncio
import itertools
import json
import time
from collections.abc import Awaitable, Callable
from random import Random
from typing import TypeVar

from greedy.calls import Caller
from greedy.host import FAILURES, Client, Host, WrongAnswer
from greedy.outcome import Outcome
from greedy.stage import Stage

T = TypeVar("T")

# They start on time whatever became of the last, so a stall shows in every call that it holds up.
CALLS_A_SECOND = 60
TASKS_A_SECOND = 4
NEWCOMERS_A_SECOND = 1


def _has_run(body: bytes) -> bool:
    return "executionId" in json.loads(body)["json"]


# Each kind's request, and whether a reply's body is right.
KINDS: dict[str, tuple[Callable[[Caller], bytes], Callable[[bytes], bool]]] = {
    "a small run": (Caller.run, _has_run),
    "a small judged call": (Caller.judged, _has_run),
    "a judged call of 50 KB": (lambda caller: caller.judged(50_000), _has_run),
    "a judged call of 200 KB": (lambda caller: caller.judged(200_000), _has_run),
    "a stream": (
        lambda caller: caller.get("/chat/stream?events=3&ms=1"),
        lambda body: body.count(b"data:") == 3,
    ),
    "a download": (
        lambda caller: caller.get("/files/download?size=50000&pieces=4"),
        lambda body: len(body) == 200_000,
    ),
}


class Others:
    def __init__(self, stage: Stage, random: Random) -> None:
        self.host, self._front = Host(stage.proxy.port), Client(stage.ports.plain)
        self._people, self._random = stage.people, random
        self._newcomers = itertools.cycle(stage.people.newcomers)
        self._bearers = {"a long JWT": stage.people.long_jwt}

    async def arrive(self) -> None:
        """Gets their handles, and warms up all that their calls pass."""
        for number, jwt in enumerate(self._people.users):
            self._bearers[f"JWT {number}"] = jwt
            self._bearers[f"handle {number}"] = await self.host.grant(jwt)
        for bearer, (request, _) in itertools.product(self._bearers.values(), KINDS.values()):
            await self.host.call(request(Caller(bearer)))

    def leave(self) -> None:
        self.host.close()
        self._front.close()

    async def work(self, outcome: Outcome, until: asyncio.Future[None]) -> None:
        """Returns once the last call has ended."""
        async with asyncio.TaskGroup() as group:
            started = time.monotonic()
            for tick in itertools.count():
                await asyncio.sleep(started + tick / CALLS_A_SECOND - time.monotonic())
                if until.done():
                    break
                name = self._random.choice(list(self._bearers))
                kind = self._random.choice(list(KINDS))
                pool = self._random.choice([name, None])
                group.create_task(self._call(outcome, kind, name, pool))
                group.create_task(self._call_directly(outcome, kind, pool))
                if tick % (CALLS_A_SECOND // TASKS_A_SECOND) == 0:
                    jwt = self._random.choice([*self._people.users, self._people.long_jwt])
                    group.create_task(self._task(outcome, jwt, pool and "host"))
                if tick % (CALLS_A_SECOND // NEWCOMERS_A_SECOND) == CALLS_A_SECOND // 2:
                    first = self.host.call(Caller(next(self._newcomers)).run())
                    group.create_task(_note(outcome, "a new user's first call", None, first))

    async def _call(self, outcome: Outcome, kind: str, name: str, pool: str | None) -> None:
        request, is_right = KINDS[kind]

        async def call() -> None:
            if not is_right(
                body := await self.host.call(request(Caller(self._bearers[name])), pool)
            ):
                raise WrongAnswer(f"200 with {body[:100]!r}")

        await _note(outcome, f"{kind} with {name}", pool, call())

    async def _call_directly(self, outcome: Outcome, kind: str, pool: str | None) -> None:
        started = time.monotonic()
        await self._front.call(KINDS[kind][0](Caller("token-direct")), pool)
        outcome.direct.append(time.monotonic() - started)

    async def _task(self, outcome: Outcome, jwt: str, pool: str | None) -> None:
        host = self.host
        if not (handle := await _note(outcome, "a grant", pool, host.grant(jwt, pool))):
            return
        await _note(outcome, "a new handle's call", None, host.call(Caller(handle).judged()))
        await _note(outcome, "an extension", pool, host.extend(jwt, handle, pool))
        started = time.monotonic()
        await _note(outcome, "a revocation", pool, host.revoke(handle, pool))
        outcome.revocation_answered = max(outcome.revocation_answered, time.monotonic() - started)
        refused = host.call(Caller(handle).run(), status=401)
        await _note(outcome, "the 401 for a revoked handle", None, refused)


async def _note(outcome: Outcome, what: str, pool: str | None, call: Awaitable[T]) -> T | None:
    what += f" on a {'kept' if pool else 'fresh'} connection"
    started = time.monotonic()
    try:
        return await call
    except FAILURES as error:
        outcome.failures.append(f"{error!r}, for {what}")
        return None
    finally:
        outcome.proxied.append((time.monotonic() - started, what))
