"""A body that the upstream's balancer leaves unread, on a connection that users share."""

import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import replace

from compare import link
from compare.client import Client
from compare.configs import Upstream
from compare.lab import ANY_USER, DIRECT, Lab, Target
from compare.report import Goal, Report
from kit.command import Failure
from kit.credentials import jwt

# The largest body that shares a connection, and one that would fill HAProxy's buffer.
BODIES = {"15 KiB": 15 * 1024, "100 KB": 100_000}
# How long the POST is kept in the queue at most, once the other call has begun.
HOLD = 5
_SECONDS_TO_ARRIVE = 0.5
_MOST_ROUNDS = 3


def queue(lab: Lab, report: Report) -> None:
    """Another user's call while one POST waits in the queue of an HAProxy, 40 ms away."""
    for label, size in BODIES.items():
        times, added = defaultdict(list), defaultdict(list)
        for name in [DIRECT, *lab.proxies] * min(lab.rounds, _MOST_ROUNDS):
            alone, beside = _other_call(lab, name, size)
            times[name].append(beside)
            added[name].append(beside - alone)
        case = f"another user's call while a {label} POST is queued"
        report.detail(f"Milliseconds for {case} for up to {HOLD} s, {link.AWAY}", times)
        report.target(f"Time added to {case}", Goal(20, "ms"), added)


def _other_call(lab: Lab, name: str, size: int) -> tuple[float, float]:
    """Its milliseconds alone, and beside a queued body of that size."""
    with ThreadPoolExecutor() as threads, ExitStack() as stack:
        front = lab.start_queueing_front(stack)
        users = _two_users(stack, lab, name, link.far(stack, front))
        sender, other = (Client(stack, user) for user in users)
        sender.post()
        other.post()
        alone = _milliseconds(other)
        with ExitStack() as seat:
            occupant = Client(seat, lab.start(seat, DIRECT, front))
            occupant.request_stream()
            occupant.await_stream()
            queued = threads.submit(sender.upload, size)
            time.sleep(_SECONDS_TO_ARRIVE)
            beside = threads.submit(_milliseconds, other)
            wait([beside], HOLD)
            if queued.done():
                raise Failure(f"{name}: the POST did not wait in the queue")
        queued.result()
        return alone, beside.result()


def _two_users(stack: ExitStack, lab: Lab, name: str, upstream: Upstream) -> list[Target]:
    if name not in lab.builds:
        return [lab.start(stack, name, upstream)] * 2
    proxy = lab.start_build(stack, name, upstream, ANY_USER)
    target = Target(name, proxy.port, "", proxy)
    return [replace(target, bearer=jwt(user)) for user in ("sender", "other")]


def _milliseconds(client: Client) -> float:
    started = time.perf_counter()
    client.post()
    return (time.perf_counter() - started) * 1e3
