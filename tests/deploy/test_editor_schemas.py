"""The JSON Schemas that the binary prints, as an editor's validator applies them."""

import json
import tomllib

import pytest
import yaml
from jsonschema import Draft7Validator

from kit import ROOT, attempt, run
from local import BINARY

READERS = {".toml": tomllib.loads, ".yaml": yaml.safe_load, ".json": json.loads}
USUAL_FILES = sorted(ROOT.glob("tests/stored/*/config.toml"))


def validator(*command):
    schema = json.loads(run(BINARY, *command))
    Draft7Validator.check_schema(schema)
    return Draft7Validator(schema)


def test_config_files_fit_their_schema():
    config = validator("config", "--schema")
    assert len(USUAL_FILES) >= 2
    flagged = {
        error.instance
        for path in USUAL_FILES
        for error in config.iter_errors(READERS[path.suffix](path.read_text()))
    }
    assert not flagged


@pytest.mark.parametrize(
    "settings",
    [
        {"polcy": {"deny": ["a.b"]}},
        {"policy": {"denny": ["a.b"]}},
        {"users": {"mode": "on"}},
        {"max_connections": "many"},
    ],
)
def test_a_mistake_in_a_config_file_does_not(settings):
    assert not validator("config", "--schema").is_valid(settings)


@pytest.mark.parametrize(
    ("policy", "is_valid"),
    [
        ({"allow": ["a.b"], "deny": [], "limits": ["1/1h * *"], "mode": "observe"}, True),
        ({"policy": {"deny": "secrets.*"}}, True),
        ({}, False),
        ({"allow": []}, False),
        ({"alow": ["a.b"]}, False),
        ({"deny": ["a.b"], "mode": "watch"}, False),
        ({"policy": {"deny": ["a.b"], "dir": ["rules"]}}, False),
    ],
)
def test_the_policys_schema_and_policy_check_agree(policy, is_valid, tmp_path):
    (file := tmp_path / "policy.yaml").write_text(json.dumps(policy))
    assert validator("policy", "schema").is_valid(policy) == is_valid
    assert attempt(BINARY, "policy", "check", file).returncode == (0 if is_valid else 2)
