"""Images from the host's files, and back again."""

import gzip
import json
import os
import shutil
import struct

import pytest
import zstandard

import fumehood
from tests import support
from tests.helpers import oci
from tests.helpers.matrix import on
from tests.helpers.oci import busybox, entry, layer, layout, link, skopeo_copy, tool

SETTINGS = {"Env": ["TINT=teal"], "WorkingDir": "/srv/job", "User": "1234"}


@pytest.fixture(scope="module")
def cases(home, tmp_path_factory):
    first = layer("w/", "w/gone", "w/kept", "w/o/", "w/o/old")
    second = layer("w/.wh.gone", "w/o/new", "w/o/.wh..wh..opq")
    plain, zipped, zstd = (layer(f"z/{number}") for number in (1, 2, 3))
    layers = first, second, (plain, plain), zipped, (zstd, zstandard.compress(zstd))
    return fumehood.import_image(layout(tmp_path_factory.mktemp("cases"), busybox(), *layers, **SETTINGS), "cases").name


@pytest.mark.thorough_on("firecracker", "qemu")
@on("live")
def test_image_config_whiteouts_and_each_compression_are_applied(backend_options, cases):
    with fumehood.Sandbox(image=cases, **backend_options) as sb:
        output = [sb.exec("echo $TINT $(pwd) $(id -u)", env=env).stdout for env in ({}, {"TINT": "red"}, {})]
        assert output == ["teal /srv/job 1234\n", "red /srv/job 1234\n", "teal /srv/job 1234\n"]
        assert sb.exec("find /w ! -type d | sort").stdout == "/w/kept\n/w/o/new\n"
        assert sb.exec("ls /z").stdout == "1\n2\n3\n"


@pytest.mark.slow
def test_owners_and_modes_survive_an_import_and_a_run_checkedout_root(unprivileged, home):
    owned = layer(entry("./", mode=0o700, uid=9), entry("d/", mode=0o700, uid=777, gid=778), entry("t/", mode=0o1777))
    layout(unprivileged.path / "layout", busybox(), owned)
    (unprivileged.path / "Dockerfile").write_text("FROM owned\nRUN mkdir /d/made && chown 5:6 /d/made\n")
    unprivileged.install(home)
    command = [unprivileged.python, "-m", "fumehood"]
    unprivileged.run([*command, "image", "import", "layout", "owned"])
    unprivileged.run([*command, "image", "build", "-t", "built", "--network=none"])
    for backend in ("qemu", "gvisor"):
        run = [*command, "run", "--cold", f"--backend={backend}", "--image=built", "--"]
        output = unprivileged.run([*run, "stat", "-c", "%u:%g %a", "/", "/d", "/t", "/d/made"])
        assert output == "0:0 755\n777:778 700\n0:0 1777\n5:6 755\n"
    result = json.loads(
        unprivileged.run([*command, "run", "--json", "--backend=process", "--image=owned", "--", "true"])
    )
    assert "file_owners" in result["unenforced"]


@pytest.fixture
def root(tmp_path):
    tool("tar", "-xf", _written(tmp_path / "busybox.tar", busybox()), "--one-top-level=root", cwd=tmp_path)
    (tmp_path / "root/said").write_text("hello")
    return tmp_path / "root"


def _written(path, data):
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("transport", ["docker-archive", "oci-archive", "gzipped"])
def test_an_archive_that_skopeo_wrote(transport, tmp_path):
    source = layout(tmp_path / "layout", busybox(), layer(entry("said", b"hello")), **SETTINGS)
    skopeo_copy(f"oci:{source}", f"{transport.replace('gzipped', 'docker-archive')}:{tmp_path}/saved:tool:1")
    if transport == "gzipped":
        _written(tmp_path / "saved", gzip.compress((tmp_path / "saved").read_bytes(), 1))
    assert support.cli("image", "import", tmp_path / "saved", "saved").stdout.startswith(b"saved:latest ")
    assert fumehood.exec("echo $(cat /said) $TINT", image="saved", backend="process").stdout == "hello teal\n"


@pytest.mark.parametrize("form", ["directory", "tar", "tar.xz", pytest.param("ext4", marks=pytest.mark.slow)])
def test_a_root_file_system_is_imported_in_each_form(form, root, tmp_path):
    path = root if form == "directory" else tmp_path / f"made.{form}"
    (root / "outside").symlink_to("/etc")
    if form == "ext4":
        tool("/usr/sbin/mke2fs", "-q", "-t", "ext4", "-d", root, path, "16M")
    elif form != "directory":
        tool("tar", "-caf", path, "-C", root, ".")
    assert fumehood.import_image(path, "root").source == "import"
    assert fumehood.exec("cat /said /outside/passwd", image="root", backend="process").stdout == "hello"


@pytest.mark.thorough
@pytest.mark.slow
def test_a_truncated_disk_is_explained(root, tmp_path):
    tool("/usr/sbin/mke2fs", "-q", "-t", "ext4", "-d", root, tmp_path / "disk", "16M")
    os.truncate(tmp_path / "disk", 1 << 20)
    with pytest.raises(fumehood.InvalidInput, match="does not mount"):
        fumehood.import_image(tmp_path / "disk", "cut")


@pytest.mark.parametrize("data", [b"", b"not an archive " * 100, layer(entry("file", bytes(9000)))[:4000], layer()])
def test_a_failed_import_keeps_the_existing_image(data, base, tmp_path):
    before = fumehood.inspect_image(base)
    with pytest.raises(fumehood.InvalidInput, match=r"damaged or truncated|has no files"):
        fumehood.import_image(_written(tmp_path / "file", data), base)
    assert fumehood.inspect_image(base) == before


def test_each_part_of_a_layout_is_verified(tmp_path):
    plain = layer(entry("file", b"content"))
    for path in (source := layout(tmp_path, (plain, plain), Env=["A=b"])).glob("blobs/sha256/*"):
        whole = path.read_bytes()
        path.write_bytes(whole.replace(b"content", b"CONTENT").replace(b"A=b", b"A=c").replace(b": 2", b": 3", 1))
        with pytest.raises(fumehood.BuildFailed, match=f"does not match its digest, sha256:{path.name}"):
            fumehood.import_image(source, "changed")
        path.write_bytes(whole)
    with pytest.raises(fumehood.BuildFailed, match=oci.digest(plain)):
        fumehood.import_image(layout(tmp_path, (plain, layer("other"))), "changed")


def test_one_image_is_selected_from_a_layout_with_several(tmp_path):
    oci.index(tmp_path, **{tag: oci.manifest(tmp_path, [layer("f")], {"Env": [f"IS={tag}"]}) for tag in "ab"})
    with pytest.raises(fumehood.InvalidInput, match="It has a, b"):
        fumehood.import_image(tmp_path, "several")
    assert fumehood.import_image(tmp_path, "several", select="b").env["IS"] == "b"
    assert fumehood.import_image(tmp_path, "several:a").env["IS"] == "a"


@pytest.mark.usefixtures("on_process")
def test_the_entry_point_runs_only_when_asked(tmp_path):
    settings = {"Entrypoint": ["echo", "entered"], "Cmd": ["usual"], "WorkingDir": "/tmp"}
    fumehood.import_image(layout(tmp_path, busybox(), **settings), "entered")
    with fumehood.Sandbox(image="entered") as sb:
        assert sb.exec([], entrypoint=True).stdout == "entered usual\n"
        assert sb.exec(["a b"], entrypoint=True).stdout == "entered a b\n"
        assert sb.exec("pwd").stdout == "/tmp\n"
    assert support.cli("run", "--image=entered").stdout == b"entered usual\n"
    assert support.cli("run", "--image=entered", "--entrypoint", "--", "more").stdout == b"entered more\n"


@pytest.mark.usefixtures("on_process")
def test_code_in_an_image_with_no_interpreter_says_so(base):
    with pytest.raises(fumehood.FumehoodError, match="python3"):
        fumehood.run("print(1)", image=base)


@pytest.mark.thorough_on("qemu")
@on("commands", firecracker=False)
def test_the_agent_does_not_follow_an_images_links_out_of_the_sandbox(backend_options, tmp_path):
    (target := tmp_path / "target").mkdir()
    links = [link(name, str(target)) for name in ("dev", "proc", "sys", "workspace", "etc/hosts", "etc/hostname")]
    fumehood.import_image(
        layout(tmp_path / "layout", busybox(), layer(*links, link("etc/resolv.conf", "/run/x"))), "links"
    )
    output = (
        fumehood.exec("cat /etc/hosts /dev/null /proc/self/stat", image="links", cwd="/", cold=True, **backend_options)
        .check()
        .stdout
    )
    assert "localhost" in output
    assert list(target.iterdir()) == []


@pytest.mark.slow
def test_a_file_capability_is_kept(tmp_path, survey):
    value = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
    headers = {"SCHILY.xattr.security.capability": value.decode(), "SCHILY.xattr.trusted.overlay.opaque": "y"}
    fumehood.import_image(layout(tmp_path, layer(entry("t/ping", pax_headers=headers))), "capable")
    image = fumehood.Image("capable").copy(survey, "/survey").copy("/lib/ld-musl-x86_64.so.1", "/lib/")
    output = fumehood.exec(["/survey", "/t"], image=image, backend="qemu", cold=True).check().stdout
    assert output.endswith(f"content=1505 security.capability={value.hex()}\n")


@pytest.mark.usefixtures("on_process")
def test_an_export_is_read_by_other_tools_and_by_an_import(cases, tmp_path):
    fumehood.export_image(cases, archive := tmp_path / "cases.tar")
    for transport in ("docker-archive", "oci-archive"):
        skopeo_copy(f"{transport}:{archive}", f"oci:{tmp_path}/{transport}:1")
        tool("umoci", "unpack", "--rootless", "--image", f"{tmp_path}/{transport}:1", tmp_path / f"{transport}.d")
        assert sorted(os.listdir(tmp_path / f"{transport}.d/rootfs/w")) == ["kept", "o"]
    fumehood.import_image(archive, "again")
    assert (
        fumehood.exec("echo $TINT $(pwd) $(id -u) /z/*", image="again").stdout == "teal /srv/job 1234 /z/1 /z/2 /z/3\n"
    )
    with pytest.raises(fumehood.InvalidInput, match="cannot write"):
        fumehood.export_image(cases, tmp_path / "missing/cases.tar")


@pytest.mark.thorough
@pytest.mark.slow
def test_a_machine_with_no_network_starts_from_exports(base, unprivileged, home):
    unprivileged.install(home)
    shutil.rmtree(unprivileged.home)
    for name in ("@runtime", base):
        assert support.cli("image", "export", name, unprivileged.path / f"{name}.tar").returncode == 0
    offline = ["unshare", "--map-current-user", "--net", unprivileged.python, "-m", "fumehood"]
    for name in ("@runtime", base):
        unprivileged.run([*offline, "image", "import", f"./{name}.tar", name])
    assert unprivileged.run([*offline, "run", "--cold", "--image", base, "--", "echo", "42"]) == "42\n"
