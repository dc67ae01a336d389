"""`fumehood mcp`, and the same tools at a server's `/mcp`."""

import argparse
import functools
import os
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from typing import Any

from fumehood import aio
from fumehood._util import tasks
from fumehood._util.portal import Call
from fumehood.cli import sandboxes
from fumehood.cli.flags import export_config
from fumehood.model.errors import BackendUnavailable


@contextmanager
def _require_sdk() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise BackendUnavailable(f"MCP needs {error.name}", "Install fumehood with its `mcp` extra.") from None


def mcp(arguments: argparse.Namespace) -> int:
    export_config(arguments)
    options = sandboxes.live_options(arguments)
    with _require_sdk():
        from fumehood.integrations.mcp import stdio

    async def serve() -> None:
        async with AsyncExitStack() as stack:
            api: Any = await stack.enter_async_context(aio.connect()) if os.environ.get("FUMEHOOD_URL") else aio
            context = stdio.StdioContext(functools.partial(api.Sandbox, **options), api.Registry(), api.remove_snapshot)
            await context.serve()

    Call().wait(serve())
    return 0


async def handle_request(*request: Any) -> None:
    """Answer a request to a server's `/mcp`. The SDK is slow to import, so that waits for the first request."""
    with _require_sdk():
        await tasks.in_thread(__import__, "fumehood.integrations.mcp.http")
    from fumehood.integrations.mcp import http

    await http.handle(*request)
