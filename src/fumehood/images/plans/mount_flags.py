"""Parse the value of `RUN --mount`. Syntax errors raise ValueError."""

import posixpath
import re
from collections.abc import Callable

from fumehood.images.plans.stages import Mount
from fumehood.model import text
from fumehood.model.errors import InvalidInput, Unsupported

_ALIASES = {"src": "source", "dst": "target", "destination": "target", "readonly": "ro", "readwrite": "rw"}
_COMMON = ("type", "target", "ro", "rw")
_OPTIONS = {
    "bind": ("from", "source"),
    "cache": ("from", "source", "id", "sharing", "mode", "uid", "gid"),
    "secret": ("source", "id", "required", "env", "mode", "uid", "gid"),
    "tmpfs": ("size",),
}
_MODES = {"bind": 0, "cache": 0o755, "secret": 0o400, "tmpfs": 0o1777}
_FIELD = re.compile(r"""(?:"[^"]*"|'[^']*'|[^,])++""")


def parse(flag: str, expand: Callable[[str], str], workdir: str) -> Mount:
    given = {}
    for field in _FIELD.findall(flag):
        name, equals, value = expand(field).partition("=")
        name = _ALIASES.get(name.lower(), name.lower())
        if not equals and name not in ("ro", "rw", "required"):
            raise ValueError(f"{name!r:.40} in --mount needs a value")
        given[name] = value if equals else "true"
    kind = _kind(given)
    if given.get("sharing", "shared").lower() not in ("shared", "private", "locked"):
        raise ValueError("sharing must be shared, private or locked")
    source, target, name = given.get("source", ""), given.get("target", ""), given.get("id", "")
    variable = given.get("env")
    if kind == "secret":
        if source and name:
            raise ValueError("a secret takes an id or a source, but not both")
        if not (name := name or source or posixpath.basename(target)):
            raise ValueError("a secret needs an id or a target")
        variable = None if variable is None else variable or name
        if variable and "=" in variable:
            raise ValueError(f"{variable!r:.40} cannot name a variable")
        source, target = "", target or ("" if variable else f"/run/secrets/{posixpath.basename(name)}")
    elif not target:
        raise ValueError("--mount needs a target")
    path = target and posixpath.normpath("/" + posixpath.join(workdir, target).lstrip("/"))
    if path == "/" or len(path) > 4000:
        raise ValueError(f"the target of a mount cannot be {path:.40}")
    is_read_only = kind in ("bind", "secret")
    for option in (each for each in given if each in ("ro", "rw")):
        is_read_only = _boolean(given, option) == (option == "ro")
    return Mount(
        kind,
        path,
        read_only=is_read_only or kind == "secret",
        id=name or (posixpath.normpath(target) if kind == "cache" else ""),
        origin=given.get("from", ""),
        path=source,
        owner=(_number(given, "uid", 10, 2**32 - 2, 0), _number(given, "gid", 10, 2**32 - 2, 0)),
        mode=_number(given, "mode", 8, 0o7777, _MODES[kind]),
        size=_size(given.get("size", "0")),
        variable=variable,
        is_required=_boolean(given, "required"),
    )


def _kind(given: dict[str, str]) -> str:
    if (kind := given.get("type", "bind").lower()) == "ssh":
        raise Unsupported("--mount=type=ssh is not supported", "Pass a key or a token with type=secret.")
    if kind not in _OPTIONS:
        raise InvalidInput(f"there is no mount of type {kind!r:.40}", text.suggest(kind[:40], _OPTIONS))
    for name in given:
        if name not in (known := (*_COMMON, *_OPTIONS[kind])):
            raise Unsupported(f"a {kind} mount has no option {name!r:.40}", f"It takes {', '.join(known[1:])}.")
    return kind


def _boolean(given: dict[str, str], name: str) -> bool:
    if (value := given.get(name, "false").lower()) not in ("1", "t", "true", "0", "f", "false"):
        raise ValueError(f"{name} must be true or false")
    return value in ("1", "t", "true")


def _number(given: dict[str, str], name: str, base: int, most: int, default: int) -> int:
    if name not in given:
        return default
    if not re.fullmatch(f"[0-{base - 1}]{{1,10}}", given[name]) or int(given[name], base) > most:
        raise ValueError(f"{name} cannot be {given[name]!r:.40}")
    return int(given[name], base)


def _size(value: str) -> int:
    try:
        if len(value) < 20 and (size := text.parse_size(value)) < 1 << 60:
            return size
    except (ValueError, OverflowError):
        pass
    raise ValueError("size must be one such as 512M or 2G")
