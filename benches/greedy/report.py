"""The targets, and what is said of each miss."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from greedy.outcome import Outcome, p99
from kit.command import table, verdict

EXAMPLES = 5


@dataclass(frozen=True)
class Limit:
    """On a figure that depends on the machine."""

    name: str
    limit: float
    unit: str
    read: Callable[[Outcome], float]
    examples: Callable[[Outcome], list[str]] = lambda _: []

    def goal(self) -> str:
        return f"under {self.limit:,} {self.unit}"

    def figure(self, outcomes: list[Outcome]) -> str:
        return f"{max(map(self.read, outcomes)):,.0f} {self.unit}"

    def is_met(self, outcome: Outcome) -> bool:
        return self.read(outcome) < self.limit


@dataclass(frozen=True)
class Never:
    """A wrong result, on any machine."""

    name: str
    read: Callable[[Outcome], list[str]]

    def goal(self) -> str:
        return "0"

    def figure(self, outcomes: list[Outcome]) -> str:
        return f"{sum(len(self.read(outcome)) for outcome in outcomes):,}"

    def is_met(self, outcome: Outcome) -> bool:
        return not self.read(outcome)

    def examples(self, outcome: Outcome) -> list[str]:
        faults = Counter(self.read(outcome)).most_common()
        return [f"{times} × {fault[:600]}" for fault, times in faults]


MEMORY = Limit(
    "Memory, resident and in sockets", 120, "MiB", Outcome.total_mib, Outcome.largest_parts
)
TARGETS: list[Limit | Never] = [
    Never("Others' calls, grants and extensions that failed", lambda o: o.failures),
    Limit(
        "Time added to their calls, at p99",
        50,
        "ms",
        lambda o: o.added_seconds() * 1e3,
        Outcome.slowest_calls,
    ),
    Limit("From a revocation to its answer", 250, "ms", lambda o: o.revocation_answered * 1e3),
    Limit("From a revocation to the cut of a stream", 1000, "ms", lambda o: o.revocation_cut * 1e3),
    Limit("From a revocation to the last byte", 1000, "ms", lambda o: o.revocation_obeyed * 1e3),
    Limit("From the stop file to the last byte", 2000, "ms", lambda o: o.stop_obeyed * 1e3),
    Never("Calls that reached the upstream with no line", lambda o: o.unrecorded),
    Never("Receipts that differ from what ran", lambda o: o.false_receipts),
    Never("Receipts that hide what ran", lambda o: o.blank_receipts),
    MEMORY,
]


def missed(outcome: Outcome) -> list[Limit | Never]:
    return [target for target in TARGETS if not target.is_met(outcome)]


def summary(outcome: Outcome) -> str:
    return (
        f"{','.join(outcome.acts)}: "
        f"{len(outcome.failures)} of {len(outcome.proxied)} failed, "
        f"{outcome.added_seconds() * 1e3:.0f} ms added to {p99(outcome.direct) * 1e3:.0f}, "
        f"{outcome.total_mib():.0f} MiB"
    )


def report(outcomes: list[Outcome], command: Callable[[Outcome], str]) -> str:
    """`command` gives the one that plays a spell again."""
    misses = [line for outcome in outcomes for line in _misses(outcome, command(outcome))]
    calls, runs = sum(len(o.proxied) for o in outcomes), sum(o.runs for o in outcomes)
    return "\n".join(
        [
            "## What the greedy got\n",
            _answers(outcomes),
            *(["## Misses\n", *misses] if misses else []),
            "## Targets\n",
            f"The others made {calls:,} calls, and {runs:,} receipts were checked. "
            f"Times and memory are those of the worst of {len(outcomes)} spells.\n",
            _targets(outcomes),
        ]
    )


def _targets(outcomes: list[Outcome]) -> str:
    counts = sorted({outcome.setup.holders for outcome in outcomes})
    groups = [[o for o in outcomes if o.setup.holders == count] for count in counts]
    rows = [
        [t.name, t.goal(), *map(t.figure, groups), verdict(all(map(t.is_met, outcomes)))]
        for t in TARGETS
    ]
    return table(["Figure", "Target", *(f"{count} greedy" for count in counts), "Result"], rows)


def _misses(outcome: Outcome, command: str) -> Iterator[str]:
    if not missed(outcome):
        return
    yield f"`{command}`\n"
    for target in missed(outcome):
        yield f"- {target.name}: {target.figure([outcome])}"
        yield from (f"  - {example}" for example in target.examples(outcome)[:EXAMPLES])
    yield ""


def _answers(outcomes: list[Outcome]) -> str:
    answers: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for outcome in outcomes:
        for act, counts in outcome.answers.items():
            answers[act] += counts
    rows = [
        [
            act,
            f"{counts.pop('connections', 0):,}",
            ", ".join(f"{n:,} × {a}" for a, n in counts.most_common()),
        ]
        for act, counts in sorted(answers.items())
    ]
    return table(["Act", "Connections", "Answers that it read"], rows)
