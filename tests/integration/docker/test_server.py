"""What the server adds to the Docker API: its socket, quotas, the audit log, restarts, and clients that misbehave."""

import json
import random
import signal
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import httpx
import pytest

from tests import support
from tests.helpers import docker as helpers
from tests.helpers import servers
from tests.helpers.docker import IMAGE
from tests.helpers.projects import contents, make
from tests.support import reserved_port, wait_until


@contextmanager
def quotas(docker, **limits):
    docker.server.admin.ok("PATCH", "/tenants/team/quotas", limits)
    try:
        yield
    finally:
        docker.server.admin.ok("PATCH", "/tenants/team/quotas", dict.fromkeys(limits))


def resident_bytes(docker):
    return int(support.status(docker.server.process.pid)["VmRSS"].split()[0]) << 10


def test_the_socket_is_private_and_negotiates_a_version(docker):
    assert stat.S_IMODE(docker.socket.stat().st_mode) == 0o600
    assert docker.api.head("/_ping").headers["Api-Version"] == docker.api.get("/v1.24/version").json()["ApiVersion"]
    assert "Maximum supported API version is 1.47" in docker.api.get("/v1.99/info").json()["message"]
    assert "Backend: gvisor" in docker("info")
    assert "does not serve GET /plugins" in docker.refused("plugin", "ls")
    assert "cannot listen on" in servers.Server(docker.socket.parent / "other", docker_socket=docker.socket).refusal()
    assert docker.api.get("/_ping").text == "OK"


def test_a_container_is_a_sandbox_of_its_tenant_with_quotas_and_an_audit_trail(docker):
    with quotas(docker, sandboxes=1):
        docker("run", IMAGE, "true")  # A stopped container does not count.
        container = docker.start("--name", "counted")
        assert "the quota of sandboxes is 1" in docker.refused("run", IMAGE, "true")
    (sandbox,) = docker.tenant.ok("GET", "/sandboxes")["sandboxes"]
    assert (sandbox["id"], sandbox["labels"]) == (container[:12], {"docker.container": "counted"})
    assert docker.server.admin.ok("GET", "/sandboxes")["sandboxes"] == []
    docker("exec", container, "echo", "audited")
    assert '"audited"' in json.dumps(docker.tenant.ok("GET", "/audit", sandbox=sandbox["id"]))
    docker.tenant.ok("DELETE", f"/sandboxes/{sandbox['id']}")
    assert docker.attempt("wait", container).stdout == "137\n"
    assert "is lost" in docker.state(container)["Error"]
    docker("start", container)


def test_files_that_do_not_fit_the_storage_quota_are_not_lost(docker):
    docker("create", "--name", "large", IMAGE, "sh", "-c", "ls /big || head -c 3000000 /dev/urandom >/big")
    with quotas(docker, stored_bytes=1):
        docker("start", "large")
        wait_until(lambda: "Its sandbox is kept" in docker.state("large")["Error"])
        assert len(docker("cp", "large:/big", "-", input=b"")) > 3_000_000
        assert "the quota is" in docker.refused("start", "large")
    assert docker("start", "-a", "large") == "/big\n"


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b'{"Image": ', "is not JSON"),
        (b"[1]", "the body is invalid"),
        (b"\xff\xfe\x00", "is not JSON"),
        (b"[" * 10_000, "nested too deeply"),
        (b'{"Image": "box:1", "Cmd": 5}', "Cmd is invalid"),
        (b'{"Image": "box:1", "Volumes": 5}', "must be objects"),
        (b'{"Image": "box:1", "Cmd": ["a\\u0000"]}', "NUL"),
        (b'{"Image": "box:1", "Env": ["=a"]}', "cannot name a variable"),
        (b'{"Image": "box:1", "HostConfig": {"Binds": ["a:b"]}}', "must be absolute"),
        (b'{"Image": "box:1", "HostConfig": {"Memory": -1}}', "Memory is invalid"),
        (b'{"Image": "box:1", "hostconfig": {"privileged": true}}', "cannot honour privileged"),
        (b'{"Image": "box:1", "HostConfig": {"NextYear": 1}}', "cannot honour NextYear"),
        (b'{"Image": "box:1", "HostConfig": {"Tmpfs": {"/t": "size=%s"}}}' % (b"9" * 400), "Give a size"),
        (b'{"Image": "Box"}', "invalid reference format"),
    ],
    ids=range(14),
)
def test_a_malformed_body_gets_a_clear_error(_docker, body, cause):
    reply = _docker.api.post("/containers/create", content=body)
    assert (reply.status_code, cause in reply.json()["message"]) == (400, True), reply.text


def test_json_saved_the_ordinary_way_works(docker):
    for encoding in ("utf-8-sig", "utf-16"):
        assert (
            docker.api.post("/containers/create", content='{\r\n"image": "box:1"}'.encode(encoding)).status_code == 201
        )


def test_an_endless_upload_is_refused_with_flat_memory(docker):
    container, before = docker("create", "--storage-opt", "size=64m", IMAGE).strip(), resident_bytes(docker)
    for line in ("POST /containers/create", f"PUT /containers/{container}/archive?path=/"):
        with docker.connect() as client, suppress(BrokenPipeError):
            client.sendall(f"{line} HTTP/1.1\r\nHost: d\r\nTransfer-Encoding: chunked\r\n\r\n".encode())
            with suppress(BrokenPipeError, ConnectionResetError):
                for _ in range(80):
                    client.sendall(b"100000\r\n" + b" " * (1 << 20) + b"\r\n")
            answer = client.recv(4096)
        assert (answer.split()[1], b"over the limit" in answer) == (b"413", True)
    assert resident_bytes(docker) - before < 32 << 20


def test_a_client_that_stops_reading_holds_its_container_back_and_nothing_else(docker):
    script = "while head -c 1000000 /dev/zero; do echo >>/count; done"
    container, before = docker("create", "--log-driver=none", IMAGE, "sh", "-c", script).strip(), resident_bytes(docker)
    with docker.hijacked(f"/containers/{container}/attach?stream=1&stdout=1"):
        docker("start", container)
        assert int(docker("exec", container, "sh", "-c", "sleep 1; cat /count 2>/dev/null | wc -l")) < 8
        assert resident_bytes(docker) - before < 32 << 20
        docker("rm", "-f", container)


def test_overlapping_requests_leave_a_container_in_a_true_state(docker):
    container, chance = docker.start("--rm", "-v", "/data"), random.Random(1)

    def post(action):
        return docker.api.post(f"/containers/{container}/{action}", params={"t": 0}).status_code

    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(post, ["restart"] * 3)) == {204}
        assert docker.state(container)["Running"]
        docker("rm", "-f", container)
        container = docker.start("--restart", "always")
        actions = chance.choices(["start", "stop", "kill", "restart", "pause", "unpause"], k=20)
        assert set(threads.map(post, actions)) <= {204, 304, 409}
    docker("stop", container)
    wait_until(lambda: not docker.server.run_dirs())
    docker("start", container)
    assert docker("exec", container, "echo", "works") == "works\n"


@pytest.mark.parametrize("backend", ["process", pytest.param("qemu", marks=pytest.mark.thorough)])
def test_containers_outlive_the_server(home, backend, start):
    with helpers.running(home, backend=backend) as docker:
        top = make(docker.binds / "app", a="1")
        docker("network", "create", "net")
        docker("run", "--name", "stopped", IMAGE, "sh", "-c", "cat /kept || echo kept >/kept")
        script = "echo before; httpd -h /app; until test -e /go; do sleep 0.05; done; echo after; exit 6"
        docker.start("--name", "live", "--network", "net", "-p", "80", "-v", f"{top}:/app", script=script)
        dead = docker.start("--restart", "always", "--name", "dead", script="echo up; sleep 1000")
        wait_until(lambda: docker("logs", "live") + docker("logs", "dead") == "before\nup\n")
        port, victim = docker("port", "live"), docker.server.record(dead[:12])["vmm"][0]
        docker.server.stop(signal.SIGKILL)
        start(reserved_port(int(port.rpartition(":")[2])))
        subprocess.run(["kill", "-9", str(victim)], check=True)
        wait_until(lambda: not support.is_running(victim))
        make(top, b="while down")
        docker.server.start()

        assert docker("start", "-a", "stopped") == "kept\n"
        wait_until(lambda: docker("logs", "dead") == "up\nup\n")
        assert docker("exec", "live", "sh", "-c", "cat /app/b; echo 2 >/app/a") == "while down"
        assert (contents(top)["a"], docker("port", "live")) == ("2\n", port)
        assert httpx.get(f"http://{port.split()[-1]}/a", trust_env=False, timeout=60).text == "2\n"
        assert docker.sh("wget -qO- live/a", "--network", "net") == "2\n"
        docker("exec", "-d", "live", "touch", "/go")
        assert (docker("wait", "live"), docker("logs", "live")) == ("6\n", "before\nafter\n")


@pytest.mark.thorough
def test_a_container_that_adds_a_capability_gets_an_offered_vm(home):
    """SWE-bench's harness adds SYS_ADMIN to every container."""
    with helpers.running(home, tenant_backends="qemu") as docker:
        script = "grep CapEff /proc/self/status; unshare -Urm mount -t tmpfs none /srv && echo mounted"
        assert docker.sh(script, "--cap-add=SYS_ADMIN").split() == ["CapEff:", f"{(1 << 41) - 1:016x}", "mounted"]
        assert "gVisor" in docker.sh("dmesg")
