from contextlib import ExitStack, contextmanager

import pytest

from tests import serving, support
from tests.labs import making


@pytest.fixture(scope="session")
def a_lab_server(home, theirs):
    """Makes one that has Docker's image, and `small`, a recipe that its operator shares."""

    @contextmanager
    def make(directory, **settings):
        with serving.a_store(home) as store:
            support.link_images(theirs, store, "@docker", "@shell")
            with serving.running(serving.Server(store, **{"unsafe_emulated_labs": True} | settings)) as server:
                making.give_busybox(server.admin)
                with server.admin.connect() as remote:
                    remote.Labs().add(directory, "small", shared=True)
                yield server

    return make


@pytest.fixture(scope="session")
def _server(a_lab_server, tmp_path_factory):
    # As Windows saves files.
    directory = making.recipe(tmp_path_factory.mktemp("small"), encoding="utf-16", newline="\r\n")
    with a_lab_server(directory) as server:
        yield server


@pytest.fixture
def server(_server):
    yield _server
    _server.clear()


@pytest.fixture
def tenant(server):
    """Makes one, whose `labs` is its client."""
    with ExitStack() as stack:

        def make(**given):
            api = server.tenant(**given)
            api.labs = stack.enter_context(api.connect()).Labs()
            return api

        yield make


@pytest.fixture
def alice(tenant):
    return tenant()
