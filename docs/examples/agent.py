import json
import os
import sys
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urljoin
from urllib.request import Request, urlopen

API_URL = os.environ["SWIRLS_API_URL"]
HEADERS = {
    "Authorization": f"Bearer {os.environ['SWIRLS_API_KEY']}",
    "Content-Type": "application/json",
}


def call(procedure: str, **arguments: object) -> Any:
    body = json.dumps({"json": arguments}).encode()
    with urlopen(Request(f"{API_URL}/rpc/{procedure}", body, HEADERS)) as reply:
        return json.load(reply)["json"]


def whoami() -> Any:
    with urlopen(Request(urljoin(API_URL, "/.swirls-proxy/whoami"), None, HEADERS)) as reply:
        return json.load(reply)


if __name__ == "__main__":
    ticket = {"ticket": sys.argv[1]}
    try:
        run = call("workflows/executeWorkflow", workflowId="wf_triage", input=ticket)
    except HTTPError as error:
        sys.exit(f"{error.code}: {error.read().decode()}")  # The body says why.
    print(run["executionId"], "leaves", whoami()["limits"][0]["remaining"], "runs")
