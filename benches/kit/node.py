"""Scripts for Node, which import the packages of the interop tests."""

from pathlib import Path

from kit.process import output_of
from kit.proxy import ROOT

_PACKAGES = ROOT / "tests/interop"


def node_command(script: Path) -> list[str]:
    if not (_PACKAGES / "node_modules/@swirls/sdk").exists():
        output_of("npm", "ci", "--ignore-scripts", cwd=_PACKAGES)
    text = script.read_text()
    return ["env", "-C", str(_PACKAGES), "node", "--input-type=module", "--eval", text]
