"""The jail around a VMM: new namespaces, no capabilities, and no files but its own."""

import functools
import os
import stat
import subprocess
from collections.abc import Sequence
from pathlib import Path

from fumehood._util import bubblewrap, programs
from fumehood.backends.host import apparmor, probe
from fumehood.backends.host.resources import HostResources
from fumehood.backends.janitor import LAST_UID
from fumehood.config import HostConfig
from fumehood.model.errors import BackendUnavailable
from fumehood.storage.store import nearest_existing

_NAMESPACES = ("--unshare-ipc", "--unshare-pid", "--unshare-net", "--unshare-uts", "--unshare-cgroup-try")
_SYSTEM_LIBRARIES = ("/usr/lib", "/usr/lib64", "/lib", "/lib64", "/etc/ld.so.cache")


@functools.cache
def privileged() -> bool:
    """Return whether this process can give each VMM a uid of its own. Root in a user namespace cannot."""
    ranges = [tuple(map(int, line.split())) for line in Path("/proc/self/uid_map").read_text().splitlines()]
    return os.geteuid() == 0 and any(first == 0 and count > LAST_UID for first, _, count in ranges)


def check(host: HostConfig, *, kvm: bool) -> None:
    for program in ("prlimit", "setpriv"):
        programs.require(program)
    if host.unsafe_no_jail:
        return
    _try_namespaces(bubblewrap.find())
    if kvm and privileged() and os.statvfs(nearest_existing(host.home)).f_flag & (os.ST_NODEV | os.ST_NOEXEC):
        raise BackendUnavailable(
            f"{host.home} is mounted nodev or noexec, so a jail there cannot hold /dev/kvm or a VMM",
            "Set FUMEHOOD_HOME to a directory on another file system, such as /var/lib/fumehood.",
        )


@functools.cache  # Only a success is remembered.
def _try_namespaces(bwrap: str) -> None:
    command = [bwrap, *_NAMESPACES, "--as-pid-1", "--ro-bind", "/", "/"]
    if privileged():  # As in a real jail, the uid changes inside, which a profile for bubblewrap may forbid.
        command += [programs.require("setpriv"), f"--reuid={LAST_UID}", programs.require("true")]
    else:
        command += ["--unshare-user", programs.require("true")]
    trial = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if trial.returncode:
        hint = f"{namespace_remedy()} To do without the jail, set FUMEHOOD_UNSAFE_NO_JAIL=1."
        raise BackendUnavailable(f"a jail cannot be made here: {trial.stderr.strip()}", hint)


def namespace_remedy() -> str:
    if probe.in_container():
        profile = "fumehood" if apparmor.restricts_namespaces() else "unconfined"
        flags = ("seccomp=unconfined", "systempaths=unconfined", f"apparmor={profile}")
        return (
            f"Start the container as a user other than root with `--security-opt {' --security-opt '.join(flags)}`, "
            "or with `--privileged`."
        ) + (" `fumehood setup` on the host loads that AppArmor profile." if profile == "fumehood" else "")
    if apparmor.restricts_namespaces() and not apparmor.is_set_up(os.geteuid()):
        return apparmor.REMEDY
    for name, wanted in (("kernel.unprivileged_userns_clone", 1), ("user.max_user_namespaces", 16384)):
        if _sysctl(name) == "0":
            return f"Allow user namespaces with `sudo sysctl {name}={wanted}`."
    return "Allow this user to make user namespaces."


def _sysctl(name: str) -> str | None:
    path = Path("/proc/sys", *name.split("."))
    return path.read_text().strip() if path.exists() else None


def unenforced(host: HostConfig) -> frozenset[str]:
    return frozenset({"jail"} if host.unsafe_no_jail else ())


def own_uid(host: HostConfig) -> bool:
    return privileged() and not host.unsafe_no_jail


def command(
    resources: HostResources,
    host: HostConfig,
    program: Path,
    *,
    largest_file: int,
    kvm: bool,
    shared: Sequence[Path] = (),
    seccomp: int | None = None,
) -> list[str]:
    """Return a command prefix that runs `program` in the jail, where it can read `shared` and system libraries."""
    limits = [programs.require("prlimit"), "--core=0", f"--fsize={largest_file}", "--"]
    setpriv = [programs.require("setpriv"), "--pdeathsig=clear" if resources.may_outlive else "--pdeathsig=KILL"]
    if host.unsafe_no_jail:
        return [*limits, *setpriv, "--", str(program)]

    bwrap = [bubblewrap.find(), *_NAMESPACES, "--as-pid-1", "--cap-drop", "ALL"]
    bwrap += [] if resources.may_outlive else ["--die-with-parent"]
    bwrap += ["--hostname", "jail", *_system_mounts()]
    for path in (program, *shared):
        bwrap += ["--ro-bind", str(path), str(path)]
    bwrap += ["--ro-bind", str(resources.root), "/vm", "--bind", str(resources.root / "rw"), "/vm/rw", "--chdir", "/vm"]
    bwrap += ["--perms", "0755", "--dir", "/dev", "--dev-bind", "/dev/urandom", "/dev/urandom"]
    if kvm:
        bwrap += ["--dev-bind", str(_kvm_node(resources)), "/dev/kvm"]
    if seccomp is not None:
        bwrap += ["--seccomp", str(seccomp)]
    if resources.uid is None:
        return [*limits, *_with_parents(bwrap), "--unshare-user", "--remount-ro", "/", "--", str(program)]
    # Root's bubblewrap can reach the store, which the new uid cannot. So the uid changes inside the jail.
    bwrap += ["--ro-bind", setpriv[0], setpriv[0], "--cap-add", "CAP_SETUID", "--cap-add", "CAP_SETGID"]
    setpriv += [f"--reuid={resources.uid}", f"--regid={resources.uid}", "--clear-groups", "--inh-caps=-all"]
    return [*limits, *_with_parents(bwrap), "--remount-ro", "/", "--", *setpriv, "--", str(program)]


def _with_parents(bwrap: list[str]) -> list[str]:
    """Create the parents of the mount points first, since bubblewrap would make them private to root."""
    targets = [Path(bwrap[index + 2]) for index, word in enumerate(bwrap) if word == "--ro-bind"]
    parents = sorted({parent for target in targets for parent in target.parents} - {Path("/")})
    return [bwrap[0], *(word for parent in parents for word in ("--dir", str(parent))), *bwrap[1:]]


@functools.cache
def _system_mounts() -> tuple[str, ...]:
    arguments: list[str] = []
    for path in filter(os.path.exists, _SYSTEM_LIBRARIES):
        arguments += ["--symlink", os.readlink(path), path] if os.path.islink(path) else ["--ro-bind", path, path]
    return tuple(arguments)


def _kvm_node(resources: HostResources) -> Path:
    if resources.uid is None:
        return Path("/dev/kvm")
    node = resources.path / "kvm"
    os.mknod(node, stat.S_IFCHR | 0o600, os.stat("/dev/kvm").st_rdev)
    resources.make_writable(node)
    return node
