"""Checks a client's message before the SDK does, which takes only plain UTF-8 and gives no reason for a refusal."""

import json
from contextlib import suppress

import pydantic_core
from mcp import types

from fumehood.model import json_text
from fumehood.model.errors import InvalidInput

_NAME = "the message"


class Unparsable(Exception):
    """`reply` is the JSON-RPC error to answer with."""

    def __init__(self, error: InvalidInput, content: str) -> None:
        request_id = None
        with suppress(ValueError, RecursionError, LookupError, TypeError):
            request_id = found if type(found := json.loads(content)["id"]) in (int, str) else None
        details = types.ErrorData(code=types.PARSE_ERROR, message=f"Parse error: {error.cause}. {error.hint}")
        is_sendable = str(request_id).isprintable()
        self.reply = types.JSONRPCError(jsonrpc="2.0", id=request_id if is_sendable else None, error=details)


def as_utf8(data: bytes) -> bytes:
    """Return a message as the SDK takes it, or raise `Unparsable`."""
    try:
        plain = (content := json_text.decode(data, _NAME)).encode(errors="surrogatepass")
        try:
            pydantic_core.from_json(plain)
        except ValueError as error:
            raise _explain(content, error) from None
    except InvalidInput as error:
        raise Unparsable(error, data.decode(json.detect_encoding(data), "replace")) from None
    return plain


def _explain(content: str, error: ValueError) -> InvalidInput:
    """The SDK's parser is the stricter one. It takes fewer levels, and no lone surrogate."""
    try:
        json.dumps(json_text.parse(content, _NAME), ensure_ascii=False).encode()
    except UnicodeEncodeError:
        hint = "MCP carries only valid Unicode. Use a command for a file whose name is not UTF-8."
        return InvalidInput(f"{_NAME} has a lone surrogate", hint)
    except RecursionError:
        pass
    else:
        if "recursion" not in str(error):
            return InvalidInput(f"{_NAME} is not JSON: {error}", "Correct it.")
    return json_text.too_deep(_NAME)
