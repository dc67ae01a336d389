import functools

import pytest

import fumehood
from tests.helpers import matrix

# The built-in Python forks for each case, and every other language starts a process. Both ways need each test.
LANGUAGES = {"forked": "python", "spawned": fumehood.Language("plain", "python3", ".py", image="@python")}


@pytest.fixture(params=list(LANGUAGES))
def language(request):
    return LANGUAGES[request.param]


@pytest.fixture
def judge(backend_options, through_a_server):
    """`fumehood.judge` with every case run, and with time enough for an emulated processor."""
    cpu_time = 20 if matrix.is_vm(backend_options) else 5
    return functools.partial(fumehood.judge, stop_on_failure=False, cpu_time=cpu_time, **backend_options)
