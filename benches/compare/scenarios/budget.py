"""Whether memory stays within the chart's limit whatever arrives, and is given back afterwards."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from compare.budget import parts, policy
from compare.budget.bodies import KIB, MIB
from compare.budget.grants import fill_grants
from compare.budget.peers import Peers
from compare.budget.stage import LARGE_TURNED_AWAY, OTHERS_TURNED_AWAY, Part, Stage, Wave
from compare.lab import Lab
from compare.report import Goal, Report
from kit.command import Failure, progress
from kit.issuer import serve_issuer
from kit.proxy import Proxy, Settings

# The chart's.
CONNECTIONS = 1024
GOAL = Goal(112, "MiB")
GOAL_WITH_SOCKETS = Goal(128, "MiB")
# Past the 4 s for which the proxy keeps idle connections to the upstream.
SECONDS_AFTER = 10


@dataclass(frozen=True)
class Case:
    label: str
    waves: Sequence[Wave] = ()
    # These run first, and leave behind what the waves then come on top of.
    before: Sequence[Callable[[Stage], Awaitable[None]]] = ()
    settings: Settings = field(default_factory=dict)
    token_bytes: int = 0
    stalls_log: bool = False
    # What the upstream offers.
    alpn: str = "http/1.1"


EVERY_PART = [
    parts.UPLOAD,
    parts.DOWNLOAD,
    parts.KEPT_BODY,
    parts.NEW_USER,
    parts.FORGED_JWT,
    parts.HALF_SENT_HEAD,
    parts.TINY_HEADERS,
    policy.JUDGED_BODY,
]


def led_by(leader: Part) -> Wave:
    """Every part, on every connection. The leader has over half, so each wave needs other sizes
    of memory than the last one freed."""
    share = CONNECTIONS // 2 // len(EVERY_PART)
    return {**dict.fromkeys(EVERY_PART, share), leader: CONNECTIONS - share * (len(EVERY_PART) - 1)}


# A slow machine must not end the exchanges that are meant to be waiting.
WITH_USERS = {"users.mode": "optional", "users.issuers": "*", "exchange.timeout": "1m"}
# A trail that is required would refuse the calls that are to fill its backlog.
UNREAD_OUTPUT = {"audit.output": "stdout", "audit.required": "false", "log.level": "debug"}
FULL_CACHE_AND_OUTPUT = [parts.fill_users_cache, parts.check_output_is_backed_up]

EVERYTHING = Case(
    f"everything at once on {CONNECTIONS:,} connections",
    [
        led_by(leader)
        for leader in (parts.UPLOAD, parts.HALF_SENT_HEAD, parts.DOWNLOAD, parts.FORGED_JWT)
    ],
    before=[*FULL_CACHE_AND_OUTPUT, policy.fill_counters],
    settings={**WITH_USERS, **policy.RULES, **UNREAD_OUTPUT},
    token_bytes=8 * KIB,
    stalls_log=True,
)

CASES = {
    "jwts": Case("300 forged 28 KB JWTs", [{parts.FORGED_JWT: 300}], settings=WITH_USERS),
    "uploads": Case("1,000 uploads read late", [{parts.UPLOAD: 1000}]),
    "downloads": Case("1,000 downloads read late", [{parts.DOWNLOAD: 1000}]),
    "users": Case(
        f"{parts.USERS:,} users with 8 KiB tokens",
        before=[parts.fill_users_cache],
        settings=WITH_USERS,
        token_bytes=8 * KIB,
    ),
    "heads": Case("1,000 half-sent 60 KiB heads", [{parts.HALF_SENT_HEAD: 1000}]),
    "headers": Case("1,000 heads of 250 tiny headers", [{parts.TINY_HEADERS: 1000}]),
    "judged": Case(
        "1,000 bodies held for a condition", [{policy.JUDGED_BODY: 1000}], settings=policy.RULES
    ),
    "counters": Case(
        "limits' counters for a flood of subjects",
        before=[policy.fill_counters],
        settings={**WITH_USERS, **policy.RULES},
    ),
    "all": EVERYTHING,
    "grants": replace(
        EVERYTHING,
        label="everything at once, on a full table of grants",
        before=[*FULL_CACHE_AND_OUTPUT, fill_grants, policy.fill_counters],
    ),
}
# A stalled download is the most that one connection can hold.
CASES["worst"] = replace(
    CASES["grants"],
    label=f"{CONNECTIONS:,} downloads read late, with every table full",
    waves=[{parts.DOWNLOAD: CONNECTIONS}],
)
CASES |= {
    f"{name}-http2": replace(CASES[name], label=f"{CASES[name].label}, HTTP/2", alpn="h2,http/1.1")
    for name in ("downloads", "all", "grants")
}


def budget(lab: Lab, report: Report) -> None:
    """Peak memory under the worst loads at 1,024 connections, and what stays afterwards."""
    measure(list(CASES.values()), lab, report)


@dataclass(frozen=True)
class _Outcome:
    counts: Counter[str]
    charged_mib: float
    # The peak and what is resident, in MiB.
    memory: Future[tuple[float, float]]


def measure(cases: list[Case], lab: Lab, report: Report) -> None:
    # Each proxy rests while the next case runs.
    with ExitStack() as stack, ThreadPoolExecutor(len(cases) * len(lab.builds)) as resting:
        outcomes: dict[str, dict[str, _Outcome]] = {case.label: {} for case in cases}
        for case in cases:
            for build in lab.builds:
                name, started = f"{build}, {case.label}", time.monotonic()
                try:
                    stage = asyncio.run(_run(stack, lab, build, case))
                except Failure as failure:
                    raise Failure(f"{name}: {failure}") from failure
                memory = resting.submit(_memory_after_rest, stage.proxy)
                outcomes[case.label][build] = _Outcome(stage.counts, stage.charged_mib, memory)
                peak = _mib(stage.proxy.peak_mb())
                progress(f"{name}: {peak:.0f} MiB, in {time.monotonic() - started:.0f} s")
        for label, builds in outcomes.items():
            _report(report, label, builds)


async def _run(stack: ExitStack, lab: Lab, build: str, case: Case) -> Stage:
    peers = Peers(case.token_bytes)
    async with await peers.listen() as server:
        upstream, front = lab.start_front(stack, server.sockets[0].getsockname()[1], case.alpn)
        settings = {"max_connections": str(CONNECTIONS), **case.settings}
        issuer = await serve_issuer(peers.exchange)
        proxy = lab.start_build(stack, build, upstream, settings, issuer, case.stalls_log)
        stage = Stage(proxy, front, upstream.port, peers)
        for step in case.before:
            await step(stage)
        for wave in case.waves:
            await stage.play(wave)
        return stage


def _memory_after_rest(proxy: Proxy) -> tuple[float, float]:
    time.sleep(SECONDS_AFTER)
    if proxy.child.poll() is not None:
        raise proxy.failure("the proxy ended after its load")
    return _mib(proxy.peak_mb()), _mib(proxy.resident_mb())


def _mib(megabytes: float) -> float:
    return megabytes * 1e6 / MIB


def _report(report: Report, label: str, builds: dict[str, _Outcome]) -> None:
    def counted(name: str) -> dict[str, list[float]]:
        return {build: [outcome.counts[name]] for build, outcome in builds.items()}

    memory = {build: outcome.memory.result() for build, outcome in builds.items()}
    report.target(f"Peak memory, {label}", GOAL, {b: [peak] for b, (peak, _) in memory.items()})
    charged = {b: [max(peak, builds[b].charged_mib)] for b, (peak, _) in memory.items()}
    report.target(f"Memory with sockets, {label}", GOAL_WITH_SOCKETS, charged)
    later = {build: [resident] for build, (_, resident) in memory.items()}
    report.detail(f"Resident MiB {SECONDS_AFTER} s after {label}", later)
    names = {LARGE_TURNED_AWAY}.union(*(outcome.counts for outcome in builds.values()))
    for name in sorted(names):
        report.detail(f"… {name}", counted(name), digits=0)
    # Otherwise a proxy could meet the goal by turning everything away.
    if OTHERS_TURNED_AWAY in names:
        report.target(
            f"503s for a small head, {label}", Goal(0, "calls"), counted(OTHERS_TURNED_AWAY)
        )
