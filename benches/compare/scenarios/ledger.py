"""What the shared ledger costs, with its store on loopback and on the core of the load."""

import asyncio
import random
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

from compare import api
from compare.client import Client
from compare.lab import DIRECT, Lab, Target
from compare.load import WARM_UP, Sample, take_turns
from compare.report import Figures, Goal, Report, excess, figures, ratios
from compare.scenarios.grants import TURNS, USER, issue
from compare.wrk import Wrk
from kit import grants, messages
from kit.command import Failure, progress
from kit.credentials import jwt
from kit.process import LOOPBACK
from kit.proxy import Proxy, Settings
from kit.store import Store

_TERMS = [("allow", "workflows.*"), ("limit", "10000000 workflows.*")]
# A run's id is remembered, which is more work for the store.
_PATHS = {"a read": "/api/rpc/workflows/listWorkflows", "a run": messages.RPC_PATH}
_FEW_GRANTS, _MANY_GRANTS, _USERS = 50_000, 500_000, 5000
_REVOCATIONS = 100


def latency(lab: Lab, report: Report) -> None:
    """What a handle and a limit add to a call, with the ledger in memory and in a store."""
    for call, path in _PATHS.items():
        with ExitStack() as stack:
            direct = lab.start(stack, DIRECT, lab.tls)
            loads = {DIRECT: Wrk(stack, lab, direct, requests=[api.post(api.TOKEN, path)], pace=0)}
            ledgers = {
                "in memory": {},
                "in a store": _store(stack, lab).settings,
                "in a store that syncs each write": _store(stack, lab, "always").settings,
            }
            for build in lab.builds:
                for ledger, settings in ledgers.items():
                    proxy = _proxy(stack, lab, build, settings)
                    loads[f"{build}, {ledger}"] = _limited_calls(stack, lab, proxy, path, pace=0)
            added = excess(figures(take_turns(loads, lab.rounds, TURNS), Sample.p50), DIRECT)
        case = f"{call} with a handle and a limit"
        for ledger in ledgers:
            report.detail(f"Added p50 µs, {case}, {ledger}", _of(lab, added, ledger))
        own = _of(lab, added, "in a store")
        report.target(f"Added p50, {case}, in a store, against a direct call", Goal(500, "µs"), own)


def capacity(lab: Lab, report: Report) -> None:
    """The store's work for a call, and so how many calls one store serves."""
    for call, path in _PATHS.items():
        rows: dict[str, dict[str, list[float]]] = {}
        for build in lab.builds:
            with ExitStack() as stack:
                store = _store(stack, lab)
                proxy = _proxy(stack, lab, build, store.settings)
                load = _limited_calls(stack, lab, proxy, path, connections=32)
                load.turn(WARM_UP, Sample())
                for _ in range(lab.rounds):
                    for row, value in _work(load, proxy, store).items():
                        rows.setdefault(row, {}).setdefault(build, []).append(value)
        for row, values in rows.items():
            report.detail(f"{row}, {call} with a handle and a limit, 32 connections", values)


def _work(load: Wrk, proxy: Proxy, store: Store, seconds: float = 1) -> dict[str, float]:
    sample, scripts = Sample(), store.scripts()
    proxy_cpu, store_cpu = proxy.cpu_seconds(), store.cpu_seconds()
    load.turn(seconds, sample)
    proxy_cpu, store_cpu = proxy.cpu_seconds() - proxy_cpu, store.cpu_seconds() - store_cpu
    return {
        "Calls a second": sample.calls / seconds,
        "Trips to the store": (store.scripts() - scripts) / sample.calls,
        "The proxy's CPU µs": proxy_cpu / sample.calls * 1e6,
        "The store's CPU µs": store_cpu / sample.calls * 1e6,
        "Calls for each second of the store's CPU": sample.calls / store_cpu,
    }


def no_trip(lab: Lab, report: Report) -> None:
    """Whether calls that need no ledger, the workload's and a user's, go to the store."""
    commands = {}
    for build in lab.builds:
        with ExitStack() as stack:
            store = _store(stack, lab)
            limits: Settings = {"users.mode": "optional", "policy.limits": "1/1h POST /elsewhere"}
            proxy = _proxy(stack, lab, build, {**store.settings, **limits})
            issue(proxy, [grants.request(jwt(USER), _TERMS)])
            requests = [api.post(messages.PLACEHOLDER), api.post(jwt(USER))]
            target = Target(build, proxy.port, "", proxy)
            load = Wrk(stack, lab, target, connections=32, requests=requests)
            before = sum(store.commands().values())
            take_turns({build: load}, lab.rounds, TURNS)
            commands[build] = [float(sum(store.commands().values()) - before)]
    report.target("The store's commands for calls with no ledger", Goal(0, "commands"), commands)


def growth(lab: Lab, report: Report) -> None:
    """A call's time, and the proxy's and the store's memory, with 50,000 and 500,000 grants."""
    jwts = [jwt(f"user_{n:027}", email=f"user-{n:08}@example.com") for n in range(_USERS)]
    with ExitStack() as stack:
        fleets = {
            f"{build}, {count}": _Filled.start(stack, lab, build, jwts, count)
            for build in lab.builds
            for count in (_FEW_GRANTS, _MANY_GRANTS)
        }
        samples = take_turns({name: one.load for name, one in fleets.items()}, lab.rounds, TURNS)
        memory = {name: [one.proxy.private_mb()] for name, one in fleets.items()}
    for figure, values in ("p50 µs", figures(samples, Sample.p50)), ("Private MB", memory):
        few, many = _of(lab, values, _FEW_GRANTS), _of(lab, values, _MANY_GRANTS)
        report.detail(f"{figure}, {_FEW_GRANTS:,} grants in a store", few)
        report.detail(f"{figure}, {_MANY_GRANTS:,} grants in a store", many)
        ratio = {build: ratios(many[build], few[build]) for build in few}
        case = f"{_MANY_GRANTS:,} grants in a store against {_FEW_GRANTS:,}"
        report.target(f"{figure}, {case}", Goal(1.1, "×"), ratio)
    sizes = _of(lab, {name: [one.bytes_each] for name, one in fleets.items()}, _MANY_GRANTS)
    report.detail(f"The store's bytes for a grant, with a JWT of {len(jwts[0])}", sizes, digits=0)


@dataclass(frozen=True)
class _Filled:
    """A store of so many grants, the proxy that issued them, and runs under a sample of them."""

    proxy: Proxy
    load: Wrk
    bytes_each: float

    @staticmethod
    def start(stack: ExitStack, lab: Lab, build: str, jwts: list[str], count: int) -> "_Filled":
        progress(f"issuing {count:,} grants")
        store = _store(stack, lab)
        proxy = _proxy(stack, lab, build, store.settings)
        empty = store.used_bytes()
        handles: list[str] = []
        while len(handles) < count:
            tasks = enumerate(jwts, start=len(handles))
            handles += issue(proxy, [grants.request(user, grants.task(n)) for n, user in tasks])
        bytes_each = (store.used_bytes() - empty) / count

        sample = random.Random(1).sample(list(enumerate(handles)), _FEW_GRANTS)
        target = Target(f"{build}, {count:,} grants", proxy.port, "", proxy)
        client = Client(stack, target)
        for number, handle in sample:
            client.post_as(handle, grants.workflow(number))
        requests = [api.post(handle, workflow=grants.workflow(n)) for n, handle in sample]
        return _Filled(proxy, Wrk(stack, lab, target, requests=requests, pace=0), bytes_each)


def revocation(lab: Lab, report: Report) -> None:
    """Calls that three proxies admit after one of them has answered a revocation."""
    late = {}
    for build in lab.builds:
        with ExitStack() as stack:
            store = _store(stack, lab)
            fleet = [_proxy(stack, lab, build, store.settings) for _ in range(3)]
            statuses: Counter[int] = Counter()
            for number in range(_REVOCATIONS):
                [handle] = issue(fleet[0], [grants.request(jwt(USER), _TERMS[: 1 + number % 2])])
                statuses += asyncio.run(_revoke_under_load(fleet, fleet[number % 3], handle))
        if statuses.keys() - {200, 401}:
            raise Failure(f"{build}: calls after a revocation got {dict(statuses)}")
        late[build] = statuses
    case = f"after the answers to {_REVOCATIONS} revocations, at three proxies"
    report.detail(f"Calls sent {case}", {b: [s.total()] for b, s in late.items()}, digits=0)
    admitted: Figures = {build: [statuses[200]] for build, statuses in late.items()}
    report.target(f"Calls admitted {case}", Goal(0, "calls"), admitted)


async def _revoke_under_load(fleet: list[Proxy], revoker: Proxy, handle: str) -> Counter[int]:
    """The statuses of the calls that were sent once the revocation was answered."""
    late: Counter[int] = Counter()
    answered = asyncio.Event()
    under_way = asyncio.Barrier(2 * len(fleet) + 1)

    async def agent(proxy: Proxy) -> None:
        call = partial(_status, proxy, api.post(handle))
        if await call() != 200:
            raise Failure("a handle did not work before its revocation")
        await under_way.wait()
        while not answered.is_set():
            await call()
        late.update([await call() for _ in range(5)])

    async def host() -> None:
        await under_way.wait()
        if await _status(revoker, grants.revocation(handle)) != 200:
            raise Failure("a revocation was refused")
        answered.set()
        late.update(await asyncio.gather(*(_status(proxy, api.post(handle)) for proxy in fleet)))

    await asyncio.gather(host(), *map(agent, 2 * fleet))
    return late


async def _status(proxy: Proxy, request: bytes) -> int:
    reader, writer = await asyncio.open_connection(LOOPBACK, proxy.port)
    with closing(writer):
        writer.write(request)
        return messages.status(await reader.readuntil(b"\r\n\r\n"))


def _store(stack: ExitStack, lab: Lab, fsync: str = "everysec") -> Store:
    return Store(stack, lab.folder("store"), lab.load_core, fsync)


def _proxy(stack: ExitStack, lab: Lab, build: str, settings: Settings) -> Proxy:
    users = {"users.mode": "required", "users.issuers": "*"}
    return lab.start_build(stack, build, lab.tls, {**users, **settings})


def _limited_calls(
    stack: ExitStack,
    lab: Lab,
    proxy: Proxy,
    path: str,
    connections: int = 1,
    pace: float | None = None,
) -> Wrk:
    # Calls at once with one handle would share a trip.
    handles = issue(proxy, [grants.request(jwt(USER), _TERMS)] * 10 * connections)
    target, requests = Target(path, proxy.port, "", proxy), [api.post(h, path) for h in handles]
    return Wrk(stack, lab, target, connections=connections, requests=requests, pace=pace)


def _of(lab: Lab, values: Figures, case: object) -> Figures:
    return {build: values[f"{build}, {case}"] for build in lab.builds}
