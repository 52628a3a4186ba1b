import json

import pytest

from kit import attempt, example_chart
from local import free_address, sandbox_at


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
