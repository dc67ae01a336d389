from contextlib import ExitStack

import pytest

from tests import serving
from tests.network import mocks


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return mocks.Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="session")
def _server(home, authority):
    """Tenants may reach one loopback address, where the tests' own servers are."""
    with serving.a_store(home) as store, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", str(authority.certificate))
        with serving.running(serving.Server(store, tenant_allow="*.test 127.0.0.1 localhost:*")) as server:
            patch.undo()
            server.lasting = server.tenant(), server.tenant()  # They keep their templates from test to test.
            yield server


@pytest.fixture
def server(_server):
    yield _server
    for tenant in _server.lasting:
        for kind, key in (
            ("pools", "image"),
            ("sandboxes", "id"),
            ("capabilities", "id"),
            *((each, "name") for each in ("snapshots", "volumes", "secrets")),
        ):
            found = tenant.ok("GET", f"/{kind}", status="any")
            for each in found[kind] if kind == "sandboxes" else found:
                tenant.ok("DELETE", f"/{kind}/{each[key]}", force=True)
    _server.clear(keep=[each.name for each in _server.lasting])


@pytest.fixture
def alice(server):
    return server.lasting[0]


@pytest.fixture
def bob(server):
    return server.lasting[1]


@pytest.fixture
def start():
    """Enters a context, for the length of the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def own_server(home, start):
    """Makes one with those settings, for this test alone."""

    def make(*, started=True, **settings):
        server = serving.Server(start(serving.a_store(home)), **settings)
        return start(serving.running(server)) if started else server

    return make
