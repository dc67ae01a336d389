"""Capabilities that are often used start from a snapshot."""

import pytest

import fumehood
from tests.helpers import matrix
from tests.helpers.manifests import JAVASCRIPT, manifest


@pytest.mark.thorough_on("qemu", "firecracker")
@pytest.mark.slow
@matrix.on("templates")
def test_a_frequently_called_capability_starts_from_a_snapshot_with_fresh_state(backend_options, home):
    source = """
        import os, random
        LOADED, seen = os.urandom(8).hex(), []
        print("loading")
        def main(value):
            seen.append(value)
            was_there = os.path.exists("left")
            open("left", "w").close()
            return {"loaded": LOADED, "seen": seen, "was_there": was_there, "random": random.random()}
    """
    registry = fumehood.Registry(backend=backend_options["backend"])
    added = registry.add(manifest(source, limits={"memory_mib": 256, "timeout": 300}))
    results = [registry.call(added, number) for number in range(5)]
    assert [each.from_snapshot for each in results] == [False, False, False, True, True]
    assert [(each.output["seen"], each.output["was_there"], each.log) for each in results] == [
        ([number], False, "loading\n") for number in range(5)
    ]
    assert len({each.output["loaded"] for each in results}) == 4
    assert len({each.output["random"] for each in results}) == 5

    def prepared():
        return [path for path in home.glob("templates/*/record.json") if added.id in path.read_text()]

    assert len(prepared()) == 1
    registry.remove(added.id)
    assert not prepared()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "is_saved"),
    [
        (manifest("const main = (v) => [v, Math.random()]", **JAVASCRIPT), True),
        (manifest("import random, sys; print(f'[{sys.argv[1]}, {random.random()}]')", entry_point=None), True),
        (manifest("import random\ndef main(v): return [v, random.random()]", preload=False), False),
    ],
    ids=["javascript", "script", "declined"],
)
def test_javascript_and_scripts_get_snapshots_unless_preload_is_off(built, fields, is_saved):
    built("@node")
    registry = fumehood.Registry(backend="gvisor")
    added = registry.add(fields)
    results = [registry.call(added, number) for number in range(5)]
    assert [each.output[0] for each in results] == [*range(5)] and results[-1].from_snapshot == is_saved
    assert len({each.output[1] for each in results}) == 5


@pytest.mark.thorough
@pytest.mark.slow
def test_a_capability_that_fails_to_load_gives_the_same_error_when_preloaded():
    registry = fumehood.Registry(backend="gvisor")
    added = registry.add(manifest("import absent\ndef main(): pass"))
    for _ in range(4):
        with pytest.raises(fumehood.CapabilityCrashed, match="No module named 'absent'"):
            registry.call(added)
