"""An invalid request is explained in plain words."""

import json
import re

from fumehood.model import validation


def test_an_invalid_name_gets_the_rule_and_a_valid_name(server):
    name = "my box"
    requests = [
        *(("POST", path, {"name": name}) for path in ("/sandboxes", "/keys", "/tenants", "/networks")),
        ("POST", "/labs", {"recipe": "a", "name": name}),
        ("POST", "/sandboxes", {"snapshot": name}),
        ("POST", "/sandboxes", {"labels": {name: "a"}}),
        ("POST", "/sandboxes", {"name": " my  böx!"}),
        ("PUT", f"/secrets/{name}", {"env": "A", "value": "b", "hosts": ["a.test"]}),
    ]
    for request in requests:
        error = server.admin.refused(400, *request)
        message = f"{error['cause']} {error['hint']}"
        assert "letters, digits, dots, dashes" in message
        assert error["hint"].endswith("Try 'my-box'.")
        assert not re.search(r"[][^$]|pattern", message)


def test_other_invalid_values_are_explained_without_the_names_of_types(alice):
    causes = {
        "cpus is invalid: it must be a whole number": {"cpus": "2"},
        "lease is invalid: it must be more than 0": {"lease": 0},
        "network is invalid: it must be an object": {"network": 1},
        "image is invalid: it must be text or an object": {"image": 1},
        "image.base is invalid: it must be text": {"image": {"base": 1}},
        "the body is invalid: it must be an object": [1],
    }
    assert [alice.refused(400, "POST", "/sandboxes", body)["cause"] for body in causes.values()] == list(causes)


def test_every_pattern_in_the_api_has_words(alice):
    patterns = set(map(json.loads, re.findall(r'"pattern": ?("[^"]*")', alice.get("/openapi.json").text)))
    assert {validation.NAME, validation.FILE_MODE} <= patterns <= validation.PATTERNS.keys()
