"""Packing and copying disks with the host's tools."""

import asyncio
import os

import pytest

import fumehood
from fumehood._util import programs
from fumehood.images import debian, scratch


def test_a_disk_that_does_not_read_back_is_refused(tmp_path, monkeypatch):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/file").write_text("".join(f"this is line {number}\n" for number in range(100_000)))
    asyncio.run(debian.pack(tmp_path / "tree", tmp_path / "intact", print))
    corrupt = "tr '\\0' '\\377' </dev/zero | dd of=$2 bs=1 seek=200 count=9000 conv=notrunc"
    (tmp_path / "mksquashfs").write_text(f'#!/bin/sh\n{programs.require("mksquashfs")} "$@" && {corrupt}')
    (tmp_path / "mksquashfs").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with pytest.raises(fumehood.BuildFailed, match="does not read back"):
        asyncio.run(debian.pack(tmp_path / "tree", tmp_path / "corrupt", print))


def test_a_copy_of_a_scratch_disk_keeps_its_holes(tmp_path):
    asyncio.run(scratch.create(tmp_path / "a", 64))
    scratch.copy(tmp_path / "a", tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert (tmp_path / "b").stat().st_blocks * 512 < 1 << 20
