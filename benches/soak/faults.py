"""The schedule of faults: one at a time, each timed by the token that the proxy holds."""

import asyncio
import time
from collections import Counter
from dataclasses import dataclass
from random import Random

from kit.command import progress
from kit.proxy import Proxy
from soak.app import App
from soak.source import Source, SourceFault
from soak.tokens import EndpointFault, Token, Tokens
from soak.upstream import IDLE_CLOSE, RUNS_THEN_REFUSES, CallFault, Upstream

REVOCATION = "token revoked"
KINDS = [
    *(fault.value for fault in (*SourceFault, *EndpointFault)),
    REVOCATION,
    IDLE_CLOSE,
    RUNS_THEN_REFUSES,
    *(fault.value for fault in CallFault),
]

# Ages of a 2 s token, which the proxy renews at 0.8 to 0.9 s and stops using at 1.8 s.
OUTAGE_STARTS = 0.6
OUTAGE_ENDS = (1.05, 1.7)
TOO_LATE = 1.75
REVOKED_AT = (0.1, 0.6)
# The budget for renewals after a 401 is one in 20 s.
REVOKE_EVERY = 21


@dataclass
class Faults:
    proxy: Proxy
    source: Source
    tokens: Tokens
    upstream: Upstream
    app: App
    random: Random
    # How often each kind of fault was really met.
    hits: Counter[str]
    # Seconds added to every outage.
    overrun: float

    async def run(self) -> None:
        revoke_at = 0.0
        outages: list[SourceFault | EndpointFault] = [*SourceFault, *EndpointFault]
        while True:
            for fault in self.random.sample(outages, len(outages)):
                if time.monotonic() >= revoke_at:
                    await self._revoke()
                    revoke_at = time.monotonic() + REVOKE_EVERY
                await self._outage(fault)
            await self._close_idle_connections()

    async def _young_token(self) -> Token:
        while True:
            token = await self.tokens.next()
            if time.monotonic() - token.born < REVOKED_AT[0]:
                return token

    async def _outage(self, fault: SourceFault | EndpointFault) -> None:
        token = await self._young_token()
        ends = token.born + self.random.uniform(*OUTAGE_ENDS) + self.overrun
        before = await self._spoiled_attempts()
        await _sleep_until(token.born + OUTAGE_STARTS)
        if isinstance(fault, SourceFault):
            self.source.spoil(fault)
        else:
            self.tokens.fault, self.tokens.fault_ends = fault, ends
        await _sleep_until(ends)
        self.source.mend()
        if isinstance(fault, SourceFault) and (age := time.monotonic() - token.born) > TOO_LATE:
            progress(f"{fault.value}, mended only at {age:.2f} s: too late to hold the proxy to it")
        self.hits[fault.value] += await self._spoiled_attempts() > before

    async def _spoiled_attempts(self) -> float:
        unread = await asyncio.to_thread(self.proxy.metric, "source_fetches_total", '"error"')
        return unread + self.tokens.spoiled_exchanges

    async def _revoke(self) -> None:
        token = await self._young_token()
        token.is_doomed = True
        before = self.upstream.refusals["revoked"]
        await _sleep_until(token.born + self.random.uniform(*REVOKED_AT))
        token.revoked = True
        await self.tokens.next()
        self.hits[REVOCATION] += self.upstream.refusals["revoked"] > before

    async def _close_idle_connections(self) -> None:
        """With the app at rest, so that no call has a race for an excuse."""
        async with self.app.paused():
            self.upstream.close_all()
            await asyncio.sleep(0.1)


async def _sleep_until(moment: float) -> None:
    await asyncio.sleep(moment - time.monotonic())
