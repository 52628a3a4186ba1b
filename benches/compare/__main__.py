"""The command line."""

import argparse
import time
from contextlib import ExitStack
from pathlib import Path

from compare.lab import DIRECT, HAPROXY, NGINX, RELAY, Lab
from compare.report import Report
from compare.scenarios import CHOICES, SCENARIOS
from compare.self_check import self_check
from kit import command, tools
from kit.proxy import release_binary

DESCRIPTION = """\
Measures the proxy beside nginx, HAProxy and a direct call, all on loopback, and prints Markdown.
It exits 1 if any reply is not a 200 that carried the token. A missed target is only reported,
since figures depend on the machine."""


def scenarios(text: str) -> list[str]:
    if unknown := set(text.split(",")) - CHOICES.keys():
        raise argparse.ArgumentTypeError(f"{min(unknown)!r} is none of {', '.join(CHOICES)}")
    return text.split(",")


def build(text: str) -> tuple[str, Path]:
    name, _, path = text.rpartition("=")
    if not Path(path).is_file():
        raise argparse.ArgumentTypeError(f"{path} is not a file")
    return name or Path(path).name, Path(path).resolve()


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="benches/compare/run",
        description=DESCRIPTION,
        epilog="scenarios:\n"
        + "".join(f"  {n:16} {s.__doc__}\n" for n, s in SCENARIOS.items())
        + "\nsingle cases:\n"
        + "\n".join(f"  {name}" for name in CHOICES if name not in SCENARIOS),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "builds",
        nargs="*",
        type=build,
        metavar="[NAME=]BINARY",
        help="builds to measure side by side (default: SWIRLS_TEST_BINARY, or a new release build)",
    )
    parser.add_argument("--only", type=scenarios, default=list(SCENARIOS), metavar="SCENARIO,...")
    parser.add_argument("--rounds", type=command.positive, default=7, help="(default: 7)")
    parser.add_argument("--chart", type=Path, metavar="FILE.svg", help="draw the times of calls")
    options = parser.parse_args()
    names = [DIRECT, RELAY, NGINX, HAPROXY, *(name for name, _ in options.builds)]
    if len(set(names)) < len(names):
        parser.error("give each build a name of its own, as in old=PATH new=PATH")

    tools.provide()
    builds = dict(options.builds) or {"swirls-proxy": release_binary()}
    with ExitStack() as stack:
        lab = Lab(stack, builds, options.rounds)
        self_check(lab)
        report = Report(lab)
        for name in options.only:
            started = time.monotonic()
            try:
                CHOICES[name](lab, report)
            except OSError as error:
                raise command.Failure(f"{name}: {error!r}") from error
            command.progress(f"{name} took {time.monotonic() - started:.0f} s")
        print(report, end="")
        if options.chart:
            options.chart.write_text(report.chart())
    return 0


command.run(main)
