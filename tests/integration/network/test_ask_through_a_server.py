"""A network with `ask` on a server. The mocks are on loopback, so a rule names their address, and none their host."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests import support

NETWORK = {"allow": ["127.0.0.1"], "ask": True}
WAITING = "/connection-requests"


def test_a_tenant_answers_within_what_the_operator_allows(new_server, resolver, web):
    server = new_server(tenant_allow="127.0.0.1 yes.test:* also.test:* *.wild.test:*", tenant_deny="b.wild.test")
    api, other = server.admin, server.tenant()
    sandbox = api.create(name="box", network=NETWORK)
    assert api.ok("GET", sandbox)["ask"] is True

    def fetch(host, where=sandbox):
        return api.exec(where, f"curl -sf http://{host}:{web.port}/hello", timeout=50)["exit_code"]

    def questions(count, **query):
        support.wait_until(lambda: len(api.ok("GET", WAITING, **query)) == count)
        return api.ok("GET", WAITING, **query)

    def answered(host, answer, where=sandbox):
        fetching = threads.submit(fetch, host, where)
        (question,) = questions(1)
        assert (question["host"], f"/sandboxes/{question['sandbox']}") == (host, where)
        api.ok("POST", f"{WAITING}/{question['id']}", {"answer": answer})
        return fetching.result()

    with ThreadPoolExecutor() as threads:
        assert [fetch(host) for host in ("no.test", "b.wild.test")] == [22, 22]
        assert "the operator" in api.ok("GET", f"{sandbox}/connections")[0]["reason"]
        assert [answered("yes.test", "once"), answered("yes.test", "always"), fetch("yes.test")] == [0, 0, 0]
        assert [answered("also.test", "deny"), fetch("also.test")] == [22, 22]
        entry = next(each for each in api.ok("GET", "/audit", event="request") if "answer" in each)
        assert (entry["host"], entry["port"], entry["answer"]) == ("also.test", web.port, "deny")

        fork = f"/sandboxes/{api.ok('POST', f'{sandbox}/fork')[0]['id']}"
        assert answered("also.test", "once", fork) == 0
        api.ok("POST", f"{fork}/pause")
        server.stop()
        server.start()
        api.ok("POST", f"{fork}/resume")
        assert [answered("yes.test", "once", fork), fetch("yes.test")] == [0, 0]

        fetching = [threads.submit(fetch, "also.test")]
        questions(1)
        fetching.append(threads.submit(fetch, "a.wild.test"))
        first, second = questions(2, sandbox="box")
        assert (first["host"], first["port"], first["sandbox_name"]) == ("also.test", web.port, "box")
        assert second["expires"] == pytest.approx(second["time"] + 60, abs=0.01)
        assert other.ok("GET", WAITING) == api.ok("GET", WAITING, sandbox=fork.rpartition("/")[2]) == []
        other.refused(404, "POST", f"{WAITING}/{first['id']}", {"answer": "once"})
        api.refused(400, "POST", f"{WAITING}/{first['id']}", {"answer": "yes"})
        api.ok("PUT", f"{sandbox}/network", {"network": NETWORK})
        assert [each.result() for each in fetching] == [22, 22]
        assert "no longer waits" in api.refused(404, "POST", f"{WAITING}/{first['id']}", {"answer": "once"})["cause"]
        assert answered("yes.test", "deny") == 22
    assert api.ok("PUT", f"{sandbox}/network", {"network": {}})["ask"] is False


def test_ask_is_refused_where_nobody_could_answer(alice):
    for path, body in (
        ("/run", {"code": "", "network": NETWORK}),
        ("/judge", {"code": "", "cases": [{"stdin": "", "expected": ""}], "network": NETWORK}),
        ("/sandboxes", {"image": {"base": "@python", "steps": [{"run": "true"}], "network": NETWORK}}),
    ):
        reply = alice.post(path, json=body)
        assert reply.is_client_error and any(word in reply.json()["error"]["cause"] for word in ("ask", "'network'"))
    assert "routed" in alice.refused(400, "POST", "/sandboxes", {"network": NETWORK | {"mode": "routed"}})["cause"]
    assert "network" in alice.refused(400, "PUT", "/pools/@python", {"size": 1, "network": NETWORK})["cause"]


def test_the_command_creates_a_sandbox_that_asks(alice):
    done = support.cli("create", "--ask", "--json", env=alice.variables)
    assert json.loads(done.stdout)["ask"] is True and b"connection-requests" in done.stderr
    with alice.connect() as remote:
        assert remote.sandbox(json.loads(done.stdout)["id"]).exec("true").ok
