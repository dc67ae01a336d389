"""How slow work says what it is doing. Only the command shows it; the library logs it."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Detail = Callable[[str], None]
Display = Callable[[str], AbstractContextManager[Detail]]

display: ContextVar[Display | None] = ContextVar("display", default=None)
log = logging.getLogger("fumehood")


@contextmanager
def step(title: str) -> Iterator[Detail]:
    """Announce a step. The function that this yields tells how far it has come."""
    log.info("%s", title)
    started = time.monotonic()
    if show := display.get():
        with show(title) as detail:
            yield detail
    else:
        yield log.debug
    log.info("%s took %.1f s", title, time.monotonic() - started)
