"""Firecracker's start, against a minimal program that restores the same jailed snapshot and runs the same code."""

import asyncio
import http.client
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import fumehood
from benchmarks.headline import timing
from benchmarks.race import CODE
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
    """Return the output, or None if Firecracker lost the connection, as it may just after a restore."""
    with _connected(root / "rw/vsock") as pipe, suppress(OSError):
        pipe.settimeout(3)
        pipe.sendall(b"CONNECT 52\n")
        session, output = Session(new_marker()), b""
        hello = {"hostname": "bare", "max_processes": 512, "entropy": os.urandom(32).hex(), "time_ns": time.time_ns()}
        session.link.greet(hello)
        session.open(request)
        data = pipe.recv(32) and b" "
        while data and not output.endswith(b"\n"):
            pipe.sendall(session.link.outgoing)
            session.link.outgoing.clear()
            data = pipe.recv(1 << 16)
            output += b"".join(each.payload for each in session.receive(data) if each.kind == Kind.DATA)
        return output
    return None


def bare_restore():
    """Return a contender that has no cgroup, watchdog, log or event loop."""
    loaded = config.load({"backend": "firecracker"})
    host, plan = loaded.host, Plan.choose(Context(loaded.host), loaded.options)
    spec = asyncio.run(launch.spec_for(plan))
    template = asyncio.run(templates.ensure(plan, spec)).path
    jailer = release.find_jailer(host, vmm := release.find_firecracker(host))
    env = spec.image.env | {"HOSTNAME": "bare"}
    run_code = runner.command_for(program.from_source(CODE, None, []), env, spec.image.user, spec.image.workdir)
    run_code.standby = True
    request = messages.encode(run_code)

    def contend(mark):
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
                mark(next(filter(None, (_run(root, request) for _ in range(100)))))
            finally:
                process.kill()
        shutil.rmtree(top)

    return contend


def main(rounds=20):
    contenders = {
        "a bare jailed restore": bare_restore(),
        "fumehood.run": timing.for_run(fumehood.run, backend="firecracker"),
    }
    timing.show("Firecracker, ms to the output", found := timing.take_turns(contenders, rounds))
    bare, ours = found.values()
    target("Firecracker against a bare jailed restore", ours.p50 / bare.p50, "x", at_most=1.3)


if __name__ == "__main__":
    main()
