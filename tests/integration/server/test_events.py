"""The stream of events, and the search, sorting and paging of lists."""

import json

import pytest
from websockets.exceptions import ConnectionClosed

from fumehood.server.http.events import INTERVALS
from fumehood.server.routes import ROUTES
from tests.helpers import servers
from tests.integration.server.test_api import websocket

SECRET = {"env": "A", "value": "a value", "hosts": ["a.test"]}


def first_events(api, *paths):
    with websocket(api, "/events") as stream:
        stream.send(json.dumps({"watch": paths}))
        events = {}
        while len(events) < len(paths):
            event = json.loads(stream.recv(60))
            events.setdefault(event["path"], event)
    return [events[path] for path in paths]


def test_a_watch_gets_each_change_and_nothing_else(alice):
    with websocket(alice, "/events") as stream:
        stream.send(json.dumps({"watch": (watched := ["/secrets?limit=1"])}))
        assert json.loads(stream.recv(60)) == {"path": watched[0], "ok": True, "total": 0, "body": []}
        stream.send(json.dumps({"watch": watched, "refresh": True}))
        alice.ok("PUT", "/secrets/a", SECRET)
        assert json.loads(stream.recv(60))["body"] == alice.ok("GET", "/secrets")
        stream.send("[" * 9999)
        with pytest.raises(ConnectionClosed, match="at most 16 paths"):
            stream.recv(60)


def test_a_watch_has_the_rights_of_its_key_and_enters_no_sandbox(server, alice, bob):
    assert set(INTERVALS) <= {route.path for route in ROUTES if route.method == "GET"}
    alice.ok("POST", f"{(sandbox := alice.create(wake=True))}/pause")
    reader = servers.Api(server, alice.ok("POST", "/keys", {"scopes": ["read"]})["key"])
    refused = first_events(reader, "/keys", "/tenants", f"{sandbox}/ports") + first_events(bob, sandbox)
    assert [each["error"]["type"] for each in refused] == ["AccessDenied"] * 3 + ["NotFound"]
    invalid = first_events(
        alice, f"{sandbox}/files/list", "/events", "/../../console/main.js", "", "/sandboxes?limit=x"
    )
    assert {each["error"]["type"] for each in invalid} == {"InvalidInput"}
    own = (f"{sandbox}{each}" for each in ("", "/usage", "/ports", "/connections"))
    assert all(each["ok"] for each in first_events(alice, *own))
    assert alice.status(sandbox) == "paused"


def test_lists_are_searched_sorted_and_paged(alice):
    def names(**query):
        reply = alice.get("/secrets", params=query)
        return "".join(each["name"] for each in reply.json()), int(reply.headers["X-Total-Count"])

    for name, env in {"a": "Z", "b": "x", "c": "Y"}.items():
        alice.ok("PUT", f"/secrets/{name}", SECRET | {"env": env, "hosts": [f"{env}.test"]})
    assert (names(), names(sort="env"), names(sort="-env", offset=1, limit=1)) == (("abc", 3), ("bca", 3), ("c", 3))
    assert (names(search="y.TEST c"), names(search="hosts"), names(offset=10**30)) == (("c", 1), ("", 0), ("", 3))
    assert "env" in alice.refused(400, "GET", "/secrets", sort="enw")["hint"]
