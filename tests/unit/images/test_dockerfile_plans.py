"""Planning a Dockerfile, which may be a hostile tenant's."""

import asyncio

import pytest

from fumehood import FumehoodError, LimitExceeded
from fumehood.images.configuration import Configuration
from fumehood.images.files.tree import Node, Tree
from fumehood.images.plans import budget, dockerfile, syntax
from fumehood.images.plans.sources import Source
from fumehood.images.plans.stages import Stage

LARGE = "ENV A=aaaaaaaa\n" + "ENV A=$A$A\n" * 16


def plan(text, **base_fields):
    async def stage_on(name):
        return Stage(None, Configuration(other=base_fields))

    tree = Tree()
    for name in "abcdefghijklmnop":
        tree.put((name * 200,), Node(0o120777, target="."))
    source = Source("Dockerfile", f"FROM base\n{text}", lambda patterns: tree, {}, None, {})
    return asyncio.run(dockerfile.Planner(source, budget.Budget(budget.FOR_A_TENANT), stage_on, None).target())


@pytest.mark.parametrize(
    "text",
    [
        "USER a\n" * 5000,
        LARGE + "ENV " + "B=x$A " * 1000,
        LARGE + "RUN a\n" * 100,
        LARGE + "ENV B=${A%%*b*c}",
        "COPY " + "*/" * 30 + " /",
        'FROM a AS s0\nEXPOSE "{}"\n'.format(" ".join(map(str, range(1, 20_000))))
        + "".join(f"FROM s{number} AS s{number + 1}\n" for number in range(90)),
    ],
    ids=["instructions", "variables", "commands", "patterns", "links", "stages"],
)
def test_a_small_file_cannot_ask_for_unbounded_work(text):
    with pytest.raises(LimitExceeded):
        plan(text)


def test_stages_that_each_read_the_last_twice_are_planned_once():
    stages = "".join(f"FROM base\nCOPY --from={n} a /\nRUN --mount=from={n},target=/m a\n" for n in range(99))
    assert len(plan(stages).steps) == 2


def test_many_unclosed_substitutions_are_one_word():
    assert len(syntax.arguments("${ " * 300_000, "\\")) == 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"OnBuild": "RUN a"}, "not a list"),
        ({"OnBuild": ["FROM other"]}, "cannot trigger FROM"),
        ({"OnBuild": ["RUN a\nRUN b"]}, "one instruction"),
        ({"OnBuild": [""]}, "no instruction"),
        ({"OnBuild": ["RUN a"], "Shell": 5}, "Shell"),
        ({"OnBuild": ["EXPOSE 1"], "ExposedPorts": [1]}, "ExposedPorts"),
    ],
)
def test_a_base_image_with_invalid_triggers_is_refused(fields, message):
    with pytest.raises(FumehoodError, match=f"line 1: ONBUILD of base: .*{message}"):
        plan("", **fields)


@pytest.mark.parametrize(
    ("text", "script"),
    [
        ("RUN << EOF\na\nEOF", "a\n"),
        ("RUN cat <<- 'EOF' >f\n\ta\n\tEOF", "cat <<- 'EOF' >f\na\nEOF"),
        ("RUN echo '((' << EOF\na\nEOF", "echo '((' << EOF\na\nEOF"),
        ("RUN echo $(( (1) << n ))", "echo $(( (1) << n ))"),
        ("RUN echo '<< EOF' <<< word", "echo '<< EOF' <<< word"),
    ],
)
def test_a_here_document_may_have_a_space_before_its_name(text, script):
    assert plan(text).steps[0].argv[-1] == script
