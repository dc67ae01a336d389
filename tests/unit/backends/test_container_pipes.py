import asyncio
import os
from types import SimpleNamespace

import pytest

import fumehood
from fumehood.backends.container import ContainerMachine
from fumehood.backends.host import sockets


def test_an_agent_that_is_halfway_through_its_exit_has_stopped(tmp_path):
    machine = ContainerMachine(SimpleNamespace(path=tmp_path, logs=None, check_running=lambda: None), None)
    with machine.agent_pipes() as pipes:
        stdin, stdout = map(os.dup, pipes)
    sockets.close(asyncio.run(machine.dial()))
    os.close(stdout)
    with pytest.raises(fumehood.SandboxGone, match="has stopped"):
        asyncio.run(machine.dial())
    os.close(stdin)
