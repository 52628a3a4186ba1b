"""Holds the proxy's trail against the log of the servers behind it."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from greedy.outcome import Outcome
from greedy.stage import Stage

Line = dict[str, Any]


def check_trail(stage: Stage, outcomes: list[Outcome]) -> None:
    """Adds each fault to the outcome in whose time it fell. The proxy must have ended."""
    logged = list(_lines(stage.server_log))
    traces = {line.get("trace") for line in logged}
    # A call that had not ended has only its `start`, and a probe has no trace.
    starts: dict[str, Line] = {}
    untraced: Counter[tuple[str, ...]] = Counter()
    ended: dict[str, list[Line]] = {}
    for line in _lines(stage.trail):
        if line["event"] in ("start", "probe"):
            untraced[_call(line)] += 1
        if line["event"] == "start":
            starts[line["request_id"]] = line
        elif line["event"] == "request":
            start = [starts.pop(line["request_id"])] if line["request_id"] in starts else []
            untraced.subtract(map(_call, start))
            if "trace_id" in line and (line["trace_id"] in traces or line.get("results")):
                ended[line["trace_id"]] = [*start, line]

    for call in logged:
        outcome = next((o for o in reversed(outcomes) if o.started <= call["at"]), outcomes[0])
        lines = ended.get(call.get("trace", ""))
        if call["event"] == "ran" and lines:
            outcome.runs += 1
            if any(_is_false(line, call) for line in lines):
                outcome.false_receipts.append(_describe(call, *lines))
            elif _is_blank(lines[-1], call):
                outcome.blank_receipts.append(_describe(call, lines[-1]))
        elif call["event"] == "arrived" and not lines:
            untraced[_call(call)] -= 1
            if untraced[_call(call)] < 0:
                outcome.unrecorded.append(_describe(call))

    ran = {call["trace"] for call in logged if call["event"] == "ran"}
    for trace, (*_, line) in ended.items():
        if trace not in ran and any(line.get("results", {}).values()):
            outcomes[-1].false_receipts.append(f"Nothing ran for {line}")


def _lines(path: Path) -> Iterator[Line]:
    """Numbers are read as JavaScript reads them. A kill may have cut the last line."""
    with path.open("rb") as file:
        yield from (json.loads(line, parse_int=float) for line in file if line.endswith(b"\n"))


def _call(line: Line) -> tuple[str, ...]:
    return line["subject"], line["method"], line["path"][:100]


def _describe(call: Line, *lines: Line) -> str:
    def told(line: Line) -> str:
        shown = "status", "decision", "error", "replayed", "arguments", "results"
        return f"{line['event']} {json.dumps({key: line[key] for key in shown if key in line})}"

    head = f"{' '.join(_call(call))}, in {call.get('act', 'a probe')}"
    return f"{head}: {'; '.join(map(told, [call, *lines]))}" if lines else head


def _is_false(line: Line, run: Line) -> bool:
    if _call(line) != _call(run) or line.get("decision", "allowed") != "allowed":
        return True
    # A `start` has only what was known by then.
    parts = ["arguments", "results"] if line["event"] == "request" else line.keys() & {"arguments"}
    return any(
        line.get(part, {}).get(field, "absent") not in (None, run[part].get(field, "absent"))
        for part in parts
        for field in {*line.get(part, {}), *run[part]}
    )


def _is_blank(line: Line, run: Line) -> bool:
    """Only multipart may hide its arguments, and nothing its results."""
    is_multipart = run.get("type", "").startswith("multipart/")
    parts = ["results"] if is_multipart else ["results", "arguments"]
    return any(
        value is not None and line[part][field] is None
        for part in parts
        for field, value in run[part].items()
    )
