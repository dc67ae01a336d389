"""What is made for one architecture is chosen on it, and is refused by name on the other."""

import asyncio
import gzip
import pickle
import platform
import runpy
import struct
import tarfile

import pytest
import zstandard

import fumehood
from fumehood import InvalidInput, Unsupported, config
from fumehood._util.platforms import ARM64, X86_64
from fumehood.backends import features
from fumehood.backends.host import probe
from fumehood.catalog.images import ImageCatalog
from fumehood.images import image, initramfs, kernel, runtime
from fumehood.labs import compose
from fumehood.ray_cluster import messages
from fumehood.storage.store import Store
from fumehood.testing import Fake
from tests.helpers import oci

ARM_IMAGE = bytes(0x38) + b"ARMd" + bytes(1000)
GRAVITON = """processor\t: 0
BogoMIPS\t: 243.75
Features\t: fp asimd aes
CPU implementer\t: 0x41
CPU architecture: 8
CPU variant\t: 0x3
CPU part\t: 0xd0c
CPU revision\t: 1

processor\t: 1
CPU part\t: 0xfff
"""


def elf(architecture):
    return b"\x7fELF" + bytes(14) + {X86_64: b"\x3e\0", ARM64: b"\xb7\0"}[architecture] + bytes(100)


def bz_image(payload):
    header = bytearray(5 * 512)
    header[0x202:0x206], header[0x248:0x250] = b"HdrS", struct.pack("<II", 0, len(payload))
    return bytes(header) + payload


def efi_image(payload):
    return (b"MZ\0\0zimg" + struct.pack("<II", 64, len(payload))).ljust(64, b"\0") + payload + b"signature"


class Hosts:
    """`own` is the architecture that this host seems to have, until `move` swaps it with `other`."""

    def __init__(self, own, other):
        self.own, self.other = own, other

    def move(self):
        self.own, self.other = self.other, self.own

    def refusal(self, what):
        return pytest.raises(Unsupported, match=f"{what}.* is for {self.other.name}, and this host is {self.own.name}")


@pytest.fixture(params=[(X86_64, ARM64), (ARM64, X86_64)], ids=["x86-64", "arm64"])
def hosts(request, monkeypatch):
    hosts = Hosts(*request.param)
    monkeypatch.setattr(platform, "machine", lambda: hosts.own.machine)
    return hosts


def test_a_kernel_is_unpacked_on_its_own_architecture_only(hosts):
    kernels = {
        X86_64: (elf(X86_64), [bz_image(gzip.compress(elf(X86_64))), bz_image(zstandard.compress(elf(X86_64)))]),
        ARM64: (ARM_IMAGE, [gzip.compress(ARM_IMAGE), efi_image(zstandard.compress(ARM_IMAGE))]),
    }
    plain, packed = kernels[hosts.own]
    assert {kernel.extract(each, "mine") for each in (plain, *packed)} == {plain}
    hosts.move()
    for each in (plain, *packed):
        with hosts.refusal("the kernel mine"):
            kernel.extract(each, "mine")


@pytest.mark.parametrize("data", [b"", b"MZ\0\0zimg", b"\x1f\x8b no", efi_image(b"no"), elf(ARM64), b"\x7fELF"])
def test_what_arm64_cannot_boot_is_explained(monkeypatch, data):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    with pytest.raises(InvalidInput, match="arch/arm64/boot/Image"):
        kernel.extract(data, "mine")


def test_an_index_gives_the_hosts_most_basic_variant(hosts, tmp_path):
    listed = []
    for name in ("arm/v7", "arm64/v9", "amd64/v3", "arm64/v8", "amd64/v1"):
        architecture, variant = name.split("/")
        listed.append(oci.manifest(tmp_path, [oci.layer("file")], {"Env": [f"FOR={name}"]}, architecture))
        listed[-1]["platform"]["variant"] = variant
    oci.index(tmp_path, latest=oci.blob(tmp_path, "index.v1+json", {"schemaVersion": 2, "manifests": listed}))
    assert fumehood.import_image(tmp_path, "both").env["FOR"] == {X86_64: "amd64/v1", ARM64: "arm64/v8"}[hosts.own]


def test_an_image_keeps_its_architecture_in_a_store_and_in_an_export(hosts, home, tmp_path):
    shell = oci.layer(
        oci.entry("usr/bin/dash", elf(hosts.own)), oci.link("usr/bin/sh", "dash"), oci.link("bin", "usr/bin")
    )
    (tmp_path / "root.tar").write_bytes(shell)
    fumehood.import_image(tmp_path / "root.tar", "mine")
    hosts.move()
    with hosts.refusal("that root file system"):
        fumehood.import_image(tmp_path / "root.tar", "again")
    with hosts.refusal("the image mine"):
        asyncio.run(image.ensure(Store(home), "mine", config.load().host))
    fumehood.export_image("mine", tmp_path / "image.tar")
    with pytest.raises(Unsupported, match=f"for {hosts.other.platform}, and this host is {hosts.own.name}"):
        fumehood.import_image(tmp_path / "image.tar", "again")
    hosts.move()
    assert fumehood.import_image(tmp_path / "image.tar", "again").name == "again:latest"


def test_a_runtime_from_the_other_architecture_is_refused(hosts, home, tmp_path):
    async def build(directory):
        for name in ("vmlinux", "runtime.squashfs"):
            (directory / name).write_text(name)
        return {"digests": {}}

    entry = asyncio.run(Store(home).ensure(runtime.KIND, runtime.NAME, build))
    with tarfile.open(tmp_path / "runtime.tar", "w") as archive:
        archive.add(entry.path, ".")
    hosts.move()
    with hosts.refusal("the runtime in"):
        asyncio.run(runtime.ensure(Store(home), config.load().host))
    with hosts.refusal("that runtime"):
        asyncio.run(ImageCatalog.of().import_from(tmp_path / "runtime.tar", "@runtime", None))


def test_a_snapshot_from_the_other_architecture_is_refused(hosts, fake):
    with fumehood.Sandbox() as sandbox:
        sandbox.snapshot("saved")
    hosts.move()
    for cold in (False, True):
        with hosts.refusal("the snapshot"), fumehood.Sandbox(snapshot="saved", cold=cold):
            pass


def test_a_program_for_the_other_architecture_is_refused(hosts):
    message = f"(?s)another processor, {hosts.other.name}.*Build it for {hosts.own.name}"
    with pytest.raises(InvalidInput, match=message):
        fumehood.run(elf(hosts.other))
    with Fake(), fumehood.Sandbox() as sandbox, pytest.raises(InvalidInput, match=message):
        sandbox.run(elf(hosts.other))


def test_a_copy_of_fumehood_for_the_other_architecture_is_refused(hosts, tmp_path):
    (tmp_path / "other.so").write_bytes(elf(hosts.other))
    for name in ("other.so", "missing.so"):
        with pytest.raises(fumehood.BackendUnavailable, match=f"not built for {hosts.own.name} Linux"):
            initramfs._library(tmp_path / name)


def test_a_dockerfile_builds_for_the_host(hosts, tmp_path):
    (tmp_path / "Dockerfile").write_text(
        "FROM --platform=$BUILDPLATFORM scratch\nARG TARGETARCH\nENV FOR=$TARGETARCH\n"
    )
    assert fumehood.build_image(fumehood.Image.from_dockerfile(tmp_path), "own").env["FOR"] == hosts.own.debian
    (tmp_path / "Dockerfile").write_text(f"FROM --platform={hosts.other.platform} scratch\n")
    with pytest.raises(Unsupported, match=f"Use {hosts.own.platform}"):
        fumehood.build_image(fumehood.Image.from_dockerfile(tmp_path), "other")


def test_a_compose_service_must_be_for_the_host(hosts):
    def service(name):
        return compose._service("lab", "web", compose._ServiceConfig(image="web", platform=name))

    for name in ("linux", hosts.own.platform, f"{hosts.own.platform}/v8", hosts.own.machine):
        assert service(name).image == "web"
    for name in (hosts.other.platform, "linux/arm/v7", f"windows/{hosts.own.debian}"):
        with pytest.raises(Unsupported, match=f"not for {hosts.own.platform}"):
            service(name)


def test_a_cluster_uses_only_nodes_like_its_caller(hosts):
    offer = pickle.loads(pickle.dumps(messages.Offer(None, frozenset(), hosts.own.machine)))
    assert messages.usable(offer) == offer
    hosts.move()
    assert messages.usable(offer) == f"the node is {hosts.other.name}, and this host is {hosts.own.name}"


def test_an_arm64_processor_has_the_fields_that_fingerprints_use():
    fields = probe._cpu_fields(GRAVITON.splitlines(keepends=True))
    assert fields["flags"] == "fp asimd aes"
    assert fields["model name"] == "arm64 (implementer 0x41, part 0xd0c, variant 0x3, revision 1)"


@pytest.mark.parametrize(("flags", "saves_memory"), [("fp asimd", True), ("fp asimd paca pacg", False)])
def test_gvisor_restores_no_memory_where_pointers_are_signed(monkeypatch, flags, saves_memory):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    monkeypatch.setitem(probe.cpu(), "flags", flags)
    declared = runpy.run_path(features.__file__)
    assert declared["GVISOR"] == features.LINUX | (features.SAVES_MEMORY if saves_memory else set())
    assert "i386" not in declared["VM"]


def test_arm64_without_kvm_is_not_told_about_x86_flags(monkeypatch):
    def no_device():
        raise FileNotFoundError

    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    monkeypatch.setattr(probe, "in_container", lambda: False)
    monkeypatch.setattr(probe.Path, "exists", lambda _: False)
    monkeypatch.setattr(probe, "_create_vm", no_device)
    with pytest.raises(fumehood.BackendUnavailable, match=r"(?s)no /dev/kvm.*nested virtualization"):
        probe.check_kvm()
