"""The Dockerfile's source stage, as far as it can be checked without its base image."""

import re
import shutil

from kit import ROOT, run


def test_cargo_accepts_what_the_source_stage_copies(tmp_path):
    stage = (ROOT / "deploy/Dockerfile").read_text().split("\nFROM ")[1]
    copied = [name for line in re.findall(r"^COPY (.*)", stage, re.M) for name in line.split()[:-1]]
    let_in = (ROOT / ".dockerignore").read_text().splitlines()
    for name in copied:
        assert f"!{name}" in let_in
        copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
        copy(ROOT / name, tmp_path / name)
    tree = run("cargo", "tree", "--locked", "--no-default-features", "--edges=normal", cwd=tmp_path)
    assert tree.startswith("swirls-proxy ")
    assert "axum" not in tree
    assert "RUN cargo build-static " in stage
    assert "build-static" in run("cargo", "--list", cwd=tmp_path).split()


def test_images_and_workflows_use_the_crates_rust_version():
    version = re.search(r'^rust-version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.M)[1]
    assert f"rust:{version}-" in (ROOT / "deploy/Dockerfile").read_text()
    assert f'RUSTUP_TOOLCHAIN: "{version}"' in (ROOT / ".github/workflows/release.yml").read_text()
