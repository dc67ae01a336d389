"""The rig's VM."""

import asyncio
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fumehood import config
from fumehood._util import programs
from fumehood.backends.qemu.arguments import AVOID_CMPXCHG16B, clock_khz
from fumehood.images import image, initramfs, runtime
from fumehood.storage.store import Store
from tests import support
from tests.support import CHECKOUT

MEMORY = "4G"
PROCESSOR = "EPYC,+svm,+npt,check=off"
SILENCE = 180

# A serial port can be opened only once, so the command gets pipes.
COMMAND = """
port() {{ echo /dev/$(/run/busybox basename /sys/class/virtio-ports/vport*p$1); }}
/run/busybox cat <>$(port 4) >&0 &
/run/busybox mkfifo /run/out /run/err
/run/busybox cat /run/out >$(port 1) & out=$!
/run/busybox cat /run/err >$(port 2) & err=$!
cd {directory} && /usr/bin/env -i {env} /bin/sh -c {command} </dev/null >/run/out 2>/run/err
echo $? >$(port 3)
(/run/busybox sleep 5; /run/busybox reboot -f) &  # In case something still holds the pipes.
wait $out $err
/run/busybox reboot -f
"""


def in_a_vm(command, path):
    with tempfile.TemporaryDirectory(prefix="fumehood-rig-") as directory:
        return emulate(command, path, Path(directory))


def emulate(command, path, directory):
    store = Store((host := config.load().host).home)
    guest = asyncio.run(runtime.ensure(store, host))
    asyncio.run(image.ensure(store, image.DEFAULT, host))
    env = {name: value for name, value in os.environ.items() if name in ("HOME", "TERM", "CI")}
    env |= {"PATH": path, "LANG": "C.UTF-8", "FUMEHOOD_HOME": "/run/rig/home", "FUMEHOOD_BOOT_TIMEOUT": "600"}
    env["RIG_USER"] = str(os.geteuid())
    script = COMMAND.format(
        directory=shlex.quote(os.getcwd()), env=shlex.join(map("=".join, env.items())), command=shlex.quote(command)
    )
    files = initramfs.early_files(guest) | {
        "init": Path(__file__).with_name("init.sh").read_bytes(),
        "settings": os.fsencode(f"checkout={shlex.quote(str(CHECKOUT))}\n"),
        "command": os.fsencode(script),
    }
    (directory / "initramfs").write_bytes(initramfs.archive(files, ("dev", "runtime")))
    make_disk(host.home, directory / "disk")

    with ExitStack() as stack:
        share = stack.enter_context(serving_files(directory / "share"))
        relays = [stack.enter_context(relay_to(stream)) for stream in (sys.stdout, sys.stderr)]
        heartbeat, far_end = map(stack.enter_context, socket.socketpair())
        ports = [*(f"file,path=/dev/fd/{fd}" for fd in relays), "file,path=status", f"socket,fd={far_end.fileno()}"]
        passed = [*relays, far_end.fileno()]
        stack.enter_context(running(machine(guest, share, ports), cwd=directory, pass_fds=passed))
        far_end.close()
        ending = keep_awake(heartbeat)
    status = (directory / "status").read_text() if (directory / "status").exists() else ""
    if not status:
        logs = (path.read_text(errors="replace")[-4000:] for path in sorted(directory.glob("*.log")))
        sys.exit(f"the rig {ending}:\n" + "\n".join(logs))
    return int(status)


def keep_awake(heartbeat):
    """Have the VM echo a byte each second until it ends or freezes, and return which happened.

    As it leaves a nested guest, QEMU clears a flag with no lock, and so can lose a timer's interrupt. The kernel then
    never sets another timer, unless some other interrupt comes.
    """
    heartbeat.settimeout(1)
    silence = 0
    with suppress(ConnectionError):
        while silence < SILENCE:
            try:
                heartbeat.send(b".")
                heartbeat.recv(SILENCE)
                silence = 0
                time.sleep(1)
            except TimeoutError:
                silence += 1
        return f"froze for {SILENCE} s"
    return "ended before its command"


def kernel_arguments():
    clock = f"tsc_early_khz={clock_khz()} tsc=reliable"
    return f"console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests {clock} {AVOID_CMPXCHG16B}"


def machine(guest, share, ports):
    command = [
        *(programs.require("qemu-system-x86_64"), "-nodefaults", "-display", "none", "-no-reboot"),
        *("-machine", "q35,memory-backend=ram", "-accel", "tcg", "-cpu", PROCESSOR, "-m", MEMORY),
        *("-object", f"memory-backend-memfd,id=ram,size={MEMORY},share=on", "-serial", "file:console.log"),
        *("-kernel", guest.kernel, "-initrd", "initramfs", "-append", kernel_arguments()),
        *("-drive", f"file={guest.disk},format=raw,if=virtio,readonly=on"),
        *("-drive", "file=disk,format=raw,if=virtio,cache=unsafe"),
        *("-chardev", f"socket,id=share,path={share}", "-device", "vhost-user-fs-pci,chardev=share,tag=outer"),
        *("-device", "virtio-serial-pci"),
    ]
    for number, target in enumerate(ports, 1):
        command += ["-chardev", f"{target},id=port{number}"]
        command += ["-device", f"virtserialport,chardev=port{number},nr={number}"]
    return command


def make_disk(home, disk):
    """A disk whose store already has the images, the runtime and runsc, because the rig has no network."""
    with tempfile.TemporaryDirectory(dir=home) as seed:
        for kind in ("images", "runtimes", "runsc"):
            shutil.copytree(home / kind, Path(seed, "home", kind), copy_function=os.link)
        if os.geteuid() == 0:  # Another user's trees have other owners than root's would.
            support.link_caches(home, Path(seed, "home"), ["trees"])
        options = ["-q", "-t", "ext4", "-O", "^has_journal,^metadata_csum,uninit_bg", "-d", seed]
        subprocess.run([programs.require("mke2fs"), *options, disk, "16G"], check=True, stdout=subprocess.DEVNULL)


@contextmanager
def running(command, **options):
    tied = [programs.require("setpriv"), "--pdeathsig=KILL", "--", *command]
    with subprocess.Popen(tied, stdin=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def relay_to(stream):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=stream) as cat:
        yield cat.stdin.fileno()


@contextmanager
def serving_files(path):
    """virtiofsd, confined to a read-only view of this machine."""
    view = ["--tmpfs", "/mnt"]
    for entry in Path("/").iterdir():
        if entry.is_symlink():
            view += ["--symlink", os.readlink(entry), f"/mnt{entry}"]
        elif entry.name in ("dev", "mnt", "proc", "run", "sys"):
            view += ["--dir", f"/mnt{entry}"]
        elif entry.is_dir():
            view += ["--ro-bind", entry, f"/mnt{entry}"]
    view += ["--bind", CHECKOUT, f"/mnt{CHECKOUT}"]
    as_root = [] if os.geteuid() == 0 else ["--unshare-user", "--uid", "0", "--gid", "0"]
    jail = [programs.require("bwrap"), *as_root, "--cap-add", "ALL", "--unshare-pid", "--die-with-parent"]
    jail += ["--ro-bind", "/", "/", "--proc", "/proc", "--dev", "/dev", "--tmpfs", "/run", *view]
    if os.path.exists("/usr/libexec/virtiofsd"):
        daemon = ["/usr/libexec/virtiofsd", "--shared-dir=/mnt", "--sandbox=chroot", "--cache=always"]
        daemon += ["--no-announce-submounts", "--log-level=error"]
    else:
        daemon = ["/usr/lib/qemu/virtiofsd", "-o", "source=/mnt,sandbox=chroot,cache=always,log_level=err"]
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        listener.listen()
        command = [*jail, *daemon, "--rlimit-nofile=0", f"--fd={listener.fileno()}"]
        with path.with_name("share.log").open("wb") as log, running(command, pass_fds=[listener.fileno()], stderr=log):
            listener.close()
            yield path
