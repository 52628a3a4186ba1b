"""The proxy against itself: two set-ups of each build take turns, over TLS."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from compare import api
from compare.lab import Lab, Target
from compare.load import TURN, Sample, take_turns
from compare.report import Figures, Goal, Report, ratios
from compare.token_endpoint import TokenEndpoint
from compare.wrk import Wrk
from kit.command import Failure
from kit.credentials import jwt
from kit.messages import PLACEHOLDER
from kit.proxy import Proxy

# Renewal comes at 40 to 45 % of a token's life.
LIFE_FOR_A_RENEWAL_A_SECOND = 1 / 0.425


@dataclass(frozen=True)
class Variant:
    label: str
    connections: int = 32
    users: int = 0
    renews: bool = False
    pace: float | None = None


@dataclass(frozen=True)
class Outcome:
    samples: list[Sample]
    resident_mb: float

    def cpu_us(self) -> list[float]:
        return [sample.cpu_us() for sample in self.samples]

    def p99(self) -> list[float]:
        return [sample.p99() for sample in self.samples]


Outcomes = dict[Variant, dict[str, Outcome]]


def renewal(lab: Lab, report: Report) -> None:
    """p99 with a slow renewal every second and with none."""
    # Back to back is the steadier figure. Only the paced one would show a rare, long stall.
    for load, pace in ("calls back to back", 0), ("2,000 paced calls a second", 0.0005):
        calm = Variant("no renewal", connections=1, pace=pace)
        renewing = Variant("a 200 ms renewal every second", connections=1, pace=pace, renews=True)
        outcomes = _measure(lab, [calm, renewing], turns=40)
        ratio = _compare(report, outcomes, f"p99 µs, {load}", Outcome.p99)
        report.target(f"p99 with {renewing.label}, against none: {load}", Goal(1.1, "×"), ratio)


def users(lab: Lab, report: Report) -> None:
    """CPU and memory with 1,000 and 10,000 cached users, who call in rotation."""
    few, many = (Variant(f"{n:,} cached users", users=n) for n in (1000, 10000))
    outcomes = _measure(lab, [few, many])
    cpu = _compare(report, outcomes, "CPU µs per small POST", Outcome.cpu_us)
    report.target(f"CPU per request, {many.label} against 1,000", Goal(1.3, "×"), cpu)
    resident = {build: [outcome.resident_mb] for build, outcome in outcomes[many].items()}
    report.target(f"Resident memory, {many.label}", Goal(32, "MB"), resident)


def _compare(
    report: Report, outcomes: Outcomes, figure: str, read: Callable[[Outcome], list[float]]
) -> Figures:
    """Reports the figure for both variants, and returns the second's ratios to the first."""
    for variant, builds in outcomes.items():
        report.detail(f"{figure}, {variant.label}", {b: read(o) for b, o in builds.items()})
    first, second = outcomes.values()
    return {build: ratios(read(second[build]), read(first[build])) for build in first}


def _measure(lab: Lab, variants: list[Variant], turns: int = 10) -> Outcomes:
    with ExitStack() as stack:
        runs = [_Run(stack, lab, build, variant) for variant in variants for build in lab.builds]
        started = time.monotonic()
        samples = take_turns({run.name: run.load for run in runs}, lab.rounds, turns)
        outcomes: Outcomes = {variant: {} for variant in variants}
        for run in runs:
            outcomes[run.variant][run.build] = Outcome(samples[run.name], run.proxy.resident_mb())
            run.check(time.monotonic() - started)
        return outcomes


class _Run:
    """One build under one variant, with its load."""

    def __init__(self, stack: ExitStack, lab: Lab, build: str, variant: Variant) -> None:
        self.build, self.variant, self.name = build, variant, f"{build}, {variant.label}"
        self._endpoint = (
            TokenEndpoint(stack, life=LIFE_FOR_A_RENEWAL_A_SECOND, delay=0.2)
            if variant.renews
            else TokenEndpoint(stack)
        )
        settings = {"users.mode": "required", "users.issuers": "*"} if variant.users else {}
        self.proxy: Proxy = lab.start_build(stack, build, lab.tls, settings, self._endpoint.url)
        self.load = Wrk(
            stack,
            lab,
            Target(self.name, self.proxy.port, PLACEHOLDER, self.proxy),
            connections=variant.connections,
            requests=[api.post(jwt(f"user_{n:027}")) for n in range(variant.users)],
            pace=variant.pace,
        )
        # Until every user is cached and every connection has had its handshake.
        warm_up, deadline = Sample(), time.monotonic() + 120
        while warm_up.calls < 2 * variant.users + 10 * variant.connections:
            self.load.turn(TURN, warm_up)
            if time.monotonic() > deadline:
                raise Failure(f"{self.name} did not warm up")
        self._exchanges_before = self._endpoint.exchanges

    def check(self, seconds: float) -> None:
        """Raises unless the run was what its label says."""
        variant, exchanges = self.variant, self._endpoint.exchanges - self._exchanges_before
        if exchanges < int(0.9 * seconds) if variant.renews else exchanges > 0:
            raise Failure(f"{self.name}: {exchanges} exchanges in {seconds:.0f} s")
        if variant.users and self.proxy.metric("user_cache_entries") != variant.users:
            raise Failure(f"{self.name}: not every user is cached")
