"""What works on this host, why the rest does not, and how to fix it."""

import os
import platform
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from fumehood._util import bubblewrap, programs
from fumehood.backends import features, selection
from fumehood.backends.base import MachineBackend
from fumehood.backends.context import Choice, Context, Declaration
from fumehood.backends.gvisor import release as runsc
from fumehood.backends.host import apparmor, cgroups, jail, probe
from fumehood.config import Config
from fumehood.images import built_in, debian, image, runtime
from fumehood.model import text
from fumehood.model.errors import BackendUnavailable, FumehoodError, StoreError
from fumehood.network.netd import client
from fumehood.storage.store import Store, nearest_existing

_ROOM_TO_BUILD = 1 << 30


@dataclass(frozen=True)
class Finding:
    """A `required` finding that is not `ok` stops every run. The others only rule out one way of running."""

    name: str
    ok: bool
    detail: str
    fix: str = ""
    required: bool = False


@dataclass(frozen=True)
class BackendFinding(Finding):
    """`limits` says what enforces each limit for this user, if the backend works. None means that nothing does."""

    automatic: bool = False
    limits: dict[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    checks: list[Finding]
    backends: list[BackendFinding]
    backend: str | None
    isolation: str | None
    advice: list[str]

    @property
    def ok(self) -> bool:
        return self.backend is not None and all(finding.ok for finding in self.checks if finding.required)


def examine(config: Config) -> Report:
    context, name = Context(config.host), config.options.backend
    is_linux = name == "auto" or any(each.name == name and "image" in each.features for each in selection.BUILT_IN)
    checks = [
        Finding("host", True, f"{platform.system()} {platform.release()} on {platform.machine()}", required=True),
        _finding("kvm", _kvm),
        _finding("jail", lambda: _jail(config), required=is_linux),
        _finding("cgroups", _cgroups),
        _finding("netd", lambda: _netd(config)),
        _finding("store", lambda: _store(config), required=True),
        _finding("images", lambda: _images(config), required=is_linux),
    ]
    candidates = [_backend(declaration, config) for declaration in selection.BUILT_IN]
    candidates += [_plugin(each, config) for each in selection.plugin_names()]
    try:
        chosen = selection.choose(context, config.options, selection.named(name)[0].kind_of_program).declaration
    except FumehoodError as error:
        checks.append(Finding("choice", False, error.cause.splitlines()[0].rstrip(":"), error.hint, required=True))
        return Report(checks, candidates, None, None, _advice(config, None))
    return Report(checks, candidates, chosen.name, chosen.isolation, _advice(config, chosen.isolation))


def _finding(name: str, check: Callable[[], str], *, required: bool = False) -> Finding:
    try:
        return Finding(name, True, check(), required=required)
    except FumehoodError as error:
        return Finding(name, False, error.cause, error.hint, required)


def _backend(declaration: Declaration, config: Config) -> BackendFinding:
    try:
        choice = Choice(declaration, declaration.create(Context(config.host), config.options))
        detail = choice.backend.describe()
    except FumehoodError as error:
        return BackendFinding(str(declaration), False, error.cause, error.hint, automatic=declaration.automatic)
    enforced = declaration.features - set(choice.info.unenforced)
    enforcer = backend.enforcer if isinstance(backend := choice.backend, MachineBackend) else backend.keeper
    limits = {name: enforcer(name) if name in enforced else None for name in features.LIMITS}
    return BackendFinding(str(declaration), True, detail, automatic=declaration.automatic, limits=limits)


def _plugin(name: str, config: Config) -> BackendFinding:
    try:
        return _backend(selection.load_plugin(name), config)
    except FumehoodError as error:
        return BackendFinding(name, False, error.cause, error.hint)


def _kvm() -> str:
    probe.check_kvm()
    return "hardware virtualization works"


def _jail(config: Config) -> str:
    jail.check(config.host, kvm=False)
    if config.host.unsafe_no_jail:
        return "NONE, because unsafe_no_jail is set"
    return "namespaces, and a uid for each VMM" if jail.privileged() else "unprivileged namespaces"


def _cgroups() -> str:
    if missing := [name for name in ("memory", "cpu", "pids") if name not in cgroups.parents()]:
        raise BackendUnavailable(f"this user cannot make cgroups for {', '.join(missing)}", cgroups.REMEDY)
    return f"version {cgroups.parents()['memory'].version}, under {cgroups.parents()['memory'].path}"


def _netd(config: Config) -> str:
    client.check(config.host.netd_socket)
    return f"routed mode has its service at {config.host.netd_socket}"


def _store(config: Config) -> str:
    if config.host.home.exists():
        Store(config.host.home)
    existing = nearest_existing(config.host.home)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise StoreError(f"cannot write to {existing}", "Set FUMEHOOD_HOME to a directory of your own.")
    free = shutil.disk_usage(existing).free
    if free < _ROOM_TO_BUILD and not is_built(config):
        raise StoreError(
            f"{config.host.home} has {text.format_size(free)} free, and the first build needs 1 GiB",
            "Free some space there, or set FUMEHOOD_HOME to another directory.",
        )
    return f"{config.host.home}, {text.format_size(free)} free"


def is_built(config: Config) -> bool:
    if not os.path.isdir(config.host.home):
        return False
    store = Store(config.host.home)
    return bool(runtime.find(store) and image.find(store, str(config.options.image or image.DEFAULT)))


def _images(config: Config) -> str:
    built = is_built(config)
    needed = ["mke2fs"] if built else ["mke2fs", "mmdebstrap", "mksquashfs"]
    if missing := [name for name in needed if not debian.is_installed(name)]:
        raise BackendUnavailable(f"not installed: {', '.join(missing)}", programs.install_hint(missing))
    return "built" if built else "the first run builds them from Debian, or `fumehood setup` does"


def _outdated_images(config: Config) -> list[str]:
    if not os.path.isdir(config.host.home):
        return []
    with suppress(FumehoodError, OSError):
        entries = {name: image.find(Store(config.host.home), name) for name in built_in.PACKAGES}
        return [name for name, entry in entries.items() if entry and built_in.is_outdated(name, entry.record)]
    return []


def _advice(config: Config, isolation: str | None) -> list[str]:
    advice = []
    if isolation == "emulated":
        advice.append('Emulation is slower and weaker than KVM. isolation="vm" (--isolation vm) refuses it.')
    if bubblewrap.private_copy(os.geteuid()).exists() and not apparmor.is_set_up(os.geteuid()):
        advice.append("AppArmor: the private copy of bubblewrap or its profile is out of date. Run `fumehood setup`.")
    for name in _outdated_images(config):
        advice.append(f"{name} lacks packages that it now comes with. After `fumehood image rm {name}` it is rebuilt.")
    with suppress(FumehoodError):
        advice += filter(None, [runsc.warning(runsc.find(config.host))])
    if probe.in_wsl():
        advice.append("WSL: use WSL 2, and keep FUMEHOOD_HOME out of /mnt, where there are no sparse files or owners.")
    if probe.in_container():
        advice.append(
            "Container: pass `--device /dev/kvm` for KVM, and keep FUMEHOOD_HOME on a volume to build only once."
        )
    return advice
