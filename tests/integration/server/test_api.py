"""The routes, as curl would use them."""

import base64
import json
import os
import random
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from websockets.sync.client import connect

from tests import support
from tests.helpers import matrix, mocks
from tests.helpers.tcp_relay import relay


def b64(data):
    return base64.b64encode(data).decode()


def websocket(api, path):
    headers = {"Authorization": f"Bearer {api.key}"}
    return connect(
        f"ws{str(api.base_url).removeprefix('http').rstrip('/')}{path}", additional_headers=headers, proxy=None
    )


@pytest.mark.smoke
def test_text_that_is_not_ascii_is_preserved(alice):
    result = alice.ok("POST", "/run", {"code": 'print("Ωß"); raise SystemExit("‹nö›")'})
    assert (result["stdout"], result["stderr"], result["exit_code"], result["ok"]) == ("Ωß\n", "‹nö›\n", 1, False)


def test_a_run_takes_the_librarys_options_and_gives_the_commands_json(alice):
    body = {"code": "cat - a b > out; echo $X $1 $(id -u)", "language": "shell", "image": "@python"}
    body |= {"args": ["y"], "env": {"X": "x"}, "user": 7, "collect": "out", "memory_mib": 200}
    body |= {"stdin_base64": b64(b"\xff"), "files": {"a": "é"}, "files_base64": {"b": b64(b"\0")}}
    result = alice.ok("POST", "/run", body)
    assert (result["stdout"], result["files"]) == ("x y 7\n", {"out": b64(b"\xff\xc3\xa9\0")})
    assert result.keys() == json.loads(support.cli("run", "--json", "--", "true").stdout).keys()
    late = alice.ok("POST", "/run", {"command": "echo so far; sleep 60", "timeout": 5})
    assert (late["timed_out"], late["exit_code"], late["stdout"]) == (True, 137, "so far\n")
    module = alice.ok("POST", "/run", {"code": '(module (func (export "_start")))'})
    assert (module["ok"], module["backend"]) == (True, "wasm")
    echo = {"code": (support.CHECKOUT / "tests/echo.wat").read_text(), "language": "wasm", "stdin": "a", "stream": True}
    output, last = alice.lines("POST", "/run", echo)
    assert (output["text"], last["result"]["ok"]) == ("a", True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_body_is_accepted_in_any_encoding_with_curls_content_type(alice, encoding):
    body = '{\r\n"code": "print(\'é\')"}\r\n'.encode(encoding)
    reply = alice.post("/run", content=body, headers={"Content-Type": "application/x-www-form-urlencoded"})
    assert reply.json()["stdout"] == "é\n"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({}, "one of code"),
        ({"code": "1", "command": "true"}, "one of code"),
        ({"code": "1", "memory_mb": 1}, "Did you mean 'memory_mib'"),
        ({"code": "1", "memory_mib": 1}, "from 128 MiB"),
        ({"code": "1", "cpus": "2"}, "cpus is invalid"),
        ({"code": "1", "image": "@" + "a" * 300}, "cannot name an image"),
        ({"code_base64": "?"}, "not in base64"),
        ({"code": "1", "network": {"secrets": [{"env": "A", "value": "hunter2", "hosts": 1}]}}, "network.secrets"),
    ],
)
def test_an_invalid_body_is_rejected(alice, body, message):
    error = alice.refused(400, "POST", "/run", body)
    assert error["type"] == "InvalidInput"
    assert message in f"{error['cause']} {error['hint']}"
    assert "hunter2" not in str(error)


def test_an_oversized_body_is_refused_before_it_is_sent(server, alice):
    sandbox = alice.create(disk_mib=64)
    for method, path, limit in (("POST", "/run", "32 MiB"), ("PUT", f"{sandbox}/files?path=a", "64 MiB")):
        with socket.create_connection(("127.0.0.1", server.port), 30) as connection:
            head = f"{method} /api/v1{path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {alice.key}\r\n"
            connection.sendall(f"{head}Content-Length: {65 << 20}\r\nExpect: 100-continue\r\n\r\n".encode())
            with connection.makefile("rb") as reply:
                assert reply.readline().split()[1] == b"413"
                length = next(int(line.split()[1]) for line in reply if line.startswith(b"content-length"))
                next(line for line in reply if line == b"\r\n")
                assert limit in json.loads(reply.read(length))["error"]["cause"]
    assert alice.post("/run", content=(b" " * (1 << 20) for _ in range(33))).status_code == 413


def test_a_stream_that_is_cut_does_not_look_like_success(server, alice):
    sandbox = alice.create()
    body = {"command": "echo one; sleep 600; echo two; exit 6", "stream": True, "timeout": 900}
    with (
        relay(server.port) as (port, cut),
        alice.stream("POST", f"http://127.0.0.1:{port}/api/v1{sandbox}/exec", json=body) as reply,
    ):
        lines = reply.iter_lines()
        assert json.loads(next(lines)) == {"stream": "stdout", "data": b64(b"one\n"), "text": "one\n"}
        cut()
        with pytest.raises(httpx.TransportError):
            next(lines)
    support.wait_until(lambda: not alice.ok("GET", f"{sandbox}/processes"))
    *_, last = alice.lines("POST", f"{sandbox}/exec", body | {"command": "echo one; exit 6"})
    assert last["result"]["exit_code"] == 6


def test_a_run_ends_with_its_client(server, alice):
    with pytest.raises(httpx.ReadTimeout):
        alice.post("/run", json={"command": "sleep 600", "timeout": None}, timeout=3)
    server.check_idle()
    support.wait_until(lambda: alice.ok("GET", "/usage")["in_use"]["sandboxes"] == 0)


def test_a_dead_sandbox_gives_410(server, alice):
    sandbox = alice.create(name="doomed")
    waiting = alice.lines("POST", f"{sandbox}/exec", {"command": "echo up; sleep 600", "stream": True})
    next(waiting)
    os.kill(server.processes(sandbox)[1], signal.SIGKILL)
    assert [line["error"]["type"] for line in waiting] == ["SandboxGone"]
    assert alice.refused(410, "POST", f"{sandbox}/exec", {"command": "true"})["type"] == "SandboxGone"
    described = alice.ok("GET", "/sandboxes/doomed")
    assert (described["status"], "stopped" in described["reason"]) == ("closed", True)
    assert alice.ok("GET", "/sandboxes")["sandboxes"] == []
    assert alice.create(name="doomed") != sandbox


@pytest.mark.slow
@pytest.mark.parametrize("cycles", matrix.some_thorough([5, 30], 30))
def test_pause_resume_and_delete_race(server, alice, cycles):
    others = set(support.descendants(server.process.pid))
    sandbox = alice.create()
    for _ in range(cycles):
        assert [alice.ok("POST", f"{sandbox}/{step}")["status"] for step in ("pause", "resume")] == [
            "paused",
            "running",
        ]
        assert alice.exec(sandbox, "true")["ok"]
    alice.ok("DELETE", sandbox)
    for delay in (0, 0.005, 0.02, 0.05, 0.08):
        alice.ok("POST", f"{(sandbox := alice.create())}/pause")
        with ThreadPoolExecutor() as pool:
            resuming = pool.submit(alice.post, f"{sandbox}/resume")
            time.sleep(delay)
            alice.ok("DELETE", sandbox)
            assert server.run_dirs() == []
            assert set(support.descendants(server.process.pid)) <= others
        assert resuming.result().status_code in (200, 404, 410)
        alice.refused(404, "GET", sandbox)
    in_use = alice.ok("GET", "/usage")["in_use"]
    assert in_use.pop("disk_mib") < 1024  # Only its template is left.
    assert in_use == {"sandboxes": 0, "cpus": 0, "memory_mib": 0, "stored_bytes": 0}


@pytest.mark.slow
def test_the_idle_timer_is_reset_by_commands_but_not_by_polling(alice):
    sandbox = alice.create(idle_timeout=6)
    started = time.monotonic()
    assert alice.exec(sandbox, "sleep 8; echo finished")["stdout"] == "finished\n"
    support.wait_until(lambda: alice.status(sandbox) == "closed")
    assert time.monotonic() - started > 13.5
    assert "idle_timeout" in alice.ok("GET", sandbox)["reason"]


def test_extending_and_waking(alice):
    sandbox, sleeper = alice.create(lifetime=600, on_expiry="pause"), alice.create(wake=True)
    assert time.time() + 890 < alice.ok("POST", f"{sandbox}/extend", {"lifetime": 900})["expires"] < time.time() + 901
    alice.ok("POST", f"{sandbox}/extend", {"lifetime": 0.5})
    support.wait_until(lambda: alice.status(sandbox) == "paused")
    assert alice.refused(409, "POST", f"{sandbox}/exec", {"command": "true"})["type"] == "SandboxPaused"
    alice.exec(sleeper, "echo kept > a")
    alice.ok("POST", f"{sleeper}/pause")
    assert alice.status(sleeper) == "paused"
    with ThreadPoolExecutor() as pool:
        assert set(pool.map(lambda _: alice.exec(sleeper, "cat a")["stdout"], range(4))) == {"kept\n"}
    assert alice.ok("GET", "/usage")["in_use"]["cpus"] == 1


def test_an_idempotency_key_or_a_name_creates_one_sandbox_under_a_race(alice, bob):
    def race(path, body, **headers):
        with ThreadPoolExecutor(8) as pool:
            replies = list(pool.map(lambda _: alice.post(path, json=body, headers=headers), range(8)))
        assert sorted(each.status_code for each in replies) == [200] * 7 + [201]
        (identity,) = {each.json()["id"] for each in replies}
        return identity

    once = {"Idempotency-Key": "k"}
    made = [race("/sandboxes", {}, **once), race("/sandboxes/ensure", {"name": "one"})]
    assert [each["id"] for each in alice.ok("GET", "/sandboxes")["sandboxes"]] == made
    assert alice.post("/sandboxes", json={"cpus": 2}, headers=once).status_code == 409
    assert alice.refused(409, "POST", "/sandboxes", {"name": "one"})["type"] == "Conflict"
    assert bob.post("/sandboxes", json={"name": "one"}, headers=once).status_code == 201
    alice.ok("POST", "/sandboxes/one/pause")
    assert alice.ok("POST", "/sandboxes/ensure", {"name": "one"})["status"] == "running"


def test_listing_by_label_and_by_page(alice):
    made = [alice.create(labels={"n": str(n), "odd" if n % 2 else "even": ""}).rpartition("/")[2] for n in range(4)]

    def listed(**query):
        page = alice.ok("GET", "/sandboxes", **query)
        return [made.index(each["id"]) for each in page["sandboxes"]], page["next"]

    assert [listed(label=each)[0] for each in ("odd", "n=2", ["odd", "n=2"])] == [[1, 3], [2], []]
    first, after = listed(limit=2)
    alice.ok("DELETE", f"/sandboxes/{made[1]}")
    assert (first, listed(limit=2, after=after)) == ([0, 1], ([2, 3], None))


def test_files(alice):
    files, content = f"{alice.create()}/files", random.Random(0).randbytes(40 << 20)
    assert alice.put(files, params={"path": "d/é ?", "mode": "750"}, content=content).status_code == 204
    alice.ok("POST", f"{files}/mkdir", {"path": "e"})
    alice.ok("POST", f"{files}/move", {"path": "d/é ?", "target": "e/f"})
    assert alice.get(files, params={"path": "/workspace/e/f"}).content == content
    assert alice.ok("GET", f"{files}/stat", path="e/f")["mode"] == 0o750
    alice.ok("DELETE", files, path="e", recursive=True)
    assert [each["path"] for each in alice.ok("GET", f"{files}/list")] == ["/workspace/d"]
    assert alice.refused(404, "GET", files, path="e/f")["type"] == "NotFound"


def test_a_process_outlives_its_request_and_waits_for_a_slow_reader(alice):
    sandbox = alice.create()
    command = "read word; echo $word; head -c 200000000 /dev/zero; touch done"
    process = f"{sandbox}/processes/{alice.ok('POST', f'{sandbox}/processes', {'command': command})['pid']}"
    with alice.stream("GET", f"{process}/output") as reply:
        alice.post(f"{process}/input", content=b"hello\n")
        lines = reply.iter_lines()  # Dropping it would close the connection, and leave no reader.
        assert json.loads(next(lines))["text"].startswith("hello\n")
        assert not alice.exec(sandbox, "sleep 3; test -e done")["ok"]
        alice.ok("POST", f"{process}/signal", {"signal": "KILL"})
    *_, last = alice.lines("GET", f"{process}/output")
    assert last["result"]["signal"] == 9
    alice.refused(404, "GET", f"{sandbox}/processes/99999/output")


def test_a_terminal(alice):
    sandbox = alice.create()
    with websocket(alice, f"{sandbox}/terminal?rows=33&columns=111&command=stty+size;read+x;stty+size;exit+4") as line:
        seen = b""
        while b"33 111" not in seen:
            seen += line.recv(30)
        line.send(json.dumps({"size": [17, 59]}))
        line.send(b"\n")
        *pieces, last = line
    assert (b"17 59" in b"".join(pieces), json.loads(last)["result"]["exit_code"]) == (True, 4)
    with websocket(alice, f"{sandbox}/terminal") as line:
        line.recv(30)
    support.wait_until(lambda: not alice.ok("GET", f"{sandbox}/processes"))


def test_snapshots_forks_rollbacks_and_volumes(alice):
    sandbox = alice.create(labels={"a": "b"})
    alice.exec(sandbox, "echo one > a")
    alice.ok("POST", f"{sandbox}/snapshot", {"name": "one"})
    alice.exec(sandbox, "echo two > a")
    forks = alice.ok("POST", f"{sandbox}/fork", {"count": 2})
    alice.ok("POST", f"{sandbox}/pause")
    alice.ok("POST", f"{sandbox}/rollback", {"snapshot": "one"})
    every = [sandbox, alice.create(snapshot="one"), *(f"/sandboxes/{each['id']}" for each in forks)]
    assert [alice.exec(each, "cat a")["stdout"] for each in every] == ["one\n", "one\n", "two\n", "two\n"]
    assert (forks[0]["labels"], alice.ok("GET", "/usage")["in_use"]["cpus"]) == ({"a": "b"}, 4)
    mounts = [{"volume": "v", "target": "/v", "read_only": False}]
    assert [
        alice.ok("POST", "/run", {"command": "echo >> /v/a; wc -l < /v/a", "mounts": mounts})["stdout"] for _ in "12"
    ] == ["1\n", "2\n"]


def test_a_pool_serves_matching_requests_and_gives_each_sandbox_once(server, alice):
    def hits():
        lines = server.admin.get(f"{server.url}/metrics").text.splitlines()
        return sum(
            float(line.split()[1]) for line in lines if line.startswith('fumehood_pool_requests_total{outcome="hit"')
        )

    before = hits()
    alice.ok("PUT", "/pools/@python", {"size": 2})
    for body, is_hit in (({"env": {"A": "b"}}, True), ({"user": 5}, True), ({"memory_mib": 200}, False)):
        support.wait_until(lambda: alice.ok("GET", "/pools")[0]["ready"] == 2)
        result = alice.ok("POST", "/run", {"command": "ls; touch used; echo $A $(id -u)", **body})
        assert result["stdout"].split() == [*body.get("env", {}).values(), str(body.get("user", 0))]
        before += is_hit
        assert hits() == before
    sandbox = alice.create(lifetime=0.5)
    support.wait_until(lambda: alice.status(sandbox) == "closed")
    assert hits() == before + 1
    alice.refused(404, "PUT", "/pools/@nothing", {"size": 1})
    assert [each["image"] for each in alice.ok("GET", "/pools")] == ["@python"]


def test_a_stored_secret_reaches_its_host_and_nothing_else(server, alice, authority, start):
    web, value = start(mocks.web(context=authority.context("localhost"))), "sk-the-real-value"
    alice.ok("PUT", "/secrets/api", {"env": "KEY", "value": value, "hosts": ["localhost"]})
    sandbox = alice.create()
    described = alice.ok(
        "PUT", f"{sandbox}/network", {"network": {"allow": [f"localhost:{web.port}", "127.0.0.1"], "secrets": ["api"]}}
    )
    code = f"""import os, urllib.request as r
os.environ["no_proxy"] = os.environ["NO_PROXY"] = ""
print(r.urlopen(r.Request("https://localhost:{web.port}/echo", headers={{"Authorization": os.environ["KEY"]}})).read())
r.urlopen("http://refused.invalid")"""
    result = alice.ok("POST", f"{sandbox}/exec", {"code": code, "args": [value]})
    assert [headers["Authorization"] for _, headers in web.seen] == [value], result
    assert [(each["host"], each["allowed"]) for each in alice.ok("GET", f"{sandbox}/connections")] == [
        ("localhost", True),
        ("refused.invalid", False),
    ]
    query = {"event": "egress", "sandbox": described["id"]}
    support.wait_until(lambda: len(alice.ok("GET", "/audit", **query)) > 1)  # A connection is logged when it ends.
    egress = alice.ok("GET", "/audit", **query)
    assert sorted((each["host"], each["tenant"]) for each in egress) == [
        ("localhost", alice.name),
        ("refused.invalid", alice.name),
    ]
    assert value not in str([result, described, alice.ok("GET", "/secrets")])
    for path in (server.log, *server.home.glob("server/*.db*"), *server.home.glob("audit/*")):
        assert value.encode() not in path.read_bytes(), path


def test_pages_from_a_port_have_an_origin_of_their_own(server, alice):
    sandbox = alice.create()
    alice.put(f"{sandbox}/files", params={"path": "site.py"}, content=SITE)
    opened = alice.ok("POST", f"{sandbox}/ports", {"port": 8000})
    host = opened["url"].removeprefix("http://")
    assert host.endswith(f".localhost:{server.port}")

    def fetch(path, method="GET", **options):
        return httpx.request(
            method, server.url + path, headers={"Host": host, "Cookie": "a=b"}, trust_env=False, timeout=60, **options
        )

    assert fetch("/").status_code == 502
    alice.ok("POST", f"{sandbox}/processes", {"command": ["python3", "site.py"]})
    support.wait_until(lambda: fetch("/").status_code == 200)
    for path in ("/", "/api/v1/sandboxes?a=%20", "/console/main.js"):
        assert fetch(path).text == f"{path} a=b "
    posted = fetch("/up", "POST", content=b"x" * 3_000_000)
    assert (len(posted.text), posted.headers["Set-Cookie"]) == (3_000_008, "c=d; Path=/")
    with connect(f"ws://{host}/live", sock=socket.create_connection(("127.0.0.1", server.port))) as line:
        line.send("é")
        assert line.recv(30) == "é"
    assert alice.ok("GET", f"{sandbox}/ports") == [opened]
    alice.ok("DELETE", f"{sandbox}/ports/8000")
    assert fetch("/").status_code == 404


SITE = """
import base64, hashlib, http.server
class Site(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    def do_GET(self):
        if key := self.headers["Sec-WebSocket-Key"]:
            digest = hashlib.sha1(key.encode() + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11").digest()
            accept = base64.b64encode(digest).decode()
            self.send_response(101)
            for header in (("Upgrade", "websocket"), ("Connection", "Upgrade"), ("Sec-WebSocket-Accept", accept)):
                self.send_header(*header)
            self.end_headers()
            kind, size, *mask = self.rfile.read(6)
            said = (byte ^ mask[at % 4] for at, byte in enumerate(self.rfile.read(size & 127)))
            self.wfile.write(bytes([kind, size & 127, *said]))
            return self.rfile.read(2)
        sent = self.rfile.read(int(self.headers["Content-Length"] or 0))
        body = f"{self.path} {self.headers['Cookie']} ".encode() + sent
        self.send_response(200)
        self.send_header("Set-Cookie", "c=d; Domain=localhost; Path=/")
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)
    do_POST = do_GET
http.server.ThreadingHTTPServer(("127.0.0.1", 8000), Site).serve_forever()
"""


def test_health_doctor_smoke_metrics_and_request_ids(server, alice):
    def plain(path, **options):
        return httpx.get(server.url + path, trust_env=False, timeout=60, **options)

    assert plain("/health").json() == {"ok": True}
    assert (
        server.admin.ok("GET", "/admin/doctor")["backend"]
        == server.admin.ok("POST", "/admin/smoke")["backend"]
        == "gvisor"
    )
    alice.exec(alice.create(), "true")
    reply = alice.get("/sandboxes/absent", headers={"X-Request-Id": "mine-1"})
    metrics = plain("/metrics", headers=server.admin.headers).text
    for line in (
        'sandboxes{state="running"} 1.0',
        "start_seconds_bucket{",
        "exec_seconds_bucket{",
        'failures_total{cause="NotFound"}',
    ):
        assert f"\nfumehood_{line}" in metrics
    (logged,) = (
        each for each in map(json.loads, server.log.read_text().splitlines()) if each.get("request") == "mine-1"
    )
    assert (reply.headers["X-Request-Id"], logged["tenant"], logged["status"]) == ("mine-1", alice.name, 404)
