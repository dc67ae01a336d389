"""The adapters for Pydantic AI and deepagents. The frameworks are installed apart, so they run in other processes."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import CHECKOUT

pytestmark = pytest.mark.slow

PACKAGES = CHECKOUT / ".venv/frameworks"


@pytest.fixture
def python(request, tmp_path, place):
    """Return a function that runs Python with the frameworks, and gives its output."""
    assert (PACKAGES / "ready").exists(), "run `make .venv/frameworks/ready`"
    tenant = request.getfixturevalue("alice") if place == "server" else None
    variables = tenant.variables if tenant else os.environ | {"FUMEHOOD_BACKEND": place}
    variables = {name: value for name, value in variables.items() if not name.startswith(("LANGSMITH", "LANGCHAIN"))}

    def run(*arguments):
        env = variables | {"PYTHONPATH": str(PACKAGES)}
        logged = len(tenant.server.log.read_bytes()) if tenant else 0
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        if tenant:
            assert b"/sandboxes" in tenant.server.log.read_bytes()[logged:]
            assert tenant.ok("GET", "/sandboxes")["sandboxes"] == []
        return done.stdout

    return run


@pytest.mark.parametrize("place", ["server", pytest.param("gvisor", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("example", ["pydantic_ai_agent.py", "deep_agent.py"])
def test_the_example(python, example):
    assert python(CHECKOUT / "examples" / example).endswith("It printed '42'.\n")


@pytest.mark.parametrize(
    "place", ["process", *(pytest.param(each, marks=pytest.mark.thorough) for each in ("gvisor", "server"))]
)
@pytest.mark.parametrize(("framework", "passes"), [("pydantic_ai", 48), ("deepagents", 79)])
def test_the_conformance_suite(python, framework, passes):
    checks = Path(__file__).with_name("frameworks") / f"{framework}_checks.py"
    markers = "markers=benchmark\nvcr"  # LangChain's other suites have these.
    output = python(
        "-m", "pytest", "-v", "--noconftest", "-p", "anyio", "-p", "no:cacheprovider", "-o", markers, checks
    )
    assert len(re.findall(r"::TestConformance::.* PASSED", output)) == passes and "SKIPPED" not in output, output
