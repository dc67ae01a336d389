"""Terminal sessions, and clients that leave while a WebSocket connects."""

import json
import signal
import socket

import pytest
from websockets.exceptions import ConnectionClosed

from fumehood.server.services.programs import MAX_PROCESSES
from tests import support
from tests.helpers import servers
from tests.integration.server.test_api import websocket


def replay(line):
    shown = b""
    while isinstance(message := line.recv(60), bytes):
        shown += message
    assert json.loads(message) == {"replayed": True}
    return shown


def read_until(line, wanted):
    shown = b""
    while wanted not in shown:
        shown = shown[-100:] + line.recv(60, decode=False)


def last_message(line):
    with pytest.raises(ConnectionClosed):
        while True:
            message = line.recv(60)
    return json.loads(message)


def check_variable(api, path, value):
    with websocket(api, path) as line:
        replay(line)
        line.send(b'echo "<$kept>"\n')
        read_until(line, f"<{value}>".encode())


def leave_at_once(server, path, headers):
    """Send a WebSocket's handshake, and close the connection before the answer."""
    fields = {"Host": "localhost", "Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
    fields |= {"Sec-WebSocket-Key": "A" * 22 + "==", **headers}
    lines = [f"GET {path} HTTP/1.1", *(f"{name}: {value}" for name, value in fields.items())]
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        connection.sendall("\r\n".join([*lines, "", ""]).encode())


def logged_since(server, start):
    return [json.loads(each) for each in server.log.read_bytes()[start:].split(b"\n")[:-1]]


def test_a_session_outlives_its_sockets_and_is_shared(alice):
    path = f"{(sandbox := alice.create())}/terminal?session=a.b_c-1"
    with websocket(alice, path) as line:
        replay(line)
        line.send(b"kept=1; sleep 1000 & echo $! >job; echo $((6 * 7000))\n")
        read_until(line, b"42000")
    with websocket(alice, path) as first, websocket(alice, f"{path}&rows=33&columns=111") as second:
        assert b"42000" in replay(first) and b"42000" in replay(second)
        second.send(b"stty size; kill -0 $(cat job) && exit $((kept + 3))\n")
        read_until(first, b"33 111")
        assert [last_message(each)["result"]["exit_code"] for each in (first, second)] == [4, 4]
    with websocket(alice, path) as line:
        assert b"42000" not in replay(line)
        line.send(json.dumps({"kill": True}))
        assert last_message(line)["result"]["signal"] == 9
    assert alice.ok("GET", f"{sandbox}/processes") == []


def test_a_socket_that_does_not_read_holds_nothing_up(alice):
    path = f"{(sandbox := alice.create())}/terminal?session=a"
    with websocket(alice, path) as stalled:
        stalled.send(b"head -c 3000000 /dev/zero; echo $((6 * 7000)); touch done\n")
        support.wait_until(lambda: alice.exec(sandbox, "test -e done")["ok"])
        read_until(stalled, b"42000")
    with websocket(alice, path) as line:
        assert b"42000" in (shown := replay(line)) and 200 << 10 < len(shown) <= 256 << 10


def test_a_session_survives_every_change_of_its_sandbox_and_a_restart(new_server):
    api = (server := new_server()).admin
    path = f"{(sandbox := api.create(wake=True))}/terminal?session=a"
    with websocket(api, path) as line:
        line.send(b"kept=1; echo $((6 * 7000))\n")
        read_until(line, b"42000")
        (fork,) = api.ok("POST", f"{sandbox}/fork")
        api.ok("POST", f"{sandbox}/snapshot", {"name": "one"})
        line.send(b"kept=2; echo $((7 * 7000))\n")
        read_until(line, b"49000")
    check_variable(api, f"/sandboxes/{fork['id']}/terminal?session=a", 1)
    api.ok("POST", f"{sandbox}/pause")
    with websocket(api, path) as line:
        assert last_message(line)["error"]["type"] == "SandboxPaused"
    assert api.status(sandbox) == "paused"
    api.ok("POST", f"{sandbox}/resume")
    check_variable(api, path, 2)
    for number in (signal.SIGTERM, signal.SIGKILL):
        server.stop(number)
        server.start()
        check_variable(api, path, 2)
    api.ok("POST", f"{sandbox}/rollback", {"snapshot": "one"})
    check_variable(api, path, 1)


def test_a_session_with_no_socket_lets_its_sandbox_be_idle(alice):
    sandbox = alice.create(idle_timeout=1, on_expiry="pause")

    def start():
        alice.ok("POST", f"{sandbox}/resume")
        with websocket(alice, f"{sandbox}/terminal?session=a&command=while+sleep+0.1;do+echo;done") as line:
            return "error" not in str(line.recv(60))

    support.wait_until(start)
    support.wait_until(lambda: alice.status(sandbox) == "paused")


def test_a_browser_can_read_why_a_session_is_refused(server, alice):
    sandbox, reader = alice.create(), servers.Api(server, alice.ok("POST", "/keys", {"scopes": ["read"]})["key"])
    for _ in range(MAX_PROCESSES):
        alice.ok("POST", f"{sandbox}/processes", {"command": ["sleep", "1000"]})
    for api, path, cause in (
        (alice, f"{sandbox}/terminal?session=a", f"at most {MAX_PROCESSES} processes"),
        (alice, f"{sandbox}/terminal?session=a+b", "cannot be named"),
        (alice, f"{sandbox}/terminal?session=", "cannot be named"),
        (alice, f"{sandbox}/terminal?session=a&rows=0", "rows is invalid"),
        (alice, "/sandboxes/none/terminal?session=a", "there is no sandbox"),
        (reader, f"{sandbox}/terminal?session=a", "lacks the scope"),
    ):
        with websocket(api, path) as line:
            assert cause in last_message(line)["error"]["cause"]


def test_a_client_that_leaves_while_it_connects_leaves_no_error_and_no_shell(server, alice):
    sandbox, start = alice.create(), len(server.log.read_bytes())
    paths = ["terminal", "terminal?session=a", "terminal?session=", "terminal?rows=0", "wire"] * 4
    for path in paths:
        leave_at_once(server, f"/api/v1{sandbox}/{path}", {"Authorization": f"Bearer {alice.key}"})
    support.wait_until(lambda: sum(e.get("method") == "WEBSOCKET" for e in logged_since(server, start)) == len(paths))
    assert [each for each in logged_since(server, start) if each["level"] != "info"] == []
    support.wait_until(lambda: len(alice.ok("GET", f"{sandbox}/processes")) <= 1)
