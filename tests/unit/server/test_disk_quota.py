"""The quota of `disk_mib`: running sandboxes' disks, and the caches that give way to them."""

import os

import pytest

import fumehood
from fumehood.images import trees
from fumehood.server.tenancy.admission import Quotas
from fumehood.server.tenancy.quotas import changed_quotas, new_quotas, stored_quotas

GIB = 1024


def test_runs_sandboxes_forks_pools_and_resumes_all_count(serve):
    async def scenario(server):
        async with await server.connect("alice", disk_mib=2 * GIB) as alice, alice.Sandbox() as first:
            async with alice.Sandbox() as second:
                pool = alice._server.call("PUT", "/pools/@python", {"size": 1})
                for request in (alice.exec("true"), alice.Sandbox(), first.fork(), pool):
                    with pytest.raises(fumehood.QuotaExceeded, match="disk_mib"):
                        await request
                await second.pause()
                async with alice.Sandbox(disk_mib=16):
                    with pytest.raises(fumehood.QuotaExceeded, match="disk_mib"):
                        await second.resume()
                await second.resume()
            assert (await alice._server.call("GET", "/usage"))["in_use"]["disk_mib"] == GIB

    serve(scenario)


def test_the_oldest_caches_give_way_and_only_the_tenants_own(serve):
    async def add(store, kind, name, **record):
        async def build(directory):
            (top := directory / "tree" if kind == trees.KIND else directory).mkdir(exist_ok=True)
            (top / "data").write_bytes(os.urandom(8 << 20) if kind != "images" else b"")
            return record

        return (await store.ensure(kind, name, build)).path

    async def scenario(server):
        async with await server.connect("alice", disk_mib=50) as alice:
            store = server.services.planner.context(server.services.tenant_store.named("alice")).store
            await add(store, "images", "own", disk_id="own")
            others = await add(store, trees.KIND, "others", source_id="others")
            caches = [await add(store, trees.KIND, "own", source_id="own"), await add(store, "templates", "newer")]
            assert (await alice._server.call("GET", "/usage"))["in_use"]["disk_mib"] == 16
            with pytest.raises(fumehood.QuotaExceeded):
                await alice.exec("true", disk_mib=51)
            for disk_mib, kept in ((34, [True, True]), (35, [False, True]), (50, [False, False])):
                assert (await alice.exec("true", disk_mib=disk_mib)).ok
                assert [each.exists() for each in caches] == kept
            assert others.exists()

    serve(scenario)


def test_the_larger_default_disk_of_docker_is_held_to_the_tenants_limit(serve):
    async def scenario(server):
        planner, tenant = server.services.planner, await server.services.tenant_store.add("a", Quotas())
        assert planner.options(tenant, {"image": "@docker"}).disk_mib == 4 * GIB
        tenant.account.quotas = Quotas(stored_bytes=2 << 30)
        assert planner.options(tenant, {"image": "@docker"}).disk_mib == 2 * GIB
        with pytest.raises(fumehood.LimitExceeded):
            planner.options(tenant, {"image": "@docker", "disk_mib": 4 * GIB})

    serve(scenario)


def test_the_default_follows_the_other_quotas_until_it_is_set():
    assert (default := new_quotas({}, GIB)).disk_mib == 60 * GIB
    assert changed_quotas(default, {"sandboxes": 50, "cpus": 50}, GIB).disk_mib == 90 * GIB
    assert changed_quotas(default, {"stored_bytes": None}, GIB).disk_mib is None
    for chosen in (5 * GIB, None):
        assert changed_quotas(new_quotas({"disk_mib": chosen}, GIB), {"sandboxes": 5}, GIB).disk_mib == chosen
        assert stored_quotas(vars(default) | {"disk_mib": chosen}, GIB).disk_mib == chosen


def test_a_tenant_from_an_earlier_release_has_room_for_all_that_it_could_start():
    row = {name: value for name, value in vars(new_quotas({}, GIB)).items() if name != "disk_mib"}
    assert (earlier := stored_quotas(row, GIB)).disk_mib == (20 * 10 + 40) * GIB
    assert changed_quotas(earlier, {"sandboxes": 10}, GIB).disk_mib == (10 * 10 + 40) * GIB
    assert stored_quotas(dict.fromkeys(row), GIB) == Quotas()
