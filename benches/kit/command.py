"""Starting, reporting and ending a command."""

import argparse
import signal
import sys
from collections.abc import Callable, Iterable, Sequence


class Failure(Exception):
    """The run can't go on, or its figures would mean nothing."""


def run(main: Callable[[], int]) -> None:
    # As an exception, so that the children are stopped on the way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main())
    except Failure as failure:
        sys.exit(f"FAILED: {failure}")
    except KeyboardInterrupt:
        sys.exit("interrupted")


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError("must be a whole number above zero")
    return int(text)


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """In Markdown, with a blank line after it."""
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *rows])


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
