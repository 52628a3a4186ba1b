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
    proxied: list[float] = field(default_factory=list)
    direct: list[float] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    # Seconds, each the longest that was seen.
    revocation_answered: float = 0
    revocation_obeyed: float = 0
    stop_obeyed: float = 0
    unrecorded: list[str] = field(default_factory=list)
    false_receipts: list[str] = field(default_factory=list)
    blank_receipts: list[str] = field(default_factory=list)
    runs: int = 0
    # Resident and in sockets, when their sum was highest.
    memory_mib: tuple[float, float] = (0, 0)
    answers: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))

    def added_seconds(self) -> float:
        return p99(self.proxied) - p99(self.direct)


def p99(values: list[float]) -> float:
    return sorted(values)[len(values) * 99 // 100] if values else 0
