import asyncio
import hashlib
import json
import logging
import os
import random
import socket
import time

import pytest

import fumehood
from fumehood import Network
from fumehood.network import messages, names, rate_limit
from tests import support
from tests.helpers import matrix, mocks
from tests.helpers.guest_network import DIAL, curl, python, tried


@pytest.mark.thorough_on("firecracker")
@matrix.on("network")
def test_an_allowed_name_works_and_another_is_refused_without_a_lookup(
    backend_options, sandbox, start, web, secure, resolver
):
    other = start(mocks.web("127.0.0.2"))
    sb = sandbox(web, secure, backend_options=backend_options)
    for flags in ([], ["--noproxy", "*"]):
        urls = [f"http://yes.test:{web.port}/hello", f"https://yes.test:{secure.port}/hello"]
        assert curl(sb, *flags, *urls).check().stdout == "hello\n" * 2
    answer = curl(sb, f"http://no.test:{other.port}/hello")
    assert answer.stdout == f"fumehood: no rule allows it; add no.test:{other.port} to allow\n"
    assert [(each.host, each.allowed, each.rule) for each in answer.connections] == [("no.test", False, None)]
    # 6 is for a name that does not exist; a resolver that kept silent would give 28.
    assert curl(sb, "--max-time", 20, "--noproxy", "*", f"http://no.test:{other.port}/").exit_code == 6
    assert (other.accepted, set(resolver.seen)) == ([], {"yes.test"})


@pytest.mark.thorough_on("qemu")
@pytest.mark.slow
@matrix.on("network", firecracker=False)
def test_half_closed_connections_and_a_large_body_leak_nothing(backend_options, sandbox, start):
    server = start(mocks.counter())
    sb = sandbox(server, backend_options=backend_options)
    target = f"yes.test:{server.port}"
    assert python(sb, "print(count(direct(sys.argv[1]), b'x'))", target) == "1\n"
    before = len(os.listdir("/proc/self/fd"))
    code = """
    print([count((tunnel, tunnel, direct)[turn % 3](sys.argv[1]), b"0123456789") for turn in range(600)].count("10"))
    print(count(tunnel(sys.argv[1]), bytes(8 << 20)))
    """
    assert python(sb, code, target).split() == ["600", "8388608"]
    support.wait_until(lambda: len(os.listdir("/proc/self/fd")) <= before)
    support.wait_until(lambda: " 08 " not in sb.exec("cat /proc/net/tcp").stdout)  # None waits to be closed.
    last = sb.connections()[-1]
    assert (last.bytes_sent, last.bytes_received, last.rule, last.address) == (8 << 20, 7, target, "127.0.0.1")
    assert not any(each.open for each in sb.connections())


def test_allowing_a_name_does_not_allow_its_private_address(sandbox, web):
    sb = sandbox(allow=["*", f"yes.test:{web.port}"])
    reason = f"yes.test is at 127.0.0.1, which is loopback; add 127.0.0.1:{web.port} to allow"
    assert curl(sb, f"http://yes.test:{web.port}/").stdout == f"fumehood: {reason}\n"
    code = """
    for host in sys.argv[2:]:
        try:
            tunnel(f"{host}:{sys.argv[1]}")
        except ConnectionError as error:
            print(str(error).split()[1], str(error).split()[-3])
    """
    spellings = ["127.1", "2130706433", "0x7f.0.0.1", "0177.0.0.1", "0", "[::ffff:7f00:1]", "127.0.0.1."]
    assert python(sb, code, web.port, *spellings) == f"403 127.0.0.1:{web.port}\n" * len(spellings)
    assert web.accepted == []


def test_rules_apply_to_the_address_that_is_connected_to(sandbox, start, web):
    denied, six = start(mocks.web("127.0.0.2", port=web.port)), start(mocks.web("::1", port=web.port))
    sb = sandbox(allow=[f"*.test:{web.port}", "127.0.0.0/8", "::1"], deny=["127.0.0.2"])
    answers = [curl(sb, f"http://{name}.test:{web.port}/hello").stdout for name in ("both", "six", "mapped")]
    assert answers == ["hello\n", "hello\n", "fumehood: 127.0.0.2 is denied by 127.0.0.2; take that out of deny\n"]
    assert [each.address for each in sb.connections()] == ["127.0.0.1", "::1", None]
    assert (len(web.seen), len(six.seen), denied.accepted) == (1, 1, [])


def test_the_server_name_and_every_host_must_match_the_rule(sandbox, web, secure):
    sb = sandbox(web, secure)
    assert "its Host is also.test" in curl(sb, "-H", "Host: also.test", f"http://yes.test:{web.port}/no").stdout
    assert curl(sb, "--connect-to", "::yes.test:", f"https://also.test:{secure.port}/no").exit_code == 35
    assert "TLS server name is also.test" in sb.connections()[-1].reason
    code = """
    ask = lambda target, host: f"GET {target} HTTP/1.1\\r\\nHost: {host}\\r\\n\\r\\n".encode()
    for dial in (tunnel, direct):
        print("its Host is also.test" in count(dial(sys.argv[1]), ask("/hello", "yes.test") + ask("/no", "also.test")))
        count(dial(sys.argv[1]), ask("http://also.test/hello", "yes.test"))
        count(dial(sys.argv[1]), b"PRI * HTTP/2.0\\r\\n\\r\\nSM\\r\\n\\r\\n")
        count(dial(sys.argv[1]), ask("/no", "yes.test\\r\\nHost: also.test"))
        count(dial(sys.argv[1]), ask("/no", "yes.test:1@also.test"))
        context = ssl._create_unverified_context()
        try:
            context.wrap_socket(dial(sys.argv[2]))
        except OSError:
            print("nameless")
    """
    output = python(sb, code, f"yes.test:{web.port}", f"yes.test:{secure.port}")
    assert output.split() == ["True", "nameless"] * 2
    assert [(path, headers["Host"]) for path, headers in web.seen if headers] == [("/hello", "yes.test")] * 4
    assert secure.seen == []


@pytest.mark.parametrize("dial", ["tunnel", "direct"])
@pytest.mark.parametrize("start_of_line", ["GET /no H", "SSH-2.0- /no H"])
def test_a_request_that_comes_too_slowly_to_be_checked_is_cut(sandbox, web, dial, start_of_line):
    sb = sandbox(web)
    code = f"s = {dial}('yes.test:{web.port}'); s.sendall(b'{start_of_line}'); s.sendall(sys.stdin.buffer.read())"
    client = sb.spawn(["python", "-c", f"{DIAL}{code}; print(rest(s))"])
    support.wait_until(lambda: any(each.bytes_sent for each in sb.connections()))  # The gateway has stopped waiting.
    client.write("TTP/1.1\r\nHost: also.test\r\n\r\n")
    client.close_stdin()
    assert client.wait().stdout == "reset\n"
    assert [path for path, headers in web.seen if headers] == []


def test_a_denied_name_cannot_be_reached_by_its_address(sandbox, secure):
    sb = sandbox(allow=["127.0.0.1"], deny=["also.test"])
    by_address = ["--connect-to", "::127.0.0.1:"]
    assert curl(sb, *by_address, f"https://yes.test:{secure.port}/hello").stdout == "hello\n"
    assert not curl(sb, *by_address, f"https://also.test:{secure.port}/hello").ok
    assert (len(secure.seen), sb.connections()[-1].rule) == (1, "also.test")


def test_a_first_lookup_has_its_whole_deadline(resolver, monkeypatch):
    make = names._client_of

    def make_slowly(servers):
        monkeypatch.setattr(asyncio.get_running_loop(), "time", lambda: time.monotonic() + 2 * names._LOOKUP_TIMEOUT)
        return make(servers)

    monkeypatch.setattr(names, "_client_of", make_slowly)
    found = asyncio.run(names.Resolver([("127.0.0.1", resolver.port)]).look_up("yes.test"))
    assert list(map(str, found)) == ["127.0.0.1"]


def test_no_dns_query_leaves_for_a_name_that_is_not_allowed(sandbox, web, resolver):
    sb = sandbox(web, allow=["*.wild.test"], deny=["bad.wild.test"])
    for name in ("data.yes.test", "data.example.com", "bad.wild.test"):
        assert sb.exec(["getent", "hosts", name]).exit_code == 2
        assert curl(sb, "--fail", f"http://{name}/").exit_code == 22
    code = """
    s = socket.socket(type=socket.SOCK_DGRAM)
    for junk in (b"", b"\\xff" * 2000, bytes(12), b"\\0\\1\\0\\0\\0\\1" + bytes(6) + b"\\xc0\\x0c\\0\\1\\0\\1"):
        s.sendto(junk, ("127.0.0.53", 53))
    print(socket.gethostbyname("yes.test") == socket.gethostbyname("YES.test") != socket.gethostbyname("a.wild.test"))
    """
    assert python(sb, code) == "True\n"
    assert sb.exec("getent hosts data.1", timeout=300).connections[0].reason == "it is neither a name nor an address"
    assert resolver.seen == []
    assert ("data.yes.test", None, False) in tried(sb)


def test_a_server_may_speak_first_and_a_client_without_a_newline(sandbox, start):
    first, second = start(mocks.counter(greeting=b"220 ready\n")), start(mocks.counter())
    code = "s = direct(sys.argv[1]); print(s.recv(99), count(s, b'QUIT'), count(direct(sys.argv[2]), b'ping'))"
    output = python(sandbox(first, second), code, f"yes.test:{first.port}", f"yes.test:{second.port}")
    assert output == "b'220 ready\\n' 4 4\n"


def test_loopback_stays_in_the_sandbox_unless_a_rule_names_it(sandbox, start, web, monkeypatch):
    monkeypatch.delenv("FUMEHOOD_DNS_SERVERS")
    named = start(mocks.web())
    sb = sandbox(allow=[f"127.0.0.1:{web.port}", f"localhost:{named.port}", f"127.0.0.1:{named.port}"])
    assert (
        curl(sb, f"http://127.0.0.1:{web.port}/hello", f"http://localhost:{named.port}/hello").stdout == "hello\n" * 2
    )
    assert curl(sb, f"http://127.0.0.1:{start(mocks.web()).port}/hello").exit_code == 7
    assert tried(sb) == [("127.0.0.1", web.port, True), ("localhost", named.port, True)]


def test_bodies_and_failures_pass_through_as_they_are(sandbox, web):
    sb = sandbox(web, allow=["yes.test:1", "gone.test"])
    url = f"http://yes.test:{web.port}"
    assert sb.exec(f"head -c 5000000 /dev/zero | curl -sS --data-binary @- {url}/count").stdout == "5000000"
    assert curl(sb, "--http1.0", f"{url}/hello").stdout == "hello\n"
    assert curl(sb, "--head", f"{url}/").stdout.startswith("HTTP/1.1 200")
    assert curl(sb, f"{url}/cut").exit_code in (18, 56)
    assert curl(sb, "http://yes.test:1/").stdout == "fumehood: cannot connect to yes.test: connection refused\n"
    assert curl(sb, "http://gone.test/").stdout == "fumehood: cannot connect to gone.test: it was not found\n"
    assert [each.allowed for each in sb.connections()] == [True] * 6
    assert not any(name.lower().startswith("proxy") for _, headers in web.seen for name in headers)


def test_a_large_download_is_exact_and_later_requests_are_still_checked(sandbox, web, tmp_path):
    (tmp_path / "large").write_bytes(data := random.Random(2).randbytes(9_000_001))
    sb, url = sandbox(web), f"http://yes.test:{web.port}"
    script = f"curl -sS -o a {url}/large -o b {url}/large {url}/hello --next -sSI {url}/large | grep -c ^[hH]"
    assert sb.exec(script).check().stdout == "2\n"
    assert sb.exec("md5sum <a; md5sum <b").stdout.split()[::2] == [hashlib.md5(data).hexdigest()] * 2
    assert len(web.accepted) == 1
    refused = curl(sb, "-o", "a", f"{url}/large", "--next", "-H", "Host: no.test", f"{url}/hello")
    assert refused.stdout.startswith("fumehood: ")
    assert curl(sb, "-o", "a", f"{url}/miscounted/3000000/2000000").exit_code in (18, 56)
    code = """
    connection = direct(sys.argv[1])
    connection.sendall(b"GET /miscounted/2000000/2000100 HTTP/1.1\\r\\nHost: yes.test\\r\\n\\r\\n")
    print(len(connection.makefile("rb").read().partition(b"\\r\\n\\r\\n")[2]))
    """
    assert python(sb, code, f"yes.test:{web.port}") == "2000000\n"


@pytest.mark.smoke
def test_a_loopback_rule_for_many_ports_goes_by_the_proxy(sandbox, web):
    sb = sandbox(allow=[f"127.0.0.1:{web.port - 50}-{web.port}"])
    assert curl(sb, f"http://127.0.0.1:{web.port}/hello").stdout == "hello\n"


def test_a_secret_does_not_affect_connections_to_other_hosts(sandbox, start):
    server = start(mocks.counter())
    sb = sandbox(allow=["127.0.0.1"], secrets=[fumehood.Secret("KEY", "hunter2", ["yes.test"])])
    code = "print(count(tunnel(sys.argv[1]), b'PRI * HTTP/2.0\\r\\n\\r\\nSM\\r\\n\\r\\n'))"
    assert python(sb, code, f"127.0.0.1:{server.port}") == "24\n"


def test_a_refusal_reaches_a_client_that_sends_first_and_is_logged_against_its_own_host(sandbox, web, monkeypatch):
    monkeypatch.setattr(messages, "_LINGER", 120)  # A busy host may need more than the usual time for this body.
    code = """
    import urllib.request
    try:
        urllib.request.urlopen("http://no.test/", bytes(20 << 20))
    except urllib.error.HTTPError as error:
        print(error.code)
    ask = lambda host: f"GET http://{host}/hello HTTP/1.1\\r\\nHost: {host}\\r\\n\\r\\n".encode()
    count(direct(os.environ["http_proxy"][7:]), ask(sys.argv[1]) + ask("a..b"))
    """
    assert python(sb := sandbox(web), code, f"yes.test:{web.port}") == "403\n"
    assert tried(sb) == [("no.test", 80, False), ("yes.test", web.port, True), ("'a..b'", 80, False)]


def test_an_upload_to_a_server_that_takes_nothing_is_given_up(sandbox, start, monkeypatch):
    monkeypatch.setattr(rate_limit, "STALL_SECONDS", 1)
    port = start(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    sb = sandbox(allow=["127.0.0.1"])
    upload = sb.spawn(["python", "-c", DIAL + f"tunnel('127.0.0.1:{port}').sendall(bytes(64 << 20))"])
    support.wait_until(lambda: any(each.bytes_sent for each in sb.connections()))
    upload.kill()
    support.wait_until(lambda: not sb.connections()[0].open)


def test_the_limit_on_connections(sandbox, start):
    server = start(mocks.counter())
    code = """
    held = [tunnel(sys.argv[1]) for _ in range(3)]
    try:
        tunnel(sys.argv[1])
    except ConnectionError as error:
        print(error)
    count(held.pop(), b"")
    for _ in range(200):  # The gateway frees the place a moment later.
        try:
            held.append(tunnel(sys.argv[1]))
            break
        except ConnectionError:
            time.sleep(0.1)
    print(count(held[2], b"x"))
    """
    output = python(sandbox(server, max_connections=3), code, f"yes.test:{server.port}")
    assert output == "HTTP/1.1 403 fumehood: 3 connections are open; raise max_connections\n1\n"


def test_the_bandwidth_limit_covers_all_connections_in_each_direction(sandbox, web):
    sb, url = sandbox(web, max_bytes_per_second=500_000), f"http://yes.test:{web.port}"
    down = sb.exec(f"for i in 1 2 3; do curl -sS {url}/bytes/200000 & done | wc -c")
    up = sb.exec(f"head -c 600000 /dev/zero | curl -sS --data-binary @- {url}/count")
    for result in (down, up):
        assert (int(result.stdout), result.usage.wall_time > 0.8) == (600_000, True)


def test_a_reader_that_stalls_holds_back_its_server_and_nothing_else(sandbox, web):
    sb, url = sandbox(web), f"http://yes.test:{web.port}"
    sb.spawn(f"curl -sS {url}/bytes/{200 << 20} | sleep 600")
    support.wait_until(lambda: any(each.bytes_received > 1 << 19 for each in sb.connections()))
    assert curl(sb, f"{url}/hello").stdout == "hello\n"
    assert sb.connections()[0].bytes_received < 32 << 20


def test_the_hosts_own_proxy_is_used(sandbox, start, web, secure, monkeypatch):
    upstream = start(mocks.upstream_proxy())
    for name in ("http_proxy", "HTTPS_PROXY"):
        monkeypatch.setenv(name, f"http://me:p%40ss@127.0.0.1:{upstream.port}")
    monkeypatch.setenv("no_proxy", "example.com, .wild.test")
    sb = sandbox(web, secure, allow=["*.wild.test:*", "only-it-knows.test:*", "*"])
    urls = [
        f"https://yes.test:{secure.port}",
        f"http://only-it-knows.test:{web.port}",
        f"http://a.wild.test:{web.port}",
    ]
    assert curl(sb, *(f"{url}/hello" for url in urls), f"http://also.test:{web.port}/hello").stdout == "hello\n" * 4
    assert [head.split()[:2] for head in upstream.seen] == [
        ["CONNECT", f"yes.test:{secure.port}"],
        ["GET", f"{urls[1]}/hello"],
        ["CONNECT", f"127.0.0.1:{web.port}"],  # Only `*` allows it, so the proxy is not left to look it up.
    ]
    assert all("Proxy-Authorization: Basic bWU6cEBzcw==" in head for head in upstream.seen)
    assert "add chosen.test to allow" in curl(sb, "http://chosen.test/").stdout
    assert sb.connections()[0].proxy == f"127.0.0.1:{upstream.port}"
    assert "p%40ss" not in sb.exec("env").stdout
    monkeypatch.setenv("http_proxy", "socks5://me:hunter2@127.0.0.1:1")
    with pytest.raises(fumehood.Unsupported, match=r"^the host's http_proxy is not an HTTP proxy, so [a-z ]*\n"):
        sandbox(web)


def test_a_run_and_a_pool_report_their_connections(resolver, web, caplog):
    caplog.set_level(logging.INFO, "fumehood.network")
    options = {"network": Network([f"yes.test:{web.port}", "127.0.0.1"]), "backend": "gvisor"}
    code = f"import urllib.request as r; print(__file__, r.urlopen('http://yes.test:{web.port}/hello').read())"
    with fumehood.Pool(1, **options) as pool:
        for result in (fumehood.run(code, **options), pool.run(code)):
            assert result.stdout == "/workspace/main.py b'hello\\n'\n"
            assert [(each.host, each.rule) for each in result.connections] == [("yes.test", f"yes.test:{web.port}")]
    assert [record.connection.port for record in caplog.records] == [web.port] * 2


def test_the_network_flags_of_run(resolver, secure, tmp_path, monkeypatch):
    monkeypatch.setenv("KEY", "hunter2")
    flags = ["--backend", "process", "--allow", f"*.test:{secure.port},127.0.0.1", "--deny", "no.test"]
    flags += ["--secret", "KEY@yes.test", "--max-bandwidth", "1M/s", "--network-log", tmp_path / "log"]
    script = f'curl -sH "Key: $KEY" https://yes.test:{secure.port}/hello; curl -s https://no.test; exit 0'
    done = support.cli("run", *flags, "--", "sh", "-c", script, text=True)
    assert (done.stdout, secure.seen[0][1]["Key"]) == ("hello\n", "hunter2")
    assert done.stderr == "fumehood: refused no.test:443: no.test is denied by no.test; take that out of deny\n"
    logged = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert {(each["host"], each["allowed"]) for each in logged} == {("yes.test", True), ("no.test", False)}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--secret", "KEY=hunter2"], "--secret API_KEY@api.example.com"),
        (["--secret", "hunter2@example.com"], "the host has no such variable"),
        (["--network", "none", "--allow", "example.com"], "conflicts with the other network flags"),
        (["--max-bandwidth", "fast"], "a size such as"),
        (["-p", "80:http"], "the port in -p 80:http cannot be"),
        (["--network", "routed", "--backend", "gvisor"], "does not support routed mode"),
    ],
)
def test_an_invalid_network_flag_is_rejected(flags, message):
    done = support.cli("run", *flags, "-c", "", text=True)
    assert (done.returncode, message in done.stderr, "hunter2" in done.stderr) == (125, True, False)
