"""A backend refuses what it does not declare, before anything runs, and the docs say what it declares."""

import subprocess

import pytest

import fumehood
from fumehood import backends
from fumehood.backends import features
from tests import probe, ways
from tests.support import CHECKOUT

ASKING = {
    "files": {"a": b""},
    "collect": ["*"],
    "cwd": "/tmp",
    "user": "1",
    "image": "@python",
    "cpus": 1,
    "memory_mib": 256,
    "disk_mib": 1024,
    "max_processes": 9,
    "fuel": 1000,
    "workspace": ".",
    "mounts": [fumehood.Mount(".", "/m")],
    "network": fumehood.Network(),
}
LACKING = [
    (name, feature)
    for name, declaration in ways.DECLARATIONS.items()
    for feature in ("commands", "wasm", *ASKING)
    if feature not in declaration.features
]


@pytest.mark.parametrize(("name", "feature"), LACKING)
def test_what_it_lacks_is_refused_before_anything_is_made(tmp_path, monkeypatch, name, feature):
    monkeypatch.setenv("FUMEHOOD_HOME", str(tmp_path / "home"))
    way = {"backend": name}
    with pytest.raises(fumehood.Unsupported, match=f"the {name} backend does not support {features.ALL[feature]}"):
        if feature in ASKING:
            probe.run(way, "nothing", **{feature: ASKING[feature]})
        else:
            fumehood.run("print(1)" if feature == "commands" else "(module)", **way)
    assert not (tmp_path / "home").exists()


def test_a_sandbox_that_cannot_live_or_pause_says_so():
    for make in (fumehood.Sandbox, fumehood.Pool):
        with pytest.raises(fumehood.Unsupported, match="sandboxes that live"):
            make(backend="wasm")
    with pytest.raises(fumehood.Unsupported, match="does not support pausing"):
        fumehood.Sandbox(backend="process", on_expiry="pause")
    with fumehood.Sandbox(backend="process") as sb, pytest.raises(fumehood.Unsupported, match="hold files only"):
        sb.pause()


def test_every_feature_is_accounted_for():
    assert set(features.ALL) == {
        "commands",
        "wasm",
        "i386",
        "live",
        "snapshots",
        "pause",
        "kernel",
        "templates",
        "routed",
        *ASKING,
    }


def test_a_32_bit_program_needs_a_vm(tmp_path):
    (tmp_path / "seven.s").write_text(".globl _start\n_start: movl $1, %eax; movl $7, %ebx; int $0x80\n")
    subprocess.run(["clang", "-m32", "-static", "-nostdlib", "seven.s", "-o", "seven"], cwd=tmp_path, check=True)
    assert fumehood.run(tmp_path / "seven").exit_code == 7
    for name in ("gvisor", "process"):
        with pytest.raises(fumehood.Unsupported, match="32-bit"):
            fumehood.run((tmp_path / "seven").read_bytes(), backend=name)


@ways.on("files", firecracker=False)
@pytest.mark.local("wasm")
def test_input_files(way, tmp_path):
    (tmp_path / "secret").write_text("host")
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/ü").write_text("B")
    (tmp_path / "tree/inside").symlink_to("ü")
    (tmp_path / "tree/outside").symlink_to(tmp_path / "secret")
    files = {"a": "A", "d": tmp_path / "tree", "/opt/c": b"C"}
    result = probe.run(way, "read", "a", "d/ü", "d/inside", "/opt/c", "d/outside", tmp_path / "secret", files=files)
    assert result.stdout.replace("refused", "absent") == "ABBC[absent][absent]"


def test_the_docs_table_is_the_declarations():
    section = (CHECKOUT / "docs/backends.md").read_text().partition("## What each declares")[2].partition("\n## ")[0]
    rows = [line.replace("`", "").strip("|").split("|") for line in section.splitlines() if line.startswith("|")]
    (_, *names), _, *body = ([cell.strip() for cell in row] for row in rows)
    documented = {name: {row[0].split(":")[0] for row in body if row[at] == "yes"} for at, name in enumerate(names, 1)}
    assert documented == {each.name: each.features for each in backends.BUILT_IN}
    assert [row[0].split(":")[0] for row in body] == list(features.ALL)


def test_the_docs_order_is_autos():
    section = (CHECKOUT / "docs/backends.md").read_text().partition("\n## ")[0]
    rows = [line.replace("`", "").split("|")[1:3] for line in section.splitlines() if line.startswith("| `")]
    assert [[cell.strip() for cell in row] for row in rows] == [
        [each.name, each.isolation] for each in backends.BUILT_IN
    ]
