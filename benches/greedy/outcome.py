"""What was seen while one mix of acts ran."""

import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from greedy.stage import Setup


@dataclass
class Outcome:
    setup: Setup
    acts: list[str]
    started: float = field(default_factory=time.time)
    # Seconds for each of the others' calls, and for the same calls made directly.
    proxied: list[tuple[float, str]] = field(default_factory=list)
    direct: list[float] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    # Seconds, each the longest that was seen.
    revocation_answered: float = 0
    revocation_cut: float = 0
    revocation_obeyed: float = 0
    stop_obeyed: float = 0
    unrecorded: list[str] = field(default_factory=list)
    false_receipts: list[str] = field(default_factory=list)
    blank_receipts: list[str] = field(default_factory=list)
    runs: int = 0
    # Its parts, when their sum was highest.
    memory_mib: dict[str, float] = field(default_factory=dict)
    answers: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))

    def added_seconds(self) -> float:
        return p99([seconds for seconds, _ in self.proxied]) - p99(self.direct)

    def total_mib(self) -> float:
        return sum(self.memory_mib.values())

    def slowest_calls(self) -> list[str]:
        return [f"{s * 1e3:,.0f} ms for {what}" for s, what in sorted(self.proxied, reverse=True)]

    def largest_parts(self) -> list[str]:
        parts = sorted(self.memory_mib.items(), key=lambda part: -part[1])
        return [f"{mib:.0f} MiB {name}" for name, mib in parts]


def p99(values: list[float]) -> float:
    return sorted(values)[len(values) * 99 // 100] if values else 0
