import pytest

from fumehood.testing import Fake
from tests import support


@pytest.fixture(autouse=True)
def home(tmp_path_factory):
    """An empty store. It replaces the integration tests' store, which needs `fumehood setup`."""
    with support.isolated(path := tmp_path_factory.mktemp("home")):
        yield path


@pytest.fixture
def fake():
    """Put this test's sandboxes and pools on the in-process backend."""
    with Fake() as fake:
        yield fake
