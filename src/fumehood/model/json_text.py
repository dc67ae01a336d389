"""Parse the JSON that a client sends, however it was saved, and say why if it does not parse."""

import json
from typing import Any

from fumehood.model.errors import InvalidInput

_NAMES = {"utf-8-sig": "UTF-8"}
_GZIP = b"\x1f\x8b"


def decode(data: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    if data.startswith(_GZIP):
        raise InvalidInput(f"{name} is not JSON: it is compressed with gzip", "Send it uncompressed.")
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding, "surrogatepass")
    except UnicodeDecodeError as error:
        where = f"{error.reason} at byte {error.start + len(data) - len(error.object)}"
        cause = f"{name} is not JSON: it is not valid {_NAMES.get(encoding, encoding.upper())} ({where})"
        raise InvalidInput(cause, "Save it as UTF-8.") from None


def parse(content: str, name: str) -> Any:
    """Parse JSON. The error never quotes it, since it may hold a secret."""
    try:
        return json.loads(content)
    except RecursionError:
        raise too_deep(name) from None
    except json.JSONDecodeError as error:
        hint = 'Send an object, such as {"code": "print(1)"}, with double quotes and no comments.'
        raise InvalidInput(f"{name} is not JSON: {error}", hint) from None
    except ValueError:
        raise InvalidInput(f"{name} has a number with too many digits", "Send it as a string.") from None


def too_deep(name: str) -> InvalidInput:
    return InvalidInput(f"{name} is nested too deeply", "Use fewer levels of lists and objects.")


def loads(data: bytes, name: str) -> Any:
    return parse(decode(data, name), name)
