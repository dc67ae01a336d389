import asyncio
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from fumehood import config
from fumehood.images import image
from fumehood.sandbox import launch
from fumehood.store import Store
from tests import support

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=200)
settings.load_profile("seeded")
# A shell starts background jobs with Ctrl-C ignored, and the tests' children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

RESTORED = pytest.param({"backend": "qemu"}, id="restored")
BOOTED = pytest.param({"backend": "qemu", "cold": True}, id="booted", marks=pytest.mark.slow)
FIRECRACKER = pytest.param({"backend": "firecracker"}, id="firecracker", marks=pytest.mark.kvm)


@pytest.fixture(scope="session")
def theirs():
    """The user's settings. Images are built in that store, so that the next run of the tests finds them."""
    return config.load({})


@pytest.fixture(scope="session", autouse=True)
def home(theirs):
    """A store of the tests' own, with the image and the runtime from the user's. No setting reaches the tests."""
    asyncio.run(launch.prepare(Store(theirs.home), theirs))
    with tempfile.TemporaryDirectory(dir=theirs.home, prefix="tests-") as path, pytest.MonkeyPatch.context() as patch:
        support.copy_images(theirs.home, Path(path), os.link)
        for name in [name for name in os.environ if name.startswith("FUMEHOOD_") and name != "FUMEHOOD_BOOT_TIMEOUT"]:
            patch.delenv(name)
        patch.setenv("FUMEHOOD_HOME", path)
        patch.setenv("XDG_CONFIG_HOME", path)
        yield Path(path)


@pytest.fixture
def built(theirs, home):
    def build(name):
        source = asyncio.run(image.ensure(Store(theirs.home), name, theirs)).disk.parent
        if not (home / "images" / name).exists():
            shutil.copytree(source, home / "images" / name, copy_function=os.link)

    return build


@pytest.fixture(autouse=True)
def nothing_is_left(home):
    yield
    assert support.descendants(os.getpid()) == []
    assert list(home.glob("run/*")) == []
    assert list(home.glob("staging/*")) == []


@pytest.fixture(params=[RESTORED, BOOTED, FIRECRACKER])
def vm(request):
    """Options for each way of starting a VM."""
    return request.param


@pytest.fixture(params=[RESTORED, BOOTED])
def qemu(request):
    """For work that would take the rig too long."""
    return request.param


@pytest.fixture(params=[RESTORED, FIRECRACKER])
def clone(request):
    """Options for a clone on each VMM."""
    return request.param


@pytest.fixture
def stranger(home):
    """A user who is not root, with a directory of their own."""
    path = Path(tempfile.mkdtemp(prefix="fumehood-user-", dir=support.shared_temporary_directory()))
    yield support.Stranger(path)
    shutil.rmtree(path)
