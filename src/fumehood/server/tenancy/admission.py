"""Who has how much, and who is next. It all happens between two awaits, which is what makes the quotas exact."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from fumehood.config.options import Options
from fumehood.model.errors import QuotaExceeded, ServerBusy, later

_MINUTE, _DAY = 60, 86400
_MAX_WAITING = 256
# The share of its patience for which a request that does not fit holds up those that would.
_PRECEDENCE = 0.2


@dataclass(frozen=True, kw_only=True)
class Quotas:
    """None is no limit."""

    sandboxes: int | None = None
    cpus: int | None = None
    memory_mib: int | None = None
    stored_bytes: int | None = None
    cpu_seconds_per_day: int | None = None
    requests_per_minute: int | None = None


class Claim(NamedTuple):
    """A paused sandbox is no machine. Only machines need room on the host."""

    sandboxes: int = 0
    cpus: int = 0
    memory_mib: int = 0
    machines: int = 0

    @classmethod
    def of(cls, shape: Options) -> "Claim":
        return cls(0, shape.cpus, shape.memory_mib, 1)


@dataclass(eq=False)
class Account:
    quotas: Quotas
    held: Counter[str] = field(default_factory=Counter)
    days: dict[str, dict[str, float]] = field(default_factory=dict)
    unsaved_days: set[str] = field(default_factory=set)
    clocked_cpus: int = 0
    _settled: float = 0.0
    _requests: deque[float] = field(default_factory=deque)

    def count(self, name: str, amount: float = 1) -> None:
        day = _today()
        if day not in self.days:
            self.days[day] = dict.fromkeys(("cpu_seconds", "sandboxes", "programs", "requests"), 0)
        self.days[day][name] += amount
        self.unsaved_days.add(day)

    @contextmanager
    def by_the_clock(self, cpus: int = 1) -> Iterator[None]:
        """Charges that many processors for the whole time, for work that has no machine to measure."""
        self.settle_the_clock()
        self.clocked_cpus += cpus
        try:
            yield
        finally:
            self.settle_the_clock()
            self.clocked_cpus -= cpus

    def settle_the_clock(self) -> None:
        before, self._settled = self._settled, time.monotonic()
        if self.clocked_cpus:
            self.count("cpu_seconds", self.clocked_cpus * (self._settled - before))

    def admit_request(self) -> None:
        now, most = time.monotonic(), self.quotas.requests_per_minute
        while self._requests and self._requests[0] <= now - _MINUTE:
            self._requests.popleft()
        if most is not None:
            if len(self._requests) >= most:
                wait = self._requests[-most] + _MINUTE - now if most else _MINUTE
                raise later(QuotaExceeded(f"the quota of {most} requests a minute is used up", "Slow down."), wait)
            self._requests.append(now)
        self.count("requests")

    def check_cpu_time(self) -> None:
        most = self.quotas.cpu_seconds_per_day
        if most is not None and self.days.get(_today(), {}).get("cpu_seconds", 0) >= most:
            error = QuotaExceeded(f"the quota of {most} CPU seconds a day is used up", "It starts again at 00:00 UTC.")
            raise later(error, _DAY - time.time() % _DAY)


def _today() -> str:
    return time.strftime("%Y-%m-%d", time.gmtime())


class Reservation:
    def __init__(self, ledger: "Admission", account: Account, claim: Claim) -> None:
        self.account, self.claim = account, claim
        self.granted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._ledger = ledger
        self.blocks_until: float | None = None
        self._is_charged, self.has_room = True, False
        account.held.update(claim._asdict())

    def refund(self) -> None:
        """The tenant's part alone, for a machine that is on its way out."""
        if self._is_charged:
            self._is_charged = False
            self.account.held.subtract(self.claim._asdict())

    def release(self) -> None:
        """Releasing again does nothing."""
        self.refund()
        self._ledger.withdraw(self)


class Admission:
    """When the host is full, tenants take turns, however many of its own each has waiting."""

    def __init__(self, machines: int, memory_mib: int, patience: float) -> None:
        self.machines, self.memory_mib, self._patience = machines, memory_mib, patience
        self.taken: Counter[str] = Counter()
        self._queues: dict[Account, deque[Reservation]] = {}  # In the order of their turns.

    @property
    def waiting(self) -> int:
        return sum(map(len, self._queues.values()))

    async def reserve(self, account: Account, claim: Claim) -> Reservation:
        self._check(account, claim)
        reservation = Reservation(self, account, claim)
        if not claim.machines:
            return reservation
        self._queues.setdefault(account, deque()).append(reservation)
        self._advance()
        try:
            if not reservation.has_room:
                async with asyncio.timeout(self._patience):
                    await reservation.granted
        except BaseException as error:
            reservation.release()
            if isinstance(error, TimeoutError):
                cause = f"the host has had no room for {self._patience:g} s"
                raise later(ServerBusy(cause, "Try again later."), min(self._patience, 10)) from None
            raise
        return reservation

    def insist(self, account: Account, claim: Claim) -> Reservation:
        """For what is there already."""
        reservation = Reservation(self, account, claim)
        self._grant(reservation)
        return reservation

    def _check(self, account: Account, claim: Claim) -> None:
        if claim.machines:
            account.check_cpu_time()
        for name in ("sandboxes", "cpus", "memory_mib"):
            most, held, wanted = getattr(account.quotas, name), account.held[name], getattr(claim, name)
            if wanted and most is not None and held + wanted > most:
                cause = f"the quota of {name} is {most}: {held} in use, and {wanted} more asked for"
                raise later(QuotaExceeded(cause, "Close a sandbox, or ask the operator for more."), 5)
        if claim.memory_mib > self.memory_mib or claim.machines > self.machines:
            cause = f"that is more than this whole host has: {self.machines} sandboxes and {self.memory_mib} MiB"
            raise later(QuotaExceeded(cause, "Ask for less."), _MINUTE)
        if len(self._queues.get(account, ())) >= _MAX_WAITING:
            raise later(QuotaExceeded(f"{_MAX_WAITING} requests are waiting for room already", "Send fewer."), 5)

    def _grant(self, reservation: Reservation) -> None:
        reservation.has_room = True
        self.taken.update(reservation.claim._asdict())
        if not reservation.granted.done():
            reservation.granted.set_result(None)

    def withdraw(self, reservation: Reservation) -> None:
        if reservation.has_room:
            reservation.has_room = False
            self.taken.subtract(reservation.claim._asdict())
        elif reservation in (queue := self._queues.get(reservation.account, deque())):
            queue.remove(reservation)
            if not queue or reservation.blocks_until:  # It has had its turn.
                self._to_the_back(reservation.account)
        self._advance()

    def _to_the_back(self, account: Account) -> None:
        if queue := self._queues.pop(account):
            self._queues[account] = queue

    def _fits(self, claim: Claim) -> bool:
        has_memory = self.taken["memory_mib"] + claim.memory_mib <= self.memory_mib
        return has_memory and self.taken["machines"] + claim.machines <= self.machines

    def _next(self) -> Reservation | None:
        """For a while nobody passes the one whose turn it is, or a large sandbox would never start."""
        loop = asyncio.get_running_loop()
        for queue in self._queues.values():
            if self._fits((head := queue[0]).claim):
                return head
            if head.blocks_until is None:
                head.blocks_until = loop.time() + self._patience * _PRECEDENCE
                loop.call_at(head.blocks_until + 0.01, self._advance)
            if loop.time() < head.blocks_until:
                return None
        return None

    def _advance(self) -> None:
        while reservation := self._next():
            self._grant(self._queues[reservation.account].popleft())
            self._to_the_back(reservation.account)
