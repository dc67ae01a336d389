"""The programs that run cells inside a sandbox, and how each is started and spoken to."""

import dataclasses
import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources

from fumehood.model import languages
from fumehood.model.errors import InvalidInput, Unsupported
from fumehood.sandbox.exec.program import Program

# Set for one of E2B's contexts, whose kernel then does the few things that only E2B's does.
E2B_VARIABLE = "FUMEHOOD_E2B_CONTEXT"

_PACKAGE = "_fumehood_kernel"
_ALIASES = {"ts": "typescript", "rscript": "r"}
_JAVA = ("java", *languages.JVM_FLAGS, "-XX:TieredStopAtLevel=1", "-XX:MaxRAMPercentage=50")


@dataclass(frozen=True)
class Kernel:
    """`start` takes the room for a cell's messages, and returns the program and its first input."""

    name: str
    needs: str
    start: Callable[[int], tuple[Program, bytes]]
    request: Callable[[str, bytes], bytes]


@functools.cache
def _source(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


@functools.lru_cache(maxsize=4)
def _start_python(room: int) -> tuple[Program, bytes]:
    """The modules go on standard input, so that `ps` stays readable and `pkill -f` matches nothing in them."""
    files = (each.name for each in resources.files(__package__).joinpath("python").iterdir())
    names = {name.removesuffix(".py") for name in files if name.endswith(".py")} - {"__init__", "bootstrap"}
    modules = {_PACKAGE: ""} | {f"{_PACKAGE}.{name}": _source(f"python/{name}.py") for name in sorted(names)}
    setup = json.dumps({"modules": modules, "room": room}).encode()
    return Program(["-c", _source("python/bootstrap.py"), str(len(setup))], languages.PYTHON), setup


def _start_node(language: str, _room: int) -> tuple[Program, bytes]:
    return Program(["-e", _source("javascript.js"), language], languages.LanguageCatalog().named("javascript")), b""


def _start_bash(_room: int) -> tuple[Program, bytes]:
    return Program(["-c", _source("shell.sh")], dataclasses.replace(languages.SHELL, fallbacks=())), b""


def _start_from_file(name: str, command: tuple[str, ...], _room: int) -> tuple[Program, bytes]:
    return Program(["sh", "-c", _source("from_file.sh"), "kernel", name, _source(name), *command]), b""


def _as_json(token: str, source: bytes) -> bytes:
    return json.dumps([token, source.decode(errors="surrogateescape")]).encode() + b"\n"


def _ended_by_nul(token: str, source: bytes) -> bytes:
    return b"%s\0%s\0" % (token.encode(), _without_nul(source))


def _after_its_length(token: str, source: bytes) -> bytes:
    return b"%s%010d%s" % (token.encode(), len(source), _without_nul(source))


def _without_nul(source: bytes) -> bytes:
    if b"\0" in source:
        raise InvalidInput("code in this language cannot hold a NUL", "Write it as an escape, such as printf '\\0'.")
    return source


_ALL = (
    Kernel("python", "Python 3.8 or later", _start_python, _as_json),
    Kernel("javascript", "Node.js 14 or later", functools.partial(_start_node, "javascript"), _as_json),
    Kernel("typescript", "Node.js with esbuild, or 22.13", functools.partial(_start_node, "typescript"), _as_json),
    Kernel("shell", "bash 4.4 or later", _start_bash, _ended_by_nul),
    Kernel("r", "R 3.5 or later", functools.partial(_start_from_file, "kernel.R", ("Rscript",)), _after_its_length),
    Kernel("java", "a JDK, 11 or later", functools.partial(_start_from_file, "Kernel.java", _JAVA), _after_its_length),
)
_BY_NAME = {kernel.name: kernel for kernel in _ALL}


def named(name: object) -> Kernel:
    word = name.strip().lower() if isinstance(name, str) else ""
    if kernel := _BY_NAME.get(_ALIASES.get(word, word)):
        return kernel
    language = languages.LanguageCatalog().named(name)
    if language.name not in _BY_NAME or language not in languages.BUILT_IN:
        raise Unsupported(f"there is no interpreter for {language.name}", f"There are {', '.join(_BY_NAME)}.")
    return _BY_NAME[language.name]
