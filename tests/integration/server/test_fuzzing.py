"""Schemathesis, against every operation of a real server."""

from contextlib import suppress
from unittest import SkipTest

import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.errors import Unsatisfiable
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance

from fumehood.server.http.routing import WEBSOCKET
from fumehood.server.routes import ROUTES
from tests.helpers import matrix

REAL = {"id": "real", "runtime": "wasm", "source": '(module (func (export "_start")))'}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("examples", matrix.some_thorough([4, 12], 12))
def test_no_request_gets_a_5xx_and_every_answer_matches_the_document(new_server, examples):
    # No rule that it could make up is allowed, and the mirror is a closed port, so nothing is ever dialled.
    server = new_server(tenant_allow="127.0.0.1:1", queue_timeout=300)
    api = server.admin
    api.ok("PATCH", "/tenants/default/quotas", {"sandboxes": 6, "cpus": 8, "memory_mib": 2048})
    document = api.ok("GET", "/openapi.json")
    for name, each in document["components"]["schemas"].items():
        if "properties" in each and name != "ErrorOut":  # An error may have the fields of a result as well.
            each.setdefault("additionalProperties", False)  # So a field that the document leaves out is noticed.
    schema = schemathesis.openapi.from_dict(document)
    operations = [each.ok() for each in schema.get_all_operations()]
    assert len(operations) == 1 + sum(each.method != WEBSOCKET for each in ROUTES)
    statuses = set()

    def fuzz(operation, mode):
        @settings(max_examples=examples, suppress_health_check=list(HealthCheck), phases=["generate"])
        @given(case=operation.as_strategy(generation_mode=mode), is_real=st.integers(0, 4))
        def check(case, is_real):
            if "sandbox" in (case.path_parameters or {}) and is_real < 4:
                case.path_parameters["sandbox"] = api.ok("POST", "/sandboxes/ensure", {"name": "real"})["id"]
            if "capability" in (case.path_parameters or {}) and is_real < 4:
                case.path_parameters["capability"] = api.ok("POST", "/capabilities", REAL)["id"]
            reply = case.call(base_url=server.url, headers={"Authorization": api.headers["Authorization"]}, timeout=300)
            case.validate_response(reply, checks=[not_a_server_error, response_schema_conformance])
            statuses.add(reply.status_code)

        check()

    for operation in operations:
        has_input = operation.body or operation.query or operation.path_parameters
        for mode in (GenerationMode.POSITIVE, GenerationMode.NEGATIVE) if has_input else ():
            with suppress(Unsatisfiable, SkipTest):  # Any text is a valid name, so no invalid one can be made.
                fuzz(operation, mode)
        if not has_input:
            assert api.request(operation.method, server.url + operation.path).is_success
        for each in api.ok("GET", "/sandboxes")["sandboxes"]:
            if each["name"] != "real":
                api.ok("DELETE", f"/sandboxes/{each['id']}", force=True)
    assert statuses >= {200, 201, 204, 400, 404}
