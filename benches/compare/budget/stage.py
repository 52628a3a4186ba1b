"""One fresh proxy between its peers, and the waves of calls that it is made to hold."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from random import Random

from compare.budget.app import App, TurnedAway, connect
from compare.budget.bodies import MIB
from compare.budget.peers import Peers
from kit.command import Failure
from kit.messages import HANG_UPS, PLACEHOLDER
from kit.process import Process
from kit.proxy import Proxy
from kit.sockets import sockets_mib

OPEN = "calls open in the fullest wave"
LARGE_TURNED_AWAY = "503s for a large head"
OTHERS_TURNED_AWAY = "503s for any other call"

_PATIENCE = 60
# Short of the 10 s that the proxy gives a head.
_LONGEST_STALL = 8
_QUIET_SECONDS, _QUIET_SHARE = 0.2, 0.03


@dataclass(frozen=True)
class Part:
    """One way to make the proxy hold memory."""

    # Makes one call, holds it until the release, and says what to count it as. It is given a
    # number that no other call has.
    call: Callable[["Stage", App, int], Awaitable[str]]
    # The proxy may then answer 503, for want of memory.
    has_large_head: bool = False


# How many connections each part gets.
Wave = Mapping[Part, int]


@dataclass
class Stage:
    proxy: Proxy
    front: Process
    upstream_port: int
    peers: Peers
    # Resident and in sockets, in the fullest wave.
    charged_mib: float = 0
    # What the calls take turns to carry.
    bearers: list[str] = field(default_factory=lambda: [PLACEHOLDER])
    counts: Counter[str] = field(default_factory=Counter)
    _numbers: "itertools.count[int]" = field(default_factory=itertools.count)

    @property
    def released(self) -> asyncio.Event:
        return self.peers.released

    def bearer(self, number: int) -> str:
        return self.bearers[number % len(self.bearers)]

    async def repeat(self, call: Callable[[App, int], Awaitable[None]], times: int) -> None:
        """Makes calls that don't stall, on a few connections."""
        numbers = iter(range(times))

        async def keep_calling() -> None:
            async with connect(self.proxy.port) as app:
                for number in numbers:
                    await call(app, number)

        try:
            await asyncio.wait_for(asyncio.gather(*(keep_calling() for _ in range(16))), _PATIENCE)
        except (TurnedAway, *HANG_UPS) as error:
            raise self.proxy.failure(f"{call.__name__}: {error!r}") from error
        await self._until_quiet()

    async def play(self, wave: Wave) -> None:
        """Starts every call, lets them all stall, and then lets them end."""
        parts = [part for part, connections in wave.items() for _ in range(connections)]
        Random(next(self._numbers)).shuffle(parts)
        self.released.clear()
        calls = asyncio.gather(*(self._call(part, next(self._numbers)) for part in parts))
        await self._until_quiet()
        if not calls.done():
            open_calls = int(self.proxy.metric("requests_in_flight"))
            self.counts[OPEN] = max(self.counts[OPEN], open_calls)
        sockets = sum(sockets_mib(self.proxy.port, self.upstream_port).values())
        self.charged_mib = max(self.charged_mib, sockets + self.proxy.resident_mb() * 1e6 / MIB)
        self.released.set()
        self.counts.update(await calls)
        # Or the next wave would find the last one's slots still taken.
        await self._until_quiet()

    async def _call(self, part: Part, number: int) -> str:
        try:
            async with asyncio.timeout(_PATIENCE), connect(self.proxy.port) as app:
                return await part.call(self, app, number)
        except TurnedAway:
            return LARGE_TURNED_AWAY if part.has_large_head else OTHERS_TURNED_AWAY
        except (Failure, *HANG_UPS) as error:
            raise self.proxy.failure(f"{part.call.__name__} {number}: {error!r}") from error

    async def _until_quiet(self) -> None:
        """Once no process has work left, every buffer on the way is as full as it will get."""

        def used() -> float:
            return time.process_time() + self.proxy.cpu_seconds() + self.front.cpu_seconds()

        deadline = time.monotonic() + _LONGEST_STALL
        while time.monotonic() < deadline:
            before = used()
            await asyncio.sleep(_QUIET_SECONDS)
            if used() - before < _QUIET_SECONDS * _QUIET_SHARE:
                return
