"""What it costs to have the proxy there at all, beside the other contenders."""

import time
from collections import defaultdict
from contextlib import ExitStack

from compare.client import Client
from compare.configs import Upstream
from compare.lab import NGINX, Lab, Target
from compare.load import Sample
from compare.report import Goal, Report, excess
from compare.wrk import Wrk
from kit.messages import PLACEHOLDER
from kit.process import Process

# Memory hardly varies, and its rounds are slow.
MEMORY_ROUNDS = 3
STARTS_A_ROUND = 3


def memory(lab: Lab, report: Report) -> None:
    """Memory when idle, with its private part, on 32 connections and with 1,000 open streams."""
    idle_memory(lab, report)
    for case, upstream, limit, measure in (
        ("32 connections", lab.http2, 12, _busy_mb),
        ("1,000 open streams", lab.http2, 32, _streaming_mb),
        ("1,000 open streams", lab.tls, 52, _streaming_mb),
    ):
        resident = defaultdict(list)
        for name in lab.proxies * min(lab.rounds, MEMORY_ROUNDS):
            with ExitStack() as stack:
                started = _start_and_call(stack, lab, name, upstream)
                resident[name].append(measure(stack, lab, *started))
        report.detail(f"Resident MB, {case}, {upstream}", resident)
        report.target(f"Resident memory, {case}, {upstream}", Goal(limit, "MB"), resident)


def startup(lab: Lab, report: Report) -> None:
    """From exec to the first answered call, with discovery and the exchange."""
    milliseconds = defaultdict(list)
    for name in lab.proxies * lab.rounds * STARTS_A_ROUND:
        with ExitStack() as stack:
            _, process = _start_and_call(stack, lab, name, lab.http2)
            milliseconds[name].append((time.perf_counter() - process.started) * 1e3)
    figure = "Exec to first answered call"
    report.detail(f"{figure}, ms, {lab.http2}", milliseconds)
    report.target(f"{figure}, less nginx's", Goal(10, "ms"), excess(milliseconds, NGINX))


def idle(lab: Lab, report: Report) -> None:
    """CPU in the minute after one call, with a warm connection and a watched folder."""
    with ExitStack() as stack:
        rivals = [name for name in lab.proxies if name not in lab.builds]
        processes = {name: _start_and_call(stack, lab, name, lab.http2)[1] for name in rivals}
        folder = lab.folder("policy")
        (folder / "team.toml").write_text('deny = ["secrets.*"]')
        for name in lab.builds:
            processes[name] = proxy = lab.start_build(
                stack, name, lab.http2, {"policy.dir": folder}
            )
            Client(stack, Target(name, proxy.port, PLACEHOLDER, proxy)).post()
        before = {name: process.cpu_seconds() for name, process in processes.items()}
        time.sleep(60)
        used = {name: [(p.cpu_seconds() - before[name]) * 1e3] for name, p in processes.items()}
    report.detail("Idle CPU, ms a minute", used)
    report.target("Idle CPU in a minute", Goal(10, "ms"), used)


def _start_and_call(
    stack: ExitStack, lab: Lab, name: str, upstream: Upstream
) -> tuple[Target, Process]:
    target = lab.start(stack, name, upstream)
    Client(stack, target).post()
    assert target.process
    return target, target.process


def idle_memory(lab: Lab, report: Report) -> None:
    """Only the private part has a target, since the sidecars on one node share the rest."""
    resident, private = defaultdict(list), defaultdict(list)
    for name in lab.proxies * min(lab.rounds, MEMORY_ROUNDS):
        with ExitStack() as stack:
            _, process = _start_and_call(stack, lab, name, lab.http2)
            time.sleep(0.2)
            resident[name].append(process.resident_mb())
            private[name].append(process.private_mb())
    report.detail(f"Resident MB, idle, {lab.http2}", resident)
    report.detail(f"Private MB, idle, {lab.http2}", private)
    report.target(f"Private memory, idle, {lab.http2}", Goal(3, "MB"), private)


def _busy_mb(stack: ExitStack, lab: Lab, target: Target, process: Process) -> float:
    Wrk(stack, lab, target, connections=32).turn(0.5, Sample())
    return process.resident_mb()


def _streaming_mb(stack: ExitStack, lab: Lab, target: Target, process: Process) -> float:
    streams = []
    # Not one by one, since HAProxy holds back a partly filled packet for 200 ms.
    for _ in range(10):
        batch = [Client(stack, target) for _ in range(100)]
        for stream in batch:
            stream.request_stream()
        for stream in batch:
            stream.await_stream()
        streams += batch
    time.sleep(1.5)
    resident = process.resident_mb()
    for stream in streams:
        stream.check_stream()
    return resident
