"""A capability's content, and its statement: the canonical JSON description that is hashed and signed."""

import hashlib
import json
import posixpath
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fumehood.capabilities import checker, manifest
from fumehood.capabilities.manifest import NATIVE, WASM, Manifest
from fumehood.capabilities.package import Package, check_size, prefix_errors
from fumehood.model import encoding, text
from fumehood.model.errors import InvalidInput, LimitExceeded, NotFound, VerificationFailed
from fumehood.model.image_spec import Image
from fumehood.model.languages import Language, LanguageCatalog
from fumehood.sandbox.fs import inputs

FORMAT = 1
_LANGUAGES_WITH_FUNCTIONS = ("python", "javascript")

_DEFAULT_IMAGE = "@python"
_MAX_MANIFEST_BYTES = 256 << 10
_FUNCTION = r"[^\W\d][\w$]*"


class Content(NamedTuple):
    """A validated capability. `fields` is the manifest as written, without its source. `program` is one of `files`."""

    fields: dict[str, Any]
    manifest: Manifest
    files: dict[str, bytes]
    program: str
    function: str | None


def language_of(runtime: str, custom: Sequence[Language]) -> Language | None:
    if runtime in (WASM, NATIVE):
        return None
    try:
        language = LanguageCatalog(custom).named(runtime)
    except InvalidInput as error:
        raise InvalidInput(f"runtime cannot be {runtime!r}", f"{error.hint} There are also wasm and native.") from None
    if language.compile:
        raise InvalidInput(
            f"runtime cannot be {runtime!r}, which is compiled", "Build the program, and use native or wasm."
        )
    return language


def image_of(parsed: Manifest, language: Language | None) -> str | Image | None:
    """Return the manifest's image, or else its language's. A WebAssembly module has none."""
    default = (language and language.image) or _DEFAULT_IMAGE
    if isinstance(parsed.image, Image) and parsed.image._base == "@":
        return encoding.recipe_from(default, encoding.recipe_fields(parsed.image)["steps"], None)
    return None if parsed.runtime == WASM else parsed.image or default


def content_of(package: Package, languages: Sequence[Language]) -> Content:
    """Validate a package. This reads no host file, so a server can call it on any package that it is sent."""
    with prefix_errors(package.name):
        parsed = manifest.parse(package.fields)
        language = language_of(parsed.runtime, languages)
        files = _source_files(parsed, package.attached, _extension(parsed, language))
        program, function = _entry_point(parsed, files, language)
        for path in sorted(set(parsed.files) - set(parsed.host_files)):
            for name, content in _files_under(package.attached, path, "files").items():
                if files.setdefault(name, content) != content:
                    raise InvalidInput(f"both the source and files have {name}", "Rename one.")
        _check_names(files)
        return Content(_without_source(package.fields), parsed, dict(sorted(files.items())), program, function)


def as_json(package: Package) -> dict[str, Any]:
    with prefix_errors(package.name):
        return package.fields | _without_source(package.fields)


def _without_source(fields: Mapping[str, Any]) -> dict[str, Any]:
    kept = {}
    for name in (name for name, each in fields.items() if each is not None and name not in manifest.SOURCES):
        try:
            kept[name] = checker.parse(json.dumps(fields[name]))
        except (TypeError, ValueError, RecursionError) as error:
            raise InvalidInput(f"{name} cannot be stored as JSON: {error}", "Put a date in quotes.") from None
    if len(json.dumps(kept)) > _MAX_MANIFEST_BYTES:
        raise LimitExceeded(f"it is over {text.format_size(_MAX_MANIFEST_BYTES)} without its source", "Shorten it.")
    return kept


def _extension(parsed: Manifest, language: Language | None) -> str:
    return language.extension if language else ".wasm" if parsed.runtime == WASM else ""


def _source_files(parsed: Manifest, attached: Mapping[str, bytes], extension: str) -> dict[str, bytes]:
    if len(given := [name for name in manifest.SOURCES if getattr(parsed, name) is not None]) != 1:
        cause = f"it has both {given[0]} and {given[1]}" if given else "it has no source"
        raise InvalidInput(cause, "Give one of source, source_path and source_base64.")
    if parsed.source_path:
        path = posixpath.normpath(parsed.source_path)
        if path in attached:
            return {posixpath.basename(path): attached[path]}
        return {
            name.removeprefix(f"{path}/"): each for name, each in _files_under(attached, path, "source_path").items()
        }
    name = f"main{extension}"
    if parsed.source is not None:
        return {name: inputs.encode(parsed.source, "source")}
    try:
        return {name: encoding.from_base64(str(parsed.source_base64))}
    except ValueError:
        raise InvalidInput("source_base64 is not in base64", "Write what `base64 FILE` prints.") from None


def _files_under(attached: Mapping[str, bytes], path: str, field: str) -> dict[str, bytes]:
    if found := {name: each for name, each in attached.items() if path in (".", name) or name.startswith(f"{path}/")}:
        return found
    hint = "What git would ignore is left out. A server reads only what is sent to it in attached_base64."
    raise NotFound(f"{field} names {path!r:.80}, where there is no file", hint)


def _check_names(files: Mapping[str, bytes]) -> None:
    check_size(len(files), sum(map(len, files.values())))
    for name in files:
        parts = name.split("/")
        is_plain = inputs.guest_path(name, "a file's name") == name and parts[0] not in ("", ".", "..")
        if not is_plain or len(parts) > 64 or any("/".join(parts[:count]) in files for count in range(1, len(parts))):
            raise InvalidInput(f"{name!r:.80} cannot name a file", "Give a plain path from the manifest's directory.")


def _entry_point(parsed: Manifest, files: Mapping[str, bytes], language: Language | None) -> tuple[str, str | None]:
    """Return the file and function that `entry_point` names: FILE, FUNCTION, FILE:FUNCTION or MODULE:FUNCTION."""
    entry_point = (parsed.entry_point or "").replace("\\", "/").removeprefix("./")
    file, _, function = entry_point.partition(":")
    if not function and file not in files and re.fullmatch(_FUNCTION, file):
        file, function = "", file
    if parsed.runtime == WASM and function == "_start":
        function = ""
    if function and not (language and language.name in _LANGUAGES_WITH_FUNCTIONS):
        hint = "Only Python and JavaScript can name a function. Name a file, or leave it out."
        raise InvalidInput(f"entry_point cannot be {entry_point!r:.80} for {parsed.runtime}", hint)
    if function and not re.fullmatch(_FUNCTION, function):
        raise InvalidInput(f"entry_point cannot be {entry_point!r:.80}", 'Write one such as "main.py:handler".')
    module, extension = file.replace(".", "/"), _extension(parsed, language)
    named = [file, f"{module}{extension}", f"{module}/__init__.py"]
    default = [*(files if len(files) == 1 else ()), *(f"{stem}{extension}" for stem in ("main", "index", "__main__"))]
    if found := next((name for name in (named if file else default) if name in files), None):
        return found, function or None
    cause = f"entry_point names {file!r:.80}, which is not in the source" if file else "it needs an entry_point"
    raise InvalidInput(cause, text.suggest(file[:80], list(files)[:50]))


def write(content: Content, image_digest: str | None) -> bytes:
    files = {name: {"size": len(each), "digest": digest(each)} for name, each in content.files.items()}
    fields = {"manifest": content.fields, "files": files, "program": content.program, "function": content.function}
    return checker.canonical({"format": FORMAT, "image": image_digest, **fields})


def digest(data: bytes) -> str:
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


def difference(ours: bytes, theirs: bytes) -> str:
    """Describe the first part in which two statements differ."""
    first = json.loads(ours)
    try:
        second = json.loads(theirs)
        for part, template in (("manifest", "the manifest's {}"), ("files", "the file {}")):
            for name in sorted(first[part].keys() | second[part].keys()):
                if checker.canonical(first[part].get(name)) != checker.canonical(second[part].get(name)):
                    return text.printable(template.format(name[:200]))
        return "the image" if first["image"] != second["image"] else "the entry point"
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return "everything"


def check_signed(ours: bytes, signed: bytes, name: str) -> None:
    if ours != signed:
        part = difference(ours, signed)
        hint = "Get it again from its author or, if the change is yours, sign it again."
        if part == "the image":
            hint = "Use the signer's image: pull it by its digest, or import their export of it."
        raise VerificationFailed(f"{name} is not what was signed: {part} differs", hint)
