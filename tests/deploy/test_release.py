"""The release workflow's check of versions, run on a copy of the files that hold one."""

import re
import shutil

import pytest
import yaml

from kit import CHART, ROOT, attempt

VERSION = yaml.safe_load((CHART / "Chart.yaml").read_text())["version"]
PLACES = [
    ("Cargo.toml", 'version = "'),
    ("helm/swirls-proxy/Chart.yaml", "version: "),
    ("helm/swirls-proxy/Chart.yaml", "appVersion: "),
    ("helm/swirls-proxy/Chart.yaml", "    version: "),
    ("helm/swirls-proxy/charts/swirls-proxy-lib/Chart.yaml", "version: "),
    ("helm/swirls-proxy/charts/swirls-proxy-lib/Chart.yaml", "appVersion: "),
    ("helm/example-app/Chart.yaml", "    version: "),
]


def check(folder):
    workflow = yaml.safe_load((ROOT / ".github/workflows/release.yml").read_text())
    script = workflow["jobs"]["versions"]["steps"][-1]["run"]
    return attempt("env", f"GITHUB_REF_NAME=v{VERSION}", "bash", "-ec", script, cwd=folder)


def test_the_checkouts_versions_agree():
    result = check(ROOT)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(("name", "start"), PLACES)
def test_a_version_that_was_left_behind_stops_the_release(tmp_path, name, start):
    shutil.copytree(ROOT / "helm", tmp_path / "helm")
    shutil.copy(ROOT / "Cargo.toml", tmp_path)
    file = tmp_path / name
    line = f"(?m)^{re.escape(start + VERSION)}"
    file.write_text(re.sub(line, f"{start}0.0.1", file.read_text()))
    result = check(tmp_path)
    assert result.returncode != 0
    assert f"file={name}::" in result.stdout
