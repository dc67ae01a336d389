"""The gateway's readers of hostile bytes, without a sandbox."""

import asyncio
import ssl
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.frames import Frame, Opcode

from fumehood.network import names, sniffing
from fumehood.network.channels import Channel
from fumehood.network.log import MAX_ENTRIES, Log, Refused
from fumehood.network.secrets import FrameMask, Mask
from fumehood.network.trust import Trust

pytestmark = pytest.mark.usefixtures("isolated_network")


class Pieces(Channel):
    def __init__(self, pieces):
        self._pieces = iter(pieces)

    async def _read(self):
        return next(self._pieces, b"")

    write = finish = None


def hello(name):
    context, sent = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.MemoryBIO()
    context.check_hostname = False
    with suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), sent, server_hostname=name).do_handshake()
    return sent.read()


def cut(data, sizes):
    sizes = iter(sizes)
    while data:
        size = next(sizes, len(data))
        yield data[:size]
        data = data[size:]


HELLO = hello("Yes.Test")
sizes = st.lists(st.integers(1, 40))


@given(sizes, sizes)
def test_a_server_name_is_found_however_the_hello_is_cut_and_nothing_is_lost(records, reads):
    sent = b"".join(HELLO[:3] + len(piece).to_bytes(2) + piece for piece in cut(HELLO[5:], records)) + b"next"

    async def read():
        client = Pieces(cut(sent, reads))
        found = await sniffing.protocol_of(client), await sniffing.server_name(client)
        kept = b""
        while data := await client.read():
            kept += data
        return *found, kept

    assert asyncio.run(read()) == ("tls", "yes.test", sent)


@given(st.integers(0, len(HELLO) - 1), st.binary(max_size=3))
def test_a_corrupt_client_hello_is_parsed_or_refused(at, junk):
    with suppress(Refused):
        name = asyncio.run(sniffing.server_name(Pieces([HELLO[:at] + junk + HELLO[at + 1 :]])))
        assert str(name).isascii()


def test_a_hello_may_have_no_name_but_not_two():
    assert sniffing.name_in(hello(None)[5:]) is None
    extension = b"\0\0\0\6\0\4\0\0\1a"
    bodies = [bytes(38) + (len(extension) * count).to_bytes(2) + extension * count for count in (1, 2)]
    one, two = (b"\1" + len(body).to_bytes(3) + body for body in bodies)
    assert sniffing.name_in(one) == "a"
    with pytest.raises(ValueError, match="two names"):
        sniffing.name_in(two)


@given(sizes)
def test_a_request_cannot_pass_for_another_protocol(reads):
    guard = sniffing.NotHttp()
    with pytest.raises(Refused):
        list(map(guard, cut(b"\r\n\r\nget  /\xff" + b"a" * 70 + b"\thttp/1.1\r\nHost: no.test\r\n\r\n", reads)))
    guard, other = sniffing.NotHttp(), b"GET key\r\nSET key  HTTP/1.1\r\n"
    assert b"".join(map(guard, cut(other, reads))) == other


texts = st.lists(st.sampled_from([b"k3y! v4lue", b"k3y", b"t0ken", b"t0", b"ken", b" ", b"\n", b"x"])).map(b"".join)
VALUES = [b"k3y! v4lue", b"t0ken"]


def starred(text):
    return text.replace(VALUES[0], b"*" * 10).replace(VALUES[1], b"*" * 5)


@given(texts, sizes)
def test_a_value_is_masked_wherever_a_reply_is_cut(text, reads):
    assert b"".join(map(Mask(VALUES), [*cut(text, reads), b""])) == starred(text)


def test_masking_holds_back_bytes_regardless_of_the_secret_and_never_a_whole_line():
    assert [Mask([b"t0ken"])(b"is: " + guess) for guess in (b"t0", b"zz", b"t0\n")] == [b"is: ", b"is: ", b"is: t0\n"]


@given(st.lists(texts | st.sampled_from([b"t0ken" * 30, b"t0ken" * 14000]), max_size=4), sizes)
def test_websocket_frames_are_masked_without_delay(messages, reads):
    def frames(texts):
        return b"".join(Frame(Opcode.TEXT, text).serialize(mask=False) for text in texts)

    assert b"".join(map(FrameMask(Mask(VALUES)), cut(frames(messages), reads))) == frames(map(starred, messages))


def test_the_log_keeps_the_latest_and_shows_the_gap():
    log = Log("sandbox")
    for _ in range(MAX_ENTRIES + 5):
        log.begin("tcp", "a", 1)
    assert [each.number for each in log.since(0)] == list(range(6, MAX_ENTRIES + 6))
    assert [each.number for each in log.since(MAX_ENTRIES + 3)] == [MAX_ENTRIES + 4, MAX_ENTRIES + 5]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_the_hosts_ca_certificates_are_read_in_any_encoding_without_private_keys(
    authority, tmp_path, monkeypatch, encoding
):
    pem = authority.certificate.read_text()
    both = authority.certificate.with_suffix(".key").read_text() + pem * 2
    (tmp_path / "ca").write_text(both, encoding=encoding, newline="\r\n")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca"))
    assert Trust().pem == pem


def test_the_hosts_own_addresses_include_its_loopback():
    assert "127.0.0.0/8" in map(str, names.own_addresses())
