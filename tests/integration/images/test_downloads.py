"""`ADD` of a URL, from a server on loopback."""

import hashlib
import io
import re
import socket
import tarfile
import threading
import time
from contextlib import suppress

import pytest

import fumehood
from fumehood import Image, Network
from tests.helpers import mocks, oci

HELLO = "sha256:" + hashlib.sha256(b"hello\n").hexdigest()


@pytest.fixture
def web(tmp_path):
    with mocks.web(directory=str(tmp_path)) as server:
        server.place = f"127.0.0.1:{server.server_address[1]}"
        yield server


@pytest.fixture
def build(tmp_path, web):
    def build(text, network=None):
        (tmp_path / "Dockerfile").write_text(text.replace("URL", f"http://{web.place}"))
        return fumehood.build_image(Image.from_dockerfile(tmp_path, network=network or Network([web.place])), "added")

    return build


def test_a_file_is_added_as_it_is_and_fetched_again_unless_it_has_a_checksum(base, build, web, tmp_path):
    (tmp_path / "a b.tar").write_bytes(oci.layer("inside/"))
    (tmp_path / "changing").write_text("one")
    text = f"FROM {base}\nADD --checksum={HELLO} --chmod=644 --chown=5 URL/redirect/hello?a=b /t/named\n"
    text += "ADD URL/a%20b.tar?query URL/changing /t/\n"
    first = build(text)
    assert build(text).id == first.id
    (tmp_path / "changing").write_text("two")
    build(text)
    listed = fumehood.exec("cd /t; stat -c '%n %a' *; cat named changing", image="added", backend="process")
    assert listed.stdout == "a b.tar 600\nchanging 600\nnamed 644\nhello\ntwo"
    assert [path for path, _ in web.seen].count("/hello") == 1


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (f"--checksum=sha256:{'0' * 64} URL/hello", f"has the checksum {HELLO}"),
        ("URL/missing?key=hidden", "/missing: the server answered 404"),
        ("URL/cut", "closed before the end"),
        ("URL/bytes/200000", "is over 100"),
        ("URL/redirect/file:%2F%2F%2Fnothing", "not HTTP"),
        ("URL/redirect/%23", "more than 10 times"),
    ],
)
def test_a_download_that_fails_says_why(source, message, build, monkeypatch):
    monkeypatch.setenv("FUMEHOOD_MAX_IMAGE_BYTES", "100k")
    with pytest.raises(fumehood.FumehoodError, match=f"^Dockerfile, line 2: .*{re.escape(message)}"):
        build(f"FROM scratch\nADD {source} /file")


def test_a_download_over_tls_needs_a_trusted_certificate(build, authority, monkeypatch):
    with mocks.web(context=authority.context("localhost")) as server:
        place = f"localhost:{server.server_address[1]}"
        text, network = f"FROM scratch\nADD --checksum={HELLO} https://{place}/hello /", Network([place, "127.0.0.1:*"])
        with pytest.raises(fumehood.BuildFailed, match="SSL_CERT_FILE"):
            build(text, network)
        monkeypatch.setenv("SSL_CERT_FILE", str(authority.certificate))
        assert build(text, network).source == "build"


def test_the_rules_apply_to_the_url_and_to_each_redirect(build, web):
    for network in (Network(), Network(["*"]), Network([web.place], ["127.0.0.1"])):
        with pytest.raises(fumehood.AccessDenied, match=f"rules refuse {web.place}"):
            build("FROM scratch\nADD URL/hello /", network)
    assert not web.seen
    with mocks.web() as other:
        place = f"127.0.0.1:{other.server_address[1]}"
        text = f"FROM scratch\nADD http://user:word@{web.place}/redirect/http:%2F%2F{place}%2Fhello /file"
        with pytest.raises(fumehood.AccessDenied, match=f"rules refuse {place}"):
            build(text)
        assert not other.seen
        build(text, Network([web.place, place]))
        assert ["Authorization" in each.seen[0][1] for each in (web, other)] == [True, False]


def test_a_server_that_trickles_its_headers_cannot_outlast_the_timeout(base, build, monkeypatch):
    def trickle():
        with suppress(OSError), listener.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 200 OK\r\nSlow: ")
            for _ in range(600):
                connection.sendall(b"a")
                time.sleep(0.1)

    monkeypatch.setenv("FUMEHOOD_BUILD_TIMEOUT", "0.5")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        (thread := threading.Thread(target=trickle)).start()
        place = f"127.0.0.1:{listener.getsockname()[1]}"
        with pytest.raises(fumehood.BuildFailed, match=r"it took over 0\.5 s"):
            build(f"FROM {base}\nADD http://{place}/a /a", Network([place]))
        thread.join()


def test_the_archives_of_one_add_share_the_limit_on_size(base, build, tmp_path, monkeypatch):
    for name in "abcdefgh":  # Each leaves only an empty file.
        with tarfile.open(tmp_path / f"{name}.tgz", "w:gz", compresslevel=1) as archive:
            for size in (8 << 20, 0):
                (member := tarfile.TarInfo("file")).size = size
                archive.addfile(member, io.BytesIO(bytes(size)))
    monkeypatch.setenv("FUMEHOOD_MAX_IMAGE_BYTES", "32M")
    assert build(f"FROM {base}\nADD a.tgz /x/").name
    with pytest.raises(fumehood.LimitExceeded, match="total more than 32 MiB"):
        build(f"FROM {base}\nADD *.tgz /x/")
