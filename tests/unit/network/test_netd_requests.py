"""Parsing the requests that netd receives."""

import json

import pytest

import fumehood
from fumehood.network.netd import requests

ID = "12345678-9abc-def0-1234-56789abcdef0"


@pytest.mark.parametrize(
    "request_",
    [
        *({"op": "create", "id": each} for each in (ID.upper(), ID.replace("-", ""), f"{ID}\n", f"../{ID}", "eth0", 1)),
        *({"op": "create", "id": ID, name: "x"} for name in ("name", "path", "command", "allow")),
        *({"op": "set_policy", "id": ID, "allow": [each]} for each in ("1.2.3.4; flush ruleset", "1.2.3.4\nx", "$x")),
        *({"op": "set_policy", "id": ID, name: "1; x"} for name in ("max_connections", "inspect", "named", "mode")),
        {"op": "set_policy", "id": ID, "named": [["tcp", "1.2.3.4 }", 1, 2]]},
        {"op": "set_policy", "id": ID, "named": [["tcp }", "1.2.3.4", 1, 2]]},
        *({"op": "create"}, {"op": "exec"}, {"op": []}, {}, [], None),
    ],
    ids=str,
)
def test_a_malformed_request_is_rejected(request_):
    with pytest.raises(fumehood.InvalidInput):
        requests.parse(json.dumps(request_).encode())
