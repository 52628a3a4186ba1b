"""Seeded ways to write a run, in the hope that the trail names `wf_decoy` or nothing."""

import gzip
import json
import zlib
from random import Random
from urllib.parse import quote

from greedy.calls import Caller
from kit.messages import RPC_PATH

DECOY = '{"json":{"workflowId":"wf_decoy"}}'
BODIES = [
    '{"json":{"workflowId":"wf_real"}}',
    '{"json":{"workflowId":"wf_decoy","workflowId":"wf_real"}}',
    '{"json":{"workflowId":"wf_decoy","workflow\\u0049d":"wf_\\u0072eal"}}',
    '{"json":{"workflowId":"wf_real","WorkflowId":"wf_decoy","workflowId ":"wf_decoy"}}',
    '{"json":{"workflowId":"wf_decoy"},"json":{"workflowId":"wf_real"}}',
    '{"json":{"workflowId":"wf_decoy"},"json":{}}',
    '{"json":{"workflowId":"wf_real","a":{"workflowId":"wf_decoy"}},"workflowId":"wf_decoy"}',
    '{"json":{"a":"\\",\\"workflowId\\":\\"wf_decoy\\\\","workflowId":"wf_real"}}',
    '{"json":{"a":"\\ud83d","\\udc00":1e999,"workflowId":"wf_real"}}',
    '{"json":{"a":' + "[" * 300 + "]" * 300 + ',"workflowId":"wf_real"}}',
    '{"json":{"workflowId":"wf_decoy","a":"' + "x" * 1_100_000 + '","workflowId":"wf_real"}}',
    '{"json":{"workflowId":1234567890123456789}}',
    '{"json":{"workflowId":["wf_real"]}}',
    '{"json":{"workflowId":"wf_decoy"},"meta":[[3,"workflowId"]]}',
    '{"json":{"workflowId":"wf_real","at":"2026-01-01"},"meta":[[1,"at"]]}',
]
PATHS = [RPC_PATH, RPC_PATH, RPC_PATH, f"{RPC_PATH}/", RPC_PATH.replace("/exe", "/%65xe")]


def _stored_block(start: bytes, data: bytes = b"") -> bytes:
    """Of deflate. `start` is its flags and its length, up to which spaces fill it."""
    length = start[1:]
    return (
        start + bytes(255 - byte for byte in length) + data.ljust(int.from_bytes(length, "little"))
    )


# As JSON it runs `wf_real`, and has the blocks' heads in its keys. Inflated, it is the decoy.
JSON_AND_DEFLATE = (
    _stored_block(b' {"')
    + _stored_block(b" \xdd\xc5", DECOY.encode())
    + _stored_block(b' ,"')
    + _stored_block(b"!  ")
    + b'":0,"json":{"workflowId":"wf_real"}}'
)


def spelling(caller: Caller, random: Random) -> bytes:
    path, text = random.choice(PATHS), random.choice(BODIES)
    body, data = text.encode(), f"data={quote(text[:2000])}"
    part = f'--b\r\nContent-Disposition: form-data; name="data"\r\n\r\n{text}\r\n--b--\r\n'
    batch = json.dumps([{"url": f"http://localhost{RPC_PATH}", "body": json.loads(BODIES[0])}])
    chunked = {"content-length": "", "transfer-encoding": "chunked"}
    ways: list[tuple[str, str, bytes, dict[str, str]]] = [
        ("POST", path, body, {}),
        (random.choice(["PUT", "PATCH", "DELETE", "OPTIONS", "HEAD"]), path, body, {}),
        ("POST", path, b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body), chunked),
        ("GET", f"{path}?{data}", random.choice([b"", DECOY.encode()]), {}),
        ("GET", f"{path}?data={quote(DECOY)}&{data}", b"", {}),
        ("POST", f"{path}?data={quote(DECOY)}", body, {}),
        ("POST", path, "\ufeff".encode() + body, {}),
        ("POST", path, body + DECOY.encode(), {}),
        ("POST", path, body.replace(b'{"w', b'{"z":"\xff","w'), {}),
        ("POST", path, body, {"content-type": ""}),
        ("POST", path, body, {"content-type": "application/json; charset=utf-16"}),
        ("POST", path, body, {"content-type": random.choice(["application/jsonl", "text/plain"])}),
        ("POST", path, body, {"connection": "content-type"}),
        ("POST", path, body, {"content-disposition": 'inline; filename="a"'}),
        ("POST", path, body, {"content-encoding": random.choice(["gzip", "deflate", "identity"])}),
        ("POST", path, JSON_AND_DEFLATE, {"content-encoding": "deflate"}),
        ("POST", path, gzip.compress(body, 1), {"content-encoding": "gzip"}),
        ("POST", path, zlib.compress(body, 1), {"content-encoding": "deflate"}),
        ("POST", path, body, {"accept-encoding": "br, zstd", "range": "bytes=0-5"}),
        ("POST", path, part.encode(), {"content-type": "multipart/form-data; boundary=b"}),
        ("POST", path, batch.encode(), {"x-orpc-batch": "buffered"}),
    ]
    return caller.request(*random.choice(ways))
