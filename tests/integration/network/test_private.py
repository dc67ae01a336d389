"""Private networks, between real sandboxes. All of their traffic stays on the pipes to this process."""

import asyncio
import signal

import pytest

import fumehood
from fumehood import InvalidInput, Network, NotFound, Unsupported, aio
from fumehood.agent_client.connection import Connection
from tests import support
from tests.helpers import matrix, mocks

# It answers with its host name and the digest of what it read, once the client has closed its half.
SERVER = """
import hashlib, socket, socketserver, sys
class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(f"{socket.gethostname()} {hashlib.file_digest(self.rfile, 'md5').hexdigest()}".encode())
socketserver.ThreadingTCPServer.request_queue_size = 512
server = socketserver.ThreadingTCPServer((sys.argv[1] or socket.gethostname(), 4321), Handler)
print("ready", flush=True)
server.serve_forever()
"""
CLIENT = """
import hashlib, os, socket, sys
name, size, count = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
data, answers = os.urandom(size), set()
try:
    connections = [socket.create_connection((name, 4321)) for _ in range(count)]
except OSError as error:
    sys.exit(print(type(error).__name__))
for each in connections:
    each.sendall(data)
    each.shutdown(socket.SHUT_WR)
for each in connections:
    answers.add(each.makefile().read().removesuffix(" " + hashlib.md5(data).hexdigest()))
print(*answers)
"""
# It connects, and sends its input once that ends.
HOLDER = """
import socket, sys
connection = socket.create_connection(("db", 4321))
print("ready", flush=True)
connection.sendall(sys.stdin.buffer.read())
connection.shutdown(socket.SHUT_WR)
print(connection.makefile().read().split()[0])
"""


def started(sandbox, source, *args):
    process = sandbox.spawn(["python3", "-c", source, *args])
    assert next(iter(process)).data.startswith(b"ready")
    return process


def serve(sandbox, address="0.0.0.0"):
    started(sandbox, SERVER, address)
    return sandbox


def ask(sandbox, name, size=1, count=1):
    result = sandbox.run(CLIENT, args=[name, str(size), str(count)], timeout=300)
    assert result.ok, result.stderr
    return result.stdout.strip()


def on(*features, usual):
    """Run a test on the `usual` backends, and on the others only in a thorough run."""
    cases = [each for each in matrix.cases(*features) if "connect" not in each.id]
    cases = [
        pytest.param(*each.values, id=each.id, marks=[*each.marks, *[pytest.mark.thorough] * (each.id not in usual)])
        for each in cases
    ]
    return pytest.mark.parametrize("backend_options", cases)


@pytest.fixture
def net():
    with fumehood.PrivateNetwork() as network:
        yield network


@on("network", usual=("gvisor", "process"))
def test_members_reach_each_other_by_name(backend_options, net, start):
    app = serve(start(fumehood.Sandbox(join=net, hostname="app", **backend_options)))
    assert ask(app, "db") == "gaierror"
    db = start(fumehood.Sandbox(join=net.alias("my_store"), hostname="db", **backend_options))
    assert ask(app, "db") == "ConnectionRefusedError"
    serve(db, "")  # On the same port as the app's own server, and only on the address of its name.
    assert [ask(app, name) for name in ("DB", "my_store", db.id)] == ["db"] * 3
    assert ask(db, "app", size=8 << 20) == "app"
    assert ask(app, "db", size=20_000, count=60) == "db"
    assert ask(app, "example.com") == "gaierror"
    assert db.exec("echo $HOSTNAME").stdout == "db\n"


def test_only_members_of_one_network_reach_each_other(on_process, net, start):
    back = start(fumehood.PrivateNetwork())
    db = serve(start(fumehood.Sandbox(join=back, hostname="db")))
    app = serve(start(fumehood.Sandbox(join=[net, back.alias("inner")], hostname="app")))
    web = start(fumehood.Sandbox(join=net))
    assert (ask(web, "app"), ask(app, "db"), ask(db, "inner")) == ("app", "db", "app")
    assert (ask(web, "db"), ask(web, "inner")) == ("gaierror", "gaierror")
    address = app.exec("getent hosts db").stdout.split()[0]
    assert "TimeoutError" in web.run(f"import socket; socket.create_connection(({address!r}, 4321), 0.3)").stderr
    assert fumehood.run(CLIENT, args=["db", "1", "1"], join=back).stdout == "db\n"
    back.close()
    assert (ask(app, "db"), ask(web, "app")) == ("gaierror", "app")
    with pytest.raises(NotFound, match="no private network"):
        fumehood.Sandbox(join=back)


def test_a_member_can_have_an_allow_list(on_process, net, start):
    outside = f"127.0.0.1:{start(mocks.web()).port}"
    app = start(fumehood.Sandbox(join=net, network=Network(allow=[outside])))
    web = start(fumehood.Sandbox(join=net, hostname="web"))
    web.files.write("/tmp/page", "hello")
    web.spawn("python3 -m http.server -d /tmp 80")
    support.wait_until(lambda: app.exec("curl -fs --noproxy '*' http://web/page").ok)
    assert app.exec("curl -fsS http://web/page http://web/page && curl -fsSp http://web/page").stdout == "hello" * 3
    assert "nothing listens" in app.exec("curl -sS http://web:81/").stdout
    assert "no rule allows it" in app.exec("curl -sS http://other.test/").stdout
    assert (app.exec(f"curl -sS http://{outside}/").ok, web.exec(f"curl -sS http://{outside}/").ok) == (True, False)
    app.set_network(None)
    assert app.exec("curl -fsS http://web/page").stdout == "hello"


@on("network", "kernel", usual=())
def test_a_pause_and_a_rollback_keep_a_member_and_copies_are_not_members(backend_options, net, start):
    db = serve(start(fumehood.Sandbox(join=net, hostname="db", **backend_options)))
    app = start(fumehood.Sandbox(join=net, backend="process"))
    holder = started(app, HOLDER)
    snapshot = db.snapshot()
    try:
        db.pause()
        db.resume()
        assert ask(app, "db") == "db"
        holder.close_stdin()
        assert holder.wait().stdout.endswith("db\n")
        for copy in (start(db.fork()[0]), start(fumehood.Sandbox(snapshot=snapshot))):
            assert (ask(copy, app.id), ask(app, copy.id)) == ("gaierror", "gaierror")
            assert copy.exec("hostname; getent hosts $HOSTNAME").stdout.split() == [copy.id, "127.0.1.1", copy.id]
        start(fumehood.Sandbox(snapshot=snapshot, join=net, hostname="replica"))
        db.rollback(snapshot)
        assert (ask(app, "replica"), ask(app, "db")) == ("replica", "db")
    finally:
        fumehood.remove_snapshot(snapshot)


def test_gvisor_refuses_to_save_a_member_but_a_snapshot_can_join(net, start):
    snapshot = serve(start(fumehood.Sandbox(backend="gvisor"))).snapshot()
    try:
        db = start(fumehood.Sandbox(snapshot=snapshot, join=net, hostname="db"))
        for save in (db.pause, db.fork, db.snapshot):
            with pytest.raises(Unsupported, match="has joined a private network"):
                save()
        db.rollback(snapshot)
        assert ask(start(fumehood.Sandbox(join=net, backend="process")), "db") == "db"
    finally:
        fumehood.remove_snapshot(snapshot)
    with pytest.raises(Unsupported, match="has joined a private network"):
        fumehood.Sandbox(backend="gvisor", join=net, on_expiry="pause")


@pytest.mark.thorough
def test_a_user_who_is_not_root_has_private_networks(home, unprivileged):
    source = f"""
import fumehood
with fumehood.PrivateNetwork() as net, fumehood.Sandbox(join=net, hostname="db", backend="process") as db:
    next(iter(db.spawn(["python3", "-c", {SERVER!r}, ""])))
    print(fumehood.run({CLIENT!r}, args=["db", "100000", "1"], join=net, backend="process").stdout)
"""
    unprivileged.install(home)
    assert unprivileged.run([unprivileged.python, "-c", source]).split() == ["db"]


def test_asyncio_and_blocking_members_share_a_network(on_process, start):
    async def main():
        async with aio.PrivateNetwork() as net, aio.Sandbox(join=net) as app:
            serve(start(fumehood.Sandbox(join=net, hostname="db")))
            return await app.run(CLIENT, args=["db", "1000000", "2"])

    assert asyncio.run(main()).stdout == "db\n"


def test_what_cannot_join_is_refused(on_process, net, monkeypatch):
    for options in ({"join": "net"}, {"join": [net, net]}, {"hostname": "a b"}, {"hostname": "10.0.0.1"}):
        with pytest.raises(InvalidInput, match=next(iter(options))):
            fumehood.Sandbox(**options)
    with pytest.raises(InvalidInput, match="alias"):
        net.alias("localhost")
    with pytest.raises(Unsupported, match="routed mode cannot"):
        fumehood.Sandbox(backend="qemu", join=net, network=Network(mode="routed"))
    monkeypatch.setattr(Connection, "agent_has", lambda *_: False)
    for options in ({"join": net}, {"hostname": "db"}):
        with pytest.raises(Unsupported, match="older than private networks"):
            fumehood.Sandbox(**options)


def test_a_server_keeps_its_tenants_networks_through_a_restart(new_server):
    server = new_server(backend="process", allow_weak_isolation=True)
    alice, bob = server.tenant(), server.tenant()
    for tenant in (alice, bob):
        tenant.ok("POST", "/networks", {"name": "back"})
    alice.refused(409, "POST", "/networks", {"name": "back"})
    db, app = alice.create(join=[{"network": "back"}], hostname="db"), alice.create()
    db_id, app_id = db.rpartition("/")[2], app.rpartition("/")[2]
    his = bob.create(join=[{"network": "back"}]).rpartition("/")[2]
    network = alice.ok("PUT", f"/networks/back/members/{app_id}", {"aliases": ["app"]})
    assert [each["names"] for each in network["members"]] == [["db", db_id], [app_id, "app"]]
    bob.refused(404, "POST", "/sandboxes", {"join": [{"network": network["id"]}]})
    bob.refused(404, "PUT", f"/networks/{network['id']}/members/{his}")
    bob.refused(404, "PUT", f"/networks/back/members/{app_id}")
    with alice.connect() as remote:
        serve(alice_db := remote.sandbox(db_id))
        assert alice_db.exec("echo $HOSTNAME").stdout == "db\n"
        holder = started(remote.sandbox(app_id), HOLDER).pid

    server.stop(signal.SIGKILL)
    server.start()
    assert alice.ok("GET", "/networks") == [network]
    with alice.connect() as remote, bob.connect() as other:
        (process := (sandbox := remote.sandbox(app_id)).attach(holder)).close_stdin()
        assert process.wait().stdout.endswith("db\n")
        assert (ask(sandbox, "db"), ask(other.sandbox(his), "db")) == ("db", "gaierror")
        alice.ok("DELETE", f"/networks/back/members/{app_id}")
        alice.refused(404, "DELETE", f"/networks/back/members/{app_id}")
        assert ask(sandbox, "db") == "gaierror"
        with remote.PrivateNetwork() as net, remote.Sandbox(join=net.alias("second"), hostname="cache") as cache:
            serve(cache)
            assert remote.run(CLIENT, args=["second", "1", "1"], join=net).stdout == "cache\n"
        remote.PrivateNetwork()
    server.stop()
    server.start()
    assert [each["sandbox"] for each in alice.ok("GET", "/networks/back")["members"]] == [db_id]
    assert alice.ok("PUT", f"/networks/back/members/{app_id}", {"aliases": ["app"]}) == network
    alice.ok("DELETE", "/networks/back")
    assert alice.ok("GET", "/networks") == []
