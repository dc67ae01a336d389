import json

from websockets.asyncio.client import connect

from fumehood.server.services.secrets import SecretService
from fumehood.server.tenancy.admission import Quotas
from fumehood.server.tenancy.tenants import DEFAULT_SCOPES


def test_a_watch_that_crashes_is_logged_and_the_others_go_on(serve, monkeypatch, caplog):
    monkeypatch.setattr(SecretService, "describe_all", lambda *given: 1 / 0)

    async def scenario(server):
        tenants = server.services.tenant_store
        _, key = await tenants.add_key(await tenants.add("alice", Quotas()), "key", DEFAULT_SCOPES)
        url, headers = f"ws{server.url.removeprefix('http')}/api/v1/events", {"Authorization": f"Bearer {key}"}
        async with connect(url, additional_headers=headers, proxy=None) as stream:
            await stream.send(json.dumps({"watch": ["/secrets"]}))
            assert json.loads(await stream.recv())["error"]["cause"] == "the server failed"
            await stream.send(json.dumps({"watch": ["/secrets", "/pools"]}))
            assert json.loads(await stream.recv()) == {"path": "/pools", "ok": True, "total": 0, "body": []}

    serve(scenario)
    assert "ZeroDivisionError" in caplog.text
