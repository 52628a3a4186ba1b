import json
import os
import sys
from urllib.error import HTTPError
from urllib.request import Request, urlopen

api_url = os.environ.get("SWIRLS_API_URL", "http://localhost:8693/api")
request = Request(
    f"{api_url}/rpc/projects/listProjects",
    data=json.dumps({"json": {}}).encode(),
    headers={
        "Authorization": f"Bearer {os.environ['USER_JWT']}",
        "Content-Type": "application/json",
    },
)
try:
    with urlopen(request) as reply:
        print(json.load(reply)["json"])
except HTTPError as error:
    sys.exit(f"{error.code}: {error.read().decode()}")
