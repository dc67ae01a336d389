"""A backend refuses what it does not declare, before anything runs, and the docs say what it declares."""

import subprocess

import pytest

import fumehood
from fumehood.backends import features
from tests.helpers import matrix, probe

ARGUMENT_FOR = {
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
    for name, declaration in matrix.DECLARATIONS.items()
    for feature in ("commands", "wasm", *ARGUMENT_FOR)
    if feature not in declaration.features
]


@pytest.mark.parametrize(("name", "feature"), LACKING)
def test_an_undeclared_feature_is_refused_before_anything_is_created(tmp_path, monkeypatch, name, feature):
    monkeypatch.setenv("FUMEHOOD_HOME", str(tmp_path / "home"))
    backend_options = {"backend": name}
    with pytest.raises(fumehood.Unsupported, match=f"the {name} backend does not support {features.ALL[feature]}"):
        if feature in ARGUMENT_FOR:
            probe.run(backend_options, "nothing", **{feature: ARGUMENT_FOR[feature]})
        else:
            fumehood.run("print(1)" if feature == "commands" else "(module)", **backend_options)
    assert not (tmp_path / "home").exists()


def test_a_backend_without_long_lived_sandboxes_or_pausing_refuses_them():
    for make in (fumehood.Sandbox, fumehood.Pool):
        with pytest.raises(fumehood.Unsupported, match="long-lived sandboxes"):
            make(backend="wasm")
    with pytest.raises(fumehood.Unsupported, match="does not support pausing"):
        fumehood.Sandbox(backend="process", on_expiry="pause")
    with fumehood.Sandbox(backend="process") as sb, pytest.raises(fumehood.Unsupported, match="hold files only"):
        sb.pause()


def test_a_32_bit_program_needs_a_vm(tmp_path):
    (tmp_path / "seven.s").write_text(".globl _start\n_start: movl $1, %eax; movl $7, %ebx; int $0x80\n")
    subprocess.run(["clang", "-m32", "-static", "-nostdlib", "seven.s", "-o", "seven"], cwd=tmp_path, check=True)
    assert fumehood.run(tmp_path / "seven").exit_code == 7
    for name in ("gvisor", "process"):
        with pytest.raises(fumehood.Unsupported, match="32-bit"):
            fumehood.run((tmp_path / "seven").read_bytes(), backend=name)


@matrix.on("files", firecracker=False)
@pytest.mark.local("wasm")
def test_input_files(backend_options, tmp_path):
    (tmp_path / "secret").write_text("host")
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/ü").write_text("B")
    (tmp_path / "tree/inside").symlink_to("ü")
    (tmp_path / "tree/outside").symlink_to(tmp_path / "secret")
    files = {"a": "A", "d": tmp_path / "tree", "/opt/c": b"C"}
    result = probe.run(
        backend_options, "read", "a", "d/ü", "d/inside", "/opt/c", "d/outside", tmp_path / "secret", files=files
    )
    assert result.stdout.replace("refused", "absent") == "ABBC[absent][absent]"
