"""Calls as an agent makes them: seconds apart, to an API that is a network away."""

import http.client
import ssl
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from dataclasses import replace

from compare import api, link
from compare.agent import Agent
from compare.lab import DIRECT, HAPROXY, NGINX, Lab, Target
from compare.load import BadReply
from compare.report import Figures, Goal, Report, against_best, ratios
from kit.credentials import jwt
from kit.process import LOOPBACK

# Past the 4 s for which Node keeps an idle connection.
THOUGHT = 6
# Past the 75 s for which the upstream does.
LONG_THOUGHT = 100
AWAY = f"{link.ROUND_TRIP * 1e3:.0f} ms away"
CASES = {1: "One call", 8: "Eight calls at once"}


def thought(lab: Lab, report: Report) -> None:
    """One call, and eight at once, with the real SDK after 6 s of thought, 40 ms away."""
    times: dict[int, dict[str, list[float]]] = {calls: defaultdict(list) for calls in CASES}
    with ExitStack() as stack:
        agent = _warm_agent(stack, lab)
        sets = [(calls, _contenders(stack, lab, agent, calls)) for calls in CASES]
        for _ in range(lab.rounds):
            time.sleep(THOUGHT)
            for calls, targets in sets:
                for target in targets:
                    times[calls][target.name].append(agent.call(target, calls))
    for calls, case in CASES.items():
        figure = f"{case} after {THOUGHT} s"
        _report(report, figure, times[calls], 0.4)
        report.target(
            f"{figure}, against the best peer", Goal(1.05, "×"), against_best(times[calls])
        )


def long_thought(lab: Lab, report: Report) -> None:
    """The same after 100 s, which is past the server's own idle limit."""
    times: dict[int, dict[str, list[float]]] = {calls: defaultdict(list) for calls in CASES}
    with ExitStack() as stack:
        agent = _warm_agent(stack, lab)
        # Each round has contenders of its own, so that all can wait at once.
        rounds = [*CASES] * lab.rounds
        sets = [(calls, _contenders(stack, lab, agent, calls)) for calls in rounds]
        time.sleep(LONG_THOUGHT)
        for calls, targets in sets:
            for target in targets:
                times[calls][target.name].append(agent.call(target, calls))
    for calls, case in CASES.items():
        _report(report, f"{case} after {LONG_THOUGHT} s", times[calls], 0.4)


def new_user(lab: Lab, report: Report) -> None:
    """A new user's first call with its exchange, against the SDK doing both itself."""
    times = defaultdict(list)
    with ExitStack() as stack:
        agent, upstream = _warm_agent(stack, lab), link.far(stack, lab.http2)
        token_url = link.far(stack, lab.http2).url + api.TOKEN_PATH
        settings = {"users.mode": "required", "users.issuers": "*", "exchange.token_url": token_url}
        targets = [lab.start(stack, DIRECT, upstream)]
        for name in lab.builds:
            proxy = lab.start_build(stack, name, upstream, settings)
            targets.append(Target(name, proxy.port, "", proxy))
        for number in range(lab.rounds + 1):
            for target in targets:
                user = replace(target, bearer=jwt(f"user_{number}"))
                times[target.name].append(
                    agent.call(user, 1, None if target.process else token_url)
                )
            time.sleep(THOUGHT)
    # The first round also loads the code for an exchange.
    _report(report, "A new user's first call", {n: t[1:] for n, t in times.items()}, 0.7)


def transfers(lab: Lab, report: Report) -> None:
    """16 MiB down and up, 40 ms away."""
    with ExitStack() as stack:
        upstream = link.far(stack, lab.http2)
        targets = [
            lab.start(stack, name, upstream) for name in [DIRECT, NGINX, HAPROXY, *lab.builds]
        ]
        for way, body in ("down", None), ("up", b"x" * api.DOWNLOAD_BYTES):
            speeds = {
                target.name: [_speed(target, body) for _ in range(min(lab.rounds, 3))]
                for target in targets
            }
            report.detail(f"MB a second, 16 MiB {way}, {AWAY}", speeds)
            report.target(f"16 MiB {way}, {AWAY}", Goal(10, "MB/s", is_floor=True), speeds)


def _speed(target: Target, upload: bytes | None) -> float:
    connection = http.client.HTTPConnection(LOOPBACK, target.port, timeout=60)
    if target.ca:
        context = ssl.create_default_context(cafile=target.ca)
        connection = http.client.HTTPSConnection("localhost", target.port, context=context)
    headers = {"Authorization": f"Bearer {target.bearer}"}
    method, path = ("PUT", api.UPLOAD_PATH) if upload else ("GET", api.DOWNLOAD_PATH)
    with closing(connection):
        started = time.perf_counter()
        connection.request(method, path, upload, headers)
        reply = connection.getresponse()
        length = len(api.REPLY) if upload else api.DOWNLOAD_BYTES
        if reply.status != 200 or len(reply.read()) != length:
            raise BadReply(target, reply.status)
        return api.DOWNLOAD_BYTES / 1e6 / (time.perf_counter() - started)


def _warm_agent(stack: ExitStack, lab: Lab) -> Agent:
    """Node is slow until it has compiled what a call runs."""
    agent = Agent(stack, lab)
    for upstream in [lab.plain, lab.tls] * 20:
        agent.call(lab.start(stack, DIRECT, upstream), 8)
    return agent


def _contenders(stack: ExitStack, lab: Lab, agent: Agent, calls: int) -> list[Target]:
    """Each has made the same calls once before, and no two sets share a connection."""
    upstream = link.far(stack, lab.http2)
    targets = [lab.start(stack, name, upstream) for name in [DIRECT, NGINX, HAPROXY, *lab.builds]]
    for target in targets:
        agent.call(target, calls)
    return targets


def _report(report: Report, figure: str, times: Figures, limit: float) -> None:
    report.detail(f"{figure}, ms, {AWAY}", times)
    report.bars[figure] = times
    against_direct = {name: ratios(rounds, times[DIRECT]) for name, rounds in times.items()}
    report.target(f"{figure}, against direct", Goal(limit, "×"), against_direct)
