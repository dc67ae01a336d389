import asyncio
import socket
from contextlib import asynccontextmanager

import pytest

import fumehood
from fumehood import config
from fumehood._util import tasks
from fumehood.backends import in_process
from fumehood.backends.in_process.agent import Reply
from fumehood.cli import mcp
from fumehood.server import app, composition, listening
from fumehood.server.http.urls import UrlBuilder
from fumehood.server.tenancy.admission import Quotas
from fumehood.server.tenancy.tenants import DEFAULT_SCOPES


class InProcessServer:
    """A real server on loopback, in the test's own event loop, whose sandboxes print their arguments."""

    def __init__(self, services, url):
        self.services, self.url = services, url

    async def connect(self, name, **quotas):
        """Add a tenant unless it exists, and return a client with a key of its."""
        tenants = self.services.tenant_store
        known = {each.name: each for each in tenants.by_id.values()}
        tenant = known.get(name) or await tenants.add(name, Quotas(**quotas))
        _, key = await tenants.add_key(tenant, "key", DEFAULT_SCOPES)
        return fumehood.aio.connect(self.url, api_key=key)


@pytest.fixture
def serve(home):
    """Return a function that runs `await scenario(server)`. Fail a test that leaves a sandbox behind."""

    @asynccontextmanager
    async def serving():
        loaded, backends = config.load(), in_process.declarations(lambda each: Reply(" ".join(each["argv"]).encode()))
        opening = composition.open_services(loaded, home, asyncio.Event(), is_private=True, backends=backends)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            async with opening as services, tasks.group() as group:
                await in_process.fill_store(services.planner.operator.store)
                port = listener.getsockname()[1]
                server = listening._server(
                    app.build(services, UrlBuilder(loaded.server, port, None), mcp.handle_request)
                )
                group.create_task(server.serve([listener]))
                yield InProcessServer(services, f"http://127.0.0.1:{port}")
                server.should_exit = True

    async def main(scenario):
        async with serving() as server:
            await scenario(server)

    yield lambda scenario: asyncio.run(main(scenario))
    assert list(home.glob("run/*")) == []
