import json
from types import SimpleNamespace

import pytest

import fumehood
from fumehood import Network, Secret
from tests.helpers import matrix, mocks
from tests.helpers.guest_network import python
from tests.helpers.namespaces import GROUP, HOST, INTERNET, NO, PRIVATE, YES, run

pytestmark = pytest.mark.slow

# One interpreter tries everything, since a process is slow to start in the rig.
TRIALS = """
import socket
def get(host, port, site=None, source=None):
    try:
        with socket.create_connection((host, port), 3 if source else 60, source) as s:
            s.sendall(b"GET /hello HTTP/1.1\\r\\nHost: %s\\r\\nConnection: close\\r\\n\\r\\n" % (site or host).encode())
            return s.makefile().read().splitlines()[-1]
    except OSError as error:
        return type(error).__name__
def udp(host, port):
    with socket.socket(type=socket.SOCK_DGRAM) as s:
        s.settimeout(60)
        try:
            s.connect((host, port)), s.send(b"ping")
            return s.recv(9).decode()
        except OSError as error:
            return type(error).__name__
"""
REFUSED = "ConnectionRefusedError"


def trying(sb):
    py = sb.interpreter()
    assert py.run(TRIALS).ok

    def attempt(*calls):
        cell = py.run(f"print(__import__('json').dumps([{', '.join(calls)}]))")
        assert cell.ok, cell.error
        return json.loads(cell.stdout)

    attempt.py = py
    return attempt


@pytest.fixture
def internet(netns, monkeypatch, authority):
    before = netns.state()
    netns.start_netd()
    names = {
        "yes.test": [YES],
        "also.test": [YES],
        "no.test": [NO],
        "private.test": [PRIVATE],
        "world.test": [INTERNET],
    }
    resolver = netns.serve_on_the_internet(mocks.resolver, names, INTERNET)
    monkeypatch.setenv("FUMEHOOD_DNS_SERVERS", f"{INTERNET}:{resolver.port}")
    yield SimpleNamespace(
        resolver=resolver,
        yes=netns.serve_on_the_internet(mocks.web, YES, port=80),
        secure=netns.serve_on_the_internet(
            mocks.web, YES, port=443, context=authority.context("yes.test", "also.test")
        ),
        no=netns.serve_on_the_internet(mocks.web, NO, port=80),
        private=netns.serve_on_the_internet(mocks.web, PRIVATE, port=80),
        echo=netns.serve_on_the_internet(mocks.udp_echo, YES),
    )
    assert netns.state() == before


def routed(*allow, **more):
    return Network(allow, mode="routed", **more)


@pytest.mark.thorough_on("firecracker")
@matrix.on("routed")
def test_sandboxes_reach_neither_each_other_nor_their_host_and_nor_does_a_fork(backend_options, netns, internet, start):
    service = start(mocks.web("0.0.0.0", port=8080))
    with fumehood.Sandbox(network=routed("*", "10.0.0.0/8"), **backend_options) as first:
        attempt = trying(first)
        attempt.py.run("server = socket.create_server(('', 8080)); server.setblocking(False)")
        assert attempt("get('yes.test', 80)", "known := socket.gethostbyname('yes.test')") == ["hello", YES]
        with first.fork()[0] as fork:
            run("ip", "address", "add", "198.51.100.77/24", "dev", "wan")  # After the rules were made.
            links = [f"10.213.0.{number}" for number in (1, 2, 3, 9, 10, 11)]
            assert links[3] in run("ip", "address")
            calls = [f"get({each!r}, 8080)" for each in (HOST, "169.254.77.1", *links, "198.51.100.77")]
            for each in (attempt, in_fork := trying(fork)):
                assert each(*calls) == [REFUSED] * (len(calls) - 1) + ["OSError"]
                assert each("get(known, 80, 'yes.test')", f"udp(known, {internet.echo.port})") == ["hello", "ping"]
            for each in (attempt, in_fork):
                assert each.py.run("server.accept()").error.name == "BlockingIOError"
    assert service.accepted == []
    assert {address for address, _ in internet.yes.accepted} == {HOST}


def test_nftables_enforces_the_policy_and_every_connection_is_logged(netns, internet, start):
    port, service = internet.echo.port, start(mocks.web(HOST))
    network = routed("yes.test", f"yes.test:{port}", "private.test", f"{HOST}:{service.port}")
    with fumehood.Sandbox(network=network, backend="qemu") as sb:
        attempt = trying(sb)
        trials = {
            f"get('{YES}', 80)": REFUSED,  # The resolver has not returned this address yet.
            "get('yes.test', 80)": "hello",
            f"udp('yes.test', {port})": "ping",
            "get('yes.test', 81)": REFUSED,
            "udp('yes.test', 443)": REFUSED,
            "get('no.test', 80)": "gaierror",
            f"get('{NO}', 80)": REFUSED,
            f"udp('{INTERNET}', {internet.resolver.port})": REFUSED,
            "get('private.test', 80)": "gaierror",
            f"get('{HOST}', {service.port})": "hello",
        }
        assert dict(zip(trials, attempt(*trials), strict=True)) == trials
        assert "its Host is also.test" in attempt("get('yes.test', 80, 'also.test')")[0]
        assert set(internet.resolver.seen) == {"yes.test", "private.test"}
        assert (len(internet.yes.seen), internet.no.accepted, internet.private.accepted) == (1, [], [])

        log = {(each.protocol, each.host, each.port): each for each in sb.connections()}
        echoed = log["udp", "yes.test", port]
        assert (echoed.rule, echoed.bytes_sent, echoed.bytes_received) == (f"yes.test:{port}", 32, 32)
        assert log["tcp", HOST, service.port].bytes_received > 100
        assert log["tcp", NO, 80].reason == f"no rule allows it; add {NO}:80 to allow"
        assert log["tcp", "yes.test", 81].reason == "no rule allows it; add yes.test:81 to allow"
        assert log["dns", "private.test", None].reason.endswith(f"which is private; add {PRIVATE} to allow")

        sb.set_network(routed("*", PRIVATE, deny=[NO, "also.test"], secrets=[Secret("KEY", "hunter2", ["yes.test"])]))
        assert attempt("get('private.test', 80)", f"get('{NO}', 80)") == ["hello", REFUSED]
        assert "is denied" in attempt(f"get('{YES}', 80, 'also.test')")[0]
        echo = sb.exec('curl -sS -H "Authorization: $KEY" https://yes.test/echo').check().stdout
        assert (internet.secure.seen[0][1]["Authorization"], json.loads(echo)["Authorization"]) == (
            "hunter2",
            "*******",
        )


def test_spoofing_changes_limits_pauses_and_snapshots(netns, internet, start):
    counter = netns.serve_on_the_internet(mocks.counter, YES)
    with fumehood.Sandbox(network=routed(YES), backend="qemu") as sb:
        attempt = trying(sb)
        # IP_TRANSPARENT lets root send as anyone.
        forge = "s = socket.socket(type=2); s.setsockopt(0, 19, 1); s.bind(('10.213.0.3', 0))"
        assert attempt.py.run(f"{forge}; s.sendto(b'forged', ('{YES}', {internet.echo.port}))").ok
        assert (attempt(f"udp('{YES}', {internet.echo.port})"), internet.echo.seen) == (["ping"], [b"ping"])

        # The last two would have had the gateway read it.
        for stricter in (routed(f"{YES}:80"), routed(YES, deny=["no.test"]), routed("yes.test:*")):
            sb.set_network(routed("*"))
            assert attempt.py.run(f"held = socket.create_connection(('yes.test', {counter.port}))").ok
            sb.set_network(stricter)
            assert attempt.py.run("held.send(b'x'), held.recv(1)").error.name == "ConnectionResetError"

        sb.set_network(routed(YES, max_connections=2))
        assert attempt.py.run(f"held = [socket.create_connection(('{YES}', {counter.port})) for _ in 'ab']").ok
        assert attempt(f"get('{YES}', 80)") == [REFUSED]
        sb.set_network(routed(YES, max_bytes_per_second=200_000))
        slow = sb.exec(f"curl -sS -o /dev/null -w '%{{time_total}}' http://{YES}/bytes/1000000", timeout=300)
        assert float(slow.check().stdout) > 2.5

        snapshot = sb.snapshot()
        netns.stop_netd(9)
        assert attempt(f"get('{YES}', 80)", f"get('{NO}', 80)") == ["hello", REFUSED]
        netns.start_netd()
        sb.pause()
        assert netns.call("list")["networks"] == []
        sb.resume()
        assert attempt(f"get('{YES}', 80)") == ["hello"]
        sb.rollback(snapshot)
        assert attempt(f"get('{YES}', 80)") == ["hello"]
    with fumehood.Sandbox(snapshot=snapshot) as bare:
        assert trying(bare)(f"get('{YES}', 80)") == [REFUSED]
    fumehood.remove_snapshot(snapshot)


def test_ports_80_and_443_carry_ssh_but_no_unknown_protocol(netns, internet):
    for port in (80, 443):
        netns.serve_on_the_internet(mocks.counter, INTERNET, greeting=b"SSH-2.0-server ", port=port)
    code = """
    for target in ("world.test:80", "world.test:443"):
        for hello in (b"SSH-2.0-client\\r\\n", b"SSH-client\\r\\n"):
            s = direct(target)
            time.sleep(0.2)
            s.sendall(hello)
            print(count(s, b"") if b"2" in hello else rest(s))
    """
    with fumehood.Sandbox(network=Network(["world.test"]), backend="process") as sb:
        assert python(sb, code) == "SSH-2.0-server 16\nreset\n" * 2


@pytest.mark.thorough
def test_routed_mode_works_for_a_user_who_is_not_root(netns, internet, unprivileged, home):
    unprivileged.install(home)
    unprivileged.env |= {"FUMEHOOD_NETD_SOCKET": str(netns.socket)}
    command = [unprivileged.python, "-m", "fumehood", "run", "--network", "routed", "--allow", YES, "--cold", "--"]
    with unprivileged.popen([*command, "curl", "-sS", f"http://{YES}/hello"], groups=[GROUP]) as process:
        assert process.communicate() == ("hello\n", "")
