"""Signatures and receipts. One changed byte, anywhere, fails."""

import base64
import json
import os
import shutil
import subprocess

import pytest

import fumehood
from fumehood import CapabilityPolicy, Registry, VerificationFailed, verify_receipt
from tests import support
from tests.helpers import oci
from tests.helpers.manifests import manifest, write

FILES = {
    "capability.toml": 'id="sum"\nruntime="shell"\nimage="tiny"\nsource_path="a.sh"\nfiles=["n"]\nlimits.timeout=25',
    "a.sh": "echo $(($1+$(cat n)))",
    "n": "40",
}


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def public(key):
    return key.with_name(f"{key.name}.pub")


def tiny_image(tmp_path, mark=b"1"):
    (directory := tmp_path / os.urandom(4).hex()).mkdir()
    fumehood.import_image(oci.layout(directory, oci.busybox(), oci.layer(oci.entry("mark", mark))), "tiny")


@pytest.fixture
def signed(tmp_path, author):
    """The directory of a capability that `author` has signed."""
    tiny_image(tmp_path)
    Registry().sign(directory := write(tmp_path / "sum", FILES), author)
    return directory


@pytest.fixture
def trusting(author):
    return Registry(backend="process", policy=CapabilityPolicy(trusted_keys=[public(author)]))


@pytest.mark.parametrize("name", FILES)
def test_any_changed_byte_of_a_signed_file_fails_verification(signed, trusting, name):
    original = (signed / name).read_bytes()
    assert trusting.verify(signed).signers
    for at in range(len(original)):
        (signed / name).write_bytes(flipped(original, at))
        # Many changes to a manifest leave no manifest, or one whose image or files are not there.
        with pytest.raises(fumehood.FumehoodError if name.endswith("toml") else VerificationFailed):
            trusting.add(signed)
    assert trusting.list() == []
    (signed / name).write_bytes(original.replace(b"25", b"26") + b"\n" * (not name.endswith("toml")))
    with pytest.raises(VerificationFailed, match=f"(the manifest's limits|the file {name}) differs"):
        trusting.verify(signed)


def test_any_changed_byte_of_a_signature_or_a_receipt_fails_verification(signed, trusting):
    receipt, key = trusting.call(trusting.add(signed), 2, receipt=True).receipt, trusting.receipt_key()
    signature = json.loads((signed / "capability.toml.sig").read_bytes())
    for envelope, check in (
        (signature, lambda each: trusting.verify(signed, signature=each)),
        (receipt, lambda each: verify_receipt(each, key)),
    ):
        assert check(envelope)
        for holder in (envelope, envelope["signatures"][0]):
            for field in ("payloadType", "payload") if holder is envelope else ("keyid", "sig"):
                original = holder[field]
                for at in range(len(original)):
                    holder[field] = flipped(original.encode(), at).decode()
                    with pytest.raises(VerificationFailed):
                        check(envelope)
                holder[field] = original
    with pytest.raises(VerificationFailed):
        verify_receipt(signature, key)


def test_a_changed_image_fails_verification(signed, trusting, tmp_path):
    tiny_image(tmp_path, b"0")
    with pytest.raises(VerificationFailed, match="the image differs"):
        trusting.add(signed)


@pytest.mark.parametrize("part", ["statement.json", "files", "root.squashfs", "signature", "user"])
def test_tampering_with_the_store_fails_the_next_call(signed, trusting, home, part):
    assert trusting.call(trusting.add(signed), 2).output == 42
    path = home / "capabilities/sum@0.1.0" / ("record.json" if part in ("signature", "user") else part)
    data = path.read_bytes()
    at = {"signature": data.find(b'=="') - 20, "user": data.find(b'"user": "0"') + 9}.get(part, len(data) // 2)
    path.unlink()  # It may be a link to the image's own disk.
    path.write_bytes(flipped(data, at))
    for attempt in (trusting.call, trusting.verify, Registry().call):
        with pytest.raises(VerificationFailed):
            attempt("sum")
    trusting.remove("sum")
    assert trusting.call(trusting.add(signed), 2).output == 42


def test_trust_is_decided_at_every_call(trusting, author, tmp_path):
    added = trusting.add(manifest())
    with pytest.raises(VerificationFailed, match="no trusted key has signed"):
        trusting.call(added)
    subprocess.run(
        ["openssl", "genpkey", "-algorithm", "ed25519", "-aes256", "-pass", "pass:word", "-out", tmp_path / "other"],
        check=True,
    )
    with pytest.raises(fumehood.InvalidInput, match="password"):
        trusting.sign(added, tmp_path / "other")
    trusting.sign(added, tmp_path / "other", password="word")
    with pytest.raises(VerificationFailed, match="It is signed by ssh-ed25519"):
        trusting.call(added)
    trusting.sign(added.id, author)
    assert trusting.call(added, 1).output == 1
    public(author).write_text(f"# Withdrawn.\r\n{trusting.receipt_key()}\r\n", "utf-16")
    with pytest.raises(VerificationFailed):
        trusting.call(added)


def test_a_signature_holds_on_another_host_that_imports_the_image(signed, author, home, tmp_path, monkeypatch):
    fumehood.export_image("tiny", tmp_path / "tiny.tar")
    support.copy_images(home, other := home / "other-host", os.link)
    monkeypatch.setenv("FUMEHOOD_HOME", str(other))
    fumehood.import_image(tmp_path / "tiny.tar", "tiny")
    (signed / "capability.toml").write_text(FILES["capability.toml"].replace("=", " = "), "utf-8-sig", newline="\r\n")
    assert Registry().verify(signed, public(author)).signers == (public(author).read_text().strip(),)
    shutil.rmtree(other)


def test_the_private_key_is_never_packed_with_the_source(author, tmp_path):
    write(tmp_path, {"main.py": "", "key": author.read_bytes()})
    with pytest.raises(fumehood.InvalidInput, match="private key is among"):
        Registry().sign(manifest(None, source_path="."), author, directory=tmp_path)


def test_a_receipt_verifies_offline_and_with_openssl(signed, author, tmp_path):
    registry = Registry(backend="gvisor")
    added, key = registry.add(signed), registry.receipt_key()
    assert registry.call(added, 2).receipt is None
    receipt = registry.call(added, 2, receipt=True, caller="agent").receipt
    fields = verify_receipt(receipt, key, input=2, output=42)
    saw, reported = fields["host_saw"], fields["guest_reported"]
    assert (saw["capability"]["digest"], saw["image"], saw["caller"]) == (added.digest, added.image_digest, "agent")
    assert (saw["backend"], saw["limits"]["timeout"], saw["limits"]["memory_mib"]) == ("gvisor", 25, 512)
    assert reported["exit_code"] == 0 and not saw.keys() & reported.keys()
    assert {"cpu_time", "peak_memory_bytes"} <= saw.keys() | reported.keys()
    for wrong in ({"input": 3}, {"output": "42"}, {"output": None}):
        with pytest.raises(VerificationFailed, match="is for another"):
            verify_receipt(receipt, key, **wrong)
    with pytest.raises(VerificationFailed, match="did not sign"):
        verify_receipt(receipt, public(author))

    # By DSSE's own rules, with none of fumehood's code.
    kind, payload = receipt["payloadType"].encode(), base64.b64decode(receipt["payload"])
    files = {"message": b" ".join([b"DSSEv1", b"%d" % len(kind), kind, b"%d" % len(payload), payload])}
    files["sig"] = base64.b64decode(receipt["signatures"][0]["sig"])
    files["key"] = bytes.fromhex("302a300506032b6570032100") + base64.b64decode(key.split()[1])[-32:]
    command = "openssl pkeyutl -verify -rawin -pubin -keyform DER -inkey key -in message -sigfile sig"
    assert subprocess.run(command.split(), cwd=write(tmp_path, files), capture_output=True).returncode == 0


def test_the_keygen_sign_and_verify_commands(signed, author, tmp_path, monkeypatch):
    def run(*words):
        done = support.cli("capability", *words, text=True)
        return done.returncode, done.stdout + done.stderr

    monkeypatch.setenv("FUMEHOOD_BACKEND", "process")
    (signed / "capability.toml.sig").unlink()
    assert "has no signature" in run("verify", signed)[1] and author.stat().st_mode & 0o077 == 0
    assert run("keygen", author)[0] == 125
    assert run("add", signed)[0] == run("sign", signed, "--key", author)[0] == 0
    for subject in (signed, "sum"):
        assert f"signed by {public(author).read_text()}" in run("verify", subject, "--key", public(author))[1]
    assert run("call", "sum", "--input", "2", "--receipt", tmp_path / "receipt") == (0, "42\n")
    (tmp_path / "host.pub").write_text(run("host-key")[1])
    monkeypatch.setenv("FUMEHOOD_HOME", "/proc/no-store")
    check = ("verify", "--receipt", tmp_path / "receipt", "--key", tmp_path / "host.pub", "--input", "2", "--output")
    assert (run(*check, "42")[0], run(*check, "43")[0]) == (0, 125)
