"""IPython's most used magics, for an image that lacks IPython."""

from __future__ import annotations

import builtins
import contextlib
import os
import re
import shlex
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from typing import Any

_LINE = re.compile(r"(?P<start>\s*(?:[\w.,\s]+=\s*)?)(?P<kind>[!%])(?P<rest>.*)")
_FIELD = re.compile(r"\{\{|\}\}|\$\$|\{([^{}]*)\}|\$([A-Za-z_]\w*)(?=[^']*(?:'[^']*'[^']*)*$)")


class UsageError(Exception):
    pass


class Lines(list):  # type: ignore[type-arg]
    """The output of `lines = !command`."""

    s = property(" ".join)
    n = property("\n".join)


def system(command: str) -> int:
    sys.stdout.flush()
    return subprocess.call(command, shell=True)


class Magics:
    def __init__(self, namespace: dict[str, Any], execute: Callable[[str], object], parse: Callable[[str], object]):
        self._namespace, self._execute, self._parse = namespace, execute, parse
        vars(builtins)["__magics__"] = self

    def transform_cell(self, source: str) -> str:
        """Rewrite magics as calls. Only a line where Python finds an error can be one, so strings stay as they are."""
        first, _, body = source.lstrip().partition("\n")
        if first.startswith("%%"):
            return f"__magics__.run({first[2:]!r}, {body!r})"
        lines = source.split("\n")
        while True:
            try:
                self._parse("\n".join(lines))
                return "\n".join(lines)
            except SyntaxError as error:
                at = end = min(error.lineno or 1, len(lines)) - 1
            if not (match := _LINE.fullmatch(lines[at])):
                return "\n".join(lines)
            rest = match["rest"]
            while rest.endswith("\\") and (end := end + 1) < len(lines):
                rest, lines[end] = rest[:-1] + " " + lines[end], ""
            method = "run" if match["kind"] == "%" else "capture" if "=" in match["start"] else "system"
            lines[at] = f"{match['start']}__magics__.{method}({rest!r})"

    def _expand(self, text: str) -> str:
        """Fill in `{expression}` and `$name`. If any is not Python's, the text is meant for the shell as it is."""

        def value(field: re.Match[str]) -> str:
            if field[2]:
                return str(names[field[2]])
            return field[0][0] if field[1] is None else str(eval(field[1], names))

        frame: Any = sys._getframe()
        while frame.f_globals is not self._namespace:
            frame = frame.f_back
        names = {**self._namespace, **frame.f_locals}
        with contextlib.suppress(Exception):
            return _FIELD.sub(value, text)
        return text

    def system(self, command: str) -> None:
        self._namespace["_exit_code"] = system(self._expand(command))

    def capture(self, command: str) -> Lines:
        ended = subprocess.run(self._expand(command), shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        self._namespace["_exit_code"] = ended.returncode
        return Lines(ended.stdout.decode(errors="replace").splitlines())

    def run(self, line: str, body: str | None = None) -> object:
        name, arguments = [*line.split(None, 1), "", ""][:2]
        kind, sign = ("line", "%") if body is None else ("cell", "%%")
        if not (magic := getattr(self, f"_{kind}_{name}", None)):
            known = ", ".join(sign + each[6:] for each in dir(self) if each.startswith(f"_{kind}_"))
            raise UsageError(f"{sign}{name} needs IPython, which this image lacks. These work without it: {known}.")
        return magic(arguments.strip()) if body is None else magic(arguments.strip(), body)

    def _line_matplotlib(self, _: str) -> None:
        """Figures are always shown inline."""

    def _line_pip(self, arguments: str) -> None:
        self.system(f"{shlex.quote(sys.executable)} -m pip {arguments}")

    def _line_pwd(self, _: str) -> str:
        return os.getcwd()

    def _line_cd(self, arguments: str) -> None:
        words = shlex.split(self._expand(arguments))
        os.chdir(os.path.expanduser(" ".join(word for word in words if word != "-q") or "~"))
        if "-q" not in words:
            print(os.getcwd())

    def _line_env(self, arguments: str) -> object:
        if not arguments:
            return dict(os.environ)
        name, *value = re.split(r"\s*=\s*|\s+", self._expand(arguments), maxsplit=1)
        if value:
            os.environ[name] = value[0]
            print(f"env: {name}={value[0]}")
            return None
        if name not in os.environ:
            raise UsageError(f"the environment has no variable {name}")
        return os.environ[name]

    def _line_time(self, code: str) -> object:
        before, started = os.times(), time.perf_counter()
        value = self._execute(code)
        wall, after = time.perf_counter() - started, os.times()
        user, kernel = after.user - before.user, after.system - before.system
        print(f"CPU times: user {_duration(user)}, sys: {_duration(kernel)}, total: {_duration(user + kernel)}")
        print(f"Wall time: {_duration(wall)}")
        return value

    def _cell_time(self, _: str, body: str) -> object:
        return self._line_time(body)

    def _line_timeit(self, code: str) -> None:
        self._cell_timeit("pass", code)

    def _cell_timeit(self, setup: str, body: str) -> None:
        loops, seconds = timeit.Timer(body, setup or "pass", globals=self._namespace).autorange()
        print(f"{_duration(seconds / loops)} per loop (mean of {loops:,} loops)")

    def _cell_bash(self, arguments: str, body: str, shell: str = "bash") -> None:
        subprocess.run([shell, *shlex.split(self._expand(arguments))], input=(body + "\n").encode(), check=True)

    def _cell_sh(self, arguments: str, body: str) -> None:
        self._cell_bash(arguments, body, "sh")

    def _cell_writefile(self, arguments: str, body: str) -> None:
        words = shlex.split(self._expand(arguments))
        if len(paths := [word for word in words if word not in ("-a", "--append")]) != 1:
            raise UsageError("write %%writefile PATH, or %%writefile -a PATH to append")
        path, appends = os.path.expanduser(paths[0]), len(words) > 1
        print("Writing" if not os.path.exists(path) else "Appending to" if appends else "Overwriting", path)
        with open(path, "a" if appends else "w", encoding="utf-8") as file:
            file.write(body if body.endswith("\n") else body + "\n")


def _duration(seconds: float) -> str:
    unit, size = next((each for each in (("s", 1), ("ms", 1e-3), ("μs", 1e-6)) if seconds >= each[1]), ("ns", 1e-9))
    return f"{seconds / size:.3g} {unit}" if seconds / size < 999 else f"{seconds / size:.0f} {unit}"
