"""Listing and removing images, and `gc`."""

import json
import os
import sys

import pytest

import fumehood
from tests import support
from tests.helpers import oci
from tests.helpers.matrix import on
from tests.helpers.oci import busybox, entry, layer, layout


@pytest.fixture
def tool(separate_store, tmp_path):
    return fumehood.import_image(layout(tmp_path / "layout", busybox(), Labels={"a": "b"}), "tool:1").name


def test_the_image_ls_inspect_and_rm_commands(tool):
    rows = [line.split()[:3:2] for line in support.cli("image", "ls", text=True).stdout.splitlines()]
    assert rows == [["NAME", "SOURCE"], ["@python", "built-in"], ["tool:1", "import"]]
    info = json.loads(support.cli("image", "inspect", tool).stdout)
    assert info["labels"] == {"a": "b"} and info["size_bytes"] > 1 << 20
    assert json.loads(support.cli("image", "ls", "--json").stdout)["images"][1] == info
    missing = support.cli("image", "rm", "tool:2", text=True)
    assert missing.returncode == 125 and "tool:1" in missing.stderr
    assert support.cli("image", "rm", tool).returncode == 0
    assert [each.name for each in fumehood.list_images()] == ["@python"]


@pytest.mark.thorough_on("qemu")
@on("live", firecracker=False)
def test_nothing_that_a_sandbox_a_pool_or_a_snapshot_needs_is_removed(backend_options, tool):
    with fumehood.Sandbox(image=tool, **backend_options) as sb, fumehood.Pool(1, image=tool, **backend_options) as pool:
        sb.exec("echo kept >/kept")
        snapshot = sb.snapshot()
        assert pool.exec("true").ok
        fumehood.remove_image(tool)
        fumehood.gc(everything=True)
        assert sb.exec("cat /bin/busybox").check().stdout_bytes.startswith(b"\x7fELF")
        assert all(pool.exec("true").ok for _ in range(2))
    fumehood.gc(everything=True)
    with fumehood.Sandbox(snapshot=snapshot, **backend_options) as sb:
        assert sb.exec("cat /kept").stdout == "kept\n"


def test_gc_drops_caches_by_age_and_says_how_much(tool, separate_store):
    def stored():
        return {kind for kind in ("builds", "layers", "templates", "trees") if list(separate_store.glob(f"{kind}/*"))}

    fumehood.build_image(fumehood.Image(tool).run("cp /bin/busybox /copy"), "built")
    assert fumehood.exec("true", image="built").ok
    assert fumehood.gc() == 0
    assert stored() == {"builds", "layers", "templates", "trees"}
    for path in separate_store.glob("layers/*"):
        os.utime(path, (0, 0))
    assert 1 << 20 < fumehood.gc() < 4 << 20
    assert stored() == {"builds", "templates", "trees"}
    assert json.loads(support.cli("gc", "--all", "--json").stdout)["freed_bytes"] > 10 << 20
    assert stored() == set()
    assert fumehood.exec("test -e /copy", image="built", backend="process").ok


def test_a_damaged_local_image_is_not_replaced_by_a_pull(tool, separate_store):
    next(separate_store.glob("images/tool*/root.squashfs")).unlink()
    with pytest.raises(fumehood.NotFound, match="has lost a file"):
        fumehood.exec("true", image=tool)
    fumehood.remove_image(tool)
    assert list(separate_store.glob("images/tool*")) == []


FULL = """
import fumehood, os, sys
fumehood.import_image(sys.argv[1], "tool")
before = fumehood.list_images()
try:
    fumehood.import_image(sys.argv[2], "tool")
except fumehood.StoreError as error:
    print(error)
print(fumehood.list_images() == before, os.listdir(os.environ["FUMEHOOD_HOME"] + "/staging"))
print(fumehood.import_image(sys.argv[1], "other").name)
"""


@pytest.mark.parametrize("mib", [12, 5], ids=["while unpacking", "while packing"])
def test_a_full_disk_is_explained_and_leaves_the_store_usable(mib, tmp_path):
    small = layout(tmp_path / "small", layer("file"))
    large = layout(tmp_path / "large", layer(entry("file", os.urandom(mib << 20))))
    script = 'mkdir "$FUMEHOOD_HOME" && mount -t tmpfs -o size=8m,mode=700 none "$FUMEHOOD_HOME" && exec "$@"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", sys.executable, "-c", FULL]
    output = oci.tool(*command, small, large, env=os.environ | {"FUMEHOOD_HOME": str(tmp_path / "store")})
    assert "No space left on device" in output and "fumehood gc --all" in output
    assert output.endswith("True []\nother:latest\n")
