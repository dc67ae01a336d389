"""Whether a server is still there. Not every pipe shows that its other end has died, so the agent asks with a ping."""

import time

from fumehood.wire.link import Link

INTERVAL = 0.5
# Until it has missed this many intervals in a row, a server may only be busy, and no output is dropped.
_GONE_AFTER = 20


class Presence:
    def __init__(self, link: Link) -> None:
        self._link = link
        self.answers = 0  # Anything that arrives counts as one.
        self._is_asking, self._missed, self._since = False, 0, 0.0

    @property
    def is_absent(self) -> bool:
        return self._missed > 0

    @property
    def is_gone(self) -> bool:
        return self._missed >= _GONE_AFTER

    @property
    def needs_checking(self) -> bool:
        return self._is_asking and not self.is_gone

    def ask(self) -> None:
        """Ask the host to acknowledge all that it has been sent."""
        if not self.is_absent:
            self._link.ping()
        if not self._is_asking:
            self._is_asking, self._since = True, time.monotonic()

    def on_data(self) -> None:
        self.answers += 1
        self._is_asking, self._missed, self._since = False, 0, time.monotonic()

    def check(self) -> bool:
        """Ask a silent host, and return whether it has missed another interval. A pause counts as only one."""
        if abs((now := time.monotonic()) - self._since) < INTERVAL or self.is_gone:
            return False
        if not self._is_asking:
            self.ask()
            return False
        self._missed, self._since = self._missed + 1, now
        return True
