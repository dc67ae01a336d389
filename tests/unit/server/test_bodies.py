"""A JSON body works however it was saved, and one that does not parse says why."""

import asyncio
import gzip
import json
import re

import httpx
import pytest

from fumehood.integrations.mcp import messages, stdio
from fumehood.model.errors import InvalidInput
from fumehood.server import app
from fumehood.server.e2b import connect, uploads
from fumehood.server.tenancy.admission import Quotas
from fumehood.server.tenancy.tenants import DEFAULT_SCOPES

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
BROKEN = {
    '{"a": "café"}'.encode("cp1252"): r"not valid UTF-8 \(invalid continuation byte at byte 10\)",
    '{"a": 1}'.encode("utf-16")[:-1]: "not valid UTF-16",
    b"[" * 5000 + b"]" * 5000: "nested too deeply",
    b"[" * 100_000: "nested too deeply",
    b'{"a": %b}' % (b"1" * 5000): "too many digits",
    b'{"a": 1,\n oops}': "line 2 column 2",
    gzip.compress(b"{}"): "compressed with gzip",
}
JSON = {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"}


async def client_of(server):
    tenants = server.services.tenant_store
    _, key = await tenants.add_key(await tenants.add("a", Quotas(requests_per_minute=None)), "key", DEFAULT_SCOPES)
    headers = JSON | {"Authorization": f"Bearer {key}", "X-API-Key": key}
    return httpx.AsyncClient(base_url=server.url, headers=headers, trust_env=False, timeout=None)


def test_every_route_with_a_json_body_says_why_it_does_not_parse(serve):
    routes = [each for each in app.create_api().routes if getattr(each, "body_field", None)]
    assert len(routes) > 40

    async def scenario(server):
        async with await client_of(server) as web:
            made = (await web.post("/v2/sandboxes", json={"templateID": "@python"})).json()
            web.headers["E2b-Sandbox-Id"], web.headers["X-Access-Token"] = made["sandboxID"], made["envdAccessToken"]
            web.headers["E2B-Traffic-Access-Token"] = made["trafficAccessToken"]
            volume = (await web.post("/volumes", json={"name": "v"})).json()
            for route in routes:
                path, (method,) = re.sub(r"{.*?}", volume["volumeID"], route.path), route.methods
                token = {"Authorization": f"Bearer {volume['token']}"} if "volumecontent" in path else {}
                for body, reason in list(BROKEN.items())[:: 1 if route in routes[:2] else 2]:
                    reply = await web.request(method, path, content=body, headers=token)
                    assert reply.status_code == 400 and re.search(reason, reply.text), (route.path, reply.text)
            await web.delete(f"/sandboxes/{made['sandboxID']}")

    serve(scenario)


def test_a_body_works_in_any_unicode_encoding(serve):
    async def scenario(server):
        async with await client_of(server) as web:
            for number, encoding in enumerate(ENCODINGS):
                body = '{"command": ["echo", "é語🙂"]}\r\n'.encode(encoding)
                assert (await web.post("/api/v1/run", content=body)).json()["stdout"] == "echo é語🙂"
                body = f'{{"name": "v{number}"}}'.encode(encoding)
                assert (await web.post("/volumes", content=body)).json()["name"] == f"v{number}"
                body = '{"jsonrpc": "2.0", "id": "é", "method": "tools/list"}'.encode(encoding)
                assert "write_file" in (await web.post("/mcp", content=body)).text

    serve(scenario)


def test_mcp_says_why_in_its_own_protocol(serve):
    deep = b'{"id": 7, "params": %b}' % (b"[" * 300 + b"]" * 300)
    cases = {body: (None, reason) for body, reason in BROKEN.items() if len(body) < 20_000}
    cases |= {deep: (7, "nested too deeply"), b'{"id": 8, "path": "\\udce9"}': (8, "lone surrogate")}

    async def scenario(server):
        async with await client_of(server) as web:
            for body, (request_id, reason) in cases.items():
                reply = (await web.post("/mcp", content=body)).json()
                assert (reply["id"], reply["error"]["code"]) == (request_id, -32700)
                assert re.search(reason, reply["error"]["message"])

    serve(scenario)


async def in_pieces(data, size=3):
    for at in range(0, len(data), size):
        yield data[at : at + size]


def gathered(iterator):
    async def gather():
        return [each async for each in iterator]

    return asyncio.run(gather())


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_streams_of_messages_work_in_any_unicode_encoding(encoding):
    body = '{"a": "é\u0a0a"}'.encode(encoding)
    assert gathered(connect.messages(in_pieces(b"\0" + len(body).to_bytes(4) + body))) == [{"a": "é\u0a0a"}]
    lines = b"".join(gathered(stdio._as_utf8(in_pieces(('{"a": "é\u0a0a"}\r\n' * 2).encode(encoding))))).splitlines()
    assert [json.loads(messages.as_utf8(line).decode()) for line in lines] == [{"a": "é\u0a0a"}] * 2


@pytest.mark.parametrize(("body", "reason"), BROKEN.items(), ids=range(len(BROKEN)))
def test_a_connect_message_says_why_it_does_not_parse(body, reason):
    with pytest.raises(InvalidInput, match=reason):
        gathered(connect.messages(in_pieces(b"\0" + len(body).to_bytes(4) + body, 1000)))


@pytest.mark.parametrize("size", [1, 1 << 20])
def test_a_gzip_upload_is_whole_or_refused(size):
    joined = gzip.compress(b"a" * 600_000) + gzip.compress(b"b") + bytes(3)
    assert b"".join(gathered(uploads._gunzipped(in_pieces(joined, size)))) == b"a" * 600_000 + b"b"
    with pytest.raises(InvalidInput, match="not complete"):
        gathered(uploads._gunzipped(in_pieces(joined[:-5], size)))
