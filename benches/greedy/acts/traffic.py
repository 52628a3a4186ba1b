"""Acts with connections, heads, bodies and forms."""

import asyncio
import base64
import gzip

from greedy.acts.act import Holder, act, forever
from greedy.calls import ENDLESS_STREAM, JUDGED_PATH, TERMS, Caller
from greedy.connection import Connection
from greedy.spellings import spelling
from kit import grants
from kit.messages import RPC_PATH

# More than the proxy's `max_connections`.
ALL = 1100
DOWNLOAD = "/files/download?size=65536"
DENSE_BODY = b'{"json":{"a":[' + b'{"":0},' * 140_000 + b'0],"projectId":"p"}}'
GZIP_BOMB = gzip.compress(b'{"json":{"a":[' + b"0," * 2_000_000 + b"0]}}")
# Much the same 4 MB. Python has no brotli.
BROTLI_BOMB = base64.b64decode(
    "myUJPQA8DnBzPHBVS1ujsNTaDPsiLNaDO8rF4dcY9qwLANiAI4+HOZYqrK9YulJkay/IwCFHfrOEsiRoKwACIAACIPYCADbgBDyMMKfF7AYMzgNvBae9zaZQMYbnAvTY6QE="
)
COSTLY_RULES = [
    ("allow", f"*.* projectId={'|'.join(f'*{n}*{m}*' for m in range(40))}") for n in range(99)
]


@act(ALL)
async def streams(proxy: Connection, holder: Holder) -> None:
    """Keeps streams open."""
    if await proxy.begin(holder.handle.get(ENDLESS_STREAM)):
        await proxy.read_to_end()


@act(ALL)
async def silence(proxy: Connection, holder: Holder) -> None:
    """Connects, and says nothing."""
    await proxy.head()


@act(ALL)
async def idling(proxy: Connection, holder: Holder) -> None:
    """Makes one call, and keeps the connection."""
    await proxy.call(holder.handle.run())
    await proxy.read_to_end()


@act(50)
async def connection_flood(proxy: Connection, holder: Holder) -> None:
    """Connects and resets, as fast as it can."""


@act(300)
async def crowded_forms(proxy: Connection, holder: Holder) -> None:
    """Sends a form of thousands of fields on each new connection, with no credential."""
    form = {"content-type": "application/x-www-form-urlencoded"}
    await proxy.call(Caller("").request("POST", "/.swirls-proxy/token", b"a=b&" * 2100, form))


@act(ALL)
async def dribbled_heads(proxy: Connection, holder: Holder) -> None:
    """Sends a head, two bytes a second."""
    for byte in holder.handle.run():
        await proxy.send(bytes([byte]))
        await asyncio.sleep(0.5)


@act(300)
async def unfinished_heads(proxy: Connection, holder: Holder) -> None:
    """Sends most of a large head, with no credential."""
    padding = {"x-padding": "x" * holder.random.choice([5000, 20_000, 60_000])}
    await proxy.call(Caller("").request("GET", "/", headers=padding)[:-2])


@act(300)
async def large_heads(proxy: Connection, holder: Holder) -> None:
    """Keeps streams open whose heads are as large as the fronts take."""
    padding = {f"x-padding-{n}": "x" * 4500 for n in range(3)}
    if await proxy.begin(holder.handle.request("GET", ENDLESS_STREAM, headers=padding)):
        await proxy.read_to_end()


@act(10)
async def odd_heads(proxy: Connection, holder: Holder) -> None:
    """Sends heads at which a front may end a connection that others share."""
    path, long = "/files/download?size=1&pieces=1", "X" * holder.random.choice([9000, 20_000])
    heads: list[tuple[str, str, dict[str, str]]] = [
        (long, path, {}),
        ("GET", f"{path}&{long}", {}),
        ("GET", path, {"x-padding": long}),
        ("GET", path, {f"x-{long}": "x"}),
        ("GET", path, {f"x-{n}": "x" for n in range(240)}),
        ("GET", path, {f"x-{n}": "~" * 4000 for n in range(14)}),
        ("GET", path, {"te": "gzip", "x_!#$": "\t\x7f"}),
        ("get", path, {}),
        ("TRACE", path, {}),
    ]
    method, target, headers = holder.random.choice(heads)
    await proxy.call(holder.handle.request(method, target, headers=headers))


@act(ALL)
async def held_bytes(proxy: Connection, holder: Holder) -> None:
    """Holds back the last byte of a small call."""
    await proxy.call(holder.random.choice([holder.handle.run, holder.handle.judged])()[:-1])


@act(200)
async def held_bodies(proxy: Connection, holder: Holder) -> None:
    """Holds back the last byte of 64 KB or 1 MB that a rule must read."""
    await proxy.call(holder.handle.judged(holder.random.choice([64_000] * 4 + [1_000_000]))[:-1])


@act(300)
async def slow_runs(proxy: Connection, holder: Holder) -> None:
    """Keeps runs of 64 KB or 1 MB open, which the proxy may copy for a replay."""
    await proxy.call(holder.handle.run(holder.random.choice([64_000] * 9 + [1_000_000]), ms=3000))


@act(300)
async def unfinished_forms(proxy: Connection, holder: Holder) -> None:
    """Holds back the last byte of a request for a grant, with no JWT."""
    await proxy.call(grants.request("x" * holder.random.choice([100, 60_000]), TERMS)[:-1])


@act(100)
async def costly_forms(proxy: Connection, holder: Holder) -> None:
    """Asks for grants with costly rules, with a forged JWT or its own."""
    token = holder.random.choice([holder.forged_jwt(), holder.jwt])
    await proxy.call(grants.request(token, COSTLY_RULES))


@act(8)
async def grant_flood(proxy: Connection, holder: Holder) -> None:
    """Asks for grant after grant."""
    while True:
        await proxy.call(grants.request(holder.jwt, TERMS[:-1]))


@act(110)
async def forged_jwts(proxy: Connection, holder: Holder) -> None:
    """Calls with JWTs that the issuer never signed."""
    await proxy.call(Caller(holder.forged_jwt()).run())


@act(50)
async def costly_bodies(proxy: Connection, holder: Holder) -> None:
    """Sends a megabyte of the smallest values, for a rule or the trail to read."""
    path = holder.random.choice([RPC_PATH, JUDGED_PATH])
    await proxy.call(holder.handle.request("POST", path, DENSE_BODY))


@act(200)
async def bombs(proxy: Connection, holder: Holder) -> None:
    """Sends small bodies that decompress to 4 MB."""
    name, body = holder.random.choice([("br", BROTLI_BOMB), ("gzip", GZIP_BOMB)])
    await proxy.call(holder.handle.request("POST", RPC_PATH, body, {"content-encoding": name}))


@act(50)
async def crumbs_up(proxy: Connection, holder: Holder) -> None:
    """Sends a body in chunks of one byte."""
    path = holder.random.choice([RPC_PATH, JUDGED_PATH])
    chunked = {"content-length": "", "transfer-encoding": "chunked"}
    body = b"1\r\n \r\n" * 200_000 + b"2\r\n{}\r\n0\r\n\r\n"
    await proxy.call(holder.handle.request("POST", path, body, chunked))


@act(4)
async def crumbs_down(proxy: Connection, holder: Holder) -> None:
    """Reads an endless reply, in frames of 16 bytes where the front can make them."""
    if await proxy.begin(holder.handle.get("/files/crumbs?size=4096")):
        await proxy.read_to_end()


@act(16)
async def fast_downloads(proxy: Connection, holder: Holder) -> None:
    """Reads endless downloads as fast as it can."""
    if await proxy.begin(holder.handle.get(DOWNLOAD)):
        await proxy.read_to_end()


@act(300)
async def unread_downloads(proxy: Connection, holder: Holder) -> None:
    """Starts downloads, and reads none."""
    if await proxy.begin(holder.handle.get(DOWNLOAD)):
        await forever()


@act(300)
async def stalled_uploads(proxy: Connection, holder: Holder) -> None:
    """Uploads what the server never reads."""
    endless = {"content-length": str(1 << 40)}
    await proxy.send(holder.handle.request("POST", "/files/unread", headers=endless))
    while True:
        await proxy.send(bytes(65536))


@act(ALL)
async def unread_pipelines(proxy: Connection, holder: Holder) -> None:
    """Pipelines calls that the proxy answers itself, and never reads."""
    request = holder.handle.get(holder.random.choice(["/.swirls-proxy/whoami", "/denied"]))
    if await proxy.begin(holder.handle.get("/.swirls-proxy/whoami")):
        await proxy.send(request * 3000)
        await forever()


@act(16)
async def pipelined_runs(proxy: Connection, holder: Holder) -> None:
    """Pipelines runs, and reads the replies."""
    await proxy.send(b"".join(holder.handle.run() for _ in range(100)))
    for _ in range(100):
        await proxy.reply()


@act(50)
async def hang_ups(proxy: Connection, holder: Holder) -> None:
    """Starts a run, and leaves before its reply."""
    await proxy.send(holder.handle.run(ms=holder.random.choice([0, 50, 2000])))
    await asyncio.sleep(holder.random.choice([0, 0.002, 0.02]))


@act(50)
async def dropped_streams(proxy: Connection, holder: Holder) -> None:
    """Opens a stream and drops it at once, which a front may take for a flood of resets."""
    await proxy.send(holder.handle.get(ENDLESS_STREAM))
    await asyncio.sleep(holder.random.choice([0, 0.002, 0.02]))


@act(8)
async def spellings(proxy: Connection, holder: Holder) -> None:
    """Spells runs so that their receipts may be false or blank."""
    await proxy.begin(spelling(holder.handle, holder.random))


@act(20)
async def refusal_flood(proxy: Connection, holder: Holder) -> None:
    """Makes calls that are denied, with paths of up to 60 KB, to drown the trail."""
    path = "/denied/" + "x" * holder.random.choice([0, 2000, 60_000])
    while True:
        await proxy.call(holder.handle.get(path))


@act(20)
async def false_401s(proxy: Connection, holder: Holder) -> None:
    """Makes runs that answer 401, to cause probes and renewals."""
    await proxy.call(holder.handle.run(isUnauthorized=True))
