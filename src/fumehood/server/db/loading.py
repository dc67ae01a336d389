"""Reading stored records at start-up, where one that is damaged must not stop the others."""

from collections.abc import Iterator
from contextlib import contextmanager

from fumehood._util import progress
from fumehood.model.errors import FumehoodError


@contextmanager
def skipping_failure(what: str) -> Iterator[None]:
    """Log an error in the block, and carry on after it. The record stays as it is, for a later start."""
    try:
        yield
    except Exception as error:
        progress.log.error("The server skipped %s: %s", what, cause_of(error))


def cause_of(error: Exception) -> str:
    """Describe an error without another library's message, which may quote a secret from the record."""
    return error.cause if isinstance(error, FumehoodError) else f"its record cannot be used ({type(error).__name__})"
