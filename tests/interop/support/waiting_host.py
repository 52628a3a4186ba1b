"""Runs the docs' Python host. Its agent prints the handle, and ends when a file gives its status."""

import sys
from urllib.request import urlopen

import host
from grant import GrantEnded

jwt_url, terms, argument, life, status_file = sys.argv[1:]
AGENT = f"""
import os, pathlib, time
print("handle", os.environ["SWIRLS_API_KEY"], flush=True)
status, host = pathlib.Path({status_file!r}), os.getppid()
while os.getppid() == host and not (status.exists() and status.read_text()):
    time.sleep(0.05)
raise SystemExit(int(status.read_text()))
"""

try:
    host.run_agent(
        lambda: urlopen(jwt_url).read().decode(),
        [*getattr(host, f"{terms}_terms")(argument), ("expires_in", life)],
        [sys.executable, "-c", AGENT],
    )
except GrantEnded as end:
    print("ended", end.reason)
