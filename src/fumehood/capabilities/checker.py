"""Parse JSON strictly, and validate it against a schema.

An untrusted schema or payload can use any amount of time and memory, so `payloads.py` also runs this file as a separate
program. It therefore imports nothing from fumehood.
"""

import hashlib
import itertools
import json
import math
import re
import signal
import sys
from typing import Any, NoReturn

_MEMORY_BYTES = 2 << 30
_MAX_MESSAGE = 300
# What a runner writes in place of a value that it cannot encode.
_RUNNERS_ERROR = re.compile(rb"[^\s(]+\(\) returned what JSON cannot hold: ")


def parse(content: str) -> Any:
    """Parse JSON. Raise ValueError also for what parsers disagree on: duplicate keys and non-finite numbers."""
    try:
        return json.loads(
            content, object_pairs_hook=_unique_object, parse_float=_finite_float, parse_constant=_reject_number
        )
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _unique_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        names = sorted(name for name, _ in pairs)
        duplicate = next(name for name, following in itertools.pairwise(names) if name == following)
        raise ValueError(f"an object has {duplicate!r:.80} twice")
    return fields


def _finite_float(literal: str) -> float:
    return number if math.isfinite(number := float(literal)) else _reject_number(literal)


def _reject_number(literal: str) -> NoReturn:
    raise ValueError(f"{literal:.40} is not a finite number")


def canonical(value: object) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def digest(value: object) -> str:
    return f"sha256:{hashlib.sha256(canonical(value)).hexdigest()}"


def validate(request: dict[str, Any], data: bytes) -> dict[str, str]:
    """Return `fault` (a phrase to follow the payload's name) and `detail` if it is invalid, or else `digest`."""
    try:
        value = parse(data.decode())
    except ValueError as error:
        return {"fault": "is not JSON", "detail": _explain(data, error)}
    if request["is_schema"]:
        return _validate_schema(value)
    if request["schema"] is not None:
        from jsonschema.exceptions import best_match

        if violation := best_match(_validator(request["schema"]).iter_errors(value)):
            return {
                "fault": f"breaks its schema at {violation.json_path:.200}",
                "detail": _shortened(violation.message),
            }
    return {"digest": digest(value) if request["wants_digest"] else ""}


def _explain(data: bytes, error: ValueError) -> str:
    if _RUNNERS_ERROR.match(data[:_MAX_MESSAGE]):
        return data[:_MAX_MESSAGE].decode(errors="replace")
    if isinstance(error, UnicodeDecodeError):
        return f"it is not valid UTF-8 ({error.reason} at byte {error.start})"
    return str(error).partition("; use sys.")[0] if data.strip() else "it is empty"


def _validator(schema: Any) -> Any:
    """Return a validator with an empty registry, so that it never fetches a reference."""
    import jsonschema
    import referencing

    kind = jsonschema.validators.validator_for(schema, default=jsonschema.Draft202012Validator)
    return kind(schema, registry=referencing.Registry())


def _validate_schema(schema: Any) -> dict[str, str]:
    import jsonschema
    from jsonschema_specifications import REGISTRY  # type: ignore[import-untyped]
    from referencing.exceptions import Unresolvable
    from referencing.jsonschema import DRAFT202012

    def resolve_references(resource: Any, resolver: Any) -> None:
        if isinstance(resource.contents, dict) and "$ref" in resource.contents:
            resolver.lookup(resource.contents["$ref"])
        for part in resource.subresources():
            resolve_references(part, resolver.in_subresource(part))

    try:
        _validator(schema).check_schema(schema)
        root = DRAFT202012.detect(schema).create_resource(schema)
        resolve_references(root, REGISTRY.resolver_with_root(root))
    except jsonschema.SchemaError as error:
        return {"fault": f"is not a JSON Schema at {error.json_path:.200}", "detail": _shortened(error.message)}
    except Unresolvable as error:
        return {"fault": f"refers to {error.ref!r:.200}", "detail": "Only local references are resolved"}
    return {"digest": ""}


def _shortened(message: str) -> str:
    """Cut the middle out of a message, which starts with the whole value and ends with the problem."""
    half = _MAX_MESSAGE // 2
    return message if len(message) <= _MAX_MESSAGE else f"{message[:half]}...{message[-half:]}"


def _serve() -> None:
    if sys.platform == "linux":
        import resource

        if not 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] <= _MEMORY_BYTES:
            resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    while line := sys.stdin.buffer.readline():
        request = json.loads(line)
        data = sys.stdin.buffer.read(request["size"])
        signal.alarm(request["seconds"])  # SIGALRM ends this process even if its parent has died.
        try:
            reply = validate(request, data)
        except Exception as error:
            reply = {"fault": "cannot be checked", "detail": _shortened(repr(error))}
        signal.alarm(0)
        sys.stdout.buffer.write(json.dumps(reply).encode() + b"\n")
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
