"""Inspect tasks that have a Compose file."""

import pytest
from inspect_ai import Task, eval
from inspect_ai.dataset import Sample
from inspect_ai.util import ComposeConfig, SandboxEnvironmentSpec

PRIVILEGED = {"services": {"default": {"image": "@python", "privileged": True}}}


@pytest.fixture(autouse=True)
def task_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))


@pytest.mark.parametrize(
    ("file", "of_task", "of_sample", "override"),
    [
        ("compose.yaml", "fumehood", None, None),
        ("docker-compose.yml", "docker", None, "fumehood"),
        ("compose.yml", None, "fumehood", None),
        ("web-compose.yaml", ("docker", "web-compose.yaml"), None, "fumehood"),
        ("web-compose.yaml", "fumehood", ("docker", "web-compose.yaml"), None),
        ("unused", SandboxEnvironmentSpec("docker", ComposeConfig(**PRIVILEGED)), None, "fumehood"),
    ],
)
def test_a_compose_file_is_never_ignored(tmp_path, file, of_task, of_sample, override):
    (tmp_path / file).write_text(str(PRIVILEGED))
    task = Task([Sample("hello", sandbox=of_sample)], sandbox=of_task)
    (log,) = eval(task, model="mockllm/model", sandbox=override, display="none")
    assert log.status == "error"
    assert "Compose" in log.error.message
