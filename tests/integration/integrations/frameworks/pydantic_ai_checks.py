"""Pydantic AI's conformance suite, and what it leaves out. `test_frameworks.py` runs this file."""

import asyncio
import os
import subprocess
import sys

import anyio
import pytest
from pydantic_ai.workspaces import Workspace, WorkspaceOutputLimitError, WorkspaceRef, WorkspaceUnavailableError
from pydantic_ai.workspaces.conformance import WorkspaceBackendSuite

import fumehood
from fumehood.integrations.pydantic_ai import FumehoodSandbox

SANDBOXES = FumehoodSandbox(user="1000")  # The suite skips its test of permissions for root.


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
def shared():
    yield (backend := SANDBOXES.backend())
    SANDBOXES.sandbox(backend.ref).close()


@pytest.fixture
def new():
    """Return a function that makes a backend, whose sandbox is closed after the test."""

    def make(sandboxes=SANDBOXES):
        made.append(sandboxes.backend())
        return made[-1]

    made = []
    yield make
    for each in made:
        try:
            SANDBOXES.sandbox(each.ref).close()
        except fumehood.SandboxGone:
            continue


class TestConformance(WorkspaceBackendSuite):
    @pytest.fixture
    def backend(self, shared):
        return shared

    @pytest.fixture
    def fresh_backend(self, new):
        return new

    @pytest.fixture
    def attach_backend(self):
        return SANDBOXES.backend

    @pytest.fixture
    def destroy_environment(self):
        return lambda backend: anyio.to_thread.run_sync(SANDBOXES.sandbox(backend.ref).close)


def test_odd_names_and_modes_survive_from_one_event_loop_to_the_next(shared):
    workspace, names = Workspace(shared), ["-n", "..a", ".b", "*", os.fsdecode(b"c d\n\xff'")]
    for name in names:
        asyncio.run(workspace.write_text(f"odd/{name}", "#!/bin/sh\necho ran"))
    asyncio.run(workspace.run(["chmod", "+x", "odd/.b"]))
    asyncio.run(workspace.copy("odd", "copy"))
    assert [each.name for each in asyncio.run(workspace.list_dir("copy"))] == sorted(names)
    assert asyncio.run(workspace.run(["copy/.b"])).stdout == "ran\n"


def test_too_much_output_is_an_error(new):
    with pytest.raises(WorkspaceOutputLimitError) as raised:
        asyncio.run(new(FumehoodSandbox(max_output_bytes=4)).run(["echo", "123456"]))
    assert (raised.value.limit, raised.value.stdout) == (4, "1234")


def test_a_caller_that_is_cancelled_at_once_still_gets_the_ref(new):
    async def cancel():
        task = asyncio.create_task(backend.run(["sleep", "3600"]))
        while not backend._creating.locked() and not backend.ref:
            await asyncio.sleep(0.001)
        task.cancel()
        await asyncio.wait([task])
        return backend.ref

    backend = new()
    assert asyncio.run(cancel()).provider == "fumehood"


def test_a_ref_leads_only_to_a_workspace(shared):
    assert SANDBOXES.get_workspace(None, ref=WorkspaceRef(provider="local", id="/")) is None
    with fumehood.connect().create() if "FUMEHOOD_URL" in os.environ else fumehood.Sandbox() as other:
        with pytest.raises(WorkspaceUnavailableError, match="there is no sandbox"):
            asyncio.run(SANDBOXES.backend(WorkspaceRef(provider="fumehood", id=other.id)).working_dir())
        assert other.status == "running"


def test_another_process_finds_a_workspace_only_on_a_server(shared):
    asyncio.run(shared.working_dir())
    code = f"from fumehood.integrations import framework_sandboxes as m; m.of('pydantic-ai').find({shared.ref.id!r})"
    errors = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert errors == "" if "FUMEHOOD_URL" in os.environ else "there is no sandbox" in errors
    assert asyncio.run(shared.run(["true"])).exit_code == 0
