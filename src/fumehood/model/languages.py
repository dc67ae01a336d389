"""The languages that `run` supports, and detection of a script's language."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import PurePosixPath

from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput

Invocation = str | Sequence[str]


@dataclass(frozen=True)
class Language:
    """How to run source. `command` is the interpreter; the script's name and its arguments follow it.

    `fallbacks` are commands to try in turn if the image lacks that one. `image` is used when a call names no image,
    and `memory_mib` when it sets no memory.

    With `compile`, that runs first, and `command` is the whole command. Both may use `{source}` for the source file's
    path, `{build}` for a writable directory that holds it, `{main}` for Java's main class or else the file's stem, and
    `{memory_mib}` for the memory limit. `{heap_mib}` and `{stack_mib}` are sizes for a JVM within that limit.
    """

    name: str
    command: Invocation
    extension: str
    _: KW_ONLY
    fallbacks: Sequence[Invocation] = ()
    image: str | None = None
    # A pickle from before these were added finds their defaults on the class.
    compile: Invocation | None = None
    memory_mib: int | None = None

    def __post_init__(self) -> None:
        def require(is_valid: object, field: str, example: str) -> None:
            if not is_valid:
                value = getattr(self, field)
                raise InvalidInput(f"the {field} of language {self.name!r} cannot be {value!r}", f"Write {example}.")

        require(isinstance(self.name, str) and self.name.strip(), "name", 'one such as "perl"')
        require(_words(self.command), "command", 'one such as "perl -w"')
        listed = isinstance(self.fallbacks, list | tuple) and all(map(_words, self.fallbacks))
        require(listed, "fallbacks", 'a list such as ["perl5"]')
        suffix = isinstance(self.extension, str) and re.fullmatch(r"\.?[\w+-]+", self.extension)
        require(suffix, "extension", 'one such as ".pl"')
        require(self.image is None or isinstance(self.image, str), "image", 'a name such as "@shell"')
        require(self.compile is None or _words(self.compile), "compile", 'one such as "cc {source} -o {build}/a.out"')
        require(not (self.compile and self.fallbacks), "fallbacks", "none for a language that is compiled")
        if self.memory_mib is not None:
            memory = checks.checked("memory_mib", checks.memory_mib, self.memory_mib, f" of language {self.name!r}")
            object.__setattr__(self, "memory_mib", memory)
        object.__setattr__(self, "extension", "." + self.extension.removeprefix("."))


def _words(command: object) -> list[str]:
    """Return a command as argv, or an empty list if it is not valid."""
    try:
        words = shlex.split(command) if isinstance(command, str) else command
    except ValueError:
        return []
    valid = isinstance(words, list | tuple) and all(isinstance(word, str) and "\0" not in word for word in words)
    return list(words) if valid and words and words[0] else []  # type: ignore[call-overload, index]


def interpreters(language: Language) -> list[list[str]]:
    return [_words(command) for command in (language.command, *language.fallbacks)]


def compiler(language: Language) -> list[str]:
    """Return the compile step as argv, with its placeholders still in it, or an empty list if there is none."""
    return _words(language.compile)


# The image's precompiled header is used only by a command with the same flags.
CPP_FLAGS = "-std=gnu++20 -O2"
JAVAC_CLASS_DATA = "/usr/lib/jvm/javac.jsa"
# A JVM would otherwise size itself by the host, write to /tmp, and put its own messages on stdout.
JVM_FLAGS = (
    *("-XX:+UseSerialGC", "-XX:ActiveProcessorCount=1", "-XX:-UsePerfData"),
    *("-XX:+DisplayVMOutputToStderr", "-Xlog:disable"),
)
_JAVAC = (
    "javac",
    *(f"-J{flag}" for flag in (*JVM_FLAGS, "-Xmx320m", "-Xss64m", "-XX:TieredStopAtLevel=1")),
    *(f"-J-XX:SharedArchiveFile={JAVAC_CLASS_DATA}", "-encoding", "UTF-8", "-proc:none"),
    *("-cp", ".", "-d", "{build}", "{source}"),
)
# A small young generation leaves most of the heap for one large array.
_JAVA = (
    *("java", *JVM_FLAGS, "-XX:MaxRAM={memory_mib}m", "-Xms{heap_mib}m", "-Xmx{heap_mib}m", "-XX:NewRatio=7"),
    *("-Xss{stack_mib}m", "-XX:+ExitOnOutOfMemoryError", "-cp", "{build}", "{main}"),
)


def _native(name: str, extension: str, image: str, compile: str) -> Language:
    """The output has a name that no input file is likely to have."""
    program = "{build}/a.out"
    return Language(name, program, extension, image=image, compile=compile.replace("{out}", program), memory_mib=512)


# -u, so that what was printed before a kill is not lost in a buffer.
PYTHON = Language("python", "python3 -u", ".py", fallbacks=["python -u"], image="@python")
SHELL = Language("shell", "bash", ".sh", fallbacks=["sh"], image="@shell")
INTERPRETED = (
    PYTHON,
    Language("javascript", "node", ".js", fallbacks=["nodejs"], image="@node"),
    SHELL,
    Language("ruby", "ruby", ".rb", image="@ruby"),
    Language("lua", "lua", ".lua", fallbacks=["lua5.4", "lua5.3", "lua5.1", "luajit"], image="@lua"),
)
COMPILED = (
    # GCC 14 would otherwise refuse much that earlier ones accepted, such as a call to an undeclared function.
    _native("c", ".c", "@cpp", "gcc -std=gnu17 -fpermissive -O2 -I. -o {out} {source} -lm"),
    _native("cpp", ".cpp", "@cpp", f"g++ {CPP_FLAGS} -I. -o {{out}} {{source}} -lm"),
    _native("go", ".go", "@go", "go build -ldflags=-w -o {out} {source}"),
    _native("rust", ".rs", "@rust", "rustc --edition=2021 -O -Cstrip=debuginfo --crate-name=main -o {out} {source}"),
    Language("java", _JAVA, ".java", image="@java", compile=_JAVAC, memory_mib=512),
)
BUILT_IN = (*INTERPRETED, *COMPILED)
_OTHER_EXTENSIONS = {".bash": "shell", ".mjs": "javascript", ".cjs": "javascript"}
_OTHER_EXTENSIONS |= {".cc": "cpp", ".cxx": "cpp", ".c++": "cpp"}


def from_config(tables: object) -> tuple[Language, ...]:
    if not isinstance(tables, Mapping) or not all(isinstance(table, Mapping) for table in tables.values()):
        raise ValueError("tables such as [languages.perl], each with a command and an extension")
    required, optional = {"command", "extension"}, {"fallbacks", "image", "compile", "memory_mib"}
    for name, table in tables.items():
        for key in table.keys() - required - optional:
            raise InvalidInput(f"language {name!r} has no field {key!r}", text.suggest(key, required | optional))
        for key in required - table.keys():
            raise InvalidInput(f"language {name!r} has no {key}", "Each needs a command and an extension.")
    return tuple(Language(name, **table) for name, table in tables.items())


class LanguageCatalog:
    """Finds a language. The user's own languages take precedence over the built-in ones."""

    def __init__(self, custom: Sequence[Language] = ()) -> None:
        self._languages = (*custom, *BUILT_IN)

    def named(self, name: object) -> Language:
        """Find a language by name, extension or interpreter: `javascript`, `js` and `node` are the same."""
        if isinstance(name, Language):
            return name
        names = {language.name.lower(): language for language in reversed(self._languages)}
        word = name.strip().lower() if isinstance(name, str) else ""
        found = [each for each in (names.get(word), self.by_extension(f"x.{word}"), self._by_program(word)) if each]
        if found:  # `go` means the user's own language for `.go` files, whatever that is called.
            return next((each for each in found if each not in COMPILED), found[0])
        hint = f"{text.suggest(str(name), names)} Others can be defined with fumehood.Language or in the config."
        raise InvalidInput(f"there is no language named {name!r}", hint)

    def by_extension(self, file_name: str) -> Language | None:
        extension = PurePosixPath(file_name).suffix.lower()
        found = next((language for language in self._languages if language.extension.lower() == extension), None)
        return found or (self.named(_OTHER_EXTENSIONS[extension]) if extension in _OTHER_EXTENSIONS else None)

    def by_first_line(self, source: bytes) -> tuple[Language | None, bool]:
        """Return the language that a `#!` line names, and whether its usual interpreter can replace that line.

        It cannot if the line asks for flags, a version, or one particular shell.
        """
        words = os.fsdecode(source[2:256].partition(b"\n")[0]).split()
        if words and os.path.basename(words[0]) == "env":
            words = words[2:] if words[1:2] == ["-S"] else words[1:]
        program = os.path.basename(words[0]) if words else ""
        if language := self._by_program(program):
            return language, len(words) == 1 and language is not SHELL
        return self._by_program(program.rstrip("0123456789.")), False

    def _by_program(self, program: str) -> Language | None:
        for language in self._languages:
            if not language.compile and program in (os.path.basename(each[0]) for each in interpreters(language)):
                return language
        return None
