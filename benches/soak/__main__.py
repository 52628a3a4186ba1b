"""The command line, and the wiring."""

import argparse
import asyncio
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from random import Random

from kit import command
from kit.credentials import Certificates
from kit.issuer import serve_issuer
from kit.proxy import Proxy, release_binary
from soak import front
from soak.app import App
from soak.faults import Faults
from soak.ledger import INTERRUPTED, Ledger
from soak.report import Footprint, Report
from soak.source import Source
from soak.tokens import Tokens
from soak.upstream import Upstream

DESCRIPTION = """\
Sends steady POSTs through the proxy (SWIRLS_TEST_BINARY, or a new release build), with 2 s tokens,
while the source, the token endpoint and the upstream's connections misbehave, all on loopback.
It prints Markdown, and exits 1 if a target is missed. Meeting every fault takes about 25 s."""


async def soak(stack: ExitStack, binary: Path, options: argparse.Namespace) -> Report:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="soak-")))
    certificates, source = Certificates(folder), Source(folder / "jwt")
    tokens, report = Tokens(), Report(Ledger(options.calls))
    upstream = Upstream(tokens, report.ledger, report.hits, Random(options.seed))
    port = await upstream.listen(None if options.http2 else certificates)
    if options.http2:
        port = front.start_front(stack, port, certificates, options.seed, report.hits)
        report.kinds += front.KINDS
    proxy = Proxy(
        stack,
        binary,
        folder,
        upstream=f"https://localhost:{port}",
        issuer=await serve_issuer(lambda _: tokens.exchange()),
        settings={"source.path": source.path, "tls.ca_file": certificates.ca},
    )
    app = App(proxy.port, report.ledger, options.rate)
    random = Random(options.seed)
    faults = Faults(proxy, source, tokens, upstream, app, random, report.hits, options.overrun)

    started = time.monotonic()
    try:
        async with asyncio.TaskGroup() as group:
            background = [group.create_task(job) for job in (faults.run(), watch_stalls(report))]
            await make_calls(app, proxy, report, options)
            for task in background:
                task.cancel()
    except* OSError as errors:
        raise proxy.failure(f"the proxy is out of reach: {errors.exceptions[0]!r}") from None
    if report.ledger.failed:
        lines = proxy.log.read_text().splitlines()
        command.progress("\n".join(line for line in lines if INTERRUPTED not in line))
    report.seconds = time.monotonic() - started
    report.tokens, report.refusals = len(tokens.by_header), upstream.refusals
    report.probes = upstream.probes
    return report


async def make_calls(app: App, proxy: Proxy, report: Report, options: argparse.Namespace) -> None:
    try:
        async with asyncio.timeout(options.seconds):
            for tenth in range(1, 11):
                await app.call_until(options.calls * tenth // 10)
                report.footprints.append(Footprint(proxy.resident_mb(), proxy.open_files()))
                command.progress(f"{report.ledger.made:,} calls")
    except TimeoutError:
        report.footprints.append(Footprint(proxy.resident_mb(), proxy.open_files()))


async def watch_stalls(report: Report) -> None:
    while True:
        due = time.monotonic() + 0.02
        await asyncio.sleep(0.02)
        report.longest_stall = max(report.longest_stall, time.monotonic() - due)


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="benches/soak/run",
        description=DESCRIPTION,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--calls", type=command.positive, default=1_000_000, help="how many to make")
    add("--rate", type=command.positive, default=6000, help="calls a second, at most")
    add("--seconds", type=command.positive, default=600, help="when to give up")
    add("--seed", type=int, default=1, help="for the order and length of faults")
    add("--http2", action="store_true", help="put Node's HTTP/2 server before the upstream")
    add("--overrun", type=float, default=0, help="seconds added to outages, to see the soak fail")
    options = parser.parse_args()
    binary = release_binary()
    with ExitStack() as stack:
        report = asyncio.run(soak(stack, binary, options))
    print(report, end="")
    return 0 if all(met for *_, met in report.targets()) else 1


command.run(main)
