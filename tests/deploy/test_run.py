"""./run on a machine that was not prepared for it."""

import os
import shutil

from kit import ROOT, attempt, refusal, run
from local import BINARY

RUN = ROOT / "tests/deploy/run"


def test_with_no_binary_named_it_asks_cargo_for_one_and_tests_that(tmp_path):
    cargo = tmp_path / "cargo"
    cargo.write_text(
        f'#!/bin/sh\ncd "$CARGO_TARGET_DIR" && echo "$@" >asked && mkdir release &&\n'
        f'ln -s "{BINARY}" release/swirls-proxy\n'
    )
    cargo.chmod(0o755)
    env = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}", "CARGO_TARGET_DIR": tmp_path}
    del env["SWIRLS_TEST_BINARY"]
    run(RUN, "-k", "test_source[file]", env=env)
    assert (tmp_path / "asked").read_text() == "build --release --locked\n"


def test_a_missing_micromamba_is_named(tmp_path):
    for program in ("bash", "dirname", "readlink", "mkdir", "rm"):
        (tmp_path / program).symlink_to(shutil.which(program))
    env = {"PATH": tmp_path, "SWIRLS_TEST_TOOLS": tmp_path / "tools"}
    assert "micromamba is missing" in refusal(attempt(RUN, env=env))
