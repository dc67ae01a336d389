import pytest

from tests.helpers import docker as helpers


@pytest.fixture(scope="session")
def _docker(home):
    with helpers.running(home, docker_tenant="team", tenant_allow="*.test 127.0.0.1:1024-65535") as docker:
        yield docker


@pytest.fixture
def docker(_docker):
    """A server on gVisor whose socket is for the tenant `team`. What a test creates is removed, apart from images."""
    yield _docker
    _docker.clear()
