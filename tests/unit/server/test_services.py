"""The client and the server together, on the in-process backend."""

import asyncio

import pytest

import fumehood
from fumehood.config.options import OPTIONS
from fumehood.server import monitor, schemas
from fumehood.server.services import networks


def test_every_option_that_a_request_may_set_is_in_the_schema():
    assert set(schemas.LiveOptionsIn.model_fields) == {name for name, each in OPTIONS.items() if each.in_http}
    assert set(schemas.PoolIn.model_fields) == {"size", *(name for name in OPTIONS if OPTIONS[name].scope == "machine")}


def test_a_client_follows_a_sandbox_through_its_states(serve):
    async def scenario(server):
        async with await server.connect("alice") as alice, alice.Sandbox() as sb:
            assert (await sb.exec(["echo", "hello"])).stdout == "echo hello"
            await sb.files.write("note", "kept")
            await sb.pause()
            with pytest.raises(fumehood.SandboxPaused):
                await sb.files.read("note")
            await sb.resume()
            (fork,) = await sb.fork()
            assert await fork.files.read("note") == b"kept"
            await fork.close()
            with pytest.raises(fumehood.SandboxGone):
                await fork.exec("true")

    serve(scenario)


def test_a_tenant_cannot_see_or_exhaust_what_is_anothers(serve):
    async def scenario(server):
        async with await server.connect("alice", sandboxes=1) as alice, await server.connect("bob") as bob:
            async with alice.Sandbox() as sb:
                with pytest.raises(fumehood.NotFound):
                    await bob.sandbox(sb.id)
                with pytest.raises(fumehood.QuotaExceeded):
                    await alice.exec("true")
                assert (await bob.exec("true")).ok
            assert (await alice.exec("true")).ok

    serve(scenario)


def test_a_paused_sandbox_frees_its_memory_for_the_tenants_next_one(serve):
    async def scenario(server):
        async with await server.connect("alice", memory_mib=256) as alice, alice.Sandbox() as first:
            await first.pause()
            async with alice.Sandbox():
                with pytest.raises(fumehood.QuotaExceeded):
                    await first.resume()
            await first.resume()
            assert first.status == "running"

    serve(scenario)


def test_a_closed_sandbox_cannot_publish_a_port(serve):
    async def scenario(server):
        async with await server.connect("alice") as alice:
            sb = await alice.create()
            await server.services.manager.all[sb.id].controller.close()
            with pytest.raises(fumehood.SandboxGone):
                await alice._server.call("POST", f"/sandboxes/{sb.id}/ports", {"port": 80})

    serve(scenario)


def test_the_server_stops_if_its_quota_monitor_dies(serve, monkeypatch, caplog):
    monkeypatch.setattr(monitor, "_INTERVAL", 0.01)

    async def scenario(server):
        server.services.monitor.check = lambda: 1 / 0
        await asyncio.sleep(60)

    with pytest.raises(ZeroDivisionError):
        serve(scenario)
    assert "The quota monitor failed" in caplog.text


def test_a_tenants_private_networks_are_limited_and_abandoned_ones_make_room(serve, monkeypatch):
    monkeypatch.setattr(networks, "MAX_NETWORKS", 2)

    async def scenario(server):
        async with await server.connect("alice") as alice:
            used, empty = await alice.PrivateNetwork(), await alice.PrivateNetwork()
            await alice.Sandbox(join=used)
            with pytest.raises(fumehood.LimitExceeded, match="at most 2 private networks"):
                await alice.PrivateNetwork()
            monkeypatch.setattr(networks, "_ABANDONED", -1)
            await alice.Sandbox(join=[used, await alice.PrivateNetwork()])
            with pytest.raises(fumehood.NotFound, match="no private network"):
                await alice.Sandbox(join=empty)

    serve(scenario)
