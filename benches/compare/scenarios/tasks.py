"""What sub-agents, names for values, lists and sums cost, and how that grows."""

import json
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from http.client import HTTPConnection

from compare import api
from compare.lab import ANY_USER, Lab, Target
from compare.load import Sample, take_turns
from compare.report import Figures, Goal, Report, figures, ratios
from compare.scenarios.grants import HANDLES, TURNS, issue
from compare.wrk import Wrk
from kit import grants
from kit.command import Failure
from kit.credentials import jwt
from kit.messages import RPC_PATH, sdk_request
from kit.process import LOOPBACK
from kit.proxy import Proxy

_RUN = "workflows.executeWorkflow"
_THREE_RULES = HANDLES["a handle with three rules, one on an argument"]
# Enough tasks for their memory to stand out.
_TASKS = 50

# Sets up one task of that size for that user's JWT, and gives calls that it may make.
Task = Callable[[Proxy, str, int], list[bytes]]


def _chain(proxy: Proxy, token: str, depth: int) -> list[bytes]:
    for _ in range(depth):
        [token] = issue(proxy, [grants.request(token, _THREE_RULES)])
    return [api.post(token)]


def _children(proxy: Proxy, user: str, count: int) -> list[bytes]:
    [root] = issue(proxy, [grants.request(user, _THREE_RULES)])
    return list(map(api.post, issue(proxy, [grants.request(root, _THREE_RULES)] * count)))


def _values(proxy: Proxy, user: str, count: int) -> list[bytes]:
    handle = remember_orders(proxy, user, count)
    return [_run(handle, order=api.order(number)) for number in range(count)]


def remember_orders(proxy: Proxy, user: str, count: int, more_terms: grants.Terms = ()) -> str:
    """A handle that has looked up so many orders, and may run a workflow only for those."""
    path = f"{api.LISTS_PATH}{count}"
    terms = [
        ("allow", f"GET {path}"),
        ("remember", f"order [].id GET {path}"),
        ("allow", f"{_RUN} input.order=$order"),
        *more_terms,
    ]
    [handle] = issue(proxy, [grants.request(user, terms)])
    with closing(HTTPConnection(LOOPBACK, proxy.port, timeout=30)) as connection:
        connection.request("GET", path, headers={"authorization": f"Bearer {handle}"})
        orders = json.load(connection.getresponse())
    if len(orders) != count:
        raise Failure(f"the lookup gave {orders}")
    return handle


def _list(proxy: Proxy, user: str, items: int) -> list[bytes]:
    terms = [
        *(("let", f"order={api.order(number)}") for number in range(10)),
        ("allow", f"{_RUN} input.items[].order=$order"),
        ("limit", f"1000000000 sum(input.items[].price) {_RUN}"),
    ]
    [handle] = issue(proxy, [grants.request(user, terms)])
    return [_run(handle, items=[{"order": api.order(n % 10), "price": 0.25} for n in range(items)])]


def _run(handle: str, **input: object) -> bytes:
    body = json.dumps({"json": {"workflowId": api.ID, "input": input}})
    return sdk_request("POST", RPC_PATH, handle, body.encode())


@dataclass(frozen=True)
class Pair:
    task: Task
    unit: str
    few: int
    many: int

    def __str__(self) -> str:
        return f"{self.many:,} {self.unit} against {self.few:,}"


def tasks(lab: Lab, report: Report) -> None:
    """CPU and memory with a chain of grants, and with more children, values or list items."""
    for pair, most in (
        (Pair(_chain, "grants in a chain", 1, 3), 1.2),
        (Pair(_values, "values in a name", 10, 1000), 1.1),
        (Pair(_children, "children", 10, 100), 1.1),
        (Pair(_list, "list items", 100, 1000), 10),
    ):
        _calls(lab, report, pair, most)
    _set_up(lab, report, Pair(_values, "values in a name", 100, 1000))
    _set_up(lab, report, Pair(_children, "children", 10, 100))


def _calls(lab: Lab, report: Report, pair: Pair, most: float) -> None:
    with ExitStack() as stack:
        proxies, loads = {}, {}
        for build in lab.builds:
            for size in pair.few, pair.many:
                name = f"{build}, {size}"
                proxies[name] = proxy = _start(stack, lab, build)
                requests = pair.task(proxy, jwt("user"), size)
                target = Target(f"{name} {pair.unit}", proxy.port, "", proxy)
                loads[name] = Wrk(stack, lab, target, connections=32, requests=requests)
        cpu = figures(take_turns(loads, lab.rounds, TURNS), Sample.cpu_us)
        memory = {name: [proxy.private_mb()] for name, proxy in proxies.items()}
    _compare(lab, report, pair, "CPU µs per POST", cpu, most)
    _compare(lab, report, pair, "Private MB under load", memory, 10)


def _set_up(lab: Lab, report: Report, pair: Pair) -> None:
    """What it takes to issue the grants and to remember the values, each task for its own user."""
    cpu, memory = defaultdict(list), defaultdict(list)
    for build in list(lab.builds) * lab.rounds:
        for size in pair.few, pair.many:
            with ExitStack() as stack:
                proxy = _start(stack, lab, build)
                pair.task(proxy, jwt("first"), size)
                seconds, megabytes = proxy.cpu_seconds(), proxy.private_mb()
                for number in range(_TASKS):
                    pair.task(proxy, jwt(f"user_{number}"), size)
                cpu[f"{build}, {size}"].append((proxy.cpu_seconds() - seconds) * 1e3 / _TASKS)
                memory[f"{build}, {size}"].append((proxy.private_mb() - megabytes) * 1e3 / _TASKS)
    _compare(lab, report, pair, "CPU ms to set up a task", cpu, 10)
    _compare(lab, report, pair, "Private KB for a task", memory, 10)


def _start(stack: ExitStack, lab: Lab, build: str) -> Proxy:
    return lab.start_build(stack, build, lab.tls, ANY_USER)


def _compare(lab: Lab, report: Report, pair: Pair, name: str, values: Figures, most: float) -> None:
    few, many = ({b: values[f"{b}, {size}"] for b in lab.builds} for size in (pair.few, pair.many))
    report.detail(f"{name}, {pair.unit}: {pair.few:,}", few)
    report.detail(f"{name}, {pair.unit}: {pair.many:,}", many)
    report.target(f"{name}, {pair}", Goal(most, "×"), {b: ratios(many[b], few[b]) for b in few})
