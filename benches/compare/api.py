"""The calls that are measured, and the upstream's answers to them."""

import json
from pathlib import Path

from kit.messages import RPC_PATH, sdk_request

TOKEN = "bench-" + "t" * 58
DOWNLOAD_PATH = "/api/download"
DOWNLOAD_BYTES = 16 * 1024 * 1024
UPLOAD_PATH = "/api/upload"
TOKEN_PATH = "/oauth2/token"
STREAM_PATH = "/chat/web/project/channel/session/stream"
# Below it, each of `LIST_SIZES` is a list of that many orders.
LISTS_PATH = "/api/lists/"
LIST_SIZES = 10, 100, 1000
# Says 200 to anyone, so that the check on replies can be seen to fail.
UNCHECKED_PATH = "/unchecked"
# The upstream sets this header to `yes` only where the call carried the token.
PROOF = "x-token-seen"

ID = "0b9f6c1e-5a0d-4c57-9d1b-3f6f2a7c8e41"
INPUT = {"workflowId": ID, "input": {"ticket": "No mail since Monday."}}
REPLY = json.dumps({"json": {"executionId": ID, "status": "queued"}}, separators=(",", ":"))


def post(bearer: str, path: str = RPC_PATH, workflow: str = ID) -> bytes:
    body = json.dumps({"json": {**INPUT, "workflowId": workflow}}, separators=(",", ":"))
    return sdk_request("POST", path, bearer, body.encode())


def order(number: int) -> str:
    return f"ord_{number:020}"


# What the agent sends: a refund of an order that each list has.
REFUND = {"workflowId": ID, "input": {"order": order(0), "amount": 40}}


def write_bodies(folder: Path) -> None:
    for size in LIST_SIZES:
        (folder / f"list-{size}").write_text(json.dumps([{"id": order(n)} for n in range(size)]))
    (folder / "download").write_bytes(b"x" * DOWNLOAD_BYTES)
    (folder / "stream").write_text('data: {"type":"text-delta","delta":"word "}\n\n' * 2000)
