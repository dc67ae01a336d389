"""Dockerfiles, against what buildah makes of the same files."""

import json
import os
import re

import pytest

import fumehood
from fumehood import Image
from tests import support
from tests.helpers import oci
from tests.helpers.oci import entry, layer, tool

DOCKERFILE = r"""
# A comment, and an ARG that only FROM sees.
ARG BASE=nothing
ARG WORD=outer
FROM ${BASE} AS maker
ARG WORD
ARG UNSET
RUN mkdir -p /out/deep && echo "$WORD ${UNSET:-default}" >/out/deep/made \
    # A comment inside.
    && chown -R 7:8 /out && chmod 640 /out/deep/made && ln -s deep/made /out/link

from ${BASE} as unused
RUN exit 1

FROM ${BASE}
ARG COUNT=1
ENV PLAIN=a QUOTED="b c" ESCAPED=d\ e SINGLE='$PLAIN' EARLY=$PLAIN
ENV OLDER form with $PLAIN and ${COUNT:+more}
LABEL "with space"="value" number=$COUNT
WORKDIR /t
WORKDIR sub
COPY . everything
COPY --from=maker /out /t/staged/
COPY --chown=12:34 --chmod=750 *.txt [o]d?.c /t/globbed/
COPY ["with space", "../renamed"]
COPY src /t/merged
COPY src/in /t/merged
ADD packed.tar /t/unpacked
COPY packed.tar /t/
RUN ["sh", "-c", "echo \"$QUOTED|$COUNT|$WORD|$(pwd)\" >said"]
RUN --mount=source=src,target=/in --mount=from=maker,source=/out,target=/out --mount=type=tmpfs,target=/gone \
    touch /gone/a && cat /in/y /out/deep/made >bound
ENTRYPOINT ["echo", "entered"]
CMD usual $PLAIN
SHELL ["/bin/busybox", "sh", "-ec"]
RUN rm everything/a.txt; mkdir -m 777 open
USER 1234:55
RUN touch open/own
EXPOSE 80 53/udp
"""
FILES = "a.txt", "b.txt", "secret.txt", "with space", "odd.c", "src/in/x", "src/y", "src/y.log", "logs/a", "logs/keep"
IGNORED = "# Comment\nsecret.*\n**/*.log\n/logs\n!logs/keep\nDockerfile\n.dockerignore\n"


def test_the_image_is_what_buildah_builds(as_root, survey, tmp_path):
    for name in FILES:
        (path := tmp_path / "context" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
    context = tmp_path / "context"
    (context / "src/link").symlink_to("/etc/passwd")
    (context / "packed.tar").write_bytes(layer("d/", entry("d/file", b"packed", uid=3, mode=0o604)))
    (context / ".dockerignore").write_text(IGNORED)
    (context / "Dockerfile").write_text(DOCKERFILE)
    musl = "lib/ld-musl-x86_64.so.1"
    with open(f"/{musl}", "rb") as file:
        tools = layer(entry("survey", survey.read_bytes(), mode=0o755), entry(musl, file.read(), mode=0o755))
    fumehood.import_image(base := oci.layout(tmp_path / "base", oci.busybox(), tools), "surveying")

    buildah = ["buildah", f"--root={tmp_path}/root", f"--runroot={tmp_path}/run", "--storage-driver=vfs", "bud"]
    flags = ["--build-arg", "COUNT=2", "-t"]
    buildah_flags = (
        f"--build-arg=BASE=oci:{base}",
        "--isolation=chroot",
        "--format=docker",
        "--pull-never",
        "--identity-label=0",
    )
    tool(*buildah, *buildah_flags, *flags, f"docker-archive:{tmp_path}/theirs.tar", context, cwd="/")
    expected = fumehood.import_image(tmp_path / "theirs.tar", "theirs")
    done = support.cli("image", "build", "--json", "--build-arg=BASE=surveying", *flags, "ours", context)
    assert done.returncode == 0, done.stdout

    ours = fumehood.inspect_image(json.loads(done.stdout)["name"])
    for field in ("env", "user", "workdir", "entrypoint", "command", "labels"):
        assert getattr(ours, field) == getattr(expected, field)
    surveys = [
        fumehood.exec(["/survey", "/t"], image=name, user=0, cold=True).check().stdout for name in ("ours", "theirs")
    ]
    ours, expected = (sorted(re.sub(r" time=\d+", "", each).splitlines()) for each in surveys)
    assert ours == expected
    assert len(ours) > 35


@pytest.fixture
def build(tmp_path):
    def build(text, **options):
        (tmp_path / "Dockerfile").write_bytes(text if isinstance(text, bytes) else text.encode())
        return fumehood.build_image(Image.from_dockerfile(tmp_path, **options), "built")

    return build


def test_here_documents_and_a_target(base, build):
    build(
        f"FROM {base} AS first\nENV WHO=world\nCOPY <<A <<'B' /t/\nhello $WHO\nA\nhello $WHO\nB\n"
        "RUN <<-END\n\tcat /t/A /t/B >/said\n\tEND\nRUN cat >>/said <<END\n# kept\nEND\n"
        'RUN <<END\n#!/bin/busybox sh\necho "script" >>/said\nEND\nFROM first\nRUN exit 1\n',
        target="first",
    )
    assert (
        fumehood.exec("cat /said", image="built", backend="process").stdout
        == "hello world\nhello $WHO\n# kept\nscript\n"
    )


def test_onbuild_is_recorded_and_triggered_once(base, build, tmp_path):
    triggers = "ONBUILD ARG WHO=nobody\nONBUILD COPY << END /t/$WHO\nhello\nEND\nonbuild ENV COUNT=x$COUNT\n"
    assert "COUNT" not in build(f"FROM {base}\n{triggers}").env
    fumehood.export_image("built", tmp_path / "parent.tar")
    fumehood.import_image(tmp_path / "parent.tar", "parent")
    text = "FROM parent AS child\nENV SEEN=$COUNT\nONBUILD LABEL from=child\nFROM child\n"
    info = build(text, args={"WHO": "me"})
    assert (info.env["SEEN"], info.env["COUNT"], info.labels) == ("x", "x", {"from": "child"})
    assert fumehood.exec("cat /t/me", image="built", backend="process").stdout == "hello\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_that_were_saved_on_windows(encoding, base, build, tmp_path):
    for name in ("kept", "naïve"):
        (tmp_path / name).touch()
    (tmp_path / ".dockerignore").write_text("naïve\n*ocker*\n", encoding, newline="\r\n")
    text = f"# escape=`\nFROM {base}\nENV A=é `\n  B=c:\\d\nCOPY . /t\nCOPY <<END /t/text\nline\nEND\n"
    assert build(text.replace("\n", "\r\n").encode(encoding)).env.items() >= {"A": "é", "B": "c:\\d"}.items()
    assert fumehood.exec("ls /t; cat /t/text", image="built", backend="process").stdout == "kept\ntext\nline\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ONBUILD ONBUILD RUN true", "cannot trigger ONBUILD"),
        ("RUN --mount=type=ssh true", "type=ssh is not supported"),
        ("RUN --security=insecure true", "RUN --security is not supported"),
        ("RUN --network=host true", "RUN --network is not supported"),
        ("RUN --mount=type=cash,target=/c true", "no mount of type 'cash'"),
        ("RUN --mount=type=tmpfs,target=/c,uid=1 true", "no option 'uid'"),
        ("RUN --mount=type=cache true", "needs a target"),
        ("RUN --mount=target=. true", "cannot be /"),
        ("RUN --mount=source=link,target=/c true", "there is no link"),
        ("ADD git@a.test:b/c /", "Git repository is not supported"),
        ("ADD https://a.test/b.git#main /", "Git repository is not supported"),
        ("ADD ftp://a.test/b /", "ftp:// is not supported"),
        ("ADD --checksum=md5:0 https://a.test/b /", "--checksum must be"),
        ("ADD --checksum=sha256:0 Dockerfile /", "which is a URL"),
        ("COPY https://a.test/b /", "Use ADD"),
        ("FROM --platform=linux/arm64 scratch", "linux/arm64"),
        ("COPPY a b", "Did you mean 'COPY'"),
        ("COPY missing /", "there is no missing"),
        ("COPY ../outside /", "there is no ../outside"),
        ("COPY link /", "there is no link"),
        ("COPY Dockerfile link* D* /file", "End the target with a slash"),
        ("COPY only", "a source and a target"),
        ("COPY --from=5 a b", "no earlier stage"),
        ("COPY --chown=nobody Dockerfile /", "has no 'nobody'"),
        ("ENV A=b c", "NAME=VALUE"),
        ('ENV A="b', 'closing "'),
        ("ENV A=${B:?is needed}", "B: is needed"),
        ("RUN <<END", "no line END"),
        ("USER", "needs an argument"),
    ],
)
def test_a_dockerfile_error_is_reported_with_its_line(line, message, build, tmp_path):
    (tmp_path / "link").symlink_to("/etc/passwd")
    with pytest.raises(fumehood.FumehoodError, match=rf"(?s)^Dockerfile, line 4: .*{re.escape(message)}"):
        build(f"FROM scratch\nENV A=b \\\n  C=d\n{line}\n")


def test_ignored_files_are_never_read_and_do_not_change_the_cache_key(build, tmp_path):
    (tmp_path / ".dockerignore").write_text("noise")
    first = build("FROM scratch\nCOPY . /")
    (tmp_path / "noise").touch(0)
    os.truncate(tmp_path / "noise", 1 << 40)
    assert build("FROM scratch\nCOPY . /").id == first.id
