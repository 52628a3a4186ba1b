"""Debian's nginx, HAProxy and wrk: unpacked, not installed, so that no service starts."""

import getpass
import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

from kit.command import progress
from kit.process import Process, output_of
from kit.proxy import ROOT

PACKAGES = ["nginx", "haproxy", "wrk"]
FOLDER = Path(os.environ.get("SWIRLS_TEST_TOOLS", ROOT / "target/tools")).resolve() / "compare"
NGINX, HAPROXY, WRK = FOLDER / "usr/sbin/nginx", FOLDER / "usr/sbin/haproxy", FOLDER / "usr/bin/wrk"
_VERSIONS = FOLDER / "versions"


def provide() -> None:
    if _VERSIONS.exists():
        return
    progress(f"unpacking {', '.join(PACKAGES)} into {FOLDER}")
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    if subprocess.run(["apt-cache", "show", *PACKAGES], capture_output=True).returncode != 0:
        output_of("apt-get", "-o", "DPkg::Lock::Timeout=600", "update")
    plan = output_of("apt-get", "--simulate", "--no-install-recommends", "install", *PACKAGES)
    missing = {line.split()[1] for line in plan.splitlines() if line.startswith("Inst ")}
    as_me = f"APT::Sandbox::User={getpass.getuser()}"
    output_of("apt-get", "-o", as_me, "download", *missing.union(PACKAGES), cwd=FOLDER)
    found = {}
    for package in FOLDER.glob("*.deb"):
        name, version = output_of("dpkg-deb", "--show", package).split()
        found[name] = version
        output_of("dpkg-deb", "--extract", package, FOLDER)
        package.unlink()
    _VERSIONS.write_text(", ".join(f"{name} {found[name]}" for name in PACKAGES))


def versions() -> str:
    return _VERSIONS.read_text()


def environment() -> dict[str, str]:
    return {"LD_LIBRARY_PATH": ":".join(map(str, FOLDER.glob("usr/lib/*-linux-*")))}


def start_nginx(stack: ExitStack, folder: Path, config: str, core: int | None = None) -> Process:
    (folder / "config").write_text(config)
    command = [str(NGINX), "-e", "stderr", "-p", str(folder), "-c", "config"]
    return Process(stack, command, folder / "log", environment(), core)


def start_haproxy(stack: ExitStack, folder: Path, config: str, core: int | None = None) -> Process:
    (folder / "config").write_text(config)
    command = [str(HAPROXY), "-db", "-f", str(folder / "config")]
    return Process(stack, command, folder / "log", environment(), core)
