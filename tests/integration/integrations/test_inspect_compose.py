"""Inspect tasks that have a Compose file."""

import asyncio
import subprocess

import pytest
from inspect_ai import Task, eval
from inspect_ai.dataset import Sample
from inspect_ai.solver import solver
from inspect_ai.util import ComposeConfig, SandboxEnvironmentSpec, SandboxUnavailableError, sandbox
from inspect_ai.util._sandbox.registry import registry_find_sandboxenv

from fumehood import BootFailed, NotFound

PRIVILEGED = {"services": {"default": {"image": "@python", "privileged": True}}}


@pytest.fixture(autouse=True)
def task_directory(tmp_path, monkeypatch, on_process):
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
    assert "services.default.privileged" in log.error.message


PROJECT = """
services:
  setup:
    image: "@python"
    command: "true"
    network_mode: none
  db:
    image: "@python"
    entrypoint: [sh, -c]
    command: ['echo $$FLAG > flag && exec python3 -m http.server 5432']
    working_dir: /srv/data
    environment: [FLAG=$SAMPLE_METADATA_THE_FLAG]
    healthcheck: {test: "curl -fs localhost:5432", interval: 1s, retries: 300}
    depends_on: {setup: {condition: service_completed_successfully}}
    networks: {back: {aliases: [store]}}
  agent:
    image: "@python"
    x-default: true
    x-local: true
    init: true
    command: sh -c 'curl -sS store:5432/flag >/tmp/new && mv /tmp/new /tmp/first; exec sleep infinity'
    hostname: desk
    user: "1000"
    working_dir: /tmp
    env_file: agent.env
    mem_limit: 300m
    depends_on: {db: {condition: service_healthy}}
    networks: [back]
  outsider:
    image: "@python"
    networks: [front]
networks:
  back: {internal: true}
  front: {internal: true}
"""


@pytest.mark.parametrize("is_remote", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_services_start_in_order_and_reach_each_other(request, tmp_path, monkeypatch, is_remote):
    if is_remote:
        tenant = request.getfixturevalue("shared_tenant")
        for name in ("FUMEHOOD_URL", "FUMEHOOD_API_KEY"):
            monkeypatch.setenv(name, tenant.variables[name])
    (tmp_path / "compose.yaml").write_text(PROJECT)
    (tmp_path / "agent.env").write_text('GREETING="good day"\n')
    seen = []

    @solver
    def look_around():
        async def solve(state, generate):
            script = (
                "until [ -e first ]; do sleep 0.1; done; cat first; echo $GREETING $(id -u) $(hostname) $http_proxy"
            )
            seen.append((await sandbox().exec(["sh", "-c", script], timeout=300)).stdout)
            seen.append(await sandbox("db").read_file("flag"))
            seen.append((await sandbox("db").exec(["pwd"], cwd="..")).stdout)
            seen.append((await sandbox("outsider").exec(["getent", "hosts", "db"])).success)
            command = (await sandbox("db").connection()).command
            typed = b"echo in-$PWD; exit\n"
            seen.append(
                b"in-/srv/data" in await asyncio.to_thread(subprocess.check_output, command, shell=True, input=typed)
            )
            return state

        return solve

    task = Task([Sample("hello", metadata={"the flag": "f00"})], solver=look_around(), sandbox="fumehood")
    (log,) = eval(task, model="mockllm/model", display="none")
    assert log.status == "success", log.error.traceback
    assert seen == ["f00\ngood day 1000 desk\n", "f00\n", "/srv\n", False, True]


def with_sample(services, use=None):
    async def main():
        provider, config = registry_find_sandboxenv("fumehood"), ComposeConfig(services=services)
        environments = await provider.sample_init("task", config, {})
        try:
            return await use(environments["default"])
        finally:
            await provider.sample_cleanup("task", config, environments, False)

    return asyncio.run(main())


@pytest.mark.parametrize(
    ("other", "error", "message"),
    [
        ({"command": "sh -c 'echo oops; exit 3'"}, BootFailed, "other exited with 3:\noops"),
        ({"healthcheck": {"test": "false", "interval": "10ms"}}, BootFailed, "other did not become healthy"),
        ({"image": "mine", "x-local": True}, NotFound, "local image mine of the service other"),
    ],
)
def test_a_service_that_cannot_start_fails_the_sample(other, error, message):
    plain = {"image": "@python", "network_mode": "none"}
    waiting = plain | {"depends_on": {"other": {"condition": "service_completed_successfully"}}}
    with pytest.raises(error, match=message):
        with_sample({"default": waiting, "other": plain | other})


def test_a_built_service_runs_its_images_command_and_ends_with_it(tmp_path):
    command = 'CMD ["sh", "-c", "until [ -e /tmp/stop ]; do sleep 0.1; done"]'
    (tmp_path / "Dockerfile").write_text(f"FROM @python\nENV TINT=teal\n{command}\n")

    async def use(environment):
        assert (await environment.exec(["printenv", "TINT"])).stdout == "teal\n"
        await environment.exec(["sh", "-c", "touch /tmp/stop; sleep 300"])

    with pytest.raises(SandboxUnavailableError):
        with_sample({"default": {"build": ".", "network_mode": "none"}}, use)
