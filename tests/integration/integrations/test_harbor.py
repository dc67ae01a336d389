"""The real `harbor run`, in the Python that `make .venv/harbor/ready` installs."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.helpers import harbor, mocks
from tests.support import CHECKOUT

thorough = pytest.mark.thorough
PYTHON = '[environment]\ndocker_image = "@python"\nnetwork_mode = "no-network"\n'
SMALL = "memory_mb = 256\nstorage_mb = 1024\n"


class JobFailed(Exception):
    pass


@pytest.fixture
def run(request, tmp_path, isolated_network):
    """Return a function that runs a job, and returns each trial's reward or error by its task and agent."""

    def job(place, *flags, tasks=tmp_path / "tasks", agents=({"name": "oracle"},), **variables):
        backend, _, is_remote = place.partition("-")
        env = os.environ | harbor.OFFLINE | {"HOME": str(tmp_path), "PYTHONPATH": str(Path(__file__).parent)}
        if is_remote:
            tenant = request.getfixturevalue("shared_tenant")
            env |= {name: tenant.variables[name] for name in ("FUMEHOOD_URL", "FUMEHOOD_API_KEY")}
            env["FUMEHOOD_HOME"] = os.devnull  # Nothing can run locally.
        (config := tmp_path / "job.json").write_text(json.dumps({"agents": agents}))
        command = [harbor.DIRECTORY / "bin/harbor", "run", "--env", "fumehood.integrations.harbor:Fumehood", *flags]
        command += ["--config", config, "--path", tasks, "--n-concurrent", "2", "--yes"]
        env |= {"FUMEHOOD_BACKEND": backend} | variables
        done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
        if done.returncode:
            raise JobFailed(done.stdout + done.stderr)
        if is_remote:
            tenant.server.check_idle()
        return dict(map(outcome, tmp_path.glob("jobs/*/*/result.json")))

    return job


def outcome(path):
    trial = json.loads(path.read_text())
    print(*(each.read_text() for each in path.parent.rglob("*.txt")))  # Shown if the test fails.
    error = trial["exception_info"]
    value = error["exception_message"] if error else trial["verifier_result"]["rewards"]["reward"]
    return f"{trial['task_name']} {trial['agent_info']['name']}", value


@pytest.fixture
def task(tmp_path):
    """Return a function that writes a task, which scores 1 if every line of `test` succeeds."""

    def write(name, settings, *, solve="", test="", compose=None, **environment):
        verify = f"(set -ex\n{test}\n)\necho $(($? == 0)) > /logs/verifier/reward.txt"
        files = {"task.toml": settings, "instruction.md": "Do it.", "solution/solve.sh": f"#!/bin/bash\n{solve}\n"}
        files |= {"tests/test.sh": f"#!/bin/bash\n{verify}\n"}
        environment |= {"docker-compose.yaml": compose} if compose else {}
        (directory := tmp_path / "tasks" / name).joinpath("environment").mkdir(parents=True)
        for path, text in (files | {f"environment/{path}": text for path, text in environment.items()}).items():
            (directory / path).parent.mkdir(exist_ok=True)
            (directory / path).write_text(text)
        return directory

    return write


@pytest.mark.parametrize(
    "place", ["process", *(pytest.param(each, marks=thorough) for each in ("gvisor", "gvisor-connect", "qemu"))]
)
def test_the_oracle_solves_the_examples_and_doing_nothing_does_not(run, place):
    scores = run(place, tasks=CHECKOUT / "examples/harbor", agents=[{"name": "oracle"}, {"name": "nop"}])
    assert scores == {"sum oracle": 1, "fetch oracle": 1, "sum nop": 0, "fetch nop": 0}


@pytest.mark.parametrize("place", ["process-connect", pytest.param("gvisor", marks=thorough)])
def test_a_task_gets_what_it_asks_for_or_is_refused(run, task, place, start):
    web = start(mocks.web())
    fetch = f"curl -sS --noproxy '' -o /dev/null -w '%{{http_code}}' http://127.0.0.1:{web.port}"
    task(
        "settings",
        f"""{PYTHON}memory_mb = 256\nstorage_mb = 100\nworkdir = "/srv/task"\nenv = {{A = "${{OF_HOST}}"}}
        [agent]\nuser = "nobody"\n[verifier]\nuser = 1000""",
        solve='echo "$(id -un) $PWD $A" > /tmp/seen',
        test=f"""[ "$(cat /tmp/seen)" = 'nobody /srv/task a$b' ]
        [ "$UID $(cat given)" = '1000 text' ]
        [ $(df -m --output=size . | tail -1) -le 100 ]
        [ "$({fetch}/none)" = 000 ]""",
        given="text",
    )
    task("prebuilt", PYTHON + SMALL, Dockerfile="FROM @python\nRUN false")
    task("privileged", PYTHON, compose="services: {main: {privileged: true, volumes: ['.:/a']}}")
    waits = "main: {depends_on: {db: {condition: service_completed_successfully}}}"
    task("unhealthy", PYTHON + SMALL, compose=f"services: {{db: {{image: '@python', command: 'false'}}, {waits}}}")
    scores = run(place, OF_HOST="a$b", FUMEHOOD_MEMORY_MIB="256", FUMEHOOD_DISK_MIB="1024")
    assert "services.main.privileged and services.main.volumes" in scores.pop("privileged oracle")
    assert "the service db exited with 1" in scores.pop("unhealthy oracle")
    assert scores == {"settings oracle": 1, "prebuilt oracle": 1}
    assert web.seen == []


@thorough
def test_the_network_changes_with_the_phase(run, task, start):
    web = start(mocks.web())
    fetch = f"curl -sS --noproxy '' http://127.0.0.1:{web.port}"
    allowed = 'network_mode = "allowlist"\nallowed_hosts = ["127.0.0.1", "*.example.test"]'
    task("agent", f"{PYTHON}{SMALL}[agent]\n{allowed}", solve=f"{fetch}/first", test=f"! {fetch}/second")
    task("verifier", f"{PYTHON}{SMALL}[verifier]\n{allowed}", solve=f"{fetch}/third", test=f"{fetch}/fourth")
    # The rule for every public address does not cover the mock, so the gateway itself answers.
    task(
        "public",
        f'[environment]\ndocker_image = "@python"\n{SMALL}',
        compose=(CHECKOUT / "examples/harbor/fetch/environment/docker-compose.yaml").read_text(),
        test=f"{fetch}/fifth | grep fumehood:\ncurl -fsS http://web:8000/word",
    )
    assert run("gvisor") == {"agent oracle": 1, "verifier oracle": 1, "public oracle": 1}
    assert sorted(path for path, _ in web.seen) == ["/first", "/fourth"]


@thorough
@pytest.mark.parametrize("place", ["gvisor", "gvisor-connect"])
def test_commands_and_transfers(run, task, place):
    task("calls", f'[environment]\nnetwork_mode = "no-network"\n{SMALL}', Dockerfile="FROM @python\nUSER 1000")
    assert run(place, agents=[{"import_path": "harbor_agent:Checker"}]) == {"calls nop": 1}


@thorough
def test_a_separate_verifier_gets_the_artifacts_of_every_service(run, task):
    settings = f"""artifacts = ["/tmp/of-main", {{source = "/tmp/of-db", service = "db"}}]
    {PYTHON}{SMALL}env = {{WORD = "word"}}
    [verifier]\nenvironment_mode = "separate"
    [[verifier.collect]]\nservice = "db"\ncommand = "echo $GIVEN $WORD > /tmp/of-db"
    [verifier.environment]\nnetwork_mode = "no-network"\n{SMALL}"""
    directory = task(
        "separate",
        settings,
        compose="services: {db: {image: '@python', mem_limit: 256m, environment: [GIVEN=$WORD]}}",
        solve="echo $WORD > /tmp/of-main; touch /tmp/left",
        test="[ $(cat /tmp/of-main) = word ]\n[ $(cat /tmp/of-db) = word ]\n[ ! -e /tmp/left ]",
    )
    (directory / "tests/Dockerfile").write_text("FROM @python\nCOPY test.sh /tests/")
    assert run("gvisor") == {"separate oracle": 1}


@thorough
def test_only_the_memory_limit_of_the_task_may_cost_it_its_score(run, task):
    hog = "python3 -c '[b\"x\" * (10 << 20) for _ in range(60)]' && touch /tmp/done"
    task("stated", PYTHON + SMALL, solve=hog, test="[ -e /tmp/done ]")
    task("unstated", PYTHON, solve=hog, test="[ -e /tmp/done ]")
    task("large", f"{PYTHON}cpus = 2\nmemory_mb = 1024", solve=hog, test="[ -e /tmp/done ]\n[ $(nproc) = 2 ]")
    scores = run("qemu", FUMEHOOD_MEMORY_MIB="256", FUMEHOOD_DISK_MIB="1024")
    assert "under a limit that the task did not ask for" in scores.pop("unstated oracle")
    assert scores == {"stated oracle": 0, "large oracle": 1}


@thorough
@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--override-gpus", "1"], "does not support GPU"),
        (["--override-cpus", "0.5"], "fractional"),
        (["--ek", "memory=1"], "Unknown option 'memory'"),
        (["--extra-docker-compose", "job.json"], "cannot honour --extra-docker-compose"),
        (["--mounts", '[{"type": "bind", "source": "tasks", "target": "/a"}]'], "cannot honour --mounts"),
    ],
)
def test_a_flag_that_cannot_be_honoured_stops_the_job(run, task, flags, named):
    task("any", PYTHON)
    with pytest.raises(JobFailed, match=named):
        run("process", *flags)
