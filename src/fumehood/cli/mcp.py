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
from fumehood.model.errors import BackendUnavailable


@contextmanager
def _needing_the_sdk() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise BackendUnavailable(f"MCP needs {error.name}", "Run `pip install 'fumehood[mcp]'`.") from None


def mcp(arguments: argparse.Namespace) -> int:
    if arguments.config:
        os.environ["FUMEHOOD_CONFIG"] = os.path.abspath(arguments.config)
    given = sandboxes.live_options(arguments)
    with _needing_the_sdk():
        from fumehood.integrations.mcp import stdio

    async def serve() -> None:
        async with AsyncExitStack() as stack:
            place: Any = await stack.enter_async_context(aio.connect()) if os.environ.get("FUMEHOOD_URL") else aio
            bench = stdio.OwnBench(functools.partial(place.Sandbox, **given), place.Registry(), place.remove_snapshot)
            await bench.serve()

    Call().wait(serve())
    return 0


async def answer_on_a_server(*request: Any) -> None:
    """The SDK is slow to import, so that waits for the first request."""
    with _needing_the_sdk():
        await tasks.in_thread(__import__, "fumehood.integrations.mcp.http")
    from fumehood.integrations.mcp import http

    await http.answer(*request)
