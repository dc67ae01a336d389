"""Other projects' clients of Docker, unmodified. Each runs as a program, which finds the server by DOCKER_HOST."""

import importlib.metadata
import json
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests import support
from tests.helpers import wheels
from tests.helpers.docker import IMAGE, debian_packages
from tests.helpers.projects import make

AGENTS = support.CHECKOUT / ".venv/agents"
# What the server of SWE-ReX needs in the image. The lock files give the versions.
SWE_REX = (
    *("swe-rex", "bashlex", "pexpect", "ptyprocess", "fastapi", "starlette", "annotated-doc", "anyio", "idna"),
    *("pydantic", "pydantic-core", "annotated-types", "typing-extensions", "typing-inspection", "python-multipart"),
    *("uvicorn", "click", "h11", "rich", "pygments", "markdown-it-py", "mdurl", "opentelemetry-api"),
)
COMPOSE = """
services:
  db:
    build: .
    image: notes
    command: bash -e /db.sh
    stop_signal: SIGINT
    stop_grace_period: 5m
    environment: {PGDATA: /var/lib/postgresql/data, PGPASSWORD: secret}
    volumes: [rows:/var/lib/postgresql]
    healthcheck: {test: pg_isready -h 127.0.0.1, interval: 1s, timeout: 1m, retries: 1000}
  web:
    image: notes
    pull_policy: never
    command: python3 /web.py
    environment: {PGHOST: db, PGUSER: postgres, PGPASSWORD: secret}
    depends_on: {db: {condition: service_healthy}}
    healthcheck: {test: curl -sf localhost:8000, interval: 1s, timeout: 1m, retries: 1000}
    ports: ["8000"]
volumes: {rows: }
"""
DOCKERFILE = """
FROM @python
RUN --mount=source=packages,target=/packages \\
    mkdir /etc/postgresql-common && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.conf && \\
    DEBIAN_FRONTEND=noninteractive apt-get -qq --allow-downgrades install /packages/*.deb && \\
    ln -s /usr/lib/postgresql/*/bin/initdb /usr/lib/postgresql/*/bin/postgres /usr/local/bin
COPY db.sh web.py /
USER postgres
"""
DB = """
if [ ! -e "$PGDATA" ]; then
    echo "$PGPASSWORD" >/tmp/password
    initdb --auth=scram-sha-256 --pwfile=/tmp/password
    echo 'host all all all scram-sha-256' >>"$PGDATA/pg_hba.conf"
fi
exec postgres -h 0.0.0.0
"""
WEB = """
import subprocess
from wsgiref.simple_server import make_server

def sql(query, note=""):
    return subprocess.check_output(["psql", "-qAt", "-vON_ERROR_STOP=1", f"-vnote={note}"], input=query.encode())

def app(request, start):
    if request["REQUEST_METHOD"] == "PUT":
        sql("INSERT INTO notes VALUES (:'note')", request["PATH_INFO"][1:])
    start("200 OK", [])
    return [sql("SELECT * FROM notes ORDER BY 1")]

sql("CREATE TABLE IF NOT EXISTS notes (note text)")  # This fails unless the database is ready.
make_server("", 8000, app).serve_forever()
"""


@pytest.fixture
def program(docker, tmp_path):
    """Return a function that runs one of `programs/`. Its home is empty, since a file there could name another host."""
    assert (AGENTS / "ready").exists(), "run `make test-tools`"

    def run(name, *arguments, **variables):
        env = docker.variables | {"HOME": str(tmp_path), "PYTHONPATH": str(AGENTS)} | variables
        command = [sys.executable, Path(__file__).with_name("programs") / f"with_{name}.py", *arguments]
        output = subprocess.check_output(command, env=env, cwd=tmp_path, stdin=subprocess.DEVNULL, text=True)
        support.wait_until(lambda: docker.api.get("/containers/json", params={"all": 1}).json() == [])
        return output

    return run


def test_the_sdk_runs_builds_execs_and_copies(program):
    assert program("sdk", IMAGE) == "137\n"


def test_testcontainers_waits_connects_and_copies(program, tmp_path):
    # Where it runs in a container itself, it would otherwise look for published ports on a bridge's gateway.
    program("testcontainers", IMAGE, TESTCONTAINERS_RYUK_DISABLED="true", TESTCONTAINERS_CONNECTION_MODE="docker_host")
    assert (tmp_path / "page").read_text() == "before"


def test_mini_swe_agent_fixes_a_bug_and_submits_the_patch(program, tmp_path):
    check = "python3 -Bc 'from calc import add; assert add(2, 3) == 5'"
    commands = [
        "echo 'def add(a, b): return a - b' >calc.py && git init -q && git add .",
        check,
        f"sed -i 's/a - b/a + b/' calc.py && {check} && echo $PWD $PAGER",
        "echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT && git diff",
    ]
    program("mini_swe_agent", "fumehood/python", *commands)
    trajectory = json.loads((tmp_path / "trajectory.json").read_text())
    seen = [each["extra"] for each in trajectory["messages"] if "returncode" in each.get("extra", ())]
    assert [each["returncode"] for each in seen] == [0, 1, 0]
    assert ("AssertionError" in seen[1]["raw_output"], seen[2]["raw_output"]) == (True, "/testbed cat\n")
    assert trajectory["info"]["exit_status"] == "Submitted"
    assert trajectory["info"]["submission"].endswith("-def add(a, b): return a - b\n+def add(a, b): return a + b\n")


@pytest.mark.thorough
def test_swe_rex_keeps_a_bash_session(docker, program, tmp_path):
    (context := tmp_path / "context").mkdir()
    for name in SWE_REX:
        installed = next(iter(importlib.metadata.distributions(name=name, path=[str(AGENTS), *sys.path])))
        shutil.copy(wheels.download(f"{name}=={installed.version}"), context)
    install = "pip install -q --break-system-packages --ignore-installed --no-index --no-deps /wheels/*.whl"
    dockerfile = f"FROM @python\nRUN --mount=target=/wheels {install} && swerex-remote --version"
    docker("build", "-t", "rex", make(context, Dockerfile=dockerfile))
    assert "six seven" in program("swe_rex", "rex").splitlines()  # The other lines are its log.
    docker("rmi", "rex")


@pytest.mark.thorough
@pytest.mark.timeout(1800)
def test_a_row_in_postgresql_survives_compose_down_and_up(docker, tmp_path):
    files = {"compose.yaml": COMPOSE, "Dockerfile": DOCKERFILE, "db.sh": DB, "web.py": WEB}
    shutil.copytree(debian_packages("postgresql"), make(project := tmp_path / "notes", **files) / "packages")

    def compose(*arguments):
        return docker("compose", *arguments, cwd=project)

    def request(method, path=""):
        url = f"http://{compose('port', 'web', '8000').strip()}/{path}"
        return httpx.request(method, url, timeout=None, trust_env=False).raise_for_status().text

    compose("up", "--wait")
    assert request("PUT", "first") == "first\n"
    compose("down")
    assert (docker("ps", "-aq"), docker("volume", "ls", "-q")) == ("", "notes_rows\n")
    compose("up", "--wait")
    assert request("PUT", "second") == "first\nsecond\n"
    assert "database system was shut down at" in compose("logs", "db")  # It had no crash to recover from.
    compose("down", "--volumes", "--rmi", "all")
    assert docker("volume", "ls", "-q") == ""
