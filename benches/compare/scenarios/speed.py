"""What a call costs, beside the other contenders."""

from contextlib import ExitStack
from dataclasses import replace

from compare import api
from compare.client import Client
from compare.configs import Upstream
from compare.lab import ANY_USER, DIRECT, Lab, Target
from compare.load import Sample, take_turns
from compare.report import Goal, Report, against_best, excess, figures
from compare.scenarios.grants import HANDLES, USER, issue
from compare.wrk import Wrk
from kit import grants
from kit.command import Failure
from kit.credentials import jwt
from kit.proxy import Proxy

_CONFINED = "a handle, three rules, a limit and the trail"
_TERMS = [
    ("allow", "workflows.getExecution"),
    *HANDLES["a handle with three rules, one on an argument"],
]


def cpu(lab: Lab, report: Report) -> None:
    """CPU per small POST, and requests a second, on 32 connections; also when confined."""
    over_tls = lab.http2, lab.tls
    upstreams = *over_tls, lab.plain
    with ExitStack() as stack:
        loads = {
            f"{target.name}, {upstream}": Wrk(stack, lab, target, connections=32)
            for upstream in upstreams
            for target in lab.start_all(stack, upstream)
        }
        confined = {
            f"{build}, {upstream}, {_CONFINED}": _confined(stack, lab, build, upstream)
            for upstream in over_tls
            for build in lab.builds
        }
        loads |= {name: load for name, (_, load) in confined.items()}
        every_sample = take_turns(loads, lab.rounds, turns=8)
        if any(proxy.metric("audit_dropped_total") for proxy, _ in confined.values()):
            raise Failure("audit lines were dropped")
    costs = {}
    for upstream in upstreams:
        samples = {name: every_sample[f"{name}, {upstream}"] for name in [DIRECT, *lab.proxies]}
        case = f"32 connections, {upstream}"
        report.detail(f"Requests a second, {case}", figures(samples, Sample.rate), digits=0)
        del samples[DIRECT]
        costs[upstream] = figures(samples, Sample.cpu_us)
        report.detail(f"CPU µs per small POST, {case}", costs[upstream])
    for upstream, limit in (lab.http2, 1), (lab.tls, 1), (lab.plain, 1.3):
        figure = f"CPU per small POST, 32 connections, {upstream}"
        report.target(figure, Goal(limit, "×"), against_best(costs[upstream]))
    for upstream in over_tls:
        case = f"{upstream}, {_CONFINED}"
        own = figures({b: every_sample[f"{b}, {case}"] for b in lab.builds}, Sample.cpu_us)
        report.detail(f"CPU µs per small POST, {case}", own)
        ratio = against_best({**costs[upstream], **own})
        report.target(f"CPU per small POST, {case}", Goal(1.6, "×"), ratio)


def _confined(stack: ExitStack, lab: Lab, build: str, upstream: Upstream) -> tuple[Proxy, Wrk]:
    trail = lab.folder("trail") / "audit.jsonl"
    proxy = lab.start_build(stack, build, upstream, {**ANY_USER, "audit.output": trail})
    stack.callback(trail.unlink)
    [handle] = issue(proxy, [grants.request(jwt(USER), _TERMS)])
    return proxy, Wrk(stack, lab, Target(build, proxy.port, handle, proxy), connections=32)


def latency(lab: Lab, report: Report) -> None:
    """What is added to a direct call's latency, on one connection."""
    for upstream in lab.http2, lab.tls, lab.plain:
        with ExitStack() as stack:
            targets = lab.start_all(stack, upstream)
            loads = {target.name: Wrk(stack, lab, target, pace=0) for target in targets}
            samples = take_turns(loads, lab.rounds, turns=8)
        case = f"one connection, {upstream}"
        p50 = figures(samples, Sample.p50)
        added = excess(p50, DIRECT)
        report.detail(f"p50 µs, {case}", p50)
        report.detail(f"Added p50 µs, {case}", added)
        report.detail(f"Added p99 µs, {case}", excess(figures(samples, Sample.p99), DIRECT))
        report.target(f"Added p50 latency, {case}", Goal(1.15, "×"), against_best(added))


def download(lab: Lab, report: Report) -> None:
    """Throughput of 16 MiB replies, on one connection."""
    megabytes = api.DOWNLOAD_BYTES / 1e6
    for upstream in lab.http2, lab.tls, lab.plain:
        with ExitStack() as stack:
            targets = lab.start_all(stack, replace(upstream, has_large_bodies=True))
            loads = {target.name: Client(stack, target) for target in targets}
            samples = take_turns(loads, lab.rounds, turns=6)
        case = f"16 MiB downloads, {upstream}"
        speed = figures(samples, lambda sample: sample.rate() * megabytes)
        report.detail(f"MB a second, {case}", speed, digits=0)
        del samples[DIRECT]
        cost = figures(samples, lambda sample: sample.cpu_us() / megabytes)
        report.detail(f"CPU µs per MB, {case}", cost, digits=0)
        goal = Goal(0.9, "×", is_floor=True)
        report.target(f"Throughput, {case}", goal, against_best(speed, max))
