"""Works out the commands that compile a source file and run what was built."""

import posixpath
import re
from typing import NamedTuple

from fumehood.model import languages
from fumehood.model.languages import Language
from fumehood.sandbox.exec import java_source

# What a JVM needs beside its heap, and the largest stack that it accepts.
_JVM_OVERHEAD_MIB, _MAX_STACK_MIB = 56, 1024


class Build(NamedTuple):
    file_name: str  # What the source must be called inside the directory.
    compile: list[str]
    run: list[str]


def plan(language: Language, source: bytes, name: str, directory: str, memory_mib: int) -> Build:
    """Plan to build the source, which its author called `name`, in `directory`, and to run it within `memory_mib`.

    For a language that is not compiled, `compile` is empty and `run` has its first interpreter.
    """
    stem = main = _plain_stem(name)
    if language.compile and language.extension == ".java":
        stem, main = java_source.names(source, stem)
    file_name = stem + language.extension  # A compiler tells the language by the extension.
    # The collector's own tables grow with the heap.
    heap_mib = max(memory_mib - _JVM_OVERHEAD_MIB - memory_mib // 64, memory_mib // 2, 8)
    # A VM's kernel keeps some of the memory, and refuses any one mapping that is larger than the rest.
    stack_mib = min(heap_mib, memory_mib * 7 // 8, _MAX_STACK_MIB)
    values = {"source": posixpath.join(directory, file_name), "build": directory, "main": main}
    sizes = {"memory_mib": memory_mib, "heap_mib": heap_mib, "stack_mib": stack_mib}
    values |= {key: str(size) for key, size in sizes.items()}

    def filled(words: list[str]) -> list[str]:
        return [re.sub(r"\{(\w+)\}", lambda found: values.get(found[1], found[0]), word) for word in words]

    command = languages.interpreters(language)[0]
    run = filled(command) if language.compile else [*command, values["source"]]
    return Build(file_name, filled(languages.compiler(language)), run)


def _plain_stem(name: str) -> str:
    """Return a stem that means nothing special to a compiler, or to a shell that a language's command starts."""
    stem = re.sub(r"[^\w-]", "_", posixpath.splitext(posixpath.basename(name))[0], flags=re.ASCII)
    # Go skips a file whose name starts with `_` or ends with `_test`.
    return re.sub(r"_test$", "-test", stem.lstrip("_-")[:100]) or "main"
