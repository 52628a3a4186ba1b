"""A network that stops carrying the open connections, and tells neither end."""

import asyncio
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import product

from compare import api, link
from compare.client import Connection, connect
from compare.lab import DIRECT, Lab, Target
from compare.load import BadReply
from compare.report import Goal, Report
from kit import messages
from kit.command import Failure

# Seconds from the drop to the call. The last is past the proxy's first PING.
DELAYS = 0, 2, 5, 8, 11
PATIENCE = 10
BLINK = 10
# Long enough for whatever is on its way to arrive.
_SETTLE = 1


@dataclass(frozen=True)
class Trial:
    """One call, with a contender of its own, so that no call learns from another."""

    number: int
    method: str
    delay: int
    target: Target

    def request(self, call: str) -> bytes:
        path = f"{messages.RPC_PATH}?call={call}"
        if self.method == "POST":
            return api.post(self.target.bearer, path)
        return messages.sdk_request(self.method, path, self.target.bearer)


def drop(lab: Lab, report: Report) -> None:
    """A GET and a POST that begin up to 11 s after a silent drop, and whether a POST runs twice."""
    names, outage = [DIRECT, *lab.proxies], link.Outage()
    with ExitStack() as stack:
        near, _, log = lab.start_logging_upstream(stack, 10**9)
        upstream = link.far(stack, near, outage)
        trials = [
            Trial(number, method, delay, lab.start(stack, name, upstream))
            for number, (method, delay, name) in enumerate(product(["GET", "POST"], DELAYS, names))
        ]
        outcomes = asyncio.run(_call_after_drop(trials, outage))
        runs = Counter(log.read_text().split())

    seconds: dict[str, dict[str, list[float]]] = defaultdict(dict)
    slowest: dict[str, dict[str, list[float]]] = defaultdict(lambda: {n: [0] for n in names})
    failed: dict[str, dict[str, list[float]]] = defaultdict(lambda: {n: [0] for n in names})
    doubled = {name: [0.0] for name in names}
    for trial, (waited, is_good) in zip(trials, outcomes, strict=True):
        name, method, ran = trial.target.name, trial.method, runs[str(trial.number)]
        if is_good and not ran:
            raise Failure(f"{name}: a call was answered that never ran")
        seconds[f"a {method} {trial.delay} s after a silent drop"][name] = [waited]
        slowest[method][name][0] = max(slowest[method][name][0], waited)
        failed[method][name][0] += not is_good
        doubled[name][0] += method == "POST" and ran > 1
    for case, values in seconds.items():
        report.detail(f"Seconds for {case}, given up at {PATIENCE}", values)
    for method, values in slowest.items():
        report.detail(f"{method}s of those {len(DELAYS)} with no 200", failed[method], digits=0)
        figure = f"Longest wait for an answer or an error, a {method} after a silent drop"
        report.target(figure, Goal(5, "s"), values)
    report.target("POSTs that run twice after a silent drop", Goal(0, "calls"), doubled)


async def _call_after_drop(trials: list[Trial], outage: link.Outage) -> list[tuple[float, bool]]:
    """The seconds of each call, and whether it got a 200."""
    all_are_warm = asyncio.Barrier(len(trials))

    async def play(trial: Trial) -> tuple[float, bool]:
        async with connect(trial.target) as connection:
            if (status := await _status(connection, trial.request("warm"))) != 200:
                raise BadReply(trial.target, status)
            await asyncio.sleep(_SETTLE)
            await all_are_warm.wait()
            if trial is trials[0]:
                outage.begin()
            await all_are_warm.wait()
            await asyncio.sleep(trial.delay)
            started = time.perf_counter()
            status = await _status(connection, trial.request(str(trial.number)))
            return time.perf_counter() - started, status == 200

    outcomes = await asyncio.gather(*map(play, trials))
    # What was held back arrives after all, so that a POST that was sent again does run twice.
    outage.end()
    await asyncio.sleep(_SETTLE)
    return outcomes


def blink(lab: Lab, report: Report) -> None:
    """Whether an open stream outlives 10 s of silence, in which another call begins."""
    outage = link.Outage()
    with ExitStack() as stack:
        targets = lab.start_all(stack, link.far(stack, lab.http2, outage))
        survivals = asyncio.run(_stream_through_blink(targets, outage))
    cut = {t.name: [float(not lives)] for t, lives in zip(targets, survivals, strict=True)}
    figure = f"Open streams cut by {BLINK} s of silence, of one"
    report.detail(figure, cut, digits=0)
    report.target(figure, Goal(0, "streams"), cut)


async def _stream_through_blink(targets: list[Target], outage: link.Outage) -> list[bool]:
    all_stream = asyncio.Barrier(len(targets) + 1)

    async def network() -> None:
        await all_stream.wait()
        outage.begin()
        await asyncio.sleep(BLINK)
        outage.end()

    async def survives(target: Target) -> bool:
        async with connect(target) as (reader, writer), connect(target) as other:
            writer.write(messages.sdk_request("GET", api.STREAM_PATH, target.bearer))
            if (status := messages.status(await reader.readuntil(b"\r\n\r\n"))) != 200:
                raise BadReply(target, status)
            await all_stream.wait()
            # Only an event from well after the blink shows that the stream lives.
            proven_at = time.monotonic() + BLINK + 3 * _SETTLE
            await asyncio.sleep(_SETTLE)
            await _status(other, api.post(target.bearer))
            with suppress(*messages.HANG_UPS):
                while time.monotonic() < proven_at:
                    await asyncio.wait_for(reader.readuntil(b"data:"), 2 * BLINK)
                return True
            return False

    return (await asyncio.gather(asyncio.gather(*map(survives, targets)), network()))[0]


async def _status(connection: Connection, request: bytes) -> int:
    """Zero if the connection broke, or no reply came in time."""
    reader, writer = connection
    writer.write(request)
    try:
        return messages.status((await asyncio.wait_for(messages.read(reader), PATIENCE)).head)
    except (TimeoutError, *messages.HANG_UPS):
        return 0
