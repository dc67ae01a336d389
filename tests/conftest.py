import asyncio
import os
import shutil
import signal
import socket
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

import fumehood
from fumehood import config
from fumehood.backends.wasm import workers
from fumehood.capabilities import payloads
from fumehood.sandbox.lifecycle import launch
from fumehood.storage.store import Store
from tests import serving, support

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=200)
settings.load_profile("seeded")
# A shell starts background jobs with Ctrl-C ignored, and the tests' children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def way_id(item):
    way = item.callspec.params["way"]
    return way["backend"] + ("-booted" if way.get("cold") else "-connect" if item.get_closest_marker("connect") else "")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """What needs root goes to the rig, where everyone has it, unless the user has it already."""

    def can_connect(item):
        local = item.get_closest_marker("local")
        is_local = local and local.args in ((), (item.callspec.params["way"]["backend"],))
        return item.path.parent.name in ("conformance", "live") and not is_local

    items[:] = [item for item in items if not item.get_closest_marker("connect") or can_connect(item)]
    for item in items:
        ways = item.get_closest_marker("thorough_on")
        if ways and way_id(item) in ways.args:
            item.add_marker("thorough")
    if os.geteuid() or os.environ.get("RIG_USER", "0") != "0":
        for item in items:
            if {"site", "as_root"} & set(item.fixturenames):
                item.add_marker("contained")


@pytest.fixture(scope="session")
def theirs():
    """The user's settings. Images are built in that store, so that the next run of the tests finds them."""
    return config.load({})


@pytest.fixture(scope="session", autouse=True)
def home(theirs):
    """A store of the tests' own, with the user's image, runtime and runsc. No setting reaches the tests."""
    asyncio.run(launch.prepare(Store(theirs.home), theirs))
    for backend in () if support.in_the_rig() else ("gvisor", "qemu"):
        fumehood.exec("true", backend=backend)  # One lane makes each template there, and all link to it.
    with (
        tempfile.TemporaryDirectory(dir=theirs.home, prefix="tests-") as path,
        pytest.MonkeyPatch.context() as patch,
        socket.socket() as closed,
    ):
        closed.bind(("127.0.0.1", 0))
        support.copy_images(theirs.home, Path(path), os.link)
        support.link_caches(theirs.home, Path(path))
        for name in [name for name in os.environ if name.startswith("FUMEHOOD_") and name != "FUMEHOOD_BOOT_TIMEOUT"]:
            patch.delenv(name)
        patch.setenv("FUMEHOOD_HOME", path)
        patch.setenv("XDG_CONFIG_HOME", path)
        patch.setenv("DOCKER_CONFIG", path)
        patch.setenv("FUMEHOOD_REGISTRY_MIRROR", f"127.0.0.1:{closed.getsockname()[1]}")  # No test asks a public one.
        yield Path(path)


@pytest.fixture(scope="session")
def as_root():
    assert os.geteuid() == 0


@pytest.fixture
def built(theirs, home):
    return lambda name: support.link_images(theirs, home, name)


@pytest.fixture(autouse=True)
def nothing_is_left(home):
    yield
    workers.end_idle()
    payloads.end_idle()
    assert support.descendants(os.getpid()) == []
    assert list(home.glob("run/*")) == []
    assert list(home.glob("staging/*")) == []


@pytest.fixture(autouse=True)
def exhausting_work_stays_in_the_rig(request):
    assert support.in_the_rig() or not request.node.get_closest_marker("contained"), "run this with `make test-rig`"


@pytest.fixture(scope="session")
def shared_server(home):
    settings = {
        "tenant_backends": "qemu process",
        "allow_weak_isolation": True,
        "tenant_allow": "* 127.0.0.1:1024-65535",
    }
    with serving.a_store(home) as store, serving.running(serving.Server(store, **settings)) as server:
        yield server


@pytest.fixture(scope="session")
def far_tenant(shared_server):
    """It keeps its templates from one test to the next."""
    return shared_server.tenant()


@pytest.fixture(autouse=True)
def through_a_server(request, monkeypatch):
    """For a test that is marked `connect`, the library's names become those of a tenant's client."""
    if not request.node.get_closest_marker("connect"):
        yield
        return
    tenant = request.getfixturevalue("far_tenant")

    def awaitable(name):
        async def call(*arguments, **options):
            async with fumehood.aio.connect(tenant.server.url, api_key=tenant.key) as own:
                return await getattr(own, name)(*arguments, **options)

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


@pytest.fixture
def default_backend(way, monkeypatch):
    """For calls that name none."""
    monkeypatch.setenv("FUMEHOOD_BACKEND", way["backend"])


@pytest.fixture
def sb(way, through_a_server):
    with fumehood.Sandbox(**way) as sandbox:
        yield sandbox


@pytest.fixture
def stranger(home):
    """A user who is not root, with a directory of their own."""
    path = Path(tempfile.mkdtemp(prefix="fumehood-user-", dir=support.shared_temporary_directory()))
    yield support.Stranger(path)
    shutil.rmtree(path)
