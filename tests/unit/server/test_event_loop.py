"""Nothing stalls the server: neither a client that stops reading, nor slow work, nor a failure that nobody awaits."""

import asyncio
import json
import socket
import threading

import pytest

from fumehood.server import stalled_clients
from fumehood.server.db import tables
from fumehood.server.tenancy.tenants import DEFAULT_SCOPES
from fumehood.storage.store import Store


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


async def send_a_run_with_a_large_reply(server, tenant, client):
    _, key = await server.services.tenant_store.add_key(tenant, "key", DEFAULT_SCOPES)
    body = json.dumps({"command": ["echo", "\x01" * 100_000] + ["\x01" * 100_000] * 9, "max_output_bytes": 1 << 20})
    head = f"POST /api/v1/run HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {key}\r\nContent-Length: {len(body)}\r\n"
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.setblocking(False)
    loop = asyncio.get_running_loop()
    await loop.sock_connect(client, ("127.0.0.1", int(server.url.rpartition(":")[2])))
    await loop.sock_sendall(client, f"{head}Connection: close\r\n\r\n{body}".encode())
    assert (await loop.sock_recv(client, 12)).endswith(b"200")


def test_a_client_that_stops_reading_is_disconnected_and_its_memory_is_refunded(serve, monkeypatch, caplog):
    monkeypatch.setattr(stalled_clients, "SEND_TIMEOUT", 0.3)

    async def scenario(server):
        tenant = server.services.tenant_store.default
        with socket.socket() as client:
            await send_a_run_with_a_large_reply(server, tenant, client)
            await until(lambda: not tenant.open_requests)
            assert tenant.buffered_bytes == 0 and "was disconnected" in caplog.text

    serve(scenario)


def test_a_client_that_reads_slowly_gets_its_whole_reply(serve, monkeypatch):
    monkeypatch.setattr(stalled_clients, "SEND_TIMEOUT", 1.2)

    async def scenario(server):
        with socket.socket() as client:
            await send_a_run_with_a_large_reply(server, server.services.tenant_store.default, client)
            reply, reads = bytearray(), 0
            while data := await asyncio.get_running_loop().sock_recv(client, 1 << 16):
                reply += data
                await asyncio.sleep(0.01 if (reads := reads + 1) < 200 else 0)
            assert json.loads(reply.partition(b"\r\n\r\n")[2])["stdout"].count("\x01") == 1_000_000

    serve(scenario)


def test_listings_do_not_read_the_store_on_the_event_loop(serve, monkeypatch):
    threads, entries = set(), Store.entries

    def spy(self, kind):
        threads.add(threading.current_thread())
        return entries(self, kind)

    async def scenario(server):
        monkeypatch.setattr(Store, "entries", spy)
        async with await server.connect("alice") as alice:
            for path in ("/images", "/snapshots", "/volumes", "/lab-recipes", "/usage"):
                threads.clear()
                await alice._server.call("GET", path)
                assert threads and threading.current_thread() not in threads, path

    serve(scenario)


def test_a_write_that_nobody_awaits_logs_its_failure(serve, caplog):
    async def scenario(server):
        with pytest.raises(KeyError):
            await server.services.tenant_store._database.put(tables.facts, sealed=b"")
        assert "The database failed" in caplog.text

    serve(scenario)


def test_a_delete_that_fails_at_shutdown_is_logged(serve, caplog):
    async def scenario(server):
        manager = server.services.manager
        sandbox = await manager.start_hidden(server.services.tenant_store.default, {})
        await sandbox.controller.close()
        manager.forget = lambda _: 1 / 0

    serve(scenario)
    assert "ZeroDivisionError" in caplog.text
