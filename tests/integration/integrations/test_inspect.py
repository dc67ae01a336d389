"""Inspect's own checks of a provider, and an evaluation."""

import asyncio
import subprocess
import sys

import pytest
from inspect_ai.util._sandbox import self_check
from inspect_ai.util._sandbox.registry import registry_find_sandboxenv

from fumehood.integrations.inspect_ai import FumehoodConfig
from tests.support import CHECKOUT

pytestmark = pytest.mark.slow

CHECKS = [name for name in vars(self_check) if name.startswith("test_")]
# No permission stops root, in Docker either, so these run as another user.
NOT_AS_ROOT = [name for name in CHECKS if name.endswith(("_not_allowed", "_without_permissions"))]


@pytest.mark.thorough
def test_the_self_check():
    provider = registry_find_sandboxenv("fumehood")

    async def check(names, **options):
        config = FumehoodConfig(backend="gvisor", memory_mib=512, **options)
        environments = await provider.sample_init("check", config, {})
        try:
            for name in names:
                await getattr(self_check, name)(environments["default"])
        finally:
            await provider.sample_cleanup("check", config, environments, False)

    async def check_all():
        waiting = [[name] for name in CHECKS if "timeout_kills" in name]  # They mostly sleep.
        rest = [name for name in CHECKS if name not in NOT_AS_ROOT and [name] not in waiting]
        await asyncio.gather(check(NOT_AS_ROOT, user="1000"), *map(check, [rest, *waiting]))

    assert len(CHECKS) > 45
    asyncio.run(check_all())


@pytest.mark.parametrize("is_remote", [False, True], ids=["here", "on-a-server"])
def test_an_evaluation(request, tmp_path, monkeypatch, is_remote):
    monkeypatch.setenv("FUMEHOOD_BACKEND", "gvisor")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    variables = request.getfixturevalue("alice").variables if is_remote else None
    example = CHECKOUT / "examples/inspect_task.py"
    output = subprocess.check_output([sys.executable, example], cwd=tmp_path, env=variables, text=True, timeout=300)
    assert output.endswith("accuracy: 1.0\n")
    if is_remote:
        assert "numbers.txt" in str(request.getfixturevalue("alice").ok("GET", "/audit"))
