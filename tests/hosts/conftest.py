import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.hosts import installed, machine


@contextmanager
def scratch():
    """Yield a directory that is removed at once, since a disk takes gigabytes. A socket fits in its short path."""
    with tempfile.TemporaryDirectory(prefix="fumehood-host-") as path:
        Path(path).chmod(0o755)  # apt reads keys from it as another user.
        yield Path(path)


@pytest.fixture
def directory():
    with scratch() as path:
        yield path


@pytest.fixture(scope="session", params=["ubuntu-26.04", pytest.param("ubuntu-24.04", marks=pytest.mark.thorough)])
def ubuntu(request, user_settings):
    """An Ubuntu host with no network, on which fumehood is installed but not set up."""
    with scratch() as path, machine.booted(installed.build(request.param, path, user_settings)) as host:
        yield host
