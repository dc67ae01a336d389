"""The client, when a fork fails part of the way and when the server is from a later release."""

import asyncio
import json

import pytest

import fumehood
from fumehood.client.controller import RemoteController
from fumehood.client.transport import Transport


@pytest.mark.parametrize("is_durable", [False, True])
def test_a_fork_that_fails_part_of_the_way_leaves_nothing(is_durable, serve, monkeypatch):
    async def scenario(server):
        async with await server.connect("tenant") as remote:
            source = await (remote.create() if is_durable else remote.Sandbox())
            connect, calls = RemoteController._connect, []

            async def failing(self):
                calls.append(self)
                if len(calls) == 2:
                    raise fumehood.ServerUnreachable("it was cut")
                await connect(self)

            monkeypatch.setattr(RemoteController, "_connect", failing)
            with pytest.raises(fumehood.ServerUnreachable):
                await source.fork(3)
            assert [each.id for each in await remote.list_sandboxes()] == [source.id]
            await source.close()

    serve(scenario)


def test_a_cancelled_fork_leaves_nothing(serve, monkeypatch):
    async def scenario(server):
        async with await server.connect("tenant") as remote, await remote.create() as source:
            call = Transport.call

            async def cancelling(self, method, path, *arguments, **more):
                answer = await call(self, method, path, *arguments, **more)
                if path.endswith("/fork"):
                    forking.cancel()
                    await asyncio.sleep(0)
                return answer

            monkeypatch.setattr(Transport, "call", cancelling)
            await asyncio.wait([forking := asyncio.create_task(source.fork(2))])
            assert forking.cancelled()
            assert [each.id for each in await remote.list_sandboxes()] == [source.id]

    serve(scenario)


def with_a_later_field(value):
    if isinstance(value, list):
        return list(map(with_a_later_field, value))
    if not isinstance(value, dict):
        return value
    maps = ("env", "labels", "files", "oci")  # Their keys are the user's own.
    return {name: each if name in maps else with_a_later_field(each) for name, each in value.items()} | {"later": 1}


def test_fields_from_a_later_server_are_ignored(serve, monkeypatch):
    call = Transport.call

    async def later_call(*arguments, **more):
        return with_a_later_field(await call(*arguments, **more))

    class LaterJson:
        loads = staticmethod(lambda text: with_a_later_field(json.loads(text)))
        dumps = staticmethod(json.dumps)

    monkeypatch.setattr(Transport, "call", later_call)
    for module in ("controller", "wire", "transport"):
        monkeypatch.setattr(f"fumehood.client.{module}.json", LaterJson)

    async def scenario(server):
        async with await server.connect("tenant") as remote:
            network = fumehood.Network(allow=["example.com"])
            async with await remote.create("one", network=network, env={"A": "1"}) as made:
                found = await remote.sandbox("one")
                found._controller._on_status({"later": 1})
                assert (found.network, found._controller.options.env) == (network, {"A": "1"})
                assert (await found.exec(["echo", "hi"])).stdout == "echo hi"
                assert [await made.snapshot("saved")] == await remote.list_snapshots()
                assert [each.name for each in await remote.list_sandboxes()] == ["one"]
                assert [each.name for each in await remote.list_images()] == ["@python"]
            with pytest.raises(fumehood.NotFound):
                await remote.sandbox("absent")

    serve(scenario)
