import pytest

import fumehood
from tests.helpers import mocks, namespaces

NAMES = {
    "yes.test": ["127.0.0.1"],
    "also.test": ["127.0.0.1"],
    "a.wild.test": ["127.0.0.1"],
    "no.test": ["127.0.0.2"],
    "six.test": ["::1"],
    "mapped.test": ["::ffff:127.0.0.2"],
    "both.test": ["127.0.0.2", "127.0.0.1"],
}


@pytest.fixture(autouse=True)
def _use_isolated_network(isolated_network):
    pass


@pytest.fixture
def resolver(start, monkeypatch):
    server = start(mocks.resolver(NAMES))
    monkeypatch.setenv("FUMEHOOD_DNS_SERVERS", f"127.0.0.1:{server.port}")
    return server


@pytest.fixture
def netns(monkeypatch):
    """Run the test in a new network namespace, linked only to a simulated internet. This needs root."""
    with namespaces.create(monkeypatch) as created:
        yield created


@pytest.fixture
def web(start, tmp_path):
    return start(mocks.web(directory=tmp_path))


@pytest.fixture
def secure(start, authority, tmp_path):
    return start(mocks.web(context=authority.context("yes.test", "also.test", "a.wild.test"), directory=tmp_path))


@pytest.fixture
def sandbox(start, resolver):
    """Return a function that starts a sandbox which may reach the given mocks as `yes.test`."""

    def make(*servers, allow=(), backend_options=None, **network):
        named = [f"yes.test:{server.port}" for server in servers]
        rules = [*named, *(["127.0.0.0/31"] if servers else []), *allow]
        return start(
            fumehood.Sandbox(network=fumehood.Network(rules, **network), **backend_options or {"backend": "process"})
        )

    return make
