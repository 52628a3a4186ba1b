import pytest

from kit import merged
from kube import injected_namespace, namespace
from sandbox import Sandbox


@pytest.fixture(scope="session")
def sandbox():
    with namespace() as space:
        # Short, so that every test also runs across renewals.
        yield Sandbox(space, token_lifetime="6s")


@pytest.fixture(scope="session")
def team(sandbox):
    """A `restricted` namespace with the injector, a platform policy and the default Secret."""
    policy = {"allow": ["POST /api/rpc/*"], "deny": ["* /api/rpc/secrets/*"]}
    values = {"config": {"policy": policy}}
    with injected_namespace(merged(sandbox.values, values)) as space:
        space.secret("swirls-proxy", token=sandbox.jwt("team"))
        yield space


@pytest.fixture
def plain(sandbox):
    """A `restricted` namespace with the default Secret and no injector."""
    with namespace() as space:
        space.secret("swirls-proxy", token=sandbox.jwt("plain"))
        yield space
