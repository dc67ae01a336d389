"""The official client drives every tool, over both transports."""

import asyncio
import base64
import os
import signal
import subprocess
from contextlib import asynccontextmanager

import httpx2
import pytest
from mcp import Client, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client

import fumehood
from tests import support

pytestmark = pytest.mark.slow

PNG = b"\x89PNG\r\n\x1a\n" + bytes(8)
TOOLS = ["run_code", "run_command", "read_file", "write_file", "snapshot", "rollback"]
SCHEMA = {"type": "object", "properties": {"n": {"type": "integer"}}, "required": ["n"]}
CAPABILITIES = [
    {
        "id": "double",
        "description": "Twice n.",
        "input_schema": SCHEMA,
        "source": "def main(a): return {'n': 2 * a['n']}",
    },
    {"id": "list.sum", "input_schema": {"type": "array"}, "source": "def main(a): return sum(a)"},
]


@pytest.fixture(autouse=True)
def _patient_client(monkeypatch):
    """The client would otherwise kill a server that takes a few seconds to clean up."""
    monkeypatch.setattr("mcp.client.stdio.PROCESS_TERMINATION_TIMEOUT", 60)


def by_stdio(*flags, **options):
    command, *arguments = map(str, [*support.COMMAND, "mcp", "--backend", "gvisor", *flags])
    return Client(
        StdioServerParameters(command=command, args=arguments, env=options.pop("env", dict(os.environ))), **options
    )


@asynccontextmanager
async def by_http(api, query="", **options):
    async with (
        httpx2.AsyncClient(headers={"Authorization": f"Bearer {api.key}"}, trust_env=False, timeout=300) as web,
        Client(streamable_http_client(f"{api.server.url}/mcp{query}", http_client=web), **options) as client,
    ):
        yield client


async def call_tool(client, tool, /, fails=False, **arguments):
    result = await client.call_tool(tool, arguments)
    assert result.is_error == fails, result
    return result.content[0].text


async def use_every_tool(opening):
    async with opening as client:
        tools = {each.name: each for each in (await client.list_tools()).tools}
        assert list(tools)[:7] == [*TOOLS, "capability_double"] and all(each.description for each in tools.values())
        assert tools["capability_double"].input_schema == SCHEMA
        assert (await client.call_tool("capability_double", {"n": 21})).structured_content == {"n": 42}
        assert "integer" in await call_tool(client, "capability_double", n="a", fails=True)
        assert await call_tool(client, list(tools)[7], input=[1, 2]) == "3"

        assert await call_tool(client, "run_code", code="x = 6; print('é'); x") == "é\n[value]\n6"
        assert "ZeroDivisionError" in await call_tool(client, "run_code", code="1 / 0", fails=True)
        assert "stopped after 0.5 s" in await call_tool(
            client, "run_command", command="sleep 9", timeout=0.5, fails=True
        )
        assert (
            await call_tool(client, "run_command", command="echo a >&2; exit 3", fails=True)
            == "[stderr]\na\n[exit code]\n3"
        )
        long = await call_tool(client, "run_command", command="seq 100000 | tee long")
        assert len(long) < 17_000 and long.startswith("1\n") and long.endswith("100000") and "left out here" in long
        assert (await call_tool(client, "read_file", path="long")).endswith("Read on with offset=16000.]")

        figure = f"class A:\n  def _repr_png_(self): return {PNG!r}\nopen('a.png', 'wb').write({PNG!r})\nA()"
        for tool, arguments in (("run_code", {"code": figure}), ("read_file", {"path": "a.png"})):
            image = (await client.call_tool(tool, arguments)).content[1]
            assert (image.mime_type, base64.b64decode(image.data)) == ("image/png", PNG)

        await call_tool(client, "write_file", path="notes/a", content="before")
        await call_tool(client, "snapshot", name="safe")
        await call_tool(client, "run_code", code="x = 0; open('notes/a', 'w').write('after')")
        assert "no snapshot named" in await call_tool(client, "rollback", name="other", fails=True)
        await call_tool(client, "rollback", name="safe")
        assert await call_tool(client, "run_code", code="x * 7") == "[value]\n42"
        assert await call_tool(client, "read_file", path="notes/a") == "before"
        assert await call_tool(client, "read_file", path="notes") == "/workspace/notes/a\n"
        assert "No such file" in await call_tool(client, "read_file", path="missing", fails=True)

        for wider in ({"network": {"allow": ["*"]}}, {"mounts": []}):
            assert "no such field" in await call_tool(client, "run_command", command="true", fails=True, **wider)
        assert await call_tool(client, "run_command", command="env | grep -c -i proxy; true") == "0"


def add_capabilities(registry):
    return [registry.add({"runtime": "python", "entry_point": "main", **each}) for each in CAPABILITIES]


def test_stdio(monkeypatch):
    monkeypatch.setenv("FUMEHOOD_BACKEND", "gvisor")
    added = add_capabilities(registry := fumehood.Registry())
    try:
        asyncio.run(use_every_tool(by_stdio()))
    finally:
        for each in added:
            registry.remove(each.id)
    assert not [each for each in fumehood.list_snapshots() if each.name.startswith("mcp-")]


def test_http(server):
    with (tenant := server.tenant()).connect() as remote:
        add_capabilities(remote.Registry())
    asyncio.run(use_every_tool(by_http(tenant)))
    assert "seq 100000" in str(tenant.ok("GET", "/audit", limit=1000))


def test_the_clients_configuration_chooses_the_sandbox(server, alice, tmp_path):
    alice.create(name="chosen", env={"A": "hers"})
    (tmp_path / "a").write_text("shown")
    runner = server.tenant(scopes=["run"])

    async def use():
        async with by_http(alice, "?sandbox=chosen", mode="legacy") as client:
            assert await call_tool(client, "run_command", command="echo $A") == "hers"
        async with by_http(runner, "?sandbox=chosen") as client:
            assert "no sandbox 'chosen'" in await call_tool(client, "run_command", command="true", fails=True)
        async with by_http(runner) as client:
            assert "lacks the scope 'store'" in await call_tool(client, "snapshot", fails=True)
        async with by_stdio("--mount", f"{tmp_path}:/data", mode="legacy") as client:
            assert "Read-only" in await call_tool(
                client, "run_command", command="cat /data/a; touch /data/a", fails=True
            )
        async with by_stdio(env=alice.variables) as client:
            assert await call_tool(client, "run_command", command="hostname") in str(alice.ok("GET", "/sandboxes"))

    asyncio.run(use())
    for key, status in (("fh_unknown", 401), (server.tenant(scopes=["read"]).key, 403)):
        assert (
            alice.post(f"{server.url}/mcp", json={}, headers={"Authorization": f"Bearer {key}"}).status_code == status
        )


def test_a_signal_ends_the_server_while_its_input_is_open():
    with subprocess.Popen([*support.COMMAND, "mcp"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(b'{"jsonrpc": "2.0", "id": 1, "method": "ping"}\n')
        process.stdin.flush()
        assert b'"id":1' in process.stdout.readline()
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
