"""Turns what the caller wants to run into a command for the guest."""

import codecs
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fumehood._util import platforms
from fumehood._util.platforms import ELF_MAGIC, Architecture
from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.model.languages import COMPILED, PYTHON, Language, LanguageCatalog
from fumehood.model.values import Command, Source
from fumehood.plugins import File
from fumehood.sandbox.fs import inputs

MAX_SOURCE_BYTES = 64 << 20
SHELL = "command -v bash >/dev/null && exec bash; exec sh"

_BUILD_HINT = "Build it for Linux on the sandbox's host, which is x86-64 or arm64."
_WASM_NAMES = ("wasm", "wat", "webassembly")
_WASM_MAGIC = b"\0asm"
_WASM_TEXT = re.compile(rb"(?s)(?:\s|;;[^\n]*+|\(;.*?;\))*+\(\s*module\s*[$(;)]")
_CODING_LINE = re.compile(r"(?:[ \t\f]*(?:#.*)?\r?\n)??[ \t\f]*#.*?coding[:=][ \t]*([-\w.]+)")


@dataclass(frozen=True)
class Program:
    """What to run. A `language`'s interpreter goes before `argv`, and `file` is first put in the working directory.

    If the language is compiled, `file` goes to a build directory, and what is built takes the place of `argv[0]`.
    """

    argv: list[str]
    language: Language | None = None
    file: File | None = None
    image: str | None = None  # Used if the call names no image.
    module: bytes | None = None  # WebAssembly, of which `argv` is only the arguments.
    is_32_bit: bool = False
    entrypoint: bool = False  # Whether the image's ENTRYPOINT goes first, with its CMD for an empty `argv`.
    architecture: Architecture | None = None  # Only a native program has one.

    @property
    def is_compiled(self) -> bool:
        return bool(self.language and self.language.compile)

    @property
    def memory_mib(self) -> int | None:
        """The memory to use if the call sets none."""
        return self.language.memory_mib if self.language else None

    def check_runs_on(self, guest: Architecture) -> None:
        """Only the place where it runs can tell, since a server need not have its client's architecture."""
        if self.architecture and self.architecture != guest:
            cause = f"the program is built for another processor, {self.architecture.name}"
            raise InvalidInput(cause, f"Build it for {guest.name} Linux, which is what the sandbox runs.")


def from_command(command: Command, *, entrypoint: bool = False) -> Program:
    if entrypoint and not command:
        return Program([], entrypoint=True)
    argv = ["sh", "-c", command] if isinstance(command, str) else command
    if not argv or not (argv := checked_arguments("the command", argv))[0]:
        raise InvalidInput("the command is empty", 'Give a list such as ["uname", "-r"], or a string for the shell.')
    return Program(argv, entrypoint=bool(entrypoint))


def from_source(
    code: Source, named: str | Language | None, args: Sequence[str], own: Sequence[Language] = ()
) -> Program:
    args = checked_arguments("args", args)
    languages = LanguageCatalog(own)
    is_wasm = isinstance(named, str) and named.strip().lower() in _WASM_NAMES
    language = None if named is None or is_wasm else languages.named(named)
    name = None
    if isinstance(code, os.PathLike):
        path = Path(code)
        name = path.name
        with inputs.open_host_file(path) as file:
            code = file.read(len(ELF_MAGIC))
            if code == ELF_MAGIC and path.is_file():
                return _binary(code + file.read(60), File(name, 0o755, path), language, args)
            code += file.read(MAX_SOURCE_BYTES)
        is_wasm |= named is None and path.suffix[1:].lower() in _WASM_NAMES
        language = language or (None if is_wasm else languages.by_extension(name))
    elif not isinstance(code, str | bytes):
        raise InvalidInput(f"code cannot be a {type(code).__name__}", "Give the source as text, or a Path to it.")
    if len(code) > MAX_SOURCE_BYTES:
        limit = text.format_size(MAX_SOURCE_BYTES)
        raise InvalidInput(f"the source is larger than {limit}", "Pass data as an input file or on stdin.")

    if isinstance(code, bytes) and code.startswith(ELF_MAGIC):
        return _binary(code, File(name or "main", 0o755, code), language, args)
    if isinstance(code, bytes) and code.startswith(_WASM_MAGIC):
        if language:
            raise InvalidInput(f"it is a WebAssembly module, not {language.name} source", "Leave the language out.")
        return Program([name or "main.wasm", *args], module=code)
    source = as_unix_text(code, name or "the source")
    if named is None and language in COMPILED and re.match(rb"#! ?/", source):
        language = None  # Such a file is a script for a runner of its own, such as `tcc -run`.
    if is_wasm or (language is None and _WASM_TEXT.match(source[:4096])):
        return Program([name or "main.wat", *args], module=source)
    if language is None:
        if source.startswith(b"#!"):
            language, plain = languages.by_first_line(source)
            if not plain:
                script = File(name or "main", 0o755, source)
                return Program([f"./{script.name}", *args], file=script, image=language.image if language else None)
        elif name and Path(name).suffix:
            raise InvalidInput(f"cannot tell which language {name} is in", "Name the language, or add a #! line.")
        language = language or languages.named("python")
    if language is PYTHON and (isinstance(code, str) or text.marked_encoding(code)):
        source = _in_declared_encoding(source)
    name = name or f"main{language.extension}"
    operand = f"./{name}" if name.startswith(("-", "+")) else name
    return Program([operand, *args], language, File(name, 0o644, source), language.image)


def _binary(header: bytes, file: File, language: Language | None, args: list[str]) -> Program:
    if language:
        raise InvalidInput(f"{file.name} is a native binary, not {language.name} source", "Leave the language out.")
    if not (architecture := platforms.of_elf(header)):
        raise InvalidInput(f"{file.name} is built for another processor", _BUILD_HINT)
    is_32_bit = platforms.elf_machine(header) == platforms.ELF_I386
    return Program([f"./{file.name}", *args], file=file, is_32_bit=is_32_bit, architecture=architecture)


def as_unix_text(code: str | bytes, name: str) -> bytes:
    """Undo what Windows does to a script: a byte-order mark, UTF-16, and CRLF on every line."""
    try:
        if isinstance(code, bytes) and (encoding := text.marked_encoding(code)):
            code = code.decode(encoding)
        source = code.removeprefix("\ufeff").encode(errors="surrogateescape") if isinstance(code, str) else code
    except UnicodeError as error:
        raise InvalidInput(f"{name} is not valid text: {error}", "Save it as UTF-8.") from None
    if source.startswith(b"MZ") and b"\0" in source[:64]:
        raise InvalidInput(f"{name} is a Windows program", _BUILD_HINT)
    first_break = re.search(rb"\r\n?|\n", source)
    return source.replace(first_break[0], b"\n") if first_break else source


def _in_declared_encoding(utf8: bytes) -> bytes:
    """Python will obey a `coding:` line, so text that has one must be saved the way it says."""
    if not (declaration := _CODING_LINE.match(utf8[:1024].decode("latin-1"))):
        return utf8
    try:
        encoding = codecs.lookup(declaration[1]).name
        if not encoding.startswith(("utf-16", "utf-32")):
            return utf8.decode().encode(encoding)
    except (LookupError, UnicodeError):
        pass
    return utf8[: declaration.start(1)] + b"utf-8" + utf8[declaration.end(1) :]


def checked_arguments(what: str, values: object) -> list[str]:
    if isinstance(values, str | bytes) or not isinstance(values, Sequence):
        raise InvalidInput(f"{what} cannot be a {type(values).__name__}", "Give a list of strings.")
    words = [os.fspath(value) if isinstance(value, os.PathLike) else value for value in values]
    for word in words:
        if not isinstance(word, str) or "\0" in word:
            raise InvalidInput(f"{word!r:.80} in {what} cannot be an argument", "Each is a str with no NUL.")
    return words
