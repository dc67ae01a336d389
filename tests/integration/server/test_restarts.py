"""What survives a restart of the server."""

import asyncio
import json
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import httpx
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

import fumehood
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from tests import support
from tests.helpers import matrix, mocks
from tests.helpers.postgres import postgres

COUNTER = "n=0; while :; do n=$((n + 1)); echo $n > count.new; mv count.new count; echo $n; sleep 0.1; done"


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, start):
    return start(postgres()) if request.param == "postgresql" else None


def test_the_migrations_match_the_table_definitions(database_url, tmp_path):
    async def differences():
        database = Database(database_url, tmp_path / "state.db")
        try:
            for _ in range(2):
                await database.migrate()
            return await database.transact(
                lambda each: compare_metadata(MigrationContext.configure(each), tables.metadata)
            )
        finally:
            await database.close()

    assert asyncio.run(differences()) == []


@pytest.mark.parametrize(
    "database_url", ["sqlite", pytest.param("postgresql", marks=pytest.mark.thorough)], indirect=True
)
def test_cpu_time_and_connections_outlast_the_server_and_the_sandbox(database_url, new_server):
    server = new_server(database_url=database_url)
    tenant = server.tenant()
    sandbox = tenant.create(network={"allow": ["a.test"]})
    totals = [0.0]

    def use(host):
        """Have a connection refused, and wait until the host has counted more CPU time."""
        tenant.exec(sandbox, ["python3", "-c", f"import urllib.request as r; r.urlopen('http://{host}')"])
        tenant.ok("POST", "/keys")  # This waits for any earlier write, behind which the monitor would skip its own.
        now = time.time()
        support.wait_until(lambda: sum(each["time"] > now for each in tenant.ok("GET", f"{sandbox}/usage")) > 1)
        totals.extend(each["cpu_time"] for each in tenant.ok("GET", f"{sandbox}/usage") if each["time"] > now)

    def refusals(**query):
        totals.append(tenant.ok("GET", sandbox)["cpu_time"])
        return [(each["number"], each["host"]) for each in tenant.ok("GET", f"{sandbox}/connections", **query)]

    def charged():
        return sum(day["cpu_seconds"] for day in tenant.ok("GET", "/usage")["days"])

    use("one.invalid")
    tenant.ok("POST", f"{sandbox}/pause")
    assert refusals() == [(1, "one.invalid")]
    tenant.ok("POST", f"{sandbox}/resume")
    use("two.invalid")
    server.stop()
    server.start()
    assert refusals() == [(1, "one.invalid"), (2, "two.invalid")]
    use("three.invalid")
    tenant.ok("POST", f"{sandbox}/pause")
    assert refusals(after=1) == [(2, "two.invalid"), (3, "three.invalid")]
    assert charged() == pytest.approx(totals[-1])
    tenant.ok("POST", f"{sandbox}/resume")
    use("four.invalid")
    tenant.ok("POST", "/keys")  # Its answer comes after the earlier writes to the database.
    server.stop(signal.SIGKILL)
    server.start()
    tenant.ok("POST", f"{sandbox}/extend", {"lifetime": 0.1})
    support.wait_until(lambda: tenant.ok("GET", sandbox)["ended"])
    assert [number for number, _ in refusals()] == [1, 2, 3, 4]
    assert totals == sorted(totals)
    assert 0 < charged() <= totals[-1] + 1e-6
    assert tenant.ok("GET", "/audit", event="sandbox.closed")[0]["cpu_time"] == totals[-1]
    assert tenant.ok("GET", f"{sandbox}/usage") == []
    tenant.ok("DELETE", sandbox)
    if not database_url:
        with closing(sqlite3.connect(server.home / "server/state.db")) as database:
            assert database.execute("SELECT * FROM connections").fetchall() == []


def test_all_state_survives_a_restart(database_url, new_server):
    server = new_server(database_url=database_url)
    tenant = server.tenant(sandboxes=4, stored_bytes=1 << 40)
    revoked = tenant.ok("POST", "/keys", {"expires_in": 1000})
    tenant.ok("DELETE", f"/keys/{revoked['id']}")
    tenant.ok("PUT", "/secrets/s", {"env": "A", "value": "b", "hosts": ["a.test"]})
    tenant.ok("PUT", "/pools/@python", {"size": 1})
    body, once = {"name": "kept", "labels": {"a": "é\0"}, "env": {"X": "y"}}, {"Idempotency-Key": "k"}
    made = tenant.post("/sandboxes", json=body, headers=once).json()
    expired = tenant.create(lifetime=0.1)
    support.wait_until(lambda: tenant.ok("GET", expired)["ended"] and tenant.ok("GET", "/pools")[0]["ready"])

    def state():
        listed = tenant.ok("GET", "/sandboxes", status="any")["sandboxes"]
        listed = [each | {"revision": 0, "cpu_time": each["ended"] and each["cpu_time"]} for each in listed]
        usage = tenant.ok("GET", "/usage")
        counts = [day["sandboxes"] for day in usage.pop("days")]
        return listed, usage, counts, [tenant.ok("GET", each) for each in ("/keys", "/secrets", "/pools")]

    before = state()
    server.stop()
    server.start()
    support.wait_until(lambda: tenant.ok("GET", "/pools")[0]["ready"])
    assert state() == before
    assert tenant.post("/sandboxes", json=body, headers=once).json()["id"] == made["id"]
    assert tenant.exec("/sandboxes/kept", "echo $X")["stdout"] == "y\n"
    assert server.admin.ok("GET", "/audit/verify")["ok"]

    server.stop()
    (key := server.home / "server/secret.key").rename(aside := key.with_name("aside"))
    assert "is not this database's key" in server.refusal()
    aside.rename(key)


@pytest.mark.slow
@pytest.mark.parametrize("backend", matrix.some_thorough(["gvisor", "qemu", "process"], "qemu", "process"))
def test_a_restart_after_kill_9_recovers_live_sandboxes_and_removes_the_rest(new_server, start, backend):
    web = start(mocks.web())
    server = new_server(backend=backend, tenant_allow="127.0.0.1")
    api, can_pause = server.admin, backend != "process"
    mounts = [{"volume": "v", "target": "/v", "read_only": False}]
    living = api.create(network={"allow": [f"127.0.0.1:{web.port}"]}, mounts=mounts, lifetime=900)
    dying, orphan, paused = api.create(), api.create(), api.create(wake=True)
    pid = api.ok("POST", f"{living}/processes", {"command": COUNTER})["pid"]
    api.ok("POST", f"{living}/processes", {"command": ["python3", "-m", "http.server", "8000"]})
    host = api.ok("POST", f"{living}/ports", {"port": 8000})["url"].removeprefix("http://")
    api.exec(living, "echo written > /v/a")
    api.exec(paused, "echo kept > a")
    if can_pause:
        api.ok("POST", f"{paused}/pause")
    api.ok("PUT", "/pools/@python", {"size": 1, "memory_mib": 256})
    calls = [
        api.lines("POST", path, {"command": "echo up; exec sleep 999", "stream": True, "timeout": 900})
        for path in (f"{living}/exec", "/run")
    ]
    for call in calls:
        next(call)
    expires, everything = api.ok("GET", living)["expires"], support.descendants(server.process.pid)
    victim = server.processes(dying)[1]

    server.stop(signal.SIGKILL)
    for call in calls:
        call.close()
    os.kill(victim, signal.SIGKILL)
    with closing(sqlite3.connect(server.home / "server/state.db")) as database, database:
        database.execute("DELETE FROM sandboxes WHERE id = ?", [orphan.rpartition("/")[2]])
    server.start()

    assert [api.status(each) for each in (living, dying, paused)] == [
        "running",
        "closed",
        "paused" if can_pause else "running",
    ]
    api.refused(404, "GET", orphan)
    assert api.ok("GET", living)["expires"] == pytest.approx(expires, abs=1)
    assert api.exec(paused, "cat a")["stdout"] == "kept\n"
    with closing(api.lines("GET", f"{living}/processes/{pid}/output")) as output:
        assert next(output)["text"].split()[0].isdecimal()
    assert api.exec(living, "a=$(cat count); while [ $a = $(cat count) ]; do sleep 0.1; done", timeout=60)["ok"]
    support.wait_until(lambda: len(api.ok("GET", f"{living}/processes")) == 2)  # The lost call's command has gone.
    fetch = f"import urllib.request as r; print(r.urlopen('http://127.0.0.1:{web.port}/hello').status)"
    assert api.ok("POST", f"{living}/exec", {"code": fetch})["stdout"] == "200\n"
    support.wait_until(
        lambda: httpx.get(f"{server.url}/count", headers={"Host": host}, trust_env=False, timeout=60).is_success
    )

    # What was adopted can be adopted again, and saved.
    server.stop(signal.SIGKILL)
    server.start()
    (fork,) = api.ok("POST", f"{paused}/fork")
    assert api.exec(f"/sandboxes/{fork['id']}", "cat a")["stdout"] == "kept\n"
    api.ok("DELETE", living)
    run_dirs = [path.name for path in server.run_dirs()]
    server.clear()
    support.wait_until(lambda: not any(map(support.is_running, everything)))
    assert not [path for each in run_dirs for path in support.cgroups(each)]
    assert api.ok("POST", "/run", {"command": "cat /v/a", "mounts": mounts})["stdout"] == "written\n"


def test_a_paused_sandbox_outlives_every_process(new_server):
    server = new_server()
    api = server.admin
    running, paused = api.create(), api.create()
    api.exec(paused, "echo kept > a")
    api.ok("POST", f"{paused}/pause")
    watchdog, holder = (server.record(running)[name][0] for name in ("watchdog", "holder"))
    others = server.processes(running)
    server.stop(signal.SIGKILL)
    for pid in (watchdog, holder):
        os.kill(pid, signal.SIGKILL)
    server.settings |= {"backend": "process", "runsc": "/absent"}  # A passing failure must cost nothing.
    server.start()
    assert "cannot be adopted" in api.refused(410, "POST", f"{paused}/resume")["cause"]
    server.stop()
    server.settings["runsc"] = None
    server.start()
    assert "does not offer" in api.refused(403, "POST", f"{paused}/resume")["cause"]
    server.stop()
    server.settings["backend"] = "gvisor"
    server.start()
    assert api.status(running) == "closed"
    support.wait_until(lambda: not any(map(support.is_running, others)))
    api.ok("POST", f"{paused}/resume")
    assert api.exec(paused, "cat a")["stdout"] == "kept\n"


@pytest.mark.slow
def test_running_sandboxes_outlast_lowered_quotas_and_damaged_records(new_server):
    server = new_server()
    tenant = server.tenant(stored_bytes=4 << 30)
    large, bad_row, bad_machine, unwanted = tenant.create(disk_mib=4096), *(tenant.create() for _ in range(3))
    for each in (large, bad_row, bad_machine):
        tenant.exec(each, "echo kept > a")
    quotas = {"stored_bytes": 1 << 20, "disk_mib": 1, "sandboxes": 1, "memory_mib": 128}
    server.admin.ok("PATCH", f"/tenants/{tenant.name}/quotas", quotas)
    doomed = server.processes(unwanted)
    server.stop()
    records = {json.loads(path.read_bytes())["sandbox"]: path for path in server.home.glob("run/*/detached.json")}
    whole = (record := records[bad_machine.rpartition("/")[2]]).read_bytes()
    record.write_bytes(whole[:20])
    with closing(sqlite3.connect(server.home / "server/state.db")) as database, database:
        rows = database.execute("SELECT sealed, id FROM sandboxes").fetchall()
        for each in (bad_row, unwanted):
            database.execute("UPDATE sandboxes SET sealed = x'00' WHERE id = ?", [each.rpartition("/")[2]])
    server.start()
    assert tenant.exec(large, "cat a")["stdout"] == "kept\n"
    for each in (bad_row, bad_machine):
        assert "cannot be adopted" in tenant.ok("GET", each)["reason"]
    tenant.ok("DELETE", unwanted)
    support.wait_until(lambda: not any(map(support.is_running, doomed)))
    assert tenant.ok("GET", "/usage")["in_use"]["sandboxes"] == 3

    server.stop()
    record.write_bytes(whole)
    with closing(sqlite3.connect(server.home / "server/state.db")) as database, database:
        database.executemany("UPDATE sandboxes SET sealed = ? WHERE id = ?", rows)
    server.start()
    assert [tenant.exec(each, "cat a")["stdout"] for each in (bad_row, bad_machine)] == ["kept\n"] * 2


def test_a_client_carries_on_after_a_restart(new_server, monkeypatch):
    monkeypatch.setattr("fumehood.sandbox.process.RECONNECT_TIMEOUT", 1)  # It must run out while the server is down.
    server = new_server()
    with server.admin.connect() as remote, remote.Sandbox() as sb:
        sb.interpreter(name="main").run("x = 42")
        waiting = sb.spawn("read word; echo $word")
        server.stop()
        with pytest.raises(fumehood.ServerUnreachable):
            waiting.wait()
        with pytest.raises(fumehood.ServerUnreachable):
            sb.exec("true")
        server.start()
        again = sb.attach(waiting.pid)
        again.write("still here\n")
        assert (again.wait().stdout, sb.interpreter(name="main").run("x").text) == ("still here\n", "42")


CELL_CLIENT = """import fumehood, sys
python = fumehood.connect().sandbox(sys.argv[1]).interpreter(name="main")
python.run("x = 42")  # The timeout would otherwise include the interpreter's start.
python.run("print(x)\\nwhile True: pass", timeout=4, on_output=lambda _: print(flush=True))
"""


@pytest.mark.parametrize("restarts", [False, True])
def test_a_cells_timeout_outlives_its_client_and_its_server(new_server, restarts):
    server = new_server()
    with server.admin.connect() as remote, remote.Sandbox() as sb:
        command = [sys.executable, "-c", CELL_CLIENT, sb.id]
        with subprocess.Popen(command, env=server.admin.variables, stdout=subprocess.PIPE) as client:
            assert client.stdout.read(1) == b"\n"
            client.kill()
        if restarts:
            server.stop()
            server.start()
        cell = remote.sandbox(sb.id).interpreter(name="main").run("x", timeout=60)
        assert (cell.text, cell.timed_out) == ("42", False)


def test_a_database_of_a_later_version_is_left_alone(new_server):
    server = new_server(started=False).start()
    server.stop()
    with closing(sqlite3.connect(server.home / "server/state.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '9999'")
    assert "later fumehood" in server.refusal()
