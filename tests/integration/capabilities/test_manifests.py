"""Manifests as people write and save them, and the registry's versions."""

import json

import pytest

import fumehood
from tests import support
from tests.helpers.manifests import manifest, write

TOML = """\
id = "greet"
description = "Grüße"
runtime = "python"
entry_point = "main"
source = \'\'\'
def main(name):
    return f"Grüße, {name}"
\'\'\'
[limits]
memory_mib = "256M"
"""


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"entrypoint": "main"}, "no field 'entrypoint'.*\n.*'entry_point'"),
        ({"limits": {"timeuot": 1}}, "no field 'limits.timeuot'.*\n.*'timeout'"),
        ({"timeout": 1}, "no field 'timeout'.*\n.*'limits.timeout'"),
        ({"limits": {"runtime": "python"}}, "runtime belongs at the top"),
        ({"limits": {"memory_mib": "lots"}}, "limits.memory_mib cannot be 'lots'"),
        ({"limits": 5}, "limits cannot be 5"),
        ({"limits": {"fuel": 5}}, "limits.fuel applies only"),
        ({"quotas": {"calls_per_day": 0}}, "quotas.calls_per_day cannot be 0"),
        ({"id": "../up"}, "id cannot be"),
        ({"id": None}, "'id' is missing"),
        ({"version": 1.0}, "version cannot be 1.0.*\n.*in quotes"),
        ({"runtime": "pyhton"}, "runtime cannot be 'pyhton'.*\n.*'python'"),
        ({"backend": "gvsior"}, "backend cannot be 'gvsior'.*\n.*'gvisor'"),
        ({"isolation": "strong"}, "isolation cannot be"),
        ({"source": None}, "no source"),
        ({"source_base64": "AA=="}, "both source and source_base64"),
        ({"source": None, "source_base64": "!"}, "source_base64 is not in base64"),
        ({"source": None, "source_path": "../x.py"}, "source_path leads out"),
        ({"source": None, "source_path": "/etc/passwd"}, "source_path leads out"),
        ({"source": None, "source_path": "link.py"}, "the link link.py leads out"),
        ({"files": ["../x"]}, "files leads out"),
        ({"entry_point": "absent.py:main"}, "entry_point names 'absent.py'"),
        ({"runtime": "shell", "entry_point": "main.sh:go"}, "Only Python and JavaScript"),
        ({"input_schema": {"type": "objekt"}}, r"input_schema is not a JSON Schema at \$.type"),
        ({"output_schema": {"$ref": "http://127.0.0.1:1/a"}}, "output_schema refers to"),
        ({"network": {"allow": ["a b"]}}, "in network"),
        ({"secrets": {"KEY": "sk-value"}}, "in secrets, each variable must have a list"),
        ({"image": {"pipp": ["a"]}}, "no field 'image.pipp'"),
    ],
)
def test_a_mistake_is_reported_with_its_field(registry, tmp_path, fields, words):
    (tmp_path / "link.py").symlink_to("/etc/passwd")
    (tmp_path / "capability.json").write_text(json.dumps(manifest(**fields)))
    with pytest.raises(fumehood.InvalidInput, match=words) as caught:
        registry.add(tmp_path)
    assert str(caught.value).startswith(f"{tmp_path}/capability.json: ") and "sk-value" not in str(caught.value)
    assert registry.list() == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_manifests_and_sources_are_read_in_any_encoding(registry, tmp_path, monkeypatch, encoding):
    def save(name, content):
        (tmp_path / name).write_text(content, encoding, newline="\r\n")
        return tmp_path / name

    (tmp_path / "clean.toml").write_text(TOML)
    clean = registry.add(tmp_path / "clean.toml")
    as_json = json.dumps({**clean.manifest, "source": TOML.split("'''\n")[1]}, indent=2, ensure_ascii=False)
    assert registry.add(save("a.toml", TOML)) == registry.add(save("a.json", as_json)) == clean
    done = support.cli("capability", "call", "greet", "--backend", "process", "--input", save("in", '"Zoë"\n'))
    assert done.stdout.decode() == '"Grüße, Zoë"\n'

    save("main.py", "def main(v):\n    return 'é'\n")
    assert registry.call(registry.add(manifest(None, source_path=".\\main.py"), directory=tmp_path)).output == "é"
    monkeypatch.setenv("FUMEHOOD_CONFIG", str(save("config.toml", "[capabilities]\nmemory_mib = 128\n")))
    with pytest.raises(fumehood.RightRefused, match="memory_mib = 256"):
        fumehood.Registry().call(clean)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.toml", "id = ", "is not TOML.*(line 1|end of document)"),
        ("a.json", '{"id": "a",}', "is not JSON.*line 1"),
        ("a.json", '{"id": "a", "id": "b"}', "'id' twice"),
        ("a.json", "[]", "not a JSON object"),
        ("a.toml", b"id = '\xe9'", "line 1 of .* is not UTF-8"),
        ("a.toml", "", "'id' is missing"),
    ],
)
def test_a_malformed_manifest_file_is_rejected(registry, tmp_path, name, content, words):
    with pytest.raises(fumehood.InvalidInput, match=words):
        registry.add(write(tmp_path, {name: content}) / name)


def test_versions_are_immutable_and_the_latest_release_is_the_default(registry):
    def add(version, value=None):
        return registry.add(manifest(f"def main(v): return {value or version!r}", id="tool", version=version))

    added = {version: add(version) for version in ("1.10.0", "2.0.0-rc.1", "1.9.0")}
    assert add("1.9.0") == added["1.9.0"]
    with pytest.raises(fumehood.Conflict, match=r"the file main\.py differs"):
        add("1.9.0", "other")
    assert [each.version for each in registry.list()] == ["2.0.0-rc.1", "1.9.0", "1.10.0"]
    for reference, version in (("tool", "1.10.0"), ("tool@1.9.0", "1.9.0"), (added["2.0.0-rc.1"], "2.0.0-rc.1")):
        assert registry.call(reference).output == version
    assert registry.show(f"tool@{added['1.9.0'].digest[:19]}") == added["1.9.0"]
    registry.remove("tool@1.10.0")
    assert registry.show("tool").version == "1.9.0"
    with pytest.raises(fumehood.NotFound, match="Did you mean 'tool'"):
        registry.call("toll")
    registry.remove("tool")
    assert registry.list() == registry.usage() == []


@pytest.mark.parametrize("runtime", ["python", "javascript", "shell"])
def test_the_scaffold_from_init_runs(tmp_path, built, monkeypatch, runtime):
    built({"python": "@python", "javascript": "@node", "shell": "@shell"}[runtime])
    monkeypatch.setenv("FUMEHOOD_BACKEND", "process")
    init = ("capability", "init", tmp_path / "my tool", "--runtime", runtime)
    assert [support.cli(*init).returncode for _ in range(2)] == [0, 125]
    assert support.cli("capability", "add", tmp_path / "my tool").stdout.startswith(b"my-tool@0.1.0  sha256:")
    assert json.loads(support.cli("capability", "call", "my-tool").stdout) == {"greeting": "Hello, world!"}
