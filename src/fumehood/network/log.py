"""The log of every connection that a sandbox has attempted."""

import dataclasses
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, Literal

from fumehood.model.policy import addresses
from fumehood.model.policy.addresses import Host
from fumehood.model.policy.decisions import Verdict
from fumehood.model.result import ConnectionInfo

MAX_ENTRIES = 10_000

Protocol = Literal["tcp", "udp", "icmp", "other", "dns"]

logger = logging.getLogger("fumehood.network")


class Refused(Exception):
    """The policy or a limit refused a connection."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__(verdict.reason)
        self.verdict = verdict


class Failed(Exception):
    """An allowed connection failed. The guest sees the message, so it must not quote anything from a server."""


class Entry:
    """The log entry of one connection, which is updated while the connection is open."""

    def __init__(self, info: ConnectionInfo, on_end: Callable[[ConnectionInfo], None]) -> None:
        self._info, self._on_end = info, on_end
        self.sent = self.received = 0

    @property
    def info(self) -> ConnectionInfo:
        return dataclasses.replace(self._info, bytes_sent=self.sent, bytes_received=self.received)

    def update(self, **fields: Any) -> None:
        self._info = dataclasses.replace(self._info, **fields)

    def decide(self, verdict: Verdict) -> None:
        self.update(allowed=verdict.allowed, rule=verdict.rule and verdict.rule.text, reason=verdict.reason)

    def end(self) -> None:
        if self._info.open:
            self.update(open=False)
            self._on_end(self.info)


class Log:
    """The most recent entries. The logger and `on_end` receive every entry when its connection ends."""

    def __init__(self, sandbox: str, on_end: Callable[[ConnectionInfo], None] = lambda info: None) -> None:
        self.sandbox, self._on_end = sandbox, on_end
        self._entries: deque[Entry] = deque(maxlen=MAX_ENTRIES)
        self.count = 0

    def begin(self, protocol: Protocol, host: Host, port: int | None, verdict: Verdict | None = None) -> Entry:
        self.count += 1
        info = ConnectionInfo(number=self.count, time=time.time(), protocol=protocol, host=str(host), port=port)
        self._entries.append(entry := Entry(info, self._ended))
        if verdict:
            entry.decide(verdict)
        return entry

    def _ended(self, info: ConnectionInfo) -> None:
        if logger.isEnabledFor(logging.INFO):
            logger.info("%s", describe(info), extra={"connection": info, "sandbox": self.sandbox})
        self._on_end(info)

    def since(self, count: int) -> Iterator[ConnectionInfo]:
        return (entry.info for entry in self.entries_since(count))

    def entries_since(self, count: int) -> Iterator[Entry]:
        return islice(self._entries, max(0, len(self._entries) - max(0, self.count - count)), None)


def describe(info: ConnectionInfo) -> str:
    target = f"the name {info.host}" if info.protocol == "dns" else addresses.with_port(info.host, info.port)
    target += f" ({info.protocol})" if info.protocol not in ("tcp", "dns") else ""
    if not info.allowed:
        return f"refused {target}: {info.reason}"
    return f"allowed {target} by {info.rule}: {info.reason or f'{info.bytes_sent} bytes out, {info.bytes_received} in'}"
