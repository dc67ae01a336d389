"""`fumehood setup`."""

import argparse
import os
import pwd
import shlex
import subprocess
import sys
from contextlib import suppress

from fumehood import config
from fumehood._util import programs, tasks
from fumehood._util.portal import Call
from fumehood.backends import container, selection
from fumehood.backends.context import Context
from fumehood.backends.firecracker import release
from fumehood.backends.gvisor import release as runsc
from fumehood.backends.host import apparmor, probe
from fumehood.cli import render
from fumehood.config import Config
from fumehood.diagnostics import doctor, smoke
from fumehood.images import debian, image, runtime
from fumehood.model.errors import BackendUnavailable, BuildFailed, FumehoodError, InvalidInput, SandboxGone
from fumehood.storage.store import Store

_APT = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
_INSTALL = [*_APT, "install", "--yes", "--no-install-recommends"]
_SERVICE_ACCOUNT = "fumehood"


def setup(arguments: argparse.Namespace) -> None:
    loaded, assume_yes = config.from_flags(vars(arguments)), arguments.yes
    _install([name for name in programs.NEEDED if not (arguments.minimal and name == programs.QEMU)], assume_yes)
    _allow_namespaces(assume_yes)
    if _wants_firecracker(loaded):
        _confirm(f"Download Firecracker {release.VERSION} into {loaded.host.home}", assume_yes)
        try:
            Call().wait(release.install(Store(loaded.host.home), loaded.host))
        except BuildFailed as error:
            if loaded.options.backend == "firecracker":
                raise
            render.warn(f"{error}\nGoing on without Firecracker.")
    wants_gvisor = _wants_gvisor(loaded)
    if not wants_gvisor:
        _ensure_backend(loaded, assume_yes)  # Fail before the long build if none works.
    needs_image = any("live" in each.features for each in selection.named(loaded.options.backend))
    if needs_image and not doctor.is_built(loaded):
        _confirm(f"Build the kernel and the default image from Debian's packages in {loaded.host.home}", assume_yes)
    if wants_gvisor:
        try:
            _ensure_working_runsc(loaded, assume_yes)
        except (BuildFailed, InvalidInput, SandboxGone) as error:
            if loaded.options.backend == "gvisor":
                raise
            render.warn(f"{error.cause}\nGoing on without gVisor.")
        _ensure_backend(loaded, assume_yes)
    if needs_image:
        Call().wait(_build(loaded))
    report = Call().wait(smoke.run(Context(loaded.host), loaded.options))
    print(f"Ready. Sandboxes run on {report.backend} ({report.isolation}).")


def _install(names: list[str], assume_yes: bool) -> None:
    if missing := [name for name in names if not debian.is_installed(name)]:
        if programs.family() != "debian":
            raise BackendUnavailable(f"not installed: {', '.join(missing)}", programs.install_command(missing))
        _as_root([[*_INSTALL, *programs.packages(missing)]], assume_yes, first=[*_APT, "update"])


def _allow_namespaces(assume_yes: bool) -> None:
    """Set this user up for AppArmor. Root also sets up the server's account, which cannot use sudo."""
    if probe.in_container() or not apparmor.restricts_namespaces():
        return
    uids = [os.geteuid()]
    if os.geteuid() == 0:
        with suppress(KeyError):
            uids.append(pwd.getpwnam(_SERVICE_ACCOUNT).pw_uid)
    if missing := [uid for uid in uids if not apparmor.is_set_up(uid)]:
        _as_root(apparmor.setup_commands(missing), assume_yes)


def _ensure_backend(loaded: Config, assume_yes: bool) -> None:
    """Check that a backend works, after installing QEMU if it would be the one."""
    name = loaded.options.backend

    def choose() -> str:
        needs = selection.named(name)[0].kind_of_program
        return selection.choose(Context(loaded.host), loaded.options, needs).declaration.isolation

    with suppress(BackendUnavailable):
        if choose() == "vm" or name != "auto" or not _has_kvm():
            return
    if name in ("auto", "qemu") and not loaded.host.qemu:
        _install([programs.QEMU], assume_yes)
    choose()


async def _build(loaded: Config, *, with_runsc: bool = False) -> None:
    """Build whatever is missing at the same time, since each part spends most of its time on one processor."""
    store = Store(loaded.host.home)
    async with tasks.group() as group:
        group.create_task(image.ensure(store, str(loaded.options.image or image.DEFAULT), loaded.host))
        group.create_task(runtime.ensure(store, loaded.host))
        if with_runsc:
            group.create_task(runsc.install(store, loaded.host))


def _as_root(commands: list[list[str]], assume_yes: bool, *, first: list[str] | None = None) -> None:
    """Run `commands` as root. `first` may fail, as `apt-get update` does if one source is broken."""
    script = " && ".join(map(shlex.join, commands))
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    if sudo and not programs.find("sudo"):
        raise BackendUnavailable("setup needs root, and sudo is not installed", f"As root, run `{script}`.")
    _confirm(f"As root, run `{script}`", assume_yes)
    if first:
        subprocess.run([*sudo, *first], stdout=sys.stderr, check=False)
    for command in commands:
        if subprocess.run([*sudo, *command], stdout=sys.stderr, check=False).returncode:
            hint = f"Fix the error above, or have an administrator run `{script}`. Then run `fumehood setup` again."
            raise BuildFailed(f"`{shlex.join(command)}` failed", hint)


def _has_kvm() -> bool:
    try:
        probe.check_kvm()
    except BackendUnavailable:
        return False
    return True


def _wants_firecracker(loaded: Config) -> bool:
    """Return whether Firecracker could run here, but is not installed or is out of date."""
    if loaded.options.backend not in ("auto", "firecracker") or loaded.host.firecracker or not _has_kvm():
        return False
    try:
        release.find_jailer(loaded.host, release.find_firecracker(loaded.host))
    except BackendUnavailable:
        return True
    return release.is_outdated(loaded.host)


def _wants_gvisor(loaded: Config) -> bool:
    if loaded.options.backend not in ("auto", "gvisor") or loaded.host.runsc:
        return False
    try:
        container.check()
    except BackendUnavailable:
        return False
    return True


def _ensure_working_runsc(loaded: Config, assume_yes: bool) -> None:
    """Install runsc if needed. Keep it only if a sandbox runs on it, so that `auto` never picks a broken one."""
    trial = loaded.options.replace(backend="gvisor", isolation=("gvisor",), explicit=frozenset())
    with suppress(BackendUnavailable, SandboxGone):
        runsc.find(loaded.host)
        Call().wait(_build(loaded))
        if upgrade := runsc.upgrade(loaded.host):
            try:
                _confirm(f"Install {upgrade} into {loaded.host.home}", assume_yes)
                Call().wait(runsc.install_upgrade(loaded.host, lambda: smoke.run(Context(loaded.host), trial)))
                return
            except FumehoodError as error:
                render.warn(f"{error.cause}\nGoing on with the earlier runsc.")
        Call().wait(smoke.run(Context(loaded.host), trial))
        return
    _confirm(f"Download Debian's runsc into {loaded.host.home}", assume_yes)
    try:
        Call().wait(_build(loaded, with_runsc=True))
        Call().wait(smoke.run(Context(loaded.host), trial))
    except BaseException:
        runsc.uninstall(Store(loaded.host.home))
        raise


def _confirm(action: str, assume_yes: bool) -> None:
    print(action, end=".\n" if assume_yes else "? [y/N] ", file=sys.stderr, flush=True)
    if not assume_yes and (not sys.stdin or sys.stdin.readline().strip().lower() not in ("y", "yes")):
        print(file=sys.stderr)
        raise InvalidInput(
            "setup stopped, because that step was not confirmed", "Answer y, or run `fumehood setup --yes`."
        )
