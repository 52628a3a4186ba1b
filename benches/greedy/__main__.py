"""The command line, and the order of the spells."""

import argparse
import asyncio
import itertools
import os
import tempfile
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from random import Random

from greedy.acts import ACTS
from greedy.fronts import FRONTS
from greedy.others import Others
from greedy.outcome import Outcome
from greedy.people import People
from greedy.report import Never, missed, report, summary
from greedy.self_check import self_check
from greedy.spell import Ending, Spell
from greedy.stage import PROTOCOLS, Setup, Stage
from greedy.trail import check_trail
from kit import command, tools
from kit.issuer import serve_issuer
from kit.process import allow_most_files, two_cores
from kit.proxy import release_binary

DESCRIPTION = """\
Users and a host work through the proxy (SWIRLS_TEST_BINARY, or a new release build), all on
loopback, while greedy holders act against them. Each front, protocol and number of holders gets a
proxy of its own, and some spells, each with a new mix of acts. The last spell ends with SIGKILL,
the one before it with the stop file, and the rest with a revocation. It prints Markdown, and
exits 1 if a target is missed."""


def mixes(acts: list[str], size: int, random: Random) -> Iterator[list[str]]:
    """Every act has its turn before any has another."""
    while True:
        deck = random.sample(acts, len(acts))
        yield from (sorted(deck[start : start + size]) for start in range(0, len(deck), size))


async def soak(stack: ExitStack, options: argparse.Namespace) -> list[Outcome]:
    binary = release_binary()
    # The proxy has one core to itself, and all else inherits the other.
    own_core, proxy_core = two_cores()
    os.sched_setaffinity(0, {own_core})
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="greedy-")))
    people = People(stack, folder, max(options.holders))
    issuer = await serve_issuer(people.exchange)

    @asynccontextmanager
    async def staged(setup: Setup) -> AsyncIterator[tuple[Stage, Others]]:
        with ExitStack() as stack:
            stage = Stage(stack, binary, proxy_core, setup, people, issuer)
            others = Others(stage, Random(options.seed))
            stack.callback(others.leave)
            await others.arrive()
            yield stage, others

    first = Setup(options.fronts[0], options.protocols[0], 1, options.store)
    async with staged(first) as (stage, others):
        await self_check(stage, others)

    outcomes: list[Outcome] = []
    dealer = mixes(options.only, options.mix, Random(options.seed))
    endings: list[Ending] = ["revocation"] * (options.spells - 2)
    endings += ["stop", "kill"] if options.spells > 1 else ["kill"]
    for choices in itertools.product(options.fronts, options.protocols, options.holders):
        async with staged(Setup(*choices, options.store)) as (stage, others):
            command.progress(str(stage.setup))
            for ending in endings:
                spell = Spell(stage, others, next(dealer))
                await spell.play(options.seconds, options.seed, ending)
                outcomes.append(spell.outcome)
                command.progress(f"  {summary(spell.outcome)}")
            check_trail(stage, outcomes[-len(endings) :])
    return outcomes


def some_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := set(text.split(",")).difference(choices):
            raise argparse.ArgumentTypeError(f"{min(unknown)!r} is none of {', '.join(choices)}")
        return text.split(",")

    return parse


def numbers(text: str) -> list[int]:
    return list(map(command.positive, text.split(",")))


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="benches/greedy/run",
        description=DESCRIPTION,
        epilog="acts:\n" + "".join(f"  {n:18} {act.behave.__doc__}\n" for n, act in ACTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--only", type=some_of(ACTS), default=list(ACTS), metavar="ACT,...")
    add("--fronts", type=some_of(FRONTS), default=list(FRONTS), metavar=",".join(FRONTS))
    add("--protocols", type=some_of(PROTOCOLS), default=list(PROTOCOLS), metavar="http1,http2")
    add("--holders", type=numbers, default=[1, 4], metavar="N,...", help="(default: 1,4)")
    add("--mix", type=command.positive, default=3, help="acts in a spell (default: 3)")
    add("--spells", type=command.positive, default=10, help="for each proxy (default: 10)")
    add("--seconds", type=command.positive, default=4, help="of each spell (default: 4)")
    add("--seed", type=int, default=1, help="for the mixes and all other choices (default: 1)")
    add("--store", action="store_true", help="keep the ledger in a Valkey, and not in memory")
    add("--lenient", action="store_true", help="exit 1 for a wrong result, but not for a figure")
    options = parser.parse_args()

    def again(outcome: Outcome) -> str:
        return (
            f"{parser.prog} --only {','.join(outcome.acts)} --mix {len(outcome.acts)} "
            f"{outcome.setup} --spells 3 --seconds {options.seconds} --seed {options.seed}"
        )

    tools.provide()
    allow_most_files()
    with ExitStack() as stack:
        outcomes = asyncio.run(soak(stack, options))
    print(report(outcomes, again), end="")
    misses = [target for outcome in outcomes for target in missed(outcome)]
    return int(any(isinstance(target, Never) or not options.lenient for target in misses))


command.run(main)
