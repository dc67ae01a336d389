"""The OpenAI Agents SDK, and the older E2B SDK that it pins, against a real server."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import support

pytestmark = pytest.mark.slow


@pytest.fixture
def run(server, tmp_path):
    packages = support.CHECKOUT / ".venv/openai-agents"
    assert (packages / "ready").exists(), "run `make .venv/openai-agents/ready`"
    variables = os.environ | {"PYTHONPATH": str(packages), "XDG_STATE_HOME": str(tmp_path)}  # It saves workspaces.
    return lambda script: subprocess.check_output([sys.executable, script], env=variables, text=True, timeout=300)


def test_the_example(run, alice):
    assert "sum: 42" in (output := run(support.CHECKOUT / "examples/openai_agents.py"))
    assert output.endswith("Done.\n") and alice.ok("GET", "/sandboxes")["sandboxes"] == []


def test_the_pinned_e2b_sdk(run):
    assert run(Path(__file__).with_name("e2b_pinned.py")) == "2.31.0\n"
