"""What fumehood adds to runsc and to bubblewrap, on the same image's Python, and what a cached module costs."""

import asyncio
import json
import os
import tempfile
from pathlib import Path

import fumehood
from benchmarks.race import CODE, bare_python, output_of, race
from benchmarks.report import heading, target
from fumehood import config
from fumehood.backends import container
from fumehood.backends.gvisor import release
from fumehood.images import image, trees
from fumehood.storage.store import Store

ROUNDS = 40
PYTHON = ["/usr/bin/python3", "-I", "-c", CODE]
MODULE = r"""(module
  (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "\08\00\00\00\02\00\00\001\n")
  (func (export "_start") (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 16)))))"""


async def unpacked_image(host):
    store = Store(host.home)
    built = await image.ensure(store, image.DEFAULT, host)
    return (await trees.unpacked(store, built.disk, built.disk_id, container.ids())).path


def plain_runsc(host, root, bundle, command=PYTHON):
    """Return a command with no network, no cgroup and a read-only root, which is runsc at its fastest."""
    process = {"args": command, "cwd": "/", "user": {"uid": 0, "gid": 0}}
    namespaces = [{"type": kind} for kind in ("pid", "network", "ipc", "uts", "mount")]
    fields = {"process": process, "root": {"path": str(root), "readonly": True}, "linux": {"namespaces": namespaces}}
    Path(bundle, "config.json").write_text(json.dumps({"ociVersion": "1.0.2", **fields}))
    flags = [f"--root={bundle}/state", "--network=none", "--ignore-cgroups", f"--rootless={os.geteuid() != 0}"]
    return [release.find(host), *flags, "run", f"--bundle={bundle}", "plain"]


def plain_bubblewrap(root):
    return ["bwrap", "--unshare-all", "--ro-bind", root, "/", "--proc", "/proc", "--dev", "/dev", *PYTHON]


def main():
    heading()
    host = config.load().host
    root = asyncio.run(unpacked_image(host))
    with tempfile.TemporaryDirectory() as bundle:
        runsc = plain_runsc(host, root, bundle)
        contenders = {
            "runsc run": lambda: output_of(runsc),
            "gvisor": lambda: fumehood.run(CODE, backend="gvisor").stdout,
            "gvisor, cold": lambda: fumehood.run(CODE, backend="gvisor", cold=True).stdout,
        }
        plain, gvisor, _ = race(contenders, ROUNDS, rarely="gvisor, cold")
    contenders = {
        "bubblewrap": lambda: output_of(plain_bubblewrap(root)),
        "process": lambda: fumehood.run(CODE, backend="process").stdout,
        "bare Python": bare_python,
        "wasm": lambda: fumehood.run(MODULE, backend="wasm").stdout,
    }
    bubblewrap, process, bare, wasm = race(contenders, ROUNDS)
    target("gvisor against runsc run", gvisor / plain, "x", at_most=1.3)
    target("process against bubblewrap", process / bubblewrap, "x", at_most=3)
    target("a cached module against bare Python", wasm / bare, "x", at_most=0.5)


if __name__ == "__main__":
    main()
