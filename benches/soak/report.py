"""The soak's figures, against its targets."""

from collections import Counter
from dataclasses import dataclass, field

from kit.command import table, verdict
from soak.faults import KINDS
from soak.ledger import TOKEN_CAUSES, Ledger

MAX_GROWTH = 0.1


@dataclass(frozen=True)
class Footprint:
    resident_mb: float
    open_files: int


@dataclass
class Report:
    ledger: Ledger
    kinds: list[str] = field(default_factory=KINDS.copy)
    hits: Counter[str] = field(default_factory=Counter)
    refusals: Counter[str] = field(default_factory=Counter)
    # After the warm-up, and after each further tenth of the calls.
    footprints: list[Footprint] = field(default_factory=list)
    tokens: int = 0
    probes: int = 0
    seconds: float = 0
    longest_stall: float = 0

    def targets(self) -> list[tuple[str, str, str, bool]]:
        ledger, wanted = self.ledger, len(self.ledger.runs)
        for_token = sum(ledger.failed[cause] for cause in TOKEN_CAUSES)
        start, end = self.footprints[0].resident_mb, self.footprints[-1].resident_mb
        # Each kind of fault maps more code when it is first met, so growth counts from halfway.
        halfway = self.footprints[(len(self.footprints) - 1) // 2].resident_mb
        met = sum(self.hits[kind] > 0 for kind in self.kinds)
        must_be_zero = {
            "Run twice": ledger.run_twice(),
            "Failed for a token fault": for_token,
            "Failed otherwise, on a connection that the upstream didn't break": (
                ledger.failed.total() - for_token
            ),
            "Reached the upstream with a token that was never issued": self.refusals["unknown"],
        }
        return [
            ("Calls made", f"{wanted:,}", f"{ledger.made:,}", ledger.made == wanted),
            *((figure, "0", f"{count:,}", count == 0) for figure, count in must_be_zero.items()),
            (
                "Resident memory: after a tenth of the calls, halfway and at the end",
                f"at most {MAX_GROWTH:.0%} more in the second half",
                f"{start:.1f}, {halfway:.1f} and {end:.1f} MB",
                end <= halfway * (1 + MAX_GROWTH),
            ),
            ("Kinds of fault met", str(len(self.kinds)), str(met), met == len(self.kinds)),
        ]

    def __str__(self) -> str:
        targets = [[*row[:3], verdict(row[3])] for row in self.targets()]
        failures = self.ledger.failed + self.ledger.excused
        notes = [
            ["Seconds", f"{self.seconds:.0f}"],
            ["Tokens issued", f"{self.tokens:,}"],
            ["Probes after a 401", f"{self.probes:,}"],
            ["401s for a revoked token", f"{self.refusals['revoked']:,}"],
            ["401s for an expired token", f"{self.refusals['expired']:,}"],
            [
                "Resident MB at each tenth",
                ", ".join(f"{f.resident_mb:.1f}" for f in self.footprints),
            ],
            ["Open files at each tenth", ", ".join(str(f.open_files) for f in self.footprints)],
            # An outage has 100 ms to spare, so a longer stall can make it outlast its token.
            ["Longest stall of the soak itself, ms", f"{self.longest_stall * 1e3:.0f}"],
        ]
        return "\n".join(
            [
                table(["Figure", "Target", "Measured", "Result"], targets),
                table(["Failed calls, by cause", "Calls"], _counts(failures, list(failures))),
                table(["Fault", "Times met"], _counts(self.hits, self.kinds)),
                table(["The run", "Measured"], notes),
            ]
        )


def _counts(counter: Counter[str], keys: list[str]) -> list[list[str]]:
    return [[key, f"{counter[key]:,}"] for key in keys]
