"""Work out a container's mounts from the many ways in which a request can name them."""

import os
import posixpath
import re
from collections.abc import Iterable, Iterator

from fumehood.model.errors import InvalidInput, LimitExceeded
from fumehood.model.values import Volume
from fumehood.server.docker import bodies, limits
from fumehood.server.docker.container import Container, MountPoint
from fumehood.server.docker.errors import refused

_MAX_MOUNTS = 64
# These modes are for SELinux or for Docker Desktop, or are what every mount here has.
_IGNORED_MODES = {"", "rw", "z", "Z", "private", "rprivate", "cached", "delegated", "consistent"}
_IGNORED_TMPFS_OPTIONS = {"", "rw", "nosuid", "nodev", "noexec", "noatime", "relatime"}
# What can be inside each kind of mount. Volumes are mounted first, and a bind mount is a copy.
_MAY_HOLD = {"volume": {"tmpfs"}, "tmpfs": {"tmpfs", "bind"}, "bind": {"volume", "tmpfs", "bind"}}


def plan(
    given: bodies.ContainerCreate, all_volumes: Iterable[str], volumes_from: Iterable[tuple[Container, str]]
) -> list[MountPoint]:
    """Return the mounts, parents first.

    `all_volumes` include the image's. `volumes_from` has the containers of `--volumes-from`, each with its mode.
    """
    host = given.host_config
    named = [*map(_from_bind, host.binds), *map(_from_mount, host.mounts), *map(_from_tmpfs, host.tmpfs.items())]
    found: dict[str, MountPoint] = {}
    for mount in named:
        if found.setdefault(mount.target, mount) is not mount:
            raise InvalidInput(f"Duplicate mount point: {mount.target}")
    for other, mode in volumes_from:
        is_read_only = "ro" in _modes(mode)
        for mount in (each for each in other.mounts if each.type != "tmpfs"):
            found.setdefault(mount.target, mount.model_copy(update={"read_only": mount.read_only or is_read_only}))
    for target in map(_target, given.volumes):
        found.setdefault(target, _anonymous(target))
    for target in map(_target, all_volumes):
        volume = _anonymous(target)
        # One of the image's volumes that cannot be among the others keeps its files in the container.
        if target not in found and not any(_clashes([*found.values(), volume])):
            found[target] = volume
    if len(found) > _MAX_MOUNTS:
        raise LimitExceeded(f"a container has at most {_MAX_MOUNTS} mounts", "Mount their parent directory.")
    for outer, inner in _clashes(list(found.values())):
        raise refused(f"the {inner.type} mount {inner.target} inside {outer.target}", "Mount them side by side.")
    return sorted(found.values(), key=lambda each: each.target)


def is_inside(path: str, directory: str) -> bool:
    return path.startswith(directory.rstrip("/") + "/")


def _clashes(mounts: list[MountPoint]) -> Iterator[tuple[MountPoint, MountPoint]]:
    for outer in mounts:
        for inner in (each for each in mounts if is_inside(each.target, outer.target)):
            if outer.read_only or inner.type not in _MAY_HOLD[outer.type]:
                yield outer, inner


def _target(given: str) -> str:
    if not given.startswith("/") or "\0" in given:
        raise InvalidInput(f"invalid mount path: {given!r:.200}", "It must be absolute.")
    if (target := posixpath.normpath("/" + given.lstrip("/"))).split("/")[1] in ("", "dev", "proc", "sys"):
        raise refused(f"a mount at {target}", "Choose a place outside /dev, /proc and /sys.")
    return target


def _anonymous(target: str) -> MountPoint:
    return MountPoint(type="volume", source=os.urandom(32).hex(), target=target, is_anonymous=True)


def has_generated_name(volume: str) -> bool:
    return bool(re.fullmatch("[0-9a-f]{64}", volume))


def _from_bind(given: str) -> MountPoint:
    source, *rest = given.split(":")
    if not rest:
        return _anonymous(_target(source))
    if len(rest) > 2 or not source:
        raise InvalidInput(f"invalid volume specification: {given!r:.200}", "Write SOURCE:TARGET or SOURCE:TARGET:ro.")
    modes = _modes(mode := "".join(rest[1:]))
    mount = _volume_or_bind(source, rest[0], is_bind=source.startswith("/"))
    return mount.model_copy(update={"read_only": "ro" in modes, "no_copy": "nocopy" in modes, "mode": mode})


def _modes(given: str) -> set[str]:
    for other in (modes := set(given.split(","))) - _IGNORED_MODES - {"ro", "nocopy"}:
        raise refused(f"the mode {other!r:.40} of a mount (-v)")
    return modes


def _volume_or_bind(source: str, target: str, *, is_bind: bool) -> MountPoint:
    if not is_bind:
        if not source:
            return _anonymous(_target(target))
        return MountPoint(type="volume", source=Volume(source).name, target=_target(target))
    if not source.startswith("/") or "\0" in source:
        raise InvalidInput(f"invalid bind source: {source!r:.200}", "It must be absolute.")
    return MountPoint(type="bind", source=posixpath.normpath(source), target=_target(target))


def _from_mount(given: bodies.Mount) -> MountPoint:
    if given.type == "tmpfs":
        tmpfs = given.tmpfs_options or bodies.TmpfsOptions()
        options = [f"size={tmpfs.size_bytes}"] * bool(tmpfs.size_bytes) + [f"mode={tmpfs.mode:o}"] * bool(tmpfs.mode)
        return _from_tmpfs((given.target, ",".join([*options, "ro" if given.read_only else "rw"])))
    if given.type not in ("volume", "bind"):
        raise refused(f"a mount of the type {given.type!r:.40} (--mount)", "Use volume, bind or tmpfs.")
    if given.bind_options and given.bind_options.propagation not in _IGNORED_MODES:
        raise refused(f"the propagation {given.bind_options.propagation!r:.40} of a mount (--mount)")
    mount = _volume_or_bind(given.source, given.target, is_bind=given.type == "bind")
    no_copy = bool(given.volume_options and given.volume_options.no_copy)
    return mount.model_copy(update={"read_only": given.read_only, "no_copy": no_copy})


def _from_tmpfs(given: tuple[str, str]) -> MountPoint:
    options = {"mode": "1777"}
    for name, _, value in (each.partition("=") for each in given[1].split(",")):
        if name == "size":
            options[name] = str(limits.parse_size(value, "the size of a tmpfs"))
        elif (name in ("mode", "uid", "gid") and re.fullmatch("[0-9]{1,9}", value)) or name in ("ro", "exec"):
            options[name] = value
        elif name not in _IGNORED_TMPFS_OPTIONS:
            raise refused(f"the option {name!r:.40} of a tmpfs (--tmpfs)")
    read_only = options.pop("ro", None) is not None
    return MountPoint(type="tmpfs", target=_target(given[0]), read_only=read_only, options=options)


def must_exist(host: bodies.HostConfig) -> set[str]:
    """Return the targets of the bind mounts whose source is not to be created, as `--mount` has it."""
    binds = (each for each in host.mounts if each.type == "bind")
    return {_target(each.target) for each in binds if not (each.bind_options and each.bind_options.create_mountpoint)}
