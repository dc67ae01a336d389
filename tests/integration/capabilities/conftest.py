import shutil

import pytest

import fumehood
from tests import support
from tests.integration.network.conftest import resolver, secure, web

__all__ = ["resolver", "secure", "web"]


@pytest.fixture(autouse=True)
def an_empty_registry(home):
    yield
    for kind in ("capabilities", "usage"):
        shutil.rmtree(home / kind, ignore_errors=True)


@pytest.fixture
def registry():
    """A registry on the fastest backend, since a manifest means the same on all of them."""
    return fumehood.Registry(backend="process")


@pytest.fixture
def author(tmp_path_factory):
    """A private key's path, with its public half beside it."""
    path = tmp_path_factory.mktemp("keys") / "author"
    assert support.cli("capability", "keygen", path).returncode == 0
    return path
