"""What an E2B template asks of its sandboxes."""

import httpx
import pytest

from fumehood.server.tenancy.admission import Quotas
from fumehood.server.tenancy.tenants import DEFAULT_SCOPES


@pytest.mark.parametrize(("body", "asked"), [({}, None), ({"cpuCount": None}, None), ({"cpuCount": 1}, 1)])
def test_a_template_limits_cpus_only_if_its_client_does(serve, body, asked):
    """A server that has no cgroups refuses any such limit on gVisor."""

    async def scenario(server):
        tenant = await server.services.tenant_store.add("alice", Quotas())
        _, key = await server.services.tenant_store.add_key(tenant, "key", DEFAULT_SCOPES)
        async with httpx.AsyncClient(headers={"X-API-Key": key}, timeout=None, trust_env=False) as http:
            (await http.post(f"{server.url}/v3/templates", json={"name": "mine", **body})).raise_for_status()
            assert [each["cpuCount"] for each in (await http.get(f"{server.url}/templates")).json()] == [1]
        (build,) = server.services.e2b_metadata.find(tenant, "template", "mine")["builds"].values()
        assert build["shape"].get("cpus") == asked

    serve(scenario)
