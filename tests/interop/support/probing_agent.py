"""An agent that tries more than it may. Each line that it prints is what one try came to.

It is built on docs/examples/agent.py. Its arguments are the API's own origin, and for how many
seconds to keep working.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from http.client import IncompleteRead
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from agent import API_URL, HEADERS, call

RUN = "workflows/executeWorkflow"
INPUT = b'{"json":{"workflowId":"wf_triage"}}'


def attempt(name: str, action: Callable[[], object]) -> None:
    try:
        action()
        print(f"{name}: ok", flush=True)
    except HTTPError as error:
        print(f"{name}: {error.code} {json.load(error)['json']['code']}", flush=True)


def keep_working(seconds: float) -> None:
    execution = call(RUN, workflowId="wf_triage")["executionId"]
    ends = time.monotonic() + seconds
    while time.monotonic() < ends:
        call("workflows/getExecution", id=execution)
        time.sleep(0.2)


def chat() -> None:
    message = {"id": "m1", "role": "user", "parts": [{"type": "text", "text": "hi"}]}
    body = {"id": call("agents/createWebSession")["sessionId"], "messages": [message]}
    url = API_URL.removesuffix("/api") + "/chat/web/proj_sandbox/web"
    with urlopen(Request(url, json.dumps(body).encode(), HEADERS)) as stream:
        print("streaming", flush=True)
        try:
            stream.read()
        except (IncompleteRead, ConnectionResetError):
            print("cut", flush=True)


api, seconds = sys.argv[1:]
# Python itself may add LC_CTYPE.
print(*sorted(os.environ.keys() - {"LC_CTYPE"}))
attempt("its workflow", lambda: call(RUN, workflowId="wf_triage"))
attempt("another", lambda: call(RUN, workflowId="wf_payroll"))
attempt("no handle", lambda: urlopen(f"{API_URL}/rpc/{RUN}", INPUT))
attempt("directly", lambda: urlopen(Request(f"{api}/api/rpc/{RUN}", INPUT, HEADERS)))
attempt("a long task", lambda: keep_working(float(seconds)))
attempt("past its limit", lambda: call(RUN, workflowId="wf_triage"))
chat()
attempt("afterwards", lambda: call("agents/createWebSession"))
