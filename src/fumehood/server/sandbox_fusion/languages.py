"""SandboxFusion's names for languages, as fumehood's languages."""

import dataclasses
from collections.abc import Iterable, Sequence

from fumehood.model import languages
from fumehood.model.errors import Unsupported
from fumehood.model.languages import Language

_NAMES = {name: name for name in ("python", "cpp", "go", "java", "rust", "lua", "ruby")}
_NAMES |= {"nodejs": "javascript", "bash": "shell"}
_PERL = Language("perl", "perl", ".pl", image="@python")


def find(name: str, own: Sequence[Language], file_names: Iterable[str]) -> Language:
    """A language of the operator's own with that name comes first."""
    if language := next((each for each in own if each.name == name), _PERL if name == "perl" else None):
        return language
    if name not in _NAMES:
        offered = ", ".join(sorted({*_NAMES, "perl", *(each.name for each in own)}))
        reason = ", since no built-in image has pytest" if name == "pytest" else ""
        hint = f"It has {offered}. The operator can add one under [languages] in the server's config."
        raise Unsupported(f"this server does not have the language {name!r:.40}{reason}", hint)
    # Not by extension, since an operator's `junit` must not take the place of `java`.
    language = next(each for each in (*own, *languages.BUILT_IN) if each.name == _NAMES[name])
    return _java(language, file_names) if name == "java" and language in languages.COMPILED else language


def _java(java: Language, file_names: Iterable[str]) -> Language:
    """Datasets test Java with `assert`, which does nothing without `-ea`, and send libraries as input files."""
    jars = [name for name in file_names if name.endswith(".jar")]

    def with_jars(argv: list[str]) -> list[str]:
        at = argv.index("-cp") + 1
        return [*argv[:at], ":".join([argv[at], *jars]), *argv[at + 1 :]]

    program, *arguments = with_jars(languages.interpreters(java)[0])
    return dataclasses.replace(java, command=[program, "-ea", *arguments], compile=with_jars(languages.compiler(java)))
