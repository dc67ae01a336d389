"""Errors in Docker's form. Where its clients look for certain words, the message has them."""

from fumehood.model import text
from fumehood.model.errors import FumehoodError, NotFound, Unsupported
from fumehood.server.http import responses

SEE_THE_DOCS = "docs/guides/docker.md lists what differs from Docker."

# Docker's clients know fewer statuses than the native API uses.
_STATUSES = {401: 403, 410: 409, 422: 500, 499: 400, 502: 500}


def status_of(error: FumehoodError) -> int:
    return 400 if isinstance(error, Unsupported) else _STATUSES.get(status := responses.status_of(error), status)


def message_of(error: FumehoodError) -> str:
    return f"{error.cause.removesuffix('.')}. {error.hint}" if error.hint else error.cause


def no_such(kind: str, name: str) -> NotFound:
    return NotFound(f"No such {kind}: {text.printable(name[:300])}")


def refused(what: str, hint: str = "") -> Unsupported:
    return Unsupported(f"fumehood cannot honour {text.printable(what[:300])}", hint or f"Leave it out. {SEE_THE_DOCS}")
