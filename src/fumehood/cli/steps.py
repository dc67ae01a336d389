"""Show the progress of slow steps on standard error. Several may be under way at once."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from fumehood._util.progress import Detail
from fumehood.model import text

if TYPE_CHECKING:
    from rich.live import Live
    from rich.spinner import Spinner

_SECONDS_BETWEEN_LINES = 3
_MAX_DETAIL = 100


class Spinners:
    """For a terminal: a line with a spinner for each step that is under way."""

    def __init__(self) -> None:
        self._live: Live | None = None
        self._spinners: list[Spinner] = []

    @contextmanager
    def __call__(self, title: str) -> Iterator[Detail]:
        from rich.console import Console  # These are slow to import, and most commands have no slow step.
        from rich.spinner import Spinner
        from rich.text import Text

        console, started = Console(stderr=True), time.monotonic()
        spinner = Spinner("dots", Text(title), style="status.spinner")

        def detail(line: str) -> None:
            message = Text.assemble(title, "  ", (text.printable(line), "dim"))
            message.truncate(console.width - 4, overflow="ellipsis")
            spinner.update(text=message)

        self._show([*self._spinners, spinner])
        try:
            yield detail
        finally:
            self._show([each for each in self._spinners if each is not spinner])
        done = Text.assemble(("✓ ", "green"), title, (f" ({time.monotonic() - started:.1f} s)", "dim"))
        (self._live.console if self._live else console).print(done)

    def _show(self, spinners: "list[Spinner]") -> None:
        from rich.console import Console, Group
        from rich.live import Live

        self._spinners = spinners
        live = self._live = self._live or Live(console=Console(stderr=True), transient=True, refresh_per_second=8)
        live.update(Group(*spinners), refresh=True)
        if spinners:
            live.start(refresh=True)
        else:
            live.stop()
            self._live = None


@contextmanager
def lines(title: str) -> Iterator[Detail]:
    """For a log: a line when a step starts, one when it ends, and its latest detail every few seconds."""
    started = shown = time.monotonic()

    def show(message: str) -> None:
        print(f"{title}{message}", file=sys.stderr, flush=True)

    def detail(line: str) -> None:
        nonlocal shown
        if line and time.monotonic() - shown >= _SECONDS_BETWEEN_LINES:
            shown = time.monotonic()
            show(f": {text.printable(line)[:_MAX_DETAIL]}")

    show("...")
    yield detail
    show(f": done in {time.monotonic() - started:.1f} s")
