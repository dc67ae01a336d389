"""Write back a workspace that a guest describes arbitrarily, several times. The host's other files must not change."""

import asyncio
import json
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from fumehood.agent_client.files import FileClient
from fumehood.config import SandboxOptions
from fumehood.model.errors import FumehoodError
from fumehood.sandbox.fs import trees
from fumehood.sandbox.fs.safe_directory import SafeDirectory
from fumehood.sandbox.workspace.baseline import Baseline
from fumehood.sandbox.workspace.workspace import _Comparison
from fumehood.wire import bundle
from fumehood.wire.frames import Kind
from tests.fuzz import SEPARATOR, records

_MODES = {b"f": 0o100644, b"x": 0o106755, b"d": 0o40755, b"l": 0o120777, b"c": 0o20666}
_UNTOUCHABLE = {"outside/kept": "", "top/.git/config": "", "top/ignored": ""}
_FILES = {"top/a": "one\n", "top/d/b": "two\n", "top/.gitignore": "ignored\n", **_UNTOUCHABLE}
_LOOP = asyncio.new_event_loop()

# A line is a file's kind, name and content. "?" adds raw bytes to the listing, and "!" to the bundle.
SEEDS = [
    records(b"f a changed\nd d\nx d/new text\nl out ../outside", b"d a\nf a/b text\nd out\nf out/kept text"),
    records(b"l d ../outside\nf d/kept text", b"d d\nf d/kept text", b"l a .git\nc null", b"d a\nf a/config text"),
    records(b"d .git\nf .git/config text\nf ignored text\nf ../outside/kept text\nd .GIT\nl .gitignore a"),
    records(b'?{"file":["a",33188,3,1,1,0,0,null]}\n!' + bundle.Entry("a", 0o100644, 3, 1).encode() + b"new"),
]


class _Guest(FileClient):
    """Answers from a script. The real client's parsers read the answers."""

    def __init__(self, script, turn):
        self._listing, self._raw, self._files = b"", b"", {}
        for line in script.split(b"\n"):
            kind, name, content = (*line.split(b" ", 2), b"", b"")[:3]
            if mode := _MODES.get(kind):
                name, target = os.fsdecode(name), os.fsdecode(content) if stat.S_ISLNK(mode) else None
                self._listing += json.dumps({"file": [name, mode, len(content), turn, turn, 0, 0, target]}).encode()
                self._listing += b"\n"
                self._files[os.fsencode(name)] = bundle.Entry(name, mode, len(content), turn).encode() + content
            elif line.startswith(b"?"):
                self._listing += line[1:] + b"\n"
            elif line.startswith(b"!"):
                self._raw += line[1:]

    async def _call(self, op, stdin, sink, timeout, **fields):
        asked = b"".join([each async for each in stdin]).split(b"\0")
        files = self._raw + b"".join(self._files.get(name, b"") for name in asked)
        sink(Kind.DATA, self._listing if op == "scan" else files)


async def _apply(baseline, guest):
    tree = await baseline.scan(guest, 100)
    with (
        tempfile.TemporaryDirectory() as staging,
        trees.explaining_errors(baseline.source),
        SafeDirectory(baseline.source) as host,
    ):
        await (comparison := _Comparison(baseline, host, Path(staging))).fetch(guest, tree, 1 << 20)
        comparison.apply()


def _untouchable(top):
    found = trees.scan_host(top)
    assert not any(
        each.mode & 0o6000 or os.path.basename(name).startswith(".fumehood-") for name, each in found.items()
    )
    return {
        name: status
        for name, status in found.items()
        if name.split("/")[0] != "top" or ".git" in name.lower().split("/") or name == "top/ignored"
    }


def check(data):
    with tempfile.TemporaryDirectory() as directory:
        for name, content in _FILES.items():
            (path := Path(directory, name)).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(content)
        (top := Path(directory, "top")).joinpath("away").symlink_to("../outside")
        before, descriptors = _untouchable(top.parent), len(os.listdir("/proc/self/fd"))
        (baseline := Baseline(SandboxOptions(workspace=top)))._scan_host()
        for turn, script in enumerate(data.split(SEPARATOR)[:4]):
            with suppress(FumehoodError):
                _LOOP.run_until_complete(_apply(baseline, _Guest(script, turn)))
        assert _untouchable(top.parent) == before
        assert len(os.listdir("/proc/self/fd")) <= descriptors
