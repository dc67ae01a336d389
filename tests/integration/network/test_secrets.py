import asyncio
import base64
import json
import logging
import subprocess
from types import SimpleNamespace

import pytest
import websockets
from websockets.asyncio.server import serve

import fumehood
from fumehood import Network, Secret
from tests.helpers import matrix, mocks
from tests.helpers.guest_network import curl, python

VALUE = "sk-7f3a/real+value"
SECRET = Secret(env="API_KEY", value=VALUE, hosts=["yes.test"])
BEARER = ("-H", f"Authorization: Bearer {SECRET.placeholder}")
STARS = "Bearer " + "*" * len(VALUE)


def sent(server):
    return [headers.get("Authorization") for _, headers in server.seen]


@matrix.on("network", firecracker=False)
def test_a_secret_reaches_its_host_and_no_snapshot_or_log(backend_options, sandbox, secure, home, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("FUMEHOOD_KEEP_LOGS", "1")
    sb = sandbox(secure, secrets=[SECRET], backend_options=backend_options)
    code = """
    import urllib.request as r
    reply = r.urlopen(r.Request(sys.argv[1], headers={"Authorization": "Bearer " + os.environ["API_KEY"]}))
    print(reply.headers["X-Echo"], reply.read().decode(), sep="\\n")
    """
    header, body = python(sb, code, f"https://yes.test:{secure.port}/echo").splitlines()
    assert (sent(secure), header, json.loads(body)["Authorization"]) == ([f"Bearer {VALUE}"], STARS, STARS)
    sb.files.write("proof", "a word that is there")
    snapshot = sb.snapshot()
    sb.close()

    def is_stored(text):
        places = [home / name for name in (f"snapshots/{snapshot.name}", "logs", "authorities")]
        command = ["grep", "-rqF", "--exclude=*.squashfs", "--exclude=scratch", text, *places]
        return subprocess.run(command, env={"LC_ALL": "C", "PATH": "/usr/bin:/bin"}).returncode == 0

    assert (is_stored("a word that is there"), is_stored(VALUE)) == (True, False)
    assert VALUE not in f"{caplog.text} {sb.connections()} {sb.network}"
    fumehood.remove_snapshot(snapshot)


def test_a_secret_is_sent_only_to_its_hosts_and_only_over_tls(sandbox, web, secure):
    sb = sandbox(web, secure, allow=[f"also.test:{secure.port}"], secrets=[SECRET])
    urls = [f"https://also.test:{secure.port}/hello", f"https://yes.test:{secure.port}/hello"]
    issuers = curl(sb, *BEARER, "-o/dev/null", "-o/dev/null", "-w", "%{certs}", *urls).check().stdout
    assert issuers.index("CN = authority") < issuers.index("CN = fumehood gateway")
    curl(sb, *BEARER, f"http://yes.test:{web.port}/hello").check()
    curl(sb, "-d", SECRET.placeholder, f"{urls[1]}?{SECRET.placeholder}").check()
    assert [*sent(secure), *sent(web)] == [BEARER[1][15:], f"Bearer {VALUE}", None, BEARER[1][15:]]
    assert secure.seen[-1][0] == f"/hello?{SECRET.placeholder}"


def test_another_site_on_the_same_server_does_not_get_the_secret(sandbox, secure):
    sb = sandbox(secure, allow=["*"], secrets=[Secret("API_KEY", VALUE, ["a.wild.test"])])
    answer = curl(sb, *BEARER, "-H", "Host: also.test", f"https://a.wild.test:{secure.port}/hello").stdout
    assert (answer, secure.seen) == ("fumehood: its Host is also.test, on a connection to a secret's host\n", [])


def test_a_server_that_cannot_be_verified_gets_nothing(sandbox, start, authority, tmp_path):
    untrusted = start(mocks.web(context=mocks.Authority(tmp_path).context("yes.test")))
    misnamed = start(mocks.web(context=authority.context("other.test")))
    sb = sandbox(untrusted, misnamed, secrets=[SECRET])
    for server in (untrusted, misnamed):
        answer = curl(sb, "--insecure", *BEARER, f"https://yes.test:{server.port}/hello").stdout
        assert answer.startswith("fumehood: this host does not trust the certificate of yes.test")
        assert server.seen == []


def test_replies_are_masked_however_they_come_and_still_stream(sandbox, secure):
    sb, url = sandbox(secure, secrets=[SECRET]), f"https://yes.test:{secure.port}"
    assert curl(sb, *BEARER, f"{url}/dribble").stdout == STARS
    assert json.loads(curl(sb, *BEARER, "--compressed", f"{url}/echo").stdout)["Authorization"] == STARS
    assert (
        curl(sb, *BEARER, f"{url}/malformed").stdout == "fumehood: the server hung up, or its reply is not valid HTTP\n"
    )
    assert curl(sb, "--noproxy", "*", *BEARER, f"{url}/dribble", f"{url}/bytes/3000000").stdout_bytes == (
        STARS.encode() + bytes(3_000_000)
    )
    assert next(iter(sb.spawn(["curl", "-sSN", f"{url}/events"]))).text == "data: 1\n\n"
    assert VALUE not in repr(sb.connections())


def test_basic_authentication_is_filled_in_and_masked_as_it_was_sent(sandbox, secure):
    sb = sandbox(secure, secrets=[SECRET])
    echoed = curl(sb, "--user", f"me:{SECRET.placeholder}", f"https://yes.test:{secure.port}/echo").stdout
    encoded = base64.b64encode(f"me:{VALUE}".encode()).decode()
    assert (sent(secure), json.loads(echoed)["Authorization"]) == ([f"Basic {encoded}"], "Basic " + "*" * len(encoded))


def test_a_websocket_gets_the_secret_and_its_frames_are_masked(sandbox, authority):
    """Both ends use asyncio. The blocking client uses one TLS socket from two threads, and sometimes hangs."""
    code = """
    import asyncio
    from websockets.asyncio.client import connect
    async def main():
        headers = {"Authorization": "Bearer " + os.environ["API_KEY"]}
        async with connect(sys.argv[1], additional_headers=headers, open_timeout=None) as ws:
            print(await ws.recv(), await ws.send("ping") or await ws.recv())
    asyncio.run(main())
    """

    async def talk(connection):
        await connection.send(connection.request.headers["Authorization"])
        await connection.send((await connection.recv()).upper())

    def ask(port):
        sb = sandbox(SimpleNamespace(port=port), secrets=[SECRET])
        sb.files.upload(websockets.__path__[0], "websockets")
        return python(sb, code, f"wss://yes.test:{port}")

    async def main():
        async with serve(talk, "127.0.0.1", 0, ssl=authority.context("yes.test"), open_timeout=None) as server:
            return await asyncio.to_thread(ask, server.sockets[0].getsockname()[1])

    assert asyncio.run(main()) == f"{STARS} PING\n"


def test_a_value_can_be_replaced_or_taken_away_under_an_open_connection(sandbox, secure):
    sb = sandbox(secure, secrets=[SECRET])
    py = sb.interpreter()
    py.run(f"import http.client, os; c = http.client.HTTPSConnection('yes.test', {secure.port})")
    for secrets in ([SECRET], [Secret("API_KEY", "second", ["yes.test"])], []):
        sb.set_network(Network(sb.network.allow, secrets=secrets))
        py.run("c.request('GET', '/hello', headers={'Authorization': os.environ['API_KEY']}); c.getresponse().read()")
    assert (sent(secure), len(secure.accepted)) == ([VALUE, "second", SECRET.placeholder], 1)


def test_a_secret_cannot_also_be_a_plain_variable():
    with pytest.raises(fumehood.InvalidInput, match="API_KEY is a secret, and is in env too"):
        fumehood.run("", backend="process", env={"API_KEY": VALUE}, network=Network(secrets=[SECRET]))
