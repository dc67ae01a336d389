import logging
import os
import signal
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

import fumehood
from fumehood import config
from fumehood.backends.wasm import workers
from fumehood.capabilities import payloads
from tests import support
from tests.helpers import mocks

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=200)
settings.load_profile("seeded")
# A shell starts background jobs with Ctrl-C ignored, and the tests' children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ["FUMEHOOD_PRESTART"] = "0"  # Most tests check that nothing is left when a call returns.


def backend_id(item):
    options = item.callspec.params["backend_options"]
    suffix = "-booted" if options.get("cold") else "-connect" if item.get_closest_marker("connect") else ""
    return options["backend"] + suffix


def can_run_through_a_server(item):
    local = item.get_closest_marker("local")
    is_local = local and local.args in ((), (item.callspec.params["backend_options"]["backend"],))
    return item.path.parent.name in ("conformance", "live") and not is_local


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Apply `local` and `thorough_on`, and send the tests that need root to the rig unless the user is root."""
    items[:] = [item for item in items if not item.get_closest_marker("connect") or can_run_through_a_server(item)]
    for item in items:
        marker = item.get_closest_marker("thorough_on")
        if marker and backend_id(item) in marker.args:
            item.add_marker("thorough")
    if os.geteuid() or os.environ.get("RIG_USER", "0") != "0":
        for item in items:
            if {"netns", "as_root"} & set(item.fixturenames):
                item.add_marker("contained")


@pytest.fixture(scope="session")
def user_settings():
    """The user's `HostConfig`. Images are built in the user's store, so that the next run of the tests finds them."""
    return config.load().host


@pytest.fixture(scope="session")
def home(user_settings):
    """A temporary store with links to the user's image, runtime and runsc. Every integration test uses it."""
    support.build_defaults(user_settings)
    for backend in () if support.in_the_rig() else ("gvisor", "qemu"):
        fumehood.exec("true", backend=backend)  # One test process builds each template there, and all link to it.
    with tempfile.TemporaryDirectory(dir=user_settings.home, prefix="tests-") as path, support.isolated(path):
        support.copy_images(user_settings.home, Path(path), os.link)
        support.link_caches(user_settings.home, Path(path))
        yield Path(path)


@pytest.fixture
def no_leaks(home):
    """Fail a test that leaves a process, a run directory or a staged entry behind."""
    yield
    workers.end_idle()
    payloads.end_idle()
    assert support.descendants(os.getpid()) == []
    assert list(home.glob("run/*")) == []
    assert list(home.glob("staging/*")) == []


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return mocks.Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture
def isolated_network(authority, monkeypatch, caplog):
    """Hide the host's proxies, trust only `authority`, and fail a test that logs an error."""
    for name in list(os.environ):
        if name.lower().endswith(("_proxy", "_ca_bundle", "_ca_certs", "_cert_dir")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.certificate))
    yield
    assert [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.ERROR] == []


@pytest.fixture
def start():
    """Return a function that enters a context manager for the rest of the test."""
    with ExitStack() as stack:
        yield stack.enter_context
