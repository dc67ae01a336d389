import shlex
import subprocess

import pytest

from tests import support
from tests.helpers import servers


@pytest.fixture(scope="session")
def _server(home, user_settings, authority):
    with servers.temporary_store(home) as store:
        support.link_images(user_settings, store, "@e2b")
        server = servers.Server(store, tenant_allow="*.test 127.0.0.1:1024-65535 localhost:*")
        server.others["SSL_CERT_FILE"] = str(authority.certificate)
        with servers.running(server):
            server.alice = server.tenant()  # She keeps her templates from test to test.
            command = [*support.COMMAND, "serve", "--print-env"]
            printed = subprocess.check_output(command, env=server.alice.variables, text=True)
            server.exported = dict(shlex.split(line)[1].split("=") for line in printed.splitlines())
            yield server


@pytest.fixture
def server(_server, monkeypatch):
    """A server that E2B's SDKs use with Alice's key. Every URL that they are given is on loopback."""
    for name, value in _server.exported.items():
        monkeypatch.setenv(name, value)
    assert {value for name, value in _server.exported.items() if name.endswith("_URL")} == {_server.url}
    yield _server
    for each in _server.alice.ok("GET", "/sandboxes", status="any")["sandboxes"]:
        _server.alice.ok("DELETE", f"/sandboxes/{each['id']}", force=True)
    _server.clear(keep=[_server.alice.name])


@pytest.fixture
def alice(server):
    return server.alice
