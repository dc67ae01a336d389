"""A server starts whatever its quotas and its stored records have become, and loses none of them."""

import asyncio
import dataclasses
import sqlite3
from contextlib import closing

import pytest

import fumehood
from fumehood.server.labs.lab import LabMeta
from fumehood.server.labs.machines import LabMachines
from fumehood.server.tenancy.admission import Quotas


def sql(home, statement, *values):
    with closing(sqlite3.connect(home / "state.db")) as database, database:
        return database.execute(statement, values).fetchall()


async def paused(remote, name, **options):
    sb = await remote.create(name=name, **options)
    await sb.files.write("note", name)
    await sb.pause()
    return sb


async def check_whole_and_delete(remote, name):
    sb = await remote.sandbox(name)
    await sb.resume()
    assert await sb.files.read("note") == name.encode()
    await remote._server.call("DELETE", f"/sandboxes/{name}")


def test_lowered_quotas_do_not_apply_to_what_was_admitted_before(serve):
    async def before(server):
        async with await server.connect("alice", stored_bytes=4 << 30) as alice:
            await paused(alice, "large", disk_mib=4096)
            await alice._server.call("PUT", "/pools/@python", {"size": 2, "disk_mib": 4096})
        tenants = server.services.tenant_store
        await tenants.set_quotas(tenants.named("alice"), Quotas(stored_bytes=1 << 30, sandboxes=1))

    async def after(server):
        async with await server.connect("alice") as alice:
            assert [each["size"] for each in await alice._server.call("GET", "/pools")] == [2]
            with pytest.raises(fumehood.QuotaExceeded):
                await alice.exec("true")
            await check_whole_and_delete(alice, "large")

    serve(before)
    serve(after)


def test_a_sandbox_that_cannot_be_adopted_is_kept_until_it_can_be(serve, home):
    ids, bad = {}, ("row", "tenant", "options", "record", "format")
    rows = []

    async def before(server):
        async with await server.connect("alice") as alice:
            for name in ("good", *bad):
                ids[name] = (await paused(alice, name)).id
        rows.extend(sql(home, "SELECT tenant_id, sealed, id FROM sandboxes"))
        sandbox = server.services.manager.all[ids["options"]]
        sandbox.meta.options["from_a_later_release"] = "a secret"
        await server.services.manager.save(sandbox)

    async def damaged(server):
        async with await server.connect("alice") as alice:
            server.services.monitor.check()
            await check_whole_and_delete(alice, "good")
            for name in set(bad) - {"tenant"}:
                reason = (await alice._server.call("GET", f"/sandboxes/{ids[name]}"))["reason"]
                assert "cannot be adopted" in reason and "a secret" not in reason
            with pytest.raises(fumehood.Conflict):
                await alice.create(name="options")

    async def repaired(server):
        async with await server.connect("alice") as alice:
            for name in bad:
                await check_whole_and_delete(alice, name)

    serve(before)
    sql(home, "UPDATE sandboxes SET sealed = x'01' WHERE id = ?", ids["row"])
    sql(home, "UPDATE sandboxes SET tenant_id = 'absent' WHERE id = ?", ids["tenant"])
    records = {path.parent.name: (path, path.read_text()) for path in home.glob("tenants/*/paused/*/record.json")}
    for name, replacement in (("record", "{"), ("format", '"format": 9')):
        path, whole = records[ids[name]]
        path.chmod(0o600)
        path.write_text(whole.replace('"format": ', replacement))
    spoiled = sql(home, "SELECT * FROM sandboxes WHERE id != ? ORDER BY id", ids["good"])
    serve(damaged)
    assert sql(home, "SELECT * FROM sandboxes ORDER BY id") == spoiled
    for row in rows:
        sql(home, "UPDATE sandboxes SET tenant_id = ?, sealed = ? WHERE id = ?", *row)
    for path, whole in (records[ids[name]] for name in ("record", "format")):
        path.write_text(whole)
    serve(repaired)


def test_a_sandbox_that_cannot_be_adopted_keeps_its_volumes(serve):
    async def before(server):
        async with await server.connect("alice") as alice:
            sandbox = server.services.manager.all[(await paused(alice, "first")).id]
        sandbox.meta.options |= {"unknown": 1, "mounts": [{"volume": "data", "target": "/data", "read_only": False}]}
        await server.services.manager.save(sandbox)

    async def after(server):
        async with await server.connect("alice") as alice:
            with pytest.raises(fumehood.InvalidInput, match="is being written"):
                await alice.remove_volume("data")
            await alice._server.call("DELETE", "/sandboxes/first")
            with pytest.raises(fumehood.NotFound):
                await alice.remove_volume("data")

    serve(before)
    serve(after)


def test_a_damaged_row_of_any_table_is_logged_and_left_alone(serve, home, caplog):
    async def before(server):
        async with await server.connect("alice") as alice, await server.connect("bob"):
            await paused(alice, "good")
            await alice._server.call("PUT", "/secrets/good", {"env": "A", "value": "b", "hosts": ["a.test"]})
            await alice._server.call("PUT", "/pools/@python", {"size": 1})

    async def after(server):
        async with await server.connect("alice") as alice, await server.connect("bob") as bob:
            assert [each["name"] for each in await alice._server.call("GET", "/secrets")] == ["good"]
            assert [each["image"] for each in await alice._server.call("GET", "/pools")] == ["@python"]
            await check_whole_and_delete(alice, "good")
            with pytest.raises(fumehood.QuotaExceeded):
                await bob.exec("true")

    serve(before)
    ((alice,),) = sql(home, "SELECT id FROM tenants WHERE name = 'alice'")
    rows = {
        "keys": "'bad', ?, 'name', 'digest', '[', 0, NULL, NULL",
        "labs": "'bad', ?, 'ready', x'01'",
        "secrets": "?, 'bad', x'01'",
        "e2b": "?, 'template', 'bad', x'01'",
        "pools": "?, 'bad', '{\"size\": \"a secret\"}'",
        "shares": "'absent' || ?, 'bad', 'bob'",
        "usage": "?, 'bad', 'text', 0, 0, 0",
    }
    for table, values in rows.items():
        sql(home, f"INSERT INTO {table} VALUES ({values})", alice)
    sql(home, "UPDATE tenants SET quotas = '{' WHERE name = 'bob'")
    serve(after)
    assert caplog.text.count("The server skipped") == len(rows) + 1 and "a secret" not in caplog.text
    for table in rows:
        assert any("bad" in row for row in sql(home, f"SELECT * FROM {table}")), table
    assert sql(home, "SELECT count(*) FROM tenants WHERE quotas = '{'") == [(1,)]


def test_a_lab_that_was_being_provisioned_is_not_admitted_again(serve, monkeypatch):

    held = asyncio.Queue()

    async def provide(_self, lab):
        held.put_nowait(lab.reservations and lab.tenant.account.held["disk_mib"])
        await asyncio.Event().wait()

    async def before(server):
        await (await server.connect("alice")).close()
        services, record = server.services, {"name": "a", "digest": "", "compose_files": [], "tags": {}, "fields": {}}
        tenant, meta = services.tenant_store.named("alice"), LabMeta(record, None, "", {}, 60, False, False)
        await services.lab_manager.create(tenant, meta, services.planner.defaults.replace(disk_mib=4096))
        await services.tenant_store.set_quotas(tenant, dataclasses.replace(tenant.account.quotas, sandboxes=0))

    async def after(server):
        while held.qsize() < 2:
            assert {each.state for each in server.services.lab_manager.all.values()} == {"provisioning"}
            await asyncio.sleep(0.005)

    monkeypatch.setattr(LabMachines, "provide", provide)
    serve(before)
    serve(after)
    assert [held.get_nowait() for _ in range(2)] == [4096, 4096]
