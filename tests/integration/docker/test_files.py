"""A container's files: `cp`, volumes, bind mounts and tmpfs."""

import gzip
import io
import os
import tarfile

import pytest

from tests.helpers import oci
from tests.helpers.docker import IMAGE
from tests.helpers.projects import contents, make, sh
from tests.support import wait_until


@pytest.mark.parametrize("state", ["running", "created"])
def test_cp_copies_trees_in_and_out(docker, tmp_path, state):
    container = docker.start() if state == "running" else docker("create", IMAGE, "cat", "/srv/in/d/é b").strip()
    source = make(tmp_path / "in", **{"d/é b": "text", "run": "#!/bin/sh"})
    sh(source, "chmod 750 run; ln run hard; ln -s 'd/é b' link; mkdir empty; touch -d @1000000000 run")
    docker("cp", source, f"{container}:/srv")
    docker("cp", f"{container}:/srv/in", out := tmp_path / "out")
    listing = r"find . -printf '%p %y %m %n %l\n' | sort; stat -c %Y run"
    assert (sh(out, listing), contents(out)) == (sh(source, listing), contents(source))
    if state == "created":
        assert docker("start", "-a", container) == "text"
        return
    docker("cp", "-L", f"{container}:/srv/in/link", tmp_path / "followed")
    docker("cp", f"{container}:/srv/in/d/.", tmp_path / "inside")
    assert ((tmp_path / "followed").read_text(), contents(tmp_path / "inside")) == ("text", {"é b": "text"})
    assert "Could not find the file /nothing" in docker.refused("cp", f"{container}:/nothing", tmp_path)


def test_an_archive_cannot_leave_its_destination_and_a_bad_one_says_why(docker):
    container = docker.start()

    def put(archive, path="/srv", **query):
        reply = docker.api.put(f"/containers/{container}/archive", params={"path": path, **query}, content=archive)
        return reply.status_code, reply.json()["message"] if reply.content else ""

    for entries, cause in [
        (["../escaped"], "outside of the destination"),
        (["a/../../escaped"], "outside of the destination"),
        ([oci.hard_link("escaped", "../etc/passwd")], "outside of the destination"),
        ([oci.link("up", "/"), "up/escaped"], "through one of its own links"),
        ([oci.entry("null", type=tarfile.CHRTYPE)], "is a device"),
    ]:
        status, message = put(oci.layer(*entries))
        assert (status, cause in message) == (400, True), message
    entry = docker.tenant.ok("GET", "/audit", sandbox=container[:12], search="outside of the destination")[0]
    assert (entry["file"], entry["status"]) == ("/srv", 400)
    whole = oci.layer(oci.entry("large", bytes(100_000)))
    for damaged in (
        b"not a tar file" * 100,
        whole[:50_000],
        gzip.compress(whole)[:-30],
        oci.layer("a")[:512] + b"x" * 512,
    ):
        status, message = put(damaged)
        assert (status, "damaged" in message) == (400, True), message
    assert (put(whole, "/etc/passwd")[0], put(whole, "/nothing")[0]) == (400, 404)
    assert "cannot overwrite" in put(oci.layer("seed/"), noOverwriteDirNonDir=1)[1]
    assert put(gzip.compress(oci.layer(oci.entry("/absolute", b"inside")))) == (200, "")
    assert docker("exec", container, "sh", "-c", "cat /srv/absolute; find / -xdev -name escaped") == "inside"


def test_export_has_the_image_with_the_changes(docker):
    docker("run", "--name", "changed", IMAGE, "sh", "-c", "rm /srv/seed; echo new >/srv/new")
    with tarfile.open(fileobj=io.BytesIO(docker("export", "changed", input=b""))) as archive:
        assert [name for name in archive.getnames() if name.startswith("srv/")] == ["srv/new"]
        assert archive.getmember("bin/busybox").size


def test_a_new_volume_starts_with_the_images_files_and_has_one_writer(docker):
    assert (
        docker.sh("stat -c '%u %a' /srv; cat /srv/seed; echo more >/srv/seed", "-v", "data:/srv", "-u", "web")
        == "33 750\nfrom the image\n"
    )
    writer = docker.start("--name", "writer", "--mount", "source=data,target=/data")
    assert "the container writer has data" in docker.refused("run", "--rm", "-v", "data:/data", IMAGE, "true")
    assert (
        docker.sh("cat /d/seed; touch /d/x 2>&1 || true", "-v", "data:/d:ro")
        == "more\ntouch: /d/x: Read-only file system\n"
    )
    assert "volume is in use" in docker.refused("volume", "rm", "data")
    docker("kill", writer)
    assert docker.sh("cat /data/seed; ls /srv", "--volumes-from", "writer", "-v", "empty:/srv:nocopy") == "more\n"
    assert docker("volume", "ls", "-q", "--filter", "dangling=true") == "empty\n"


def test_an_anonymous_volume_goes_with_its_container_and_stays_out_of_a_commit(docker):
    docker("run", "--name", "own", "-v", "/data", "--tmpfs", "/fast", IMAGE, "touch", "/data/a", "/fast/b", "/c")
    assert docker("diff", "own") == "A /c\n"
    (volume,) = docker("volume", "ls", "-q").split()
    assert docker.sh("ls /v", "-v", f"{volume}:/v:ro") == "a\n"
    docker("rm", "own")
    docker("run", "--name", "own", "-v", f"{volume}:/v", "-v", "/data", IMAGE, "true")
    docker("rm", "-v", "own")
    docker.sh("true", "-v", "/data")
    assert docker("volume", "ls", "-q").split() == [volume]  # It was named this time.
    assert "inside /app" in docker.refused("create", "-v", "data:/app", "-v", "/app/cache", IMAGE)


def test_a_tmpfs_has_its_size_and_forbids_programs(docker):
    script = "exec 2>&1; ls -A /srv; echo true >/t/s; chmod +x /t/s; /t/s; cat /dev/zero >/t/f; true"
    denied, full = docker.sh(script, "--tmpfs", "/t:size=1m", "--tmpfs", "/srv").splitlines()
    assert ("Permission denied" in denied, "No space left" in full) == (True, True)


def test_a_writable_bind_mount_stays_in_step_and_ignores_nothing(docker):
    top = make(docker.binds / "app", **{".gitignore": ".env\nout/\n", ".env": "secret", "deps/host": ""})
    container = docker.start("-v", f"{top}:/srv", "-v", "/srv/deps", "-u", "web", "-w", "/srv")
    make(top, later="edit")
    script = "ls -A; cat .env later; mkdir out; echo built >out/a; rm later"
    assert docker("exec", container, "sh", "-c", script) == ".env\n.gitignore\ndeps\nlater\nsecretedit"
    docker("exec", "-u", "0", container, "touch", "deps/own")
    assert contents(top) == {".gitignore": ".env\nout/\n", ".env": "secret", "deps/host": "", "out/a": "built\n"}
    assert "both are writable" in docker.refused("run", "-v", f"{top}/out:/o", IMAGE, "true")
    docker("exec", "-d", container, "sh", "-c", "echo flows >live; sleep 1000")
    wait_until(lambda: (top / "live").exists() and (top / "live").read_text() == "flows\n")
    docker.sh("echo last >/new/file", "-v", f"{docker.binds}/created:/new")
    assert contents(docker.binds / "created") == {"file": "last\n"}


def test_a_read_only_bind_mount_of_a_directory_or_a_file(docker):
    top = make(docker.binds / "conf", a="1", b="2")
    script = "ls /srv; cat /srv/a /etc/app/b; for f in /srv/a /etc/app/b; do (echo x >$f) 2>/dev/null || echo no; done"
    assert docker.sh(script, "-v", f"{top}:/srv:ro", "-v", f"{top}/b:/etc/app/b:ro") == "a\nb\n12no\nno\n"
    assert "read-only" in docker.refused("create", "-v", f"{top}/b:/b", IMAGE)
    assert "does not exist" in docker.refused("create", "--mount", f"type=bind,src={top}/none,dst=/b", IMAGE)


def test_a_bind_mount_is_only_of_what_the_operator_allows(docker, tmp_path):
    (docker.binds / "out").symlink_to(outside := make(tmp_path / "outside", secret="s"))
    for source in (outside, docker.binds / "out", f"{docker.binds}/..", f"{docker.binds}-beside", "/"):
        assert "docker_bind_roots" in docker.refused("create", "-v", f"{source}:/m:ro", IMAGE)
    assert "RYUK_DISABLED" in docker.refused("create", "-v", f"{docker.socket}:/var/run/docker.sock", IMAGE)
    (later := docker.binds / "later").mkdir()
    docker("create", "--name", "swapped", "-v", f"{later}:/m:ro", IMAGE, "ls", "/m")
    os.rmdir(later)
    later.symlink_to(outside)
    assert "docker_bind_roots" in docker.refused("start", "swapped")


def test_a_container_cannot_destroy_a_bind_mount_or_a_volume_by_moving_it(docker):
    top = make(docker.binds / "app", precious="mine", **{"real/a": "mine"})
    assert "busy" in docker.sh("mv /app /moved 2>&1; true", "-v", f"{top}:/app")
    (top / "link").symlink_to("real")
    other = make(docker.binds / "other", a="theirs")
    assert "a link" in docker.refused("run", "-v", f"{top}:/app", "-v", f"{other}:/app/link:ro", IMAGE, "true")
    assert docker.sh("cat /conf", "-v", f"{top}:/app", "-v", f"{top}/precious:/conf:ro") == "mine"
    assert (contents(top)["precious"], contents(top)["real/a"]) == ("mine", "mine")
    script = "cat /a/v/kept || { echo kept >/a/v/kept; mv /a /b && ln -s /elsewhere /a; }"
    docker("run", "--name", "moved", "-v", "data:/a/v", IMAGE, "sh", "-c", script)
    assert docker("start", "-a", "moved") == "kept\n"


def test_a_repository_that_stays_out_of_the_host_is_reported(docker):
    top = make(docker.binds / "app", a="")
    for name in (".git", "clone/.git"):
        message = docker.refused("run", "--rm", "-v", f"{top}:/app", IMAGE, "mkdir", "-p", f"/app/{name}")
        assert f"'{name}' is not on the host" in message
    sh(top, "git init -q")
    assert "/app/.git stay in the container" in docker.attempt("create", "-v", f"{top}:/app", IMAGE).stderr


def test_sparse_files_and_names_of_whiteouts_survive_a_stop(docker):
    script = "ls -A /d && stat -c %s /d/sparse || { mkdir /d; touch /d/a /d/.wh.a; truncate -s 24M /d/sparse; }"
    docker("run", "--name", "odd", "--storage-opt", "size=16m", IMAGE, "sh", "-c", script)
    assert docker("start", "-a", "odd").split() == [".wh.a", "a", "sparse", str(24 << 20)]


def test_a_read_only_volume_is_filled_too(docker):
    docker("create", "--name", "lender", "-v", "data:/srv", IMAGE)
    script = "cat /srv/seed; touch /srv/x 2>/dev/null || echo read-only"
    assert docker.sh(script, "--volumes-from", "lender:ro,z") == "from the image\nread-only\n"
