from contextlib import ExitStack, contextmanager

import pytest

from tests import support
from tests.helpers import lab_recipes, servers


@pytest.fixture(scope="session")
def new_lab_server(home, user_settings):
    """Return a function that starts a server with Docker's image and a shared recipe named `small`."""

    @contextmanager
    def make(directory, **settings):
        with servers.temporary_store(home) as store:
            support.link_images(user_settings, store, "@docker", "@shell")
            with servers.running(servers.Server(store, **{"unsafe_emulated_labs": True} | settings)) as server:
                lab_recipes.import_busybox(server.admin)
                with server.admin.connect() as remote:
                    remote.Labs().add(directory, "small", shared=True)
                yield server

    return make


@pytest.fixture(scope="session")
def _server(new_lab_server, tmp_path_factory):
    # As Windows saves files.
    directory = lab_recipes.recipe(tmp_path_factory.mktemp("small"), encoding="utf-16", newline="\r\n")
    with new_lab_server(directory) as server:
        yield server


@pytest.fixture
def server(_server):
    yield _server
    _server.clear()


@pytest.fixture
def tenant(server):
    """Return a function that creates a tenant, whose `labs` attribute is its labs client."""
    with ExitStack() as stack:

        def make(**given):
            api = server.tenant(**given)
            api.labs = stack.enter_context(api.connect()).Labs()
            return api

        yield make


@pytest.fixture
def alice(tenant):
    return tenant()
