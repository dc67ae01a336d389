"""An arm64 host: the README's install, and then its job on each backend, as a user who is not root."""

import json

import pytest

from tests.hosts import arm64, machine

pytestmark = [pytest.mark.thorough, pytest.mark.timeout(3 * 3600)]

JOB = """
import fumehood, json, sys
options = {"backend": sys.argv[1], "isolation": sys.argv[2]}
result = fumehood.run("import os; print(6 * 7, os.uname().machine)", timeout=None, **options).check()
with fumehood.Sandbox(**options) as sandbox:
    sandbox.files.write("note", "kept")
    with sandbox.fork()[0] as fork:
        note = fork.exec("cat note", timeout=None).check().stdout
print(json.dumps([result.stdout, result.backend, result.isolation, note]))
"""


@pytest.fixture(scope="module")
def root(tmp_path_factory, user_settings):
    """The root of a host on which `make demo` has run."""
    root = arm64.build(tmp_path_factory.mktemp("arm64"), user_settings)
    with machine.booted(root, online=True) as host:
        assert "42" in host.run("make --directory fumehood demo; sync").splitlines()
    yield root
    (root.directory / "disk").unlink()


@pytest.fixture(scope="module")
def host(root):
    with machine.booted(root) as host:
        yield host


@pytest.mark.parametrize(
    ("backend", "isolation"), [("process", "process"), ("gvisor", "gvisor"), ("qemu", "vm"), ("qemu", "emulated")]
)
def test_a_run_and_a_fork(host, backend, isolation):
    output = host.run(f"fumehood/.venv/bin/python - {backend} {isolation}", JOB.encode())
    assert json.loads(output.splitlines()[-1]) == ["42 aarch64\n", backend, isolation, "kept"]


def test_an_x86_program_is_refused(host):
    host.run("cat >program", b"\x7fELF" + bytes(14) + b"\x3e\0")
    code, output = host.attempt("fumehood/.venv/bin/fumehood run program")
    assert (code, "Build it for arm64 Linux" in output) == (125, True)
