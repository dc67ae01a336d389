"""The story in docs/guides/coding-agent.md, from start to end."""

import shutil
import subprocess
import sys

import pytest

from tests import support
from tests.helpers import projects, real_project

pytestmark = pytest.mark.slow

CALLER = """
import functools, os, pathlib, sys, fumehood
backend, index = sys.argv[1:]
source, network = pathlib.Path("src/itsdangerous/encoding.py"), fumehood.Network([index.split("/")[2], "127.0.0.0/31"])
sb = fumehood.Sandbox(workspace=".", sync=True, network=network, memory_mib=512, backend=backend)
execute = functools.partial(sb.exec, timeout=300)
execute(f"pip install -q --no-compile --no-index --find-links {index} pytest freezegun flit_core").check()
execute("pip install -q --no-build-isolation --no-deps -e .").check()
assert {each.host for each in sb.connections()} == {"yes.test"}
assert " passed" in execute("pytest -q").check().stdout

source.write_text(source.read_text().replace('.rstrip(b"=")', '.rstrip(b"=") + b"oops"'))
assert " failed" in execute("pytest -qx tests/test_itsdangerous/test_encoding.py").stdout

execute(["sed", "-i", 's/ + b"oops"/  # No padding./', str(source)]).check()
execute("pytest -qx tests/test_itsdangerous/test_encoding.py").check()
execute("git -c user.name=agent -c user.email=agent@example.com commit -qam 'Explain the padding'").check()
execute("echo 'Not committed yet' >NOTES").check()
os.kill(os.getpid(), 9)
"""


@pytest.fixture(scope="module")
def material(tmp_path_factory):
    """This is fetched before the test's own network exists."""
    return real_project.check_out(tmp_path_factory.mktemp("project")), real_project.dependencies()


@pytest.mark.parametrize(
    "backend", ["gvisor", pytest.param("qemu", marks=[pytest.mark.thorough, pytest.mark.timeout(1800)])]
)
def test_an_agent_fixes_a_real_project_and_nothing_is_lost_with_its_caller(
    material, backend, secure, resolver, tmp_path, home
):
    top = shutil.copytree(material[0], tmp_path / "project")
    (tmp_path / "wheels").mkdir()
    for wheel in material[1]:
        shutil.copy(wheel, tmp_path / "wheels")
    command = [sys.executable, "-c", CALLER, backend, f"https://yes.test:{secure.port}/wheels/"]
    done = subprocess.run(command, cwd=top, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (-9, "")
    support.wait_until(lambda: not list(home.glob("run/*")))

    assert projects.sh(top, "git status --short --ignored") == " M src/itsdangerous/encoding.py\n?? NOTES\n"
    assert support.cli("workspace", "fetch-commits", "agent/fix", cwd=top).returncode == 0
    assert projects.sh(top, "git log --format=%s agent/fix") == "Explain the padding\nfirst\n"
    assert projects.sh(top, "git diff agent/fix; git show agent/fix | grep -c 'No padding'") == "1\n"
