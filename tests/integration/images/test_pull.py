"""Pulling from a real registry."""

import base64
import json
import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

import fumehood
from tests import support
from tests.helpers import oci, registries
from tests.helpers.matrix import on
from tests.helpers.oci import entry, layer, tool

MUSL = "lib/ld-musl-x86_64.so.1"
FIRST = r"""
mkdir -p t/gone/deep t/replaced t/private t/shared 't/with space/naïve' t/group
echo one >t/kept; echo old >t/changed; echo x >t/gone/deep/x; echo x >t/replaced/old; echo file >t/becomes-a-directory
echo secret >t/private/key; chown -R 777:778 t/private; chmod 700 t/private; chmod 600 t/private/key
chmod 1777 t/shared; chown 0:50 t/group; chmod 2775 t/group
echo run >t/setuid; chown 1000:1000 t/setuid; chmod 4755 t/setuid
echo twice >t/one-name; ln t/one-name t/other-name; ln -s ../nowhere t/dangling; ln -s /t/kept t/absolute
chown -h 5:6 t/dangling; mkfifo t/pipe; : >t/empty; : >t/noted; seq 100000 >"t/with space/naïve/$(printf %0200d 0)"
"""
SECOND = """
rm -r t/gone t/replaced t/becomes-a-directory; echo new >t/changed; chmod 604 t/kept
mkdir t/replaced t/becomes-a-directory; echo x >t/replaced/new
"""


@pytest.fixture(scope="module")
def written_by_umoci(as_root, registry, survey, tmp_path_factory):
    """A musl image with no shell and no Python, and the survey of umoci's own unpacking of it."""
    work = tmp_path_factory.mktemp("umoci")
    image = f"{work}/layout:1"
    tool("umoci", "init", "--layout", work / "layout")
    tool("umoci", "new", "--image", image)
    for number, script in enumerate((FIRST, SECOND)):
        tool("umoci", "unpack", "--image", image, work / str(number))
        tool("sh", "-ec", script, cwd=(root := work / f"{number}/rootfs"))
        if not number:
            (root / "lib").mkdir()
            shutil.copy(Path("/", MUSL), root / MUSL)
            shutil.copy(survey, root)
            os.setxattr(root / "t/noted", "user.note", b"\xff\x00 any bytes")
        tool("find", root, "-exec", "touch", "--no-dereference", f"--date=@{10**9 + number}", "{}", "+")
        tool("umoci", "repack", "--image", image, work / str(number))
    registries.push(f"oci:{image}", name := f"{registry}/team/tree:1")
    tool("umoci", "unpack", "--image", image, work / "whole")
    return name, sorted(tool(survey, work / "whole/rootfs/t").splitlines())


@pytest.mark.thorough_on("qemu")
@on("commands", firecracker=False)
def test_the_tree_is_what_umoci_unpacks(backend_options, written_by_umoci, registry, log_in):
    name, expected = written_by_umoci
    log_in(registry)
    assert len(expected) > 20 and any("user.note=ff00" in line for line in expected)
    if backend_options["backend"] == "gvisor":  # It lists no xattr of a file that is on the host.
        expected = [line.partition(" user.note=")[0] for line in expected]
    found = fumehood.exec(["/survey", "/t"], image=name, user="777:778", **backend_options).check()
    assert sorted(found.stdout.splitlines()) == expected
    assert fumehood.exec("true", image=name, **backend_options).exit_code == 127


@pytest.fixture
def pushed(registry, tmp_path):
    """Return a function that pushes an image with the given layers, and returns its repository."""

    def push(*layers, flags=(), repository=None):
        repository = repository or f"team/{os.urandom(4).hex()}"
        source = oci.layout(tmp_path / os.urandom(4).hex(), *layers or [layer("file")])
        registries.push(f"oci:{source}", f"{registry}/{repository}", *flags)
        return repository

    return push


@pytest.mark.parametrize("flags", [["--format=v2s2"], ["--dest-compress-format=zstd"]], ids=["docker", "zstd"])
def test_a_name_is_pulled_on_first_use(flags, pushed, registry, log_in):
    log_in(registry)
    name = f"{registry}/{pushed(oci.busybox(), layer(entry('said', b'hello')), flags=flags)}"
    assert fumehood.exec("cat /said", image=name).stdout == "hello"
    assert (fumehood.inspect_image(name).source, fumehood.inspect_image(name).name) == ("registry", f"{name}:latest")


def test_a_wrong_or_missing_password_is_named_and_never_shown(pushed, registry, log_in):
    name = f"{registry}/{pushed()}"
    with pytest.raises(fumehood.NotFound, match=f"docker login {registry}"):
        fumehood.pull_image(name)
    log_in(registry, base64.b64encode(b"reader:hunter2").decode())
    with pytest.raises(fumehood.NotFound, match="refuses it") as refusal:
        fumehood.pull_image(name)
    assert "hunter2" not in str(refusal.value)
    log_in(f"https://{registry}/v1/", encoding="utf-16")
    assert fumehood.pull_image(name).size_bytes
    with pytest.raises(fumehood.NotFound, match="Check its tag"):
        fumehood.pull_image(f"{name}:other")


def test_a_credential_helper(pushed, registry, log_in, tmp_path, monkeypatch):
    answer = json.dumps({"Username": registries.USER, "Secret": registries.PASSWORD})
    helper = tmp_path / "docker-credential-vault"
    helper.write_text(f"#!/bin/sh\n[ \"$1 $(cat)\" = 'get {registry}' ] && printf %s '{answer}'")
    helper.chmod(0o755)
    (tmp_path / "config.json").write_text(json.dumps({"credHelpers": {registry: "vault"}}))
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    assert fumehood.pull_image(f"{registry}/{pushed()}").source == "registry"


def test_tokens_and_a_mirror_for_short_names(pushed, registry_files, log_in, monkeypatch):
    pushed(repository="library/snake:3.13-slim")
    private = pushed()
    with registries.tokens(registry_files) as auth, registries.registry(registry_files, auth) as address:
        monkeypatch.setenv("FUMEHOOD_REGISTRY_MIRROR", f"http://{address}")
        assert fumehood.pull_image("snake:3.13-slim") == fumehood.inspect_image("docker.io/library/snake:3.13-slim")
        with pytest.raises(fumehood.NotFound, match="refuses it"):
            fumehood.pull_image(private)
        log_in(address)
        assert fumehood.pull_image(private).name == f"{private}:latest"


def test_a_certificate_must_be_trusted(pushed, registry_files, tmp_path, monkeypatch):
    repository, tls = pushed(), {"certificate": f"{tmp_path}/cert.pem", "key": f"{tmp_path}/key.pem"}
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=tests -addext"
    tool("openssl", *request.split(), "subjectAltName=IP:127.0.0.1", "-out", tls["certificate"], "-keyout", tls["key"])
    with registries.registry(registry_files, {}, tls) as address:
        with pytest.raises(fumehood.BuildFailed, match=r"not trusted.*\n.*SSL_CERT_FILE"):
            fumehood.pull_image(f"{address}/{repository}")
        monkeypatch.setenv("SSL_CERT_FILE", tls["certificate"])
        assert fumehood.pull_image(f"{address}/{repository}").source == "registry"


def test_a_multi_platform_index_resolves_to_amd64(registry, log_in, tmp_path):
    log_in(registry)
    each = [oci.manifest(tmp_path, [layer(name)], {"Env": [f"FOR={name}"]}, name) for name in ("arm64", "amd64")]
    lists = [oci.blob(tmp_path, "index.v1+json", {"schemaVersion": 2, "manifests": one}) for one in (each, each[:1])]
    oci.index(tmp_path, both=lists[0], arm=lists[1])
    for tag in ("both", "arm"):
        registries.push(f"oci:{tmp_path}:{tag}", f"{registry}/team/platforms:{tag}", "--all")
    assert fumehood.pull_image(f"{registry}/team/platforms:both").env["FOR"] == "amd64"
    with pytest.raises(fumehood.Unsupported, match="linux/arm64"):
        fumehood.pull_image(f"{registry}/team/platforms:arm")


@pytest.mark.usefixtures("on_process")
def test_a_tag_moves_only_when_it_is_pulled_and_a_digest_never(pushed, registry, log_in):
    log_in(registry)
    name = f"{registry}/{(repository := pushed(oci.busybox(), layer(entry('v', b'1'))))}"
    first = fumehood.pull_image(name)
    assert fumehood.pull_image(name) == first
    pushed(oci.busybox(), layer(entry("v", b"2")), repository=repository)
    assert fumehood.exec("cat /v", image=name).stdout == "1"
    assert fumehood.pull_image(name).digest != first.digest
    assert [fumehood.exec("cat /v", image=each).stdout for each in (name, f"{name}@{first.digest}")] == ["2", "1"]


@pytest.mark.parametrize("part", ["manifests", "blobs"])
def test_a_changed_byte_is_refused(part, pushed, registry, log_in):
    repository = pushed(layer(entry("file", os.urandom(100))))

    def change(request, status, body, headers):
        return status, body[:-1] + b" " if status == 200 and part in request.path else body, headers

    with registries.faulty_proxy(registry, change) as address:
        log_in(address)
        with pytest.raises(fumehood.BuildFailed, match="does not match its digest"):
            fumehood.pull_image(f"{address}/{repository}")
        assert not [each for each in fumehood.list_images() if each.name.startswith(address)]


def test_a_busy_registry_and_a_dropped_connection_are_tried_again(pushed, registry, log_in):
    repository, faults = pushed(layer(entry("file", os.urandom(1 << 20)))), ["cut", 503, 429]

    def tamper(request, status, body, headers):
        if len(body) < 100_000 or not faults:
            return status, body, headers
        return (status, body[:5000], headers) if (fault := faults.pop()) == "cut" else (fault, b"", {"Retry-After": 0})

    with registries.faulty_proxy(registry, tamper) as address:
        log_in(address)
        assert fumehood.pull_image(f"{address}/{repository}").size_bytes > 1 << 20
    assert not faults


@pytest.mark.usefixtures("on_process")
def test_a_killed_pull_resumes_where_it_stopped(pushed, registry, log_in, separate_store):
    content = random.Random(6).randbytes(4 << 20)
    repository, half, sent = pushed(oci.busybox(), layer(entry("big", content))), 2 << 20, []

    def tamper(request, status, body, headers):
        if len(body) < half:
            return status, body, headers
        sent.append(request.headers["Range"])
        if len(sent) == 1:
            request.answer(status, body[:half], headers)
            pulling.wait()
        return status, body, headers

    with registries.faulty_proxy(registry, tamper) as address:
        log_in(address)
        with subprocess.Popen([*support.COMMAND, "image", "pull", name := f"{address}/{repository}"]) as pulling:
            try:
                support.wait_until(lambda: half in [each.stat().st_size for each in separate_store.glob("downloads/*")])
            finally:
                pulling.kill()
        assert [each.name for each in fumehood.list_images()] == ["@python"]
        assert fumehood.exec("cat /big", image=name).stdout_bytes == content
    assert sent == [None, f"bytes={half}-"]


def test_a_redirection_gets_no_password(pushed, registry, registry_files, log_in):
    repository, seen = pushed(layer(entry("file", os.urandom(100)))), []

    def note(request, *reply):
        seen.append(request.headers["Authorization"])
        return reply

    def redirect(request, status, body, headers):
        is_a_blob = status == 200 and "/blobs/" in request.path
        return (307, b"", {"Location": f"http://{store}{request.path}"}) if is_a_blob else (status, body, headers)

    with (
        registries.registry(registry_files, {}) as open_registry,
        registries.faulty_proxy(open_registry, note) as store,
        registries.faulty_proxy(registry, redirect) as address,
    ):
        log_in(address)
        fumehood.pull_image(f"{address}/{repository}")
    assert seen == [None, None]


def test_an_image_over_the_limit_is_not_downloaded(pushed, registry, log_in, separate_store, monkeypatch):
    log_in(registry)
    name = f"{registry}/{pushed(layer(entry('file', os.urandom(2 << 20))))}"
    monkeypatch.setenv("FUMEHOOD_MAX_IMAGE_BYTES", "1M")
    with pytest.raises(fumehood.LimitExceeded, match="max_image_bytes"):
        fumehood.pull_image(name)
    assert sum(each.stat().st_size for each in separate_store.glob("downloads/*")) < 10_000


def test_a_failed_pull_suggests_the_built_in_image_of_that_name():
    with pytest.raises(fumehood.BuildFailed, match=r"cannot pull node:latest.*\nDid you mean '@node'"):
        fumehood.exec("true", image="node")
