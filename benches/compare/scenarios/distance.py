"""Calls as an agent makes them: seconds apart, to an API that is a network away."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from uuid import uuid4

from compare import api, link
from compare.agent import Agent
from compare.lab import ANY_USER, DIRECT, Lab, Target
from compare.report import Figures, Goal, Report, against, against_best, ratios
from compare.scenarios.tasks import remember_orders
from kit.credentials import jwt
from kit.store import Store

# Past the 4 s for which Node keeps an idle connection.
THOUGHT = 6
# Past the 75 s for which the upstream and the token endpoint do.
LONG_THOUGHT = 100

# For each contender, a function that calls and gives the milliseconds.
Callers = dict[str, Callable[[], float]]


@dataclass(frozen=True)
class Case:
    label: str
    # No two sets of callers share a connection.
    start: Callable[[ExitStack, Lab, Agent], Callers]
    # Against direct.
    limit: float


def _plain(calls: int, stack: ExitStack, lab: Lab, agent: Agent) -> Callers:
    targets = lab.start_all(stack, link.far(stack, lab.http2))
    return {target.name: partial(agent.call, target, calls) for target in targets}


def _confined(stack: ExitStack, lab: Lab, agent: Agent) -> Callers:
    upstream, callers = link.far(stack, lab.http2), Callers()
    total = [("limit", "1000000 sum(input.amount) workflows.executeWorkflow")]
    for build in lab.builds:
        store = Store(stack, lab.folder("store"), lab.load_core)
        settings = {**ANY_USER, **store.settings, "audit.output": lab.folder("trail") / "audit"}
        proxy = lab.start_build(stack, build, upstream, settings)
        handle = remember_orders(proxy, jwt("user"), api.LIST_SIZES[0], total)
        callers[build] = partial(agent.call, Target(build, proxy.port, handle, proxy))
    return callers


def _new_users(stack: ExitStack, lab: Lab, agent: Agent) -> Callers:
    """The token endpoint is another origin, and like the API in every way."""
    upstream = link.far(stack, lab.http2)
    token_url = link.far(stack, lab.http2).url + api.TOKEN_PATH

    def call(target: Target) -> float:
        user = replace(target, bearer=jwt(f"user_{uuid4().hex}"))
        return agent.call(user, 1, None if target.process else token_url)

    targets = [lab.start(stack, DIRECT, upstream)]
    for build in lab.builds:
        settings = {**ANY_USER, "exchange.token_url": token_url}
        proxy = lab.start_build(stack, build, upstream, settings)
        targets.append(Target(build, proxy.port, "", proxy))
    return {target.name: partial(call, target) for target in targets}


ONE = Case("One call", partial(_plain, 1), 0.32)
EIGHT = Case("Eight calls at once", partial(_plain, 8), 0.4)
CONFINED = Case(
    "A call with a handle, a remembered value, a sum, the trail and Valkey", _confined, 0.35
)
NEW_USER = Case("A new user's first call", _new_users, 0.4)


def thought(lab: Lab, report: Report) -> None:
    """One call, eight at once and a confined one, with the SDK after 6 s of thought, 40 ms away."""
    times = _measure(lab, [ONE, EIGHT, CONFINED], THOUGHT, pauses=lab.rounds)
    _report(report, times, THOUGHT)
    for case in ONE, EIGHT:
        figure = f"{case.label} after {THOUGHT} s, against the best peer"
        report.target(figure, Goal(1.05, "×"), against_best(times[case]))


def long_thought(lab: Lab, report: Report) -> None:
    """The same and a new user's call after 100 s, which is past the server's own idle limit."""
    # Each round has contenders of its own, so that all can wait at once.
    cases = [ONE, EIGHT, CONFINED, NEW_USER] * lab.rounds
    _report(report, _measure(lab, cases, LONG_THOUGHT, pauses=1), LONG_THOUGHT)


def new_user(lab: Lab, report: Report) -> None:
    """A new user's first call with its exchange after 6 s, against the SDK doing both itself."""
    _report(report, _measure(lab, [NEW_USER], THOUGHT, pauses=lab.rounds), THOUGHT)


def _measure(lab: Lab, cases: list[Case], seconds: int, pauses: int) -> dict[Case, Figures]:
    """Each contender has made the same calls once before its first pause."""
    times: dict[Case, dict[str, list[float]]] = {case: defaultdict(list) for case in cases}
    with ExitStack() as stack:
        agent = _warm_agent(stack, lab)
        sets = [(case, case.start(stack, lab, agent)) for case in cases]
        for _, callers in sets:
            for call in callers.values():
                call()
        for _ in range(pauses):
            time.sleep(seconds)
            for case, callers in sets:
                for name, call in callers.items():
                    times[case][name].append(call())
    return dict(times)


def _warm_agent(stack: ExitStack, lab: Lab) -> Agent:
    """Node is slow until it has compiled what a call runs."""
    agent = Agent(stack, lab)
    for upstream in [lab.plain, lab.tls] * 20:
        agent.call(lab.start(stack, DIRECT, upstream), 8)
    return agent


def _report(report: Report, times: dict[Case, Figures], seconds: int) -> None:
    for case, own in times.items():
        figure = f"{case.label} after {seconds} s"
        report.detail(f"{figure}, ms, {link.AWAY}", own)
        if case is CONFINED:
            ratio: Figures = {build: ratios(own[build], times[ONE][DIRECT]) for build in own}
        else:
            report.bars[figure] = own
            ratio = against(own, DIRECT)
        report.target(f"{figure}, against direct", Goal(case.limit, "×"), ratio)
