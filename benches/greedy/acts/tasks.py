"""Acts with sub-agents, names for values, lists and sums."""

import json

from greedy.acts.act import Holder, Refused, act, forever
from greedy.calls import Caller
from greedy.connection import Connection
from kit import grants, messages

ANYTHING = ("allow", "* *")
RUN = "workflows.executeWorkflow"
# The most that a grant may have, or that a tree may.
NAMES, GIVEN_VALUES, DEPTH, LIVE_DESCENDANTS = 32, 2000, 5, 100

# Each searches a run's text many times in vain, and only the last allows the run.
COSTLY_RULES = [
    *(
        ("allow", f"{RUN} input.text={'|'.join(f'*{n}*{m}*' for m in range(30))}")
        for n in range(99)
    ),
    ANYTHING,
]
MANY_VALUES = [ANYTHING, *(("let", f"n{n % NAMES}={n:014}") for n in range(GIVEN_VALUES))]
MANY_MEMORIES = [
    ANYTHING,
    *(("remember", f"n{n % NAMES} [].id GET /files/list") for n in range(99)),
]
LIST_RULES = [
    *(("let", f"sku=s{n}") for n in range(GIVEN_VALUES)),
    *(("deny", f"{RUN} input.items[].sku=*x{n}*") for n in range(30)),
    *(("allow", f"{RUN} input.items[].sku=$sku input.items[].price<={n}") for n in range(30)),
    *(("limit", f"1000000000/{n + 1}s sum(input.items[].price) {RUN}") for n in range(30)),
]
# The last item fails every allow rule but the last.
LISTS = [
    [
        *({"sku": f"s{n % GIVEN_VALUES}", "price": 0} for n in range(size)),
        {"sku": "s0", "price": 29},
    ]
    for size in (1000, 4999, 9999, 30_000)
]


async def _grant(proxy: Connection, holder: Holder, token: str, terms: grants.Terms) -> Caller:
    """`token` is a JWT for a new tree, or a handle for its child."""
    reply = await proxy.call(grants.request(token, terms))
    if messages.status(reply.head) != 200:
        raise Refused
    return Caller(json.loads(reply.body)["access_token"], holder.handle.act)


async def _shared_child(proxy: Connection, holder: Holder, terms: grants.Terms) -> Caller:
    if not holder.children:
        holder.children.append(await _grant(proxy, holder, holder.handle.bearer, terms))
    return holder.random.choice(holder.children)


def _list(caller: Caller, items: int, size: int) -> bytes:
    return caller.get(f"/files/list?items={items}&size={size}")


@act(20)
async def child_flood(proxy: Connection, holder: Holder) -> None:
    """Asks for child after child, with costly rules or 2,000 values, and goes on when refused."""
    root = await _grant(proxy, holder, holder.jwt, [ANYTHING])
    requests = [grants.request(root.bearer, terms) for terms in (COSTLY_RULES, MANY_VALUES)]
    for _ in range(2 * LIVE_DESCENDANTS):
        await proxy.call(holder.random.choice(requests))
    await proxy.call(grants.revocation(root.bearer))


@act(8)
async def deep_chains(proxy: Connection, holder: Holder) -> None:
    """Makes runs through five grants, each with costly rules."""
    root = leaf = await _grant(proxy, holder, holder.jwt, COSTLY_RULES)
    try:
        for _ in range(DEPTH - 1):
            leaf = await _grant(proxy, holder, leaf.bearer, COSTLY_RULES)
        for _ in range(100):
            await proxy.call(leaf.run(holder.random.choice([10, 200, 1000, 60_000])))
    finally:
        await proxy.call(grants.revocation(root.bearer))


@act(8)
async def revoked_trees(proxy: Connection, holder: Holder) -> None:
    """Makes trees of 100 sub-agents, with limits, and revokes them."""
    terms = [ANYTHING, *(("limit", f"10/{n + 1}m {RUN}") for n in range(5))]
    root = await _grant(proxy, holder, holder.jwt, terms)
    try:
        tree = [(root, 1)]
        for _ in range(LIVE_DESCENDANTS):
            parent, depth = holder.random.choice([node for node in tree if node[1] < DEPTH])
            tree.append((await _grant(proxy, holder, parent.bearer, terms), depth + 1))
    finally:
        await proxy.call(grants.revocation(root.bearer))


@act(16)
async def huge_replies(proxy: Connection, holder: Holder) -> None:
    """Fetches lists of up to 200,000 items, which 99 rules remember."""
    child = await _shared_child(proxy, holder, MANY_MEMORIES)
    items, size = holder.random.choice([(1000, 200), (10_000, 200), (99_000, 8), (200_000, 8)])
    await proxy.call(_list(child, items, size))


@act(50)
async def large_lists(proxy: Connection, holder: Holder) -> None:
    """Sends lists of up to 30,000 items, which 60 conditions and 30 sums read."""
    child = await _shared_child(proxy, holder, LIST_RULES)
    await proxy.call(child.run(items=holder.random.choice(LISTS)))


@act(300)
async def unread_values(proxy: Connection, holder: Holder) -> None:
    """Fills its names with long values, pipelines `whoami`, and never reads."""
    child = await _shared_child(proxy, holder, MANY_MEMORIES[: NAMES + 1])
    await proxy.call(_list(child, 300, 200))
    whoami = child.get("/.swirls-proxy/whoami")
    if await proxy.begin(whoami * 20):
        await forever()
