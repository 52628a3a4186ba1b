"""What became of each call, as both of its ends saw it."""

from collections import Counter
from datetime import UTC, datetime

from kit.command import progress

# The codes with which the proxy, or the upstream, says that a token was the trouble.
TOKEN_CAUSES = {"SOURCE_UNAVAILABLE", "EXCHANGE_REJECTED", "EXCHANGE_UNAVAILABLE", "status 401"}
INTERRUPTED, CUT_SHORT = "UPSTREAM_INTERRUPTED", "reply cut short"
# Of each cause, with their times, to be found in the proxy's log.
MAX_SHOWN = 20


def body_of(call: int) -> bytes:
    """One in 500 is a long prompt, which takes several reads and has to be kept for a replay."""
    prompt = b"word " * (20_000 if call % 500 == 0 else 10)
    return b'{"json":{"call":%d,"prompt":"%s"}}' % (call, prompt)


def reply_to(call: int) -> bytes:
    return b'{"json":{"ran":%d}}' % call


def call_in(body: bytes) -> int | None:
    """None unless the body arrived intact."""
    number = body[:40].partition(b'"call":')[2].partition(b",")[0]
    return int(number) if number.isdigit() and body == body_of(int(number)) else None


class Ledger:
    def __init__(self, calls: int) -> None:
        self.made = 0
        self.runs = bytearray(calls)
        # Calls that the upstream ran, and then broke the connection of.
        self.cut: set[int] = set()
        self.refused_after_running: set[int] = set()
        # Closes that a POST may have crossed on the wire. Each excuses one that never ran.
        self.unannounced_closes = 0
        self.excused: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()

    def ran(self, call: int) -> None:
        self.runs[call] = min(self.runs[call] + 1, 255)

    def run_twice(self) -> int:
        return len(self.runs) - self.runs.count(0) - self.runs.count(1)

    def fail(self, call: int, cause: str) -> None:
        if call in self.cut and cause in (INTERRUPTED, CUT_SHORT):
            self.excused[f"{cause}: the upstream ran it, then broke the connection"] += 1
        elif call in self.refused_after_running and cause == "status 401":
            self.excused[f"{cause}: the procedure ran, then said so itself"] += 1
        elif cause == INTERRUPTED and not self.runs[call] and self.unannounced_closes:
            self.unannounced_closes -= 1
            self.excused[f"{cause}: it crossed the upstream's close, and never ran"] += 1
        else:
            self.failed[cause] += 1
            if self.failed[cause] <= MAX_SHOWN:
                progress(f"{datetime.now(UTC).isoformat()} call {call} failed: {cause}")
