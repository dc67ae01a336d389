"""Commands, terminals, links, forwarded ports and evidence."""

import io
import json
import subprocess
import tarfile
import time
import zipfile
from urllib.parse import urlsplit

import httpx
import pytest
from websockets.exceptions import ConnectionClosed

import fumehood
from fumehood.server.routes.table import ROUTES
from tests import support
from tests.helpers import servers
from tests.integration.server.test_access import attempt
from tests.integration.server.test_api import websocket
from tests.integration.server.test_terminals import leave_at_once, logged_since

# On a fresh machine, the first test also builds @docker, adds the recipe and starts its lab cold.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


@pytest.fixture
def lab(alice):
    return alice.labs.up("small", name="hers")


def fetch(url, path="/"):
    parts = urlsplit(url)
    return httpx.get(
        f"http://127.0.0.1:{parts.port}{path}", headers={"Host": parts.netloc}, trust_env=False, timeout=60
    )


def read_until(socket, wanted):
    shown = b""
    while wanted not in shown:
        shown += socket.recv(120, decode=False)


def test_only_the_owner_can_reach_a_lab(server, alice, tenant, lab):
    bob, hers = tenant(), {"lab": lab.id, "name": "web", "number": "1"}
    alice.ok("POST", "/labs/hers/evidence")
    routes = [each for each in ROUTES if "{lab}" in each.path]
    assert len(routes) > 9
    for route in routes:
        status, output = attempt(bob, route, hers)
        assert (status, output.replace(lab.id, "hers")) == (404, attempt(bob, route, hers | {"lab": "hers"})[1]), route
    reader = servers.Api(server, alice.ok("POST", "/keys", {"scopes": ["read"]})["key"])
    assert reader.ok("GET", "/labs/hers")["outputs"] == {} != lab.status().outputs

    key = alice.ok("POST", "/keys")
    other = servers.Api(server, key["key"])
    default, keyed, brief = (
        lab.open("web"),
        other.ok("POST", "/labs/hers/links", {"expose": "web"})["url"],
        lab.open("web", expires_in=0.01),
    )
    assert fetch(default.url).text == fetch(keyed).text == "hello\n"
    assert fetch(default.url, "/api/v1/labs").status_code == 404 and fetch(brief.url).status_code == 404
    assert abs(default.expires - time.time() - 900) < 120
    with websocket(other, "/labs/hers/terminal?service=shell") as socket, pytest.raises(ConnectionClosed):
        alice.ok("DELETE", f"/keys/{key['id']}")
        read_until(socket, b"never")
    assert fetch(keyed).status_code == 404

    with lab.forward("raw") as tunnel:
        assert httpx.get(tunnel.url, trust_env=False, timeout=60).text == "hello\n"
    for kind, name in ((fumehood.InvalidInput, "raw"), (fumehood.NotFound, "shell")):
        with pytest.raises(kind):
            lab.open(name)
    lab.down()
    assert fetch(default.url).status_code == 404


@pytest.mark.thorough
def test_a_client_that_leaves_leaves_no_error_and_no_shell(server, alice, lab):
    def terminals():
        return lab.exec("shell", "ls /dev/pts").stdout.split()

    start, link = len(server.log.read_bytes()), urlsplit(lab.open(terminal="shell").url)
    for path in ("terminal?service=shell", "forward/raw"):
        leave_at_once(server, f"/api/v1/labs/hers/{path}", {"Authorization": f"Bearer {alice.key}"})
    for host in (link.netloc, urlsplit(lab.open("web").url).netloc):
        leave_at_once(server, "/", {"Host": host})
    with websocket(alice, "/labs/hers/terminal?service=shell") as socket:
        socket.send(b"echo $((6 * 7000))\n")
        read_until(socket, b"42000")
        assert terminals() != ["ptmx"]
    support.wait_until(lambda: terminals() == ["ptmx"])
    assert [each for each in logged_since(server, start) if each["level"] == "error"] == []


def test_evidence_outlives_the_lab_and_shows_any_change(server, alice, lab, tmp_path):
    chunks = []
    text = "$(id) 'é'\n\"x\""
    result = lab.exec(
        "shell",
        'cat >answer; echo "$A" >&2; id -u; exit 5',
        stdin=b"42",
        cwd="/tmp",
        user=1000,
        env={"A": text},
        on_output=chunks.append,
    )
    assert (result.exit_code, result.stdout, result.stderr) == (5, "1000\n", f"{text}\n") and chunks
    with websocket(alice, "/labs/hers/terminal?service=shell&rows=30&columns=100") as socket:
        socket.send(b"echo $((6 * 7000))\n")
        read_until(socket, b"42000")
        socket.send(json.dumps({"size": [20, 90]}))
        assert not lab.evidence(tmp_path / "now.zip").final
    lab.down()
    info = lab.evidence(path := tmp_path / "last.zip")
    assert (info.number, info.final, info.missing) == (2, True, {})

    manifest = fumehood.verify_evidence(path, key := alice.labs.evidence_key())
    assert (manifest["lab"], manifest["isolation"]) == (lab.id, lab.status().isolation)
    assert all(name.startswith("host/") for name in manifest["host_saw"])
    assert "guest/logs/shell/lab-shell-1.log" in manifest["guest_reported"]
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    with tarfile.open(fileobj=io.BytesIO(files["guest/files/shell/lab-shell-1/tmp.tar"])) as copied:
        assert copied.extractfile("tmp/answer").read() == b"42"
    header, *events = map(json.loads, files["host/terminals/0001-shell.cast"].splitlines())
    assert (header["version"], header["width"], header["height"]) == (2, 100, 30)
    assert "42000" in "".join(data for _, kind, data in events if kind == "o") and ["r", "90x20"] in [
        e[1:] for e in events
    ]
    assert b"cat >answer" in files["host/audit.jsonl"]

    name = "host/events.log"
    for changed in (
        files | {name: files[name].upper()},
        files | {"host/more": b""},
        {"manifest.dsse.json": files["manifest.dsse.json"]},
        {},
    ):
        with zipfile.ZipFile(tmp_path / "forged.zip", "w") as archive:
            for each, content in changed.items():
                archive.writestr(each, content)
        with pytest.raises(fumehood.VerificationFailed):
            fumehood.verify_evidence(tmp_path / "forged.zip", key)
    support.cli("capability", "keygen", tmp_path / "other")
    with pytest.raises(fumehood.VerificationFailed, match="did not sign"):
        fumehood.verify_evidence(path, tmp_path / "other.pub")
    assert 'fumehood_lab_evidence_total{outcome="complete"} 0' not in server.admin.get(f"{server.url}/metrics").text
    lab.down(purge=True)
    assert alice.labs.list(ended=True) == [] == list(server.home.glob("tenants/*/evidence/*"))


@pytest.mark.thorough
def test_the_lab_commands(alice, tmp_path):
    def lab(*words, status=0, **options):
        done = support.cli("lab", *words, env=alice.variables, cwd=tmp_path, text=True, **options)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr * bool(status)

    identity = lab("up", "small", "--name", "a", "-e", "LEARNER=b", "--intent", "why not").strip()
    assert identity in lab("ls") and "why not" in lab("status", "a")
    assert lab("exec", "-i", "a", "shell", "--", "sh", "-c", "cat; exit 3", input="typed", status=3) == "typed"
    assert "42000" in lab("exec", "-t", "a", "shell", input="echo $((6 * 7000)); exit 4\n", status=4)
    assert "Did you mean 'shell'?" in lab("exec", "a", "shel", "true", status=125)
    assert fetch(lab("open", "a", "web").strip()).text == "hello\n"
    command = [*support.COMMAND, "lab", "open", "a", "raw", "--forward", "0"]
    with subprocess.Popen(command, env=alice.variables, stdout=subprocess.PIPE, text=True) as forwarding:
        assert (
            httpx.get(f"http://{forwarding.stdout.readline().strip()}", trust_env=False, timeout=60).text == "hello\n"
        )
        assert "there is no lab 'b'" in lab("down", "b", "a", status=125)
    assert (forwarding.returncode, lab("ls", "-q")) == (0, "")
    assert "started as guest" in lab("logs", "a", "shell")
    assert json.loads(lab("verify", lab("evidence", "a").strip()))["lab"] == identity
