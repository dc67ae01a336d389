"""`RUN --mount`, in real sandboxes."""

import os
import re

import pytest

import fumehood
from fumehood import Image
from tests import support
from tests.helpers import matrix, oci

SECRET = "a-value-for-the-tests"
MOUNTS = """
FROM {base} AS maker
COPY --chown=7:8 --chmod=640 src/a /out/made

FROM {base}
WORKDIR /t
RUN --mount=source=src,target=in --mount=from=maker,src=/out,dst=/stage/deep \\
    --mount=type=bind,from={base},source=/bin/busybox,target=/one/file \\
    --mount=type=tmpfs,target=/scratch,size=1m --mount=type=cache,target=/cache,id={id},uid=5,gid=6,mode=700 \\
    --mount=type=secret,id=token --mount=type=secret,id=token,target=/key,uid=9,mode=0440 \\
    --mount=type=secret,id=token,env=TOKEN --mount=type=secret,id=absent << END
set -ex
cat in/a in/link /stage/deep/made >said
stat -c '%n %u:%g %a' in/a /stage/deep/made /scratch /cache /run/secrets/token /key >>said
test -x /one/file
test "$(cat /key)" = "$TOKEN"
test -n "$TOKEN"
test ! -e /run/secrets/absent
if touch in/new || touch /key || cp /bin/busybox /scratch/1 && cp /bin/busybox /scratch/2; then exit 1; fi
echo kept >/cache/file; ln -s file /cache/link; ln /cache/file /cache/hard; chown 3 /cache/file
END
RUN --mount=target=/tmp,rw --mount=type=cache,target=/tmp/c,id={id},uid=5,gid=6,mode=700 \\
    rm /tmp/src/a && cat /tmp/c/link >>said && stat -c '%u %h' /tmp/c/hard >>said
RUN test -z "$TOKEN" && ls -A /t /tmp >>said
"""


@pytest.fixture
def build(tmp_path):
    def build(text, *, cache=True, **options):
        (tmp_path / "Dockerfile").write_text(text)
        return fumehood.build_image(Image.from_dockerfile(tmp_path, **options), "mounted", cache=cache)

    return build


def output(command, image="mounted"):
    return fumehood.exec(command, image=image, backend="process").check().stdout


def stored_bytes(home, *kinds):
    return b"".join(path.read_bytes() for kind in kinds for path in home.glob(f"{kind}/**/*") if path.is_file())


@pytest.mark.thorough_on("process", "qemu")
@matrix.each_as_default
def test_every_kind_of_mount_is_seen_by_its_step_and_by_no_layer(backend_options, base, build, tmp_path, home):
    (tmp_path / "src").mkdir()
    (tmp_path / "src/a").write_text("a\n")
    (tmp_path / "src/a").chmod(0o604)
    (tmp_path / "src/link").symlink_to("a")
    (tmp_path / "src/unread").write_text(unread := os.urandom(8).hex())
    before = set(home.glob("layers/*"))
    build(MOUNTS.format(base=base, id=backend_options["backend"]), secrets={"token": SECRET})

    assert output("cat /t/said").splitlines() == [
        *"aaa",
        "in/a 0:0 604",
        "/stage/deep/made 7:8 640",
        "/scratch 0:0 1777",
        "/cache 5:6 700",
        "/run/secrets/token 0:0 400",
        "/key 9:0 440",
        "kept",
        "3 2",
        *("/t:", "said", "", "/tmp:"),
    ]
    assert output("ls -d /stage /one /scratch /cache /run/secrets /key 2>/dev/null; true") == ""
    assert (tmp_path / "src/a").exists()
    kept = stored_bytes(home, "audit", *(each.relative_to(home) for each in set(home.glob("layers/*")) - before))
    assert b"said" in kept
    assert SECRET.encode() not in kept
    assert unread.encode() not in kept


def test_a_step_runs_again_only_if_what_it_binds_has_changed(base, build, tmp_path):
    text = f"FROM {base}\nRUN --mount=src=[a],dst=/a --mount=type=secret,id=s cat /a >/copy; echo $HOSTNAME >/ran"
    (tmp_path / "[a]").write_text("one")
    first = build(text, secrets={"s": "1"})
    (tmp_path / "a").write_text("not mounted")
    assert build(text, secrets={"s": "2"}).id == first.id
    (tmp_path / "[a]").write_text("two")
    build(text)
    assert output("cat /copy") == "two"


@pytest.mark.slow
def test_a_cache_lasts_until_it_is_too_large_or_collected(separate_store, build, tmp_path, monkeypatch):
    fumehood.import_image(oci.layout(tmp_path / "base", oci.busybox()), "small")

    def seen(command):
        """Return what a step finds in the cache. It fails, which saves the cache and packs no image."""
        with pytest.raises(fumehood.BuildFailed) as caught:
            build(f"FROM small\nRUN --mount=type=cache,target=/c echo found: $(ls /c); {command}; exit 1")
        return caught.value.cause.rpartition("found:")[2].split()

    monkeypatch.setenv("FUMEHOOD_MAX_BUILD_CACHE_BYTES", "100k")
    assert seen("touch /c/first") == []
    assert seen("cp /bin/busybox /c") == ["first"]
    assert seen("touch /c/second") == []
    assert len(list(separate_store.glob("build-caches/*"))) == 1
    fumehood.gc(everything=True)
    assert list(separate_store.glob("build-caches/*")) == []


def test_the_command_takes_secrets_as_docker_does_and_masks_them(base, tmp_path, home):
    (tmp_path / "key").write_text("from-a-file\n")
    (tmp_path / "Dockerfile").write_text(
        f"FROM {base}\nRUN --mount=type=secret,id=a,required --mount=type=secret,id=b,env=B "
        'echo "$(cat /run/secrets/a) ${#B} $B $KEY"; exit 3'
    )
    flags = f"--secret=id=a,src={tmp_path}/key", "--secret=id=b,env=GIVEN", "--secret=KEY@a.test", "--allow=a.test"
    variables = os.environ | {"GIVEN": SECRET, "KEY": "other"}
    done = support.cli("image", "build", "-t", "masked", *flags, tmp_path, env=variables, text=True)
    assert f"**** {len(SECRET)} **** fumehood-KEY-placeholder" in done.stderr
    assert not re.search(f"{SECRET}|from-a-file", done.stderr + stored_bytes(home, "audit").decode())
    assert "the secret a is required" in support.cli("image", "build", "-t", "masked", tmp_path, text=True).stderr


@pytest.mark.thorough
def test_a_cache_can_start_from_a_stage_and_a_moved_mount_fails_its_step(base, build):
    text = f"FROM {base} AS seed\nCOPY Dockerfile /s/\nFROM {base}\nUSER 5\nWORKDIR /w\n"
    text += "RUN --mount=type=cache,from=seed,source=/s,target=c,ro --mount=target=/context "
    text += "ls c >said && ! touch c/new && test -r /context/Dockerfile\n"
    build(text)
    assert output("cat said; ls") == "Dockerfile\nsaid\n"
    with pytest.raises(fumehood.FumehoodError, match=r"moved or unmounted|exited with 1"):
        build(f"FROM {base}\nRUN --mount=type=secret,id=s,target=/a/s mv /a /b", secrets={"s": SECRET})
