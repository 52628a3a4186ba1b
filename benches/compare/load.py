"""Loads that take short turns, so that the machine's slow moments fall on all alike."""

import statistics
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from compare.lab import Target
from kit.command import Failure

TURN = 0.05
WARM_UP = 0.3


class BadReply(Failure):
    def __init__(self, target: Target, status: int) -> None:
        super().__init__(
            f"{target.name}: a reply (status {status}) was not a whole 200 that carried the token"
        )


@dataclass
class Sample:
    calls: int = 0
    seconds: float = 0
    cpu_seconds: float = 0
    latencies_us: list[float] = field(default_factory=list)

    def rate(self) -> float:
        return self.calls / self.seconds

    def cpu_us(self) -> float:
        return self.cpu_seconds / self.calls * 1e6

    def p50(self) -> float:
        return statistics.median(self.latencies_us)

    def p99(self) -> float:
        return statistics.quantiles(self.latencies_us, n=100, method="inclusive")[-1]


class Load(Protocol):
    target: Target

    def turn(self, seconds: float, sample: Sample) -> None:
        """Adds its calls and latencies to `sample`. Raises at any bad reply."""


def take_turns(loads: Mapping[str, Load], rounds: int, turns: int) -> dict[str, list[Sample]]:
    """One sample of each load for each round."""
    for load in loads.values():
        load.turn(WARM_UP, Sample())
    samples = {name: [Sample() for _ in range(rounds)] for name in loads}
    order = list(loads.items())
    for index in range(rounds):
        before = {name: _cpu_seconds(load) for name, load in order}
        for _ in range(turns):
            for name, load in order:
                started = time.perf_counter()
                load.turn(TURN, samples[name][index])
                samples[name][index].seconds += time.perf_counter() - started
                # For the calls still in flight, which would eat into the next turn.
                time.sleep(0.002)
        for name, load in order:
            samples[name][index].cpu_seconds = _cpu_seconds(load) - before[name]
            if samples[name][index].calls < 2:
                raise Failure(f"{name} answered next to nothing in a round")
        order.reverse()
    return samples


def _cpu_seconds(load: Load) -> float:
    return load.target.process.cpu_seconds() if load.target.process else 0
