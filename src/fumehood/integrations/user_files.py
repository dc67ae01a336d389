"""File operations that are commands, so that the user's permissions apply. `Sandbox.files` has root's."""

import errno
import os
import stat

import fumehood

TIMEOUT = 600
ENV = {"PATH": "/usr/bin:/bin", "LC_ALL": "C"}  # The image's PATH is not used, and the messages are in English.

_MAX_BYTES = 100 << 20
_ERRNOS = (
    *(errno.ENOENT, errno.EACCES, errno.EPERM, errno.EISDIR, errno.ENOTDIR),
    *(errno.EEXIST, errno.ENOSPC, errno.EROFS, errno.EINVAL),
)
# A named pipe would keep the command waiting.
_REGULAR = 'if [ -e "$1" ] && [ ! -f "$1" ] && [ ! -d "$1" ]; then echo Invalid argument >&2; exit 1; fi; '
_PARENTS = '[ -e "${1%/*}" ] || mkdir -p -- "${1%/*}/" || exit; '
_READ = _REGULAR + 'exec head -c "$2" -- "$1"'
_WRITE = _REGULAR + _PARENTS + 'exec tee -- "$1" >/dev/null'  # dash's `>` has its own words for some errors.
_LIST = """ls -- "$1/" >/dev/null && cd -- "$1" || exit
for name in * .[!.]* ..?*; do
    if [ -d "$name" ]; then printf 'd%s\\0' "$name"
    elif [ -e "$name" ] || [ -L "$name" ]; then printf 'f%s\\0' "$name"; fi
done"""
_MOVE = _PARENTS + 'exec mv -f -- "$2" "$1"'
_COPY = _PARENTS + 'cp -RP -- "$2" "$3" && mv -f -- "$3" "$1" || { rm -rf -- "$3"; exit 1; }'


def argv(script: str, path: str, *more: str) -> list[str]:
    return ["/bin/sh", "-c", script, "sh", "./-" if path == "-" else path, *more]


def check(result: fumehood.Result, path: str) -> fumehood.Result:
    """Raise the `OSError` that a failed command's message ends with."""
    if result.timed_out:
        raise OSError(errno.ETIMEDOUT, f"the operation was stopped after {TIMEOUT} s", path)
    if not result.ok:
        message = result.stderr.strip()
        number = next((each for each in _ERRNOS if message.endswith(os.strerror(each))), errno.EIO)
        raise OSError(number, message if number == errno.EIO else os.strerror(number), path)
    return result


def _run(sandbox: fumehood.Sandbox, script: str, path: str, *more: str, stdin: bytes = b"") -> bytes:
    command = argv(script, path, *more)
    result = sandbox.exec(command, stdin=stdin, env=ENV, timeout=TIMEOUT, max_output_bytes=_MAX_BYTES)
    if check(result, path).truncated:
        raise OSError(errno.EFBIG, f"more than {_MAX_BYTES >> 20} MiB cannot be read at once", path)
    return result.stdout_bytes


def read(sandbox: fumehood.Sandbox, path: str) -> bytes:
    return _run(sandbox, _READ, path, str(_MAX_BYTES + 1))


def write(sandbox: fumehood.Sandbox, path: str, data: bytes) -> None:
    _run(sandbox, _WRITE, path, stdin=data)


def describe(sandbox: fumehood.Sandbox, path: str) -> tuple[bool, int | None]:
    """Return whether `path` leads to a directory, and its size if it leads to a regular file."""
    mode, size = _run(sandbox, 'exec stat -L -c "%f %s" -- "$1"', path).split()
    return stat.S_ISDIR(int(mode, 16)), int(size) if stat.S_ISREG(int(mode, 16)) else None


def exists(sandbox: fumehood.Sandbox, path: str) -> bool:
    return bool(_run(sandbox, '[ ! -e "$1" ] || echo yes', path))


def list_directory(sandbox: fumehood.Sandbox, path: str) -> list[tuple[str, bool]]:
    """Return each name, and whether it leads to a directory."""
    entries = _run(sandbox, _LIST, path).decode(errors="surrogateescape").split("\0")[:-1]
    return sorted((each[1:], each.startswith("d")) for each in entries)


def make_directory(sandbox: fumehood.Sandbox, path: str) -> None:
    _run(sandbox, 'exec mkdir -p -- "$1"', path)


def remove(sandbox: fumehood.Sandbox, path: str) -> None:
    _run(sandbox, 'exec rm -r -- "$1"', path)


def move(sandbox: fumehood.Sandbox, source: str, target: str) -> None:
    """`target` must not be a directory."""
    _run(sandbox, _MOVE, target, source)


def copy(sandbox: fumehood.Sandbox, source: str, target: str) -> None:
    """Copy next to `target`, which must not be a directory, and rename the copy. Links stay links."""
    _run(sandbox, _COPY, target, source, f"{target.rpartition('/')[0]}/.fumehood-copy-{os.urandom(8).hex()}")
