"""The public names, and the error on a host that is not x86-64 or arm64 Linux."""

import inspect
import pickle
import platform
import subprocess
import sys

import pytest

import fumehood
from fumehood import BackendUnavailable
from fumehood.model import errors


@pytest.mark.parametrize(("system", "machine"), [("Darwin", "arm64"), ("Windows", "AMD64"), ("Linux", "riscv64")])
def test_an_unsupported_host_gets_a_clear_error(monkeypatch, system, machine):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    with pytest.raises(BackendUnavailable, match=f"x86-64 or arm64 Linux, and this is {machine} {system}"):
        fumehood.run("pass")


def test_the_unsupported_host_error_needs_no_linux_only_module():
    source = """
import asyncio, platform, sys
sys.modules["fcntl"] = sys.modules["resource"] = None
platform.system = lambda: "Windows"
import fumehood, fumehood.cli
try: fumehood.run("pass")
except fumehood.BackendUnavailable: sys.exit(fumehood.cli.main())"""
    done = subprocess.run([sys.executable, "-c", source, "doctor"], capture_output=True, text=True)
    assert (done.returncode, "inside WSL 2" in done.stderr) == (125, True)


def test_every_public_name_exists_and_every_error_has_one_root():
    values = [getattr(fumehood, name) for name in fumehood.__all__]
    public = [value for value in values if isinstance(value, type) and issubclass(value, Exception)]
    classes = {value for name, value in vars(errors).items() if name[0].isupper() and isinstance(value, type)}
    assert set(public) == {each for each in classes if issubclass(each, BaseException)}
    assert all(issubclass(error, fumehood.FumehoodError) for error in public)


@pytest.mark.parametrize("module", [fumehood, fumehood.aio], ids=lambda each: each.__name__)
def test_every_public_function_and_class_can_be_pickled(module):
    for value in (getattr(module, name) for name in module.__all__):
        assert inspect.ismodule(value) or pickle.loads(pickle.dumps(value)) is value


@pytest.mark.parametrize(
    "path",
    ["result.Result", "errors.NotFound", "values.Snapshot", "policy.Network", "recipes.Image", "blocking.run"],
)
def test_a_pickle_from_the_first_release_finds_its_names(path):
    module, name = path.split(".")
    assert pickle.loads(f"cfumehood.{module}\n{name}\n.".encode()) is getattr(fumehood, name)
