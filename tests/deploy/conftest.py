import json

import pytest

from kit import STORE_PASSWORD, attempt, example_chart
from local import free_address, sandbox_at, store


@pytest.fixture(scope="session")
def library():
    """Renders the example chart with the given values for the sidecar."""
    with example_chart() as chart:

        def render(values, helm="helm"):
            command = [helm, "template", "app", chart, "--kube-version=1.29.0", "-f", "-"]
            return attempt(*command, stdin=json.dumps({"swirlsProxy": values}))

        yield render


@pytest.fixture(scope="session")
def sandbox():
    address = free_address()
    with sandbox_at(address):
        yield f"http://{address}"


@pytest.fixture(scope="module")
def store_url(tmp_path_factory):
    address = free_address()
    host, port = address.split(":")
    command = ["valkey-server", "--bind", host, "--port", port, "--requirepass", STORE_PASSWORD]
    with store([*command, "--dir", tmp_path_factory.mktemp("store")], address):
        yield f"redis://{address}"
