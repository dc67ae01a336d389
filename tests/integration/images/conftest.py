import json
import os
from pathlib import Path

import pytest

import fumehood
from tests import support
from tests.helpers import oci, registries


@pytest.fixture(scope="session")
def base(home, tmp_path_factory):
    """The name of an image that has only busybox."""
    return fumehood.import_image(oci.layout(tmp_path_factory.mktemp("base"), oci.busybox()), "base").name


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """`survey.c`, linked against musl."""
    program = tmp_path_factory.mktemp("survey") / "survey"
    oci.tool("musl-gcc", "-o", program, Path(__file__).with_name("survey.c"))
    return program


@pytest.fixture(scope="session")
def registry_files(tmp_path_factory):
    return tmp_path_factory.mktemp("registry")


@pytest.fixture(scope="session")
def registry(registry_files):
    with registries.registry(registry_files, registries.passwords(registry_files)) as address:
        yield address


@pytest.fixture
def log_in(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))

    def write(address, auth=registries.AUTH, encoding="utf-8"):
        (tmp_path / "config.json").write_text(json.dumps({"auths": {address: {"auth": auth}}}), encoding=encoding)

    return write


@pytest.fixture
def separate_store(home, monkeypatch):
    """A separate store, for a test that counts or removes what is stored."""
    support.copy_images(home, path := home / f"own-{os.urandom(4).hex()}", os.link)
    monkeypatch.setenv("FUMEHOOD_HOME", str(path))
    yield path
    assert list(path.glob("staging/*")) == list(path.glob("run/*")) == []
