"""What grants and verified users cost."""

import asyncio
import json
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing

from compare import api
from compare.client import Client
from compare.configs import Upstream
from compare.lab import DIRECT, Lab, Target
from compare.load import TURN, WARM_UP, Load, Sample, take_turns
from compare.report import Goal, Report, excess, figures, ratios
from compare.token_endpoint import TokenEndpoint
from compare.wrk import Wrk
from kit import grants, messages
from kit.command import Failure
from kit.credentials import jwt as unsigned_jwt
from kit.identity_provider import IdentityProvider
from kit.process import LOOPBACK
from kit.proxy import Proxy, Settings

TURNS = 10
PACE = 0.005
# The default of `grants.max`.
USERS = 10_000
USER = "user_" + "0" * 27

_LIMIT = ("limit", "10000000 workflows.executeWorkflow")
HANDLES: dict[str, grants.Terms] = {
    "a handle": [("allow", "* *")],
    "a handle with three rules": [("allow", "workflows.*"), ("deny", "secrets.*"), _LIMIT],
    "a handle with three rules, one on an argument": [
        ("allow", f"workflows.executeWorkflow workflowId={api.ID}"),
        ("deny", "secrets.*"),
        _LIMIT,
    ],
}


def handles(lab: Lab, report: Report) -> None:
    """CPU of a call with a handle, against one with a cached user's JWT."""
    cached = "a cached user's JWT"
    with ExitStack() as stack:
        provider = IdentityProvider(stack, lab.folder("provider"))
        jwt = provider.mint(USER)
        loads: dict[str, Load] = {}
        for build in lab.builds:
            for label in [cached, *HANDLES]:
                proxy = _start(stack, lab, build, provider, TokenEndpoint(stack))
                bearer = jwt
                if label in HANDLES:
                    [bearer] = issue(proxy, [grants.request(jwt, HANDLES[label])])
                target = Target(f"{build}, {label}", proxy.port, bearer, proxy)
                loads[target.name] = Wrk(stack, lab, target, connections=32)
        cpu = figures(take_turns(loads, lab.rounds, 2 * TURNS), Sample.cpu_us)
    for label in [cached, *HANDLES]:
        own = {build: cpu[f"{build}, {label}"] for build in lab.builds}
        report.detail(f"CPU µs per small POST, {label}", own)
        if label in HANDLES:
            ratio = {build: ratios(own[build], cpu[f"{build}, {cached}"]) for build in own}
            report.target(f"CPU with {label}, against {cached}", Goal(1.05, "×"), ratio)


def builds(lab: Lab, report: Report) -> None:
    """CPU of a call in each build against the first: users off, a handle, and the trail too."""
    limits = {"users off": 1.05, "a handle": 1.05, "a handle and the trail": 1.3}
    with ExitStack() as stack:
        provider = IdentityProvider(stack, lab.folder("provider"))
        request = grants.request(provider.mint(USER), HANDLES["a handle"])
        loads: dict[str, Load] = {}
        for build in lab.builds:
            targets = [lab.start(stack, build, lab.http2)]
            for settings in {}, {"audit.output": lab.folder("trail") / "audit.jsonl"}:
                endpoint = TokenEndpoint(stack)
                proxy = _start(stack, lab, build, provider, endpoint, lab.http2, settings)
                targets.append(Target(build, proxy.port, issue(proxy, [request])[0], proxy))
            for case, target in zip(limits, targets, strict=True):
                loads[f"{build}, {case}"] = Wrk(stack, lab, target, connections=32)
        cpu = figures(take_turns(loads, lab.rounds, TURNS), Sample.cpu_us)
    first = next(iter(lab.builds))
    for case, limit in limits.items():
        own = {build: cpu[f"{build}, {case}"] for build in lab.builds}
        report.detail(f"CPU µs per small POST, {lab.http2}, {case}", own)
        ratio = {build: ratios(own[build], own[first]) for build in own}
        report.target(f"CPU with {case}, against {first}", Goal(limit, "×"), ratio)


def fresh_jwts(lab: Lab, report: Report) -> None:
    """What a known user's new RS256 JWT adds to a call, while an exchange takes 100 ms."""
    # More than the load can send, so that none is sent twice.
    count = int(1.25 * (WARM_UP + lab.rounds * TURNS * TURN) / PACE)
    with ExitStack() as stack:
        provider = IdentityProvider(stack, lab.folder("provider"))
        first, *jwts = (provider.mint(USER) for _ in range(count))
        loads = {DIRECT: Wrk(stack, lab, lab.start(stack, DIRECT, lab.tls), pace=PACE)}
        endpoints = {build: TokenEndpoint(stack, delay=0.1) for build in lab.builds}
        for build, endpoint in endpoints.items():
            proxy = _start(stack, lab, build, provider, endpoint)
            target = Target(build, proxy.port, first, proxy)
            Client(stack, target).post()
            loads[build] = Wrk(stack, lab, target, requests=list(map(api.post, jwts)), pace=PACE)
        samples = take_turns(loads, lab.rounds, TURNS)
    for build in lab.builds:
        if sum(sample.calls for sample in samples[build]) + WARM_UP / PACE >= len(jwts):
            raise Failure(f"{build}: a JWT was sent twice")
    case = "a known user's fresh RS256 JWT"
    added = excess(figures(samples, Sample.p50), DIRECT)
    report.target(f"Added p50 with {case}, against a direct call", Goal(1000, "µs"), added)
    exchanges = {build: [endpoint.exchanges - 1.0] for build, endpoint in endpoints.items()}
    report.target(f"Exchanges for {case}", Goal(0, "exchanges"), exchanges)


def live_grants(lab: Lab, report: Report) -> None:
    """Whether 10,000 users with a grant each fit the chart's defaults, and each handle works."""
    settings = {"users.mode": "required", "users.issuers": "*", "max_connections": "1024"}
    jwts = [unsigned_jwt(f"user_{n:027}", email=f"user-{n:08}@example.com") for n in range(USERS)]
    growth, peak = {}, {}
    for build in lab.builds:
        with ExitStack() as stack:
            proxy = lab.start_build(stack, build, lab.tls, settings, TokenEndpoint(stack).url)
            client = Client(stack, Target(build, proxy.port, jwts[0], proxy))
            # The users' tokens are cached first, so that what grows is the grants alone.
            for jwt in jwts:
                client.post_as(jwt)
            before = proxy.resident_mb()
            requests = [grants.request(jwt, grants.task(n)) for n, jwt in enumerate(jwts)]
            issued = issue(proxy, requests)
            for number, handle in enumerate(issued):
                client.post_as(handle, grants.workflow(number))
            if proxy.metric("grants_live") != USERS:
                raise Failure(f"{build}: not every grant is live")
            peak[build] = [proxy.peak_mb()]
            growth[build] = [(proxy.peak_mb() - before) * 1e6 / 2**20]
    case = f"{USERS:,} users with a grant each, and JWTs of {len(jwts[0])} bytes"
    report.target(f"Memory for the grants of {case}", Goal(28, "MiB"), growth)
    report.detail(f"Peak resident MB, {case}", peak)


def _start(
    stack: ExitStack,
    lab: Lab,
    build: str,
    provider: IdentityProvider,
    endpoint: TokenEndpoint,
    upstream: Upstream | None = None,
    more_settings: Settings | None = None,
) -> Proxy:
    """Returns once it has the provider's key."""
    settings = {"users.mode": "required", "users.issuers": provider.url, **(more_settings or {})}
    fetches = provider.fetches
    proxy = lab.start_build(stack, build, upstream or lab.tls, settings, endpoint.url)
    deadline = time.monotonic() + 30
    while provider.fetches == fetches:
        if time.monotonic() > deadline:
            raise proxy.failure(f"{build} did not ask for the key")
        time.sleep(0.01)
    # For the reply to be read.
    time.sleep(0.1)
    return proxy


def issue(proxy: Proxy, requests: Sequence[bytes]) -> list[str]:
    """The handles. A refusal fails the run."""

    async def ask() -> list[str]:
        reader, writer = await asyncio.open_connection(LOOPBACK, proxy.port)
        handles: list[str] = []
        with closing(writer):
            for request in requests:
                writer.write(request)
                reply = await messages.read(reader)
                if messages.status(reply.head) != 200:
                    raise Failure(f"no grant after {len(handles)}: {reply.body!r}")
                handles.append(json.loads(reply.body)["access_token"])
        return handles

    return asyncio.run(ask())
