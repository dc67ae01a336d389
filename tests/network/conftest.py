import logging
import os
from contextlib import ExitStack

import pytest

import fumehood
from tests.network import mocks
from tests.network import site as sites

NAMES = {
    "yes.test": ["127.0.0.1"],
    "also.test": ["127.0.0.1"],
    "a.wild.test": ["127.0.0.1"],
    "no.test": ["127.0.0.2"],
    "six.test": ["::1"],
    "mapped.test": ["::ffff:127.0.0.2"],
    "both.test": ["127.0.0.2", "127.0.0.1"],
}


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return mocks.Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture
def start():
    """Starts a mock, for the length of the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture(autouse=True)
def the_host_trusts_only_the_tests(authority, monkeypatch, caplog):
    for name in list(os.environ):
        if name.lower().endswith(("_proxy", "_ca_bundle", "_ca_certs", "_cert_dir")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.certificate))
    yield
    assert [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.ERROR] == []


@pytest.fixture
def resolver(start, monkeypatch):
    server = start(mocks.resolver(NAMES))
    monkeypatch.setenv("FUMEHOOD_DNS_SERVERS", f"127.0.0.1:{server.port}")
    return server


@pytest.fixture
def site(monkeypatch):
    """The test runs on its host. This takes root."""
    with sites.made(monkeypatch) as made:
        yield made


@pytest.fixture
def web(start, tmp_path):
    return start(mocks.web(directory=tmp_path))


@pytest.fixture
def secure(start, authority, tmp_path):
    return start(mocks.web(context=authority.context("yes.test", "also.test", "a.wild.test"), directory=tmp_path))


@pytest.fixture
def sandbox(start, resolver):
    """Makes one that may reach `yes.test` at those mocks. What the gateway decides is the same on any backend."""

    def make(*servers, allow=(), way=None, **network):
        named = [f"yes.test:{server.port}" for server in servers]
        rules = [*named, *(["127.0.0.0/31"] if servers else []), *allow]
        return start(fumehood.Sandbox(network=fumehood.Network(rules, **network), **way or {"backend": "process"}))

    return make
