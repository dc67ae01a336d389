"""A capability that could never run is refused when it is added, and none of its code runs for that."""

import pytest

import fumehood
from tests.helpers.manifests import JAVASCRIPT, manifest, write

SHELL = {"runtime": "shell", "image": "@python"}
RUBY, LUA = {"runtime": "ruby"}, {"runtime": "lua"}


def with_image(fields, *rest):
    """A case that needs its language's own image."""
    return pytest.param(*rest[:1], fields, *rest[1:], marks=pytest.mark.thorough)


@pytest.fixture
def add(registry, built):
    def add(source, fields):
        if fields.get("runtime") in ("javascript", "ruby", "lua"):
            built({"javascript": "@node"}.get(fields["runtime"], f"@{fields['runtime']}"))
        return registry.add(manifest(source, **fields))

    return add


@pytest.mark.parametrize(
    ("source", "fields", "reason"),
    [
        ("x = 1\ndef main(v) return v", {}, "main.py, line 2: SyntaxError: expected ':'"),
        ("return 1", {"entry_point": None}, "'return' outside function"),
        ("def mian(v): pass", {}, "no function named main, which entry_point names. It defines mian"),
        ("class A:\n    def main(v): pass", {}, "no function named main"),
        ("if true; then echo 1\nexit 0", SHELL, "syntax error"),
        with_image(JAVASCRIPT, "\nfunction main( {", "main.js, line 2: SyntaxError"),
        with_image(JAVASCRIPT, "export function main() { let a; let a }", "SyntaxError"),
        with_image(JAVASCRIPT, "module.exports = { mian(v) { return v } }", "no function named main"),
        with_image(JAVASCRIPT, "export const mian = (v) => v", "no function named main"),
        with_image(RUBY, "def a(", "syntax error"),
        with_image(LUA, "print(", "unexpected symbol"),
    ],
)
def test_source_that_cannot_run_is_refused(registry, add, source, fields, reason):
    with pytest.raises(fumehood.InvalidInput, match=reason):
        add(source, fields)
    assert registry.list() == []


@pytest.mark.parametrize(
    ("source", "fields"),
    [
        ("type Id = int\ndef main[T](v: T): return v", {}),  # The host's Python may be too old for this.
        ("try:\n    from copy import copy as main\nexcept ImportError:\n    pass", {}),
        ("globals()['ma' + 'in'] = lambda v: v", {}),
        ("def setup():\n    global main\n    main = abs\nsetup()", {}),
        ("cat\nexit\n)) data", SHELL),
        with_image(JAVASCRIPT, "module.exports = (v) => v"),
        with_image(JAVASCRIPT, "await 1; export default (v) => v"),
        with_image(JAVASCRIPT, "const main = (v) => v"),
        with_image(RUBY, "print STDIN.read"),
        with_image(LUA, "io.write(io.read('a'))"),
    ],
)
def test_source_that_can_run_is_accepted(registry, add, source, fields):
    assert registry.call(add(source, fields), 1).output == 1


def test_the_files_that_are_always_imported_are_checked_and_nothing_runs(registry, tmp_path):
    main = "import lib.a\nwhile True: pass\ndef main(v): pass"
    write(tmp_path, {"main.py": main, "lib/a.py": "from . import b", "lib/b.py": "(", "template.py": "{{ a }"})
    fields = manifest(None, source_path=".")
    with pytest.raises(fumehood.InvalidInput, match=r"lib/b\.py, line 1"):
        registry.add(fields, directory=tmp_path)
    write(tmp_path, {"lib/b.py": ""})
    assert registry.add(fields, directory=tmp_path).id == fields["id"]


@pytest.mark.parametrize(
    ("source", "fields", "reason"),
    [
        ("def main(v): return [{1}]", {}, r"main\(\) returned what JSON cannot hold: a set is not JSON"),
        ("pass", {"entry_point": None}, "it is empty"),
        with_image(JAVASCRIPT, "const main = () => [new Set([1])]", "a Set is not JSON"),
    ],
)
def test_a_result_that_is_not_json_says_so(registry, add, source, fields, reason):
    with pytest.raises(fumehood.OutputRejected, match=reason):
        registry.call(add(source, fields))


@pytest.mark.slow
def test_a_server_refuses_it_and_keeps_the_last_version(alice):
    alice.ok("POST", "/capabilities", fields := manifest())
    for broken in ({"source": "def main(v) pass"}, {"entry_point": "mian"}):
        error = alice.refused(400, "POST", "/capabilities", fields | {"version": "2.0.0"} | broken)
        assert "its source cannot run" in error["cause"]
    assert alice.ok("POST", f"/capabilities/{fields['id']}/call", 5)["output"] == 5
