"""JSON through the standard library's C module. `json` imports `re`, which costs a fifth of the agent's start-up."""

import _json


class _Defaults:
    strict = True
    object_hook = object_pairs_hook = None
    parse_float = parse_constant = float
    parse_int = int


def _reject_type(value: object) -> None:
    raise TypeError(f"JSON has no {type(value).__name__}")


_scan = _json.make_scanner(_Defaults)  # type: ignore[arg-type]
_encode = _json.make_encoder(None, _reject_type, _json.encode_basestring_ascii, None, ":", ",", False, False, True)


def dumps(value: object) -> str:
    return "".join(_encode(value, 0))


def loads(text: str) -> object:
    text = text.strip(" \t\r\n")
    try:
        value, end = _scan(text, 0)
    except (StopIteration, SystemError):  # Python 3.11 raises SystemError if `json` was never imported.
        end = -1
    if end != len(text):
        raise ValueError("the text is not JSON")
    return value
