"""The check of the layout finds what it is there for."""

from pathlib import Path

import pytest
from layout import faults


@pytest.mark.parametrize(
    ("file", "line", "fault"),
    [
        ("rules/rule.rs", "use crate::ledger::{Grant, Ledger};", "in a row above"),
        ("base/clock.rs", "type Late = crate::rules::Rule;", "in a row above"),
        ("rules/pattern.rs", "use super::Rule;", "rules::rule ->"),
    ],
)
def test_an_import_upward_or_in_a_circle_is_a_fault(
    copy: Path, file: str, line: str, fault: str
) -> None:
    assert fault not in "".join(faults(copy / "src"))
    path = copy / "src" / file
    path.write_text(f"{line}\n{path.read_text()}")
    assert fault in "".join(faults(copy / "src"))
