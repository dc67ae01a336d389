"""A network that is changed, forked or saved."""

import asyncio

import pytest

import fumehood
from fumehood import Network, Secret, aio
from tests.helpers import matrix, mocks
from tests.helpers.guest_network import DIAL, curl


def test_set_network_grants_and_revokes_access_and_cuts_connections(start, resolver, web):
    sb, url = start(fumehood.Sandbox(backend="process")), f"http://yes.test:{web.port}"
    assert (curl(sb, f"{url}/hello").exit_code, sb.network, sb.connections()) == (6, None, [])
    sb.set_network(opened := Network([f"yes.test:{web.port}", "127.0.0.1"]))
    events = sb.spawn(["curl", "-sSN", f"{url}/events"])
    assert (next(iter(events)).text, sb.network) == ("data: 1\n\n", opened)
    sb.set_network(Network([*opened.allow, "example.com"]))
    assert sb.connections()[-1].open
    sb.set_network(Network(opened.allow, deny=["yes.test"]))
    assert events.wait(60).exit_code == 56
    assert sb.connections()[-1].reason.startswith("it was cut by a change: yes.test is denied")
    sb.set_network(None)
    assert sb.exec("env | grep -ci proxy; cat /etc/resolv.conf").stdout == "0\n"
    with pytest.raises(fumehood.Unsupported, match="no network interface"):
        sb.set_network(Network(mode="routed"))
    sb.close()
    assert len(sb.connections()) == 1


@pytest.mark.thorough_on("qemu")
@pytest.mark.slow
@matrix.on("network", "pause", firecracker=False)
def test_a_fork_and_a_pause_keep_the_network_and_a_snapshot_does_not(backend_options, sandbox, start):
    server = start(mocks.counter())
    sb = sandbox(server, backend_options=backend_options)
    py = sb.interpreter()
    py.run(DIAL + f"target = 'yes.test:{server.port}'; held = direct(target); known = '%s:%d' % held.getpeername()")
    again = "count(tunnel(target), b'12') + count(direct(known), b'123')"
    saved, (fork,) = sb.snapshot(), sb.fork()
    with fork:
        assert fork.interpreter().run(f"rest(held) + {again}").text == "'reset23'"
        assert len(fork.connections()) == 2
    sb.pause()
    sb.resume()
    assert py.run(f"count(held, b'1') + {again}").text == "'123'"
    sb.rollback(saved)
    assert py.run(again).text == "'23'"
    with fumehood.Sandbox(snapshot=saved) as bare:
        restored = bare.interpreter()
        assert [restored.run(each).error.name for each in ("tunnel(target)", "direct(known)")] == [
            "ConnectionRefusedError"
        ] * 2
    fumehood.remove_snapshot(saved)


@pytest.mark.parametrize(
    "stricter",
    [
        Network(["yes.test:*", "127.0.0.1"]),
        Network(["*", "127.0.0.1"], deny=["no.test"]),
        Network(["*", "127.0.0.1"], secrets=[Secret("KEY", "hunter2", ["yes.test"])]),
    ],
)
def test_an_uninspected_connection_is_cut_when_new_rules_need_inspection(sandbox, web, stricter):
    py = (sb := sandbox(allow=["*", "127.0.0.1"])).interpreter()
    assert py.run(DIAL + f"held = tunnel('yes.test:{web.port}')").ok
    sb.set_network(stricter)
    assert py.run("rest(held)").text == "'reset'"
    assert sb.connections()[0].reason.endswith("connect again")


def test_a_fork_inherits_a_network_change_that_was_requested_first(resolver):
    async def main():
        async with aio.Sandbox(backend="process", network=Network(["yes.test"])) as sb:
            _, (fork,) = await asyncio.gather(sb.set_network(None), sb.fork())
            async with fork:
                return fork.network

    assert asyncio.run(main()) is None
