import os
import shutil
import tempfile
from pathlib import Path

import pytest

import fumehood
from tests import support
from tests.helpers import servers


@pytest.fixture(scope="session", autouse=True)
def _use_home(home):
    """Set up the store before any other session fixture."""


@pytest.fixture(autouse=True)
def _guard_the_host(no_leaks, request):
    assert support.in_the_rig() or not request.node.get_closest_marker("contained"), "run this with `make test-rig`"


@pytest.fixture(scope="session")
def as_root():
    assert os.geteuid() == 0


@pytest.fixture
def built(user_settings, home):
    """Return a function that adds a built-in image to the store, building it if the user does not have it."""
    return lambda name: support.link_images(user_settings, home, name)


@pytest.fixture
def unprivileged(home):
    """A user who is not root, with a directory of their own."""
    path = Path(tempfile.mkdtemp(prefix="fumehood-user-", dir=support.shared_temporary_directory()))
    yield support.UnprivilegedUser(path)
    shutil.rmtree(path)


@pytest.fixture
def default_backend(backend_options, monkeypatch):
    """Make the backend under test the one that calls get when they name none."""
    monkeypatch.setenv("FUMEHOOD_BACKEND", backend_options["backend"])


@pytest.fixture
def on_process(monkeypatch):
    """Default to `process`, which needs no template, for logic that is the same on every backend."""
    monkeypatch.setenv("FUMEHOOD_BACKEND", "process")


@pytest.fixture
def sb(backend_options, through_a_server):
    with fumehood.Sandbox(**backend_options) as sandbox:
        yield sandbox


@pytest.fixture(scope="session")
def shared_server(home):
    """A permissive server, for tests that repeat the library's calls through a client."""
    settings = {
        "tenant_backends": "qemu process",
        "allow_weak_isolation": True,
        "tenant_allow": "* 127.0.0.1:1024-65535",
    }
    with servers.temporary_store(home) as store, servers.running(servers.Server(store, **settings)) as server:
        yield server


@pytest.fixture(scope="session")
def shared_tenant(shared_server):
    """A tenant of `shared_server`, whose templates are kept from one test to the next."""
    return shared_server.tenant()


@pytest.fixture(autouse=True)
def through_a_server(request, monkeypatch):
    """In a test that is marked `connect`, replace the library's functions with those of a tenant's client."""
    if not request.node.get_closest_marker("connect"):
        yield
        return
    tenant = request.getfixturevalue("shared_tenant")

    def awaitable(name):
        async def call(*arguments, **options):
            async with fumehood.aio.connect(tenant.server.url, api_key=tenant.key) as client:
                return await getattr(client, name)(*arguments, **options)

        return call

    with tenant.connect() as remote:
        for name in set(fumehood.__all__) & set(dir(remote)):
            monkeypatch.setattr(fumehood, name, getattr(remote, name))
        for name in ("run", "exec"):
            monkeypatch.setattr(fumehood.aio, name, awaitable(name))
        monkeypatch.setattr(support, "REMOTE", [remote])
        asked = len(tenant.server.log.read_bytes())
        yield
    support.wait_until(lambda: tenant.name.encode() in tenant.server.log.read_bytes()[asked:])  # It used the server.
    tenant.server.check_idle()


@pytest.fixture(scope="session")
def _server(home, authority):
    """The server behind `server`. Its tenants may reach one loopback address, where the mocks listen."""
    with servers.temporary_store(home) as store, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", str(authority.certificate))
        with servers.running(servers.Server(store, tenant_allow="*.test 127.0.0.1 localhost:*")) as server:
            patch.undo()
            server.tenants = server.tenant(), server.tenant()  # They keep their templates from test to test.
            yield server


@pytest.fixture
def server(_server):
    """A server with two tenants, `alice` and `bob`. What a test creates on it is removed afterwards."""
    yield _server
    for tenant in _server.tenants:
        for kind, key in (
            ("pools", "image"),
            ("sandboxes", "id"),
            ("capabilities", "id"),
            *((each, "name") for each in ("snapshots", "volumes", "secrets")),
        ):
            found = tenant.ok("GET", f"/{kind}", status="any")
            for each in found[kind] if kind == "sandboxes" else found:
                tenant.ok("DELETE", f"/{kind}/{each[key]}", force=True)
    _server.clear(keep=[each.name for each in _server.tenants])


@pytest.fixture
def alice(server):
    return server.tenants[0]


@pytest.fixture
def bob(server):
    return server.tenants[1]


@pytest.fixture
def new_server(home, start):
    """Return a function that creates a server with the given settings, for this test alone."""

    def make(*, started=True, **settings):
        server = servers.Server(start(servers.temporary_store(home)), **settings)
        return start(servers.running(server)) if started else server

    return make
