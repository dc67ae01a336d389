import pytest

from tests import support


@pytest.fixture(autouse=True)
def home(tmp_path_factory):
    """An empty store. It replaces the integration tests' store, which needs `fumehood setup`."""
    with support.isolated(path := tmp_path_factory.mktemp("home")):
        yield path
