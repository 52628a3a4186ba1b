"""What a call costs, beside the other contenders."""

from contextlib import ExitStack
from dataclasses import replace

from compare import api
from compare.client import Client
from compare.lab import DIRECT, Lab
from compare.load import Sample, take_turns
from compare.report import Goal, Report, against_best, excess, figures
from compare.wrk import Wrk


def cpu(lab: Lab, report: Report) -> None:
    """CPU per small POST, and requests a second, on 32 connections."""
    upstreams = lab.http2, lab.tls, lab.plain
    with ExitStack() as stack:
        loads = {
            f"{target.name}, {upstream}": Wrk(stack, lab, target, connections=32)
            for upstream in upstreams
            for target in lab.start_all(stack, upstream)
        }
        every_sample = take_turns(loads, lab.rounds, turns=8)
    costs = {}
    for upstream in upstreams:
        samples = {name: every_sample[f"{name}, {upstream}"] for name in [DIRECT, *lab.proxies]}
        case = f"32 connections, {upstream}"
        report.detail(f"Requests a second, {case}", figures(samples, Sample.rate), digits=0)
        del samples[DIRECT]
        costs[upstream] = figures(samples, Sample.cpu_us)
        report.detail(f"CPU µs per small POST, {case}", costs[upstream])
    for upstream, limit in (lab.http2, 1), (lab.tls, 1.05), (lab.plain, 1.3):
        figure = f"CPU per small POST, 32 connections, {upstream}"
        report.target(figure, Goal(limit, "×"), against_best(costs[upstream]))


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
