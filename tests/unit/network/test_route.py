"""The tasks that serve a routed network, with a stand-in for netd."""

import asyncio
import socket
from pathlib import Path

from fumehood._util import tasks
from fumehood.network import route
from fumehood.network.dns_cache import DnsCache
from fumehood.network.log import Log


async def fake_netd(path, op, keep=None, **fields):
    if op != "create":
        return {}
    created = {"namespace": None, "tap": None}
    for name, kind in (("resolver", socket.SOCK_DGRAM), ("gateway", socket.SOCK_STREAM)):
        (listener := socket.socket(type=kind)).bind(("127.0.0.1", 0))
        created[name] = keep.enter_context(listener)
    return created


def test_a_task_that_dies_is_logged_and_fails_the_sandbox(monkeypatch, caplog):
    async def crash(self, dns_socket):
        raise RuntimeError("a bug")

    async def main():
        failure = asyncio.get_running_loop().create_future()
        async with (
            tasks.BackgroundTasks(failure.set_result) as background,
            route.Route(Path(), None, Log("sandbox"), DnsCache(), background).open(),
        ):
            return await asyncio.wait_for(failure, 10)

    monkeypatch.setattr(route.client, "call", fake_netd)
    monkeypatch.setattr(route.Route, "_serve_dns", crash)
    assert str(asyncio.run(main())) == "a bug"
    assert "A background task failed" in caplog.text
