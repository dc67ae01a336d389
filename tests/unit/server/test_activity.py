"""The stored connection log, with a real database."""

import asyncio
from types import SimpleNamespace

from fumehood.network import log
from fumehood.sandbox.lifecycle.detached import CpuTime
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.vault import Vault
from fumehood.server.sandboxes import activity


def test_the_stored_log_is_bounded_and_follows_open_connections(tmp_path, monkeypatch):
    for module in (log, activity):
        monkeypatch.setattr(module, "MAX_ENTRIES", 3)
    live, hostile = log.Log("box"), "\0\udcff'" + "x" * 5000
    controller = SimpleNamespace(egress=SimpleNamespace(log=live), charged=CpuTime())

    async def check(database):
        await database.migrate()
        await database.put(tables.tenants, id="t", name="t", quotas={}, created=0)
        await database.put(tables.sandboxes, id="box", tenant_id="t", sealed=b"")
        store, saved = activity.ActivityStore(database, Vault(bytes(32))), activity.Activity()

        async def stored():
            await store.save([saved.change("box", controller)])
            return [(each.number, each.host, each.bytes_sent) for each in await store.connections("box", 0, 100)]

        first = live.begin("tcp", hostile, 80)
        assert await stored() == [(1, hostile[:512], 0)]
        assert saved.change("box", controller) is None
        first.sent = 7
        assert await stored() == [(1, hostile[:512], 7)]
        for _ in range(5):
            live.begin("dns", "a.test", None).end()
        first.end()
        assert await stored() == [(number, "a.test", 0) for number in (4, 5, 6)]
        await database.delete(tables.tenants, id="t")
        live.begin("dns", "a.test", None).end()
        assert await stored() == []

    async def main():
        try:
            await check(database := Database(None, tmp_path / "state.db"))
        finally:
            await database.close()

    asyncio.run(main())
