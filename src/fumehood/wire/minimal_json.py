"""JSON through the standard library's C core. `json` itself imports `re`, a fifth of the agent's start."""

import _json


class _Defaults:
    strict = True
    object_hook = object_pairs_hook = None
    parse_float = parse_constant = float
    parse_int = int


def _refuse(value: object) -> None:
    raise TypeError(f"JSON has no {type(value).__name__}")


_scan = _json.make_scanner(_Defaults)  # type: ignore[arg-type]
_encode = _json.make_encoder(None, _refuse, _json.encode_basestring_ascii, None, ":", ",", False, False, True)


def dumps(value: object) -> str:
    return "".join(_encode(value, 0))


def loads(text: str) -> object:
    text = text.strip(" \t\r\n")
    try:
        value, end = _scan(text, 0)
    except (StopIteration, SystemError):  # Python 3.11 gives the second if `json` was never imported.
        end = -1
    if end != len(text):
        raise ValueError("it is not JSON")
    return value
