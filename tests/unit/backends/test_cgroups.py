"""Finding the cgroup under which sandboxes are created."""

import os
from pathlib import Path

import pytest

from fumehood.backends.host import cgroups


@pytest.mark.parametrize(
    ("mounts", "membership", "expected"),
    [
        ("/ {top} rw - cgroup2 none rw", "0::/user/app/scope", {"memory": "user/app", "pids": "user/app"}),
        ("/user {top}/user rw - cgroup2 none rw", "0::/user/app/scope", {"memory": "user/app", "pids": "user/app"}),
        ("/ {top} rw - cgroup2 none rw", "0::/../elsewhere", {}),
        ("/ {top} rw - cgroup none rw,memory", "4:memory:/user\n3:pids:/", {"memory": "user"}),
    ],
)
def test_finding_a_cgroup_to_work_under(tmp_path, monkeypatch, mounts, membership, expected):
    for path, controllers in {
        "user": "io memory pids",
        "user/app": "memory pids",
        "user/app/scope": "memory pids",
    }.items():
        (tmp_path / path).mkdir()
        (tmp_path / path / "cgroup.type").touch()
        (tmp_path / path / "cgroup.controllers").write_text(controllers)
        (tmp_path / path / "cgroup.procs").write_text("1" if path.endswith("scope") else "")
    shown = {"/proc/self/cgroup": membership, "/proc/self/mountinfo": f"1 2 0:3 {mounts.format(top=tmp_path)}"}
    read_text = Path.read_text
    monkeypatch.setattr(Path, "read_text", lambda path, **_: shown.get(str(path)) or read_text(path))
    found = cgroups.parents.__wrapped__()
    assert {name: str(found[name].path.relative_to(tmp_path)) for name in found.keys() - {"cpuacct"}} == expected


@pytest.mark.parametrize(
    ("membership", "in_container", "expected"),
    [
        ("/fumehood.slice/fumehood.service", False, "fumehood.slice/fumehood-sandboxes.service"),
        ("/", True, "."),
        ("/", False, None),  # The processes of an outer system are not ours to move.
    ],
)
def test_finding_the_cgroup_of_a_service_or_a_container(tmp_path, monkeypatch, membership, in_container, expected):
    for path in ("", "fumehood.slice", "fumehood.slice/fumehood.service", "fumehood.slice/fumehood-sandboxes.service"):
        (tmp_path / path).mkdir(exist_ok=True)
        (tmp_path / path / "cgroup.type").touch()
        (tmp_path / path / "cgroup.controllers").write_text("memory")
        (tmp_path / path / "cgroup.procs").write_text("1" if f"/{path}" == membership else "")
    monkeypatch.setattr(cgroups.probe, "in_container", lambda: in_container)
    monkeypatch.setattr(os.path, "ismount", lambda path: path == tmp_path)
    found = cgroups._delegated(tmp_path, tmp_path / membership.lstrip("/"))
    assert (found and str(found.relative_to(tmp_path))) == expected
