import asyncio

import pytest

from fumehood import config
from fumehood.backends import in_process
from fumehood.backends.context import Context
from fumehood.backends.in_process.agent import Reply
from fumehood.sandbox.lifecycle.plan import Plan


def _answer(request):
    """`sleep` runs until it gets a signal, and any other command prints its arguments."""
    name, *arguments = request["argv"]
    return Reply(status=None) if name == "sleep" else Reply(" ".join(arguments).encode())


@pytest.fixture
def plan(home):
    """Return a function that plans a sandbox on the in-process backend. Fail a test that leaves one behind."""
    context = Context(config.load().host, backends=in_process.declarations(_answer))
    asyncio.run(in_process.fill_store(context.store))
    yield lambda **options: Plan.choose(context, config.load(options).options)
    assert list(home.glob("run/*")) == []
