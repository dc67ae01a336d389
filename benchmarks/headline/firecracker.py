"""Firecracker's start, against a minimal program that restores the same jailed snapshot and runs the same code."""

import asyncio
import http.client
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import fumehood
from benchmarks.race import CODE, race
from benchmarks.report import target
from fumehood import config
from fumehood.agent_client import messages
from fumehood.backends import vm
from fumehood.backends.context import Context
from fumehood.backends.firecracker import release
from fumehood.images import mounts, scratch
from fumehood.sandbox.exec import program, runner
from fumehood.sandbox.lifecycle import launch, templates
from fumehood.sandbox.lifecycle.plan import Plan
from fumehood.wire.frames import Kind, new_marker
from fumehood.wire.session import Session

_UID = 65534


def _connected(path):
    while True:
        with suppress(FileNotFoundError, ConnectionRefusedError):
            (connection := socket.socket(socket.AF_UNIX)).connect(str(path))
            return connection
        connection.close()
        time.sleep(0.002)


def _load(root):
    body = {
        "snapshot_path": "state",
        "mem_backend": {"backend_type": "File", "backend_path": "memory"},
        "resume_vm": True,
    }
    with closing(http.client.HTTPConnection("vmm")) as api:
        api.sock = _connected(root / "rw/api")
        api.request("PUT", "/snapshot/load", json.dumps(body))
        assert api.getresponse().status == 204


def _run(root, request):
    """Return the output at the program's end, or None if Firecracker lost the connection just after the restore."""
    with _connected(root / "rw/vsock") as pipe, suppress(OSError):
        pipe.settimeout(3)
        pipe.sendall(b"CONNECT 52\n")
        session, output = Session(new_marker()), b""
        hello = {"hostname": "bare", "max_processes": 512, "entropy": os.urandom(32).hex(), "time_ns": time.time_ns()}
        session.link.greet(hello)
        session.open(request)
        data = pipe.recv(32)
        while data:
            pipe.sendall(session.link.outgoing.take())
            for event in session.receive(data := pipe.recv(1 << 16)):
                output += event.payload if event.kind == Kind.DATA else b""
                if "status" in event.message:
                    return output
    return None


def bare_restore():
    """Return a call that has no cgroup, watchdog, log or event loop."""
    loaded = config.load({"backend": "firecracker"})
    host, plan = loaded.host, Plan.choose(Context(loaded.host), loaded.options)
    spec = asyncio.run(launch.spec_for(plan))
    template = asyncio.run(templates.ensure(plan, spec)).path
    jailer = release.find_jailer(host, vmm := release.find_firecracker(host))
    env = spec.image.env | {"HOSTNAME": "bare"}
    run_code = runner.command_for(program.from_source(CODE, None, []), env, spec.image.user, spec.image.workdir)
    run_code.standby = True
    request = messages.encode(run_code)

    def call():
        top = Path(tempfile.mkdtemp(dir=host.home))
        (rw := (root := top / vmm.name / "bare/root") / "rw").mkdir(parents=True)
        for name, path in (spec.disks | {name: template / name for name in ("state", "memory")}).items():
            os.link(path, root / name)
        with (root / vm.DISKS["mounts"]).open("wb") as empty:
            empty.truncate(mounts.SIZE)
        scratch.copy(template / "scratch", root / vm.SCRATCH)
        for path in (rw, root / vm.SCRATCH):
            os.chown(path, _UID, _UID)
        command = ["unshare", "--net", jailer, "--id", "bare", "--exec-file", vmm, "--chroot-base-dir", top]
        command += ["--uid", str(_UID), "--gid", str(_UID), "--cgroup-version", "2", "--", "--api-sock", "rw/api"]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
            try:
                _load(root)
                output = next(filter(None, (_run(root, request) for _ in range(100))))
            finally:
                process.kill()
        shutil.rmtree(top)
        return output.decode()

    return call


def main(rounds):
    contenders = {
        "a bare restore": bare_restore(),
        "fumehood.run": lambda: fumehood.run(CODE, backend="firecracker").stdout,
    }
    bare, ours = race(contenders, rounds)
    target("Firecracker against a bare jailed restore", ours / bare, "x", at_most=1.3)


if __name__ == "__main__":
    main(int(sys.argv[1]))
