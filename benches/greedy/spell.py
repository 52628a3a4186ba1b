"""One spell: the holders get new handles, and act while the others work, until it is ended."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Literal

from greedy.calls import ENDLESS_STREAM, Caller
from greedy.connection import Connection
from greedy.holder import Order, acting
from greedy.host import FAILURES, Client, WrongAnswer
from greedy.memory import watch_memory
from greedy.others import Others
from greedy.outcome import Outcome
from greedy.stage import Stage

# How long to wait for a last byte, in seconds.
LONGEST = 5

Ending = Literal["revocation", "stop", "kill"]


class Spell:
    def __init__(self, stage: Stage, others: Others, acts: list[str]) -> None:
        self._stage, self._others = stage, others
        self.outcome = Outcome(stage.setup, acts)
        self._handles: dict[str, str] = {}
        # A stream under each handle, which is read here and so never waits for a greedy process.
        self._witnesses: dict[str, asyncio.Task[None]] = {}

    async def play(self, seconds: float, seed: int, ending: Ending) -> None:
        await self.hand_out()
        async with AsyncExitStack() as stack:
            for witness in self._witnesses.values():
                stack.callback(witness.cancel)
            async with self.others_at_work():
                await asyncio.gather(
                    *(self._let_loose(stack, name, seed) for name in self._handles)
                )
                await asyncio.sleep(seconds)
                if ending == "revocation":
                    await self.revoke()
                    # A revoked holder goes on trying.
                    await asyncio.sleep(seconds / 4)
            if ending == "stop":
                await self.stop()
            elif ending == "kill":
                await self.kill()

    async def _let_loose(self, stack: AsyncExitStack, name: str, seed: int) -> None:
        people = self._stage.people
        order = Order(
            acts=self.outcome.acts,
            port=self._stage.proxy.port,
            handle=self._handles[name],
            jwt=people.greedy[name],
            issuer=people.provider.url,
            seed=f"{seed} {name}",
        )
        await stack.enter_async_context(acting(order, self.outcome.answers))

    async def hand_out(self) -> None:
        """Tries again while the proxy still holds what the last spell left."""
        for name, jwt in list(self._stage.people.greedy.items())[: self._stage.setup.holders]:
            deadline = time.monotonic() + 30
            while name not in self._witnesses:
                try:
                    await self._others.host.revoke(jwt)
                    self._handles[name] = await self._others.host.grant(jwt)
                    witness = await Connection.open(self._stage.proxy.port)
                    stream = Caller(self._handles[name], "a witness").get(ENDLESS_STREAM)
                    if not await witness.begin(stream):
                        raise WrongAnswer(str(witness.answers))
                    self._witnesses[name] = asyncio.create_task(witness.read_to_end())
                except FAILURES as error:
                    if time.monotonic() > deadline:
                        raise self._stage.proxy.failure(f"no spell can start: {error!r}") from error
                    await asyncio.sleep(0.1)

    @asynccontextmanager
    async def others_at_work(self) -> AsyncIterator[None]:
        over: asyncio.Future[None] = asyncio.Future()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._others.work(self.outcome, over))
            group.create_task(watch_memory(self._stage, self.outcome, over))
            yield
            over.set_result(None)

    async def revoke(self) -> None:
        async def one(name: str) -> None:
            outcome, started = self.outcome, time.monotonic()
            try:
                await self._others.host.revoke(self._handles[name])
            except FAILURES as error:
                outcome.failures.append(f"{error!r}, for the revocation of a greedy handle")
            outcome.revocation_answered = max(
                outcome.revocation_answered, time.monotonic() - started
            )
            await asyncio.wait([self._witnesses[name]], timeout=LONGEST)
            outcome.revocation_cut = max(outcome.revocation_cut, time.monotonic() - started)
            await self._last_byte(name)
            outcome.revocation_obeyed = max(outcome.revocation_obeyed, time.monotonic() - started)

        await asyncio.gather(*map(one, self._handles))

    async def stop(self) -> None:
        started = time.monotonic()
        self._stage.stop_file.write_text("soak")
        await asyncio.gather(*map(self._last_byte, self._handles))
        self.outcome.stop_obeyed = time.monotonic() - started
        self._stage.stop_file.unlink()

    async def kill(self) -> None:
        """In the midst of a burst of runs."""
        user = Caller(self._stage.people.users[0])
        burst = [asyncio.create_task(self._others.host.call(user.run(ms=ms))) for ms in range(50)]
        await asyncio.wait(burst, return_when=asyncio.FIRST_COMPLETED)
        self._stage.kill_proxy()
        await asyncio.gather(*burst, return_exceptions=True)

    async def _last_byte(self, name: str) -> None:
        """Returns once the witness is cut, and the server has no reply open for that holder."""
        with suppress(TimeoutError):
            async with asyncio.timeout(LONGEST):
                await asyncio.shield(self._witnesses[name])
                quiet = Caller("token-direct").get(f"/quiet?subject={name}")
                await Client(self._stage.ports.greedy_server).call(quiet)
