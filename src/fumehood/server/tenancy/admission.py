"""Quotas, and the queue for the host's capacity. No await separates a check from its charge, so quotas are exact."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from fumehood.config import SandboxOptions
from fumehood.model.errors import QuotaExceeded, ServerBusy, retry_in

_MINUTE, _DAY = 60, 86400
_MAX_WAITING = 256
# The fraction of the queue timeout for which a request that does not fit blocks those that would.
_PRIORITY = 0.2
# The quotas that limit what a tenant holds at one time. Each is a field of both `Quotas` and `Claim`.
RESOURCES = ("sandboxes", "cpus", "memory_mib", "disk_mib")


@dataclass(frozen=True, kw_only=True)
class Quotas:
    """A tenant's limits. None means no limit."""

    sandboxes: int | None = None
    cpus: int | None = None
    memory_mib: int | None = None
    disk_mib: int | None = None
    stored_bytes: int | None = None
    cpu_seconds_per_day: int | None = None
    requests_per_minute: int | None = None


class Claim(NamedTuple):
    """An amount of resources. A paused sandbox counts as a sandbox but not as a machine, and uses no host capacity."""

    sandboxes: int = 0
    cpus: int = 0
    memory_mib: int = 0
    machines: int = 0
    disk_mib: int = 0

    @classmethod
    def of(cls, shape: SandboxOptions) -> "Claim":
        return cls(0, shape.cpus, shape.memory_mib, 1, shape.disk_mib)

    def times(self, count: int) -> "Claim":
        return Claim(*(count * each for each in self))


NOTHING = Claim()


@dataclass(eq=False)
class Account:
    """A tenant's quotas, the resources it holds now, and its usage for each day."""

    quotas: Quotas
    held: Counter[str] = field(default_factory=Counter)
    cached_mib: int = 0  # Its templates and unpacked images, as `caches.py` last measured them.
    days: dict[str, dict[str, float]] = field(default_factory=dict)
    unsaved_days: set[str] = field(default_factory=set)
    _wall_time_cpus: int = 0
    _settled: float = 0.0
    _requests: deque[float] = field(default_factory=deque)

    def in_use(self, name: str) -> int:
        return self.held[name] + (self.cached_mib if name == "disk_mib" else 0)

    def has_disk_for(self, mib: int) -> bool:
        return self.quotas.disk_mib is None or self.in_use("disk_mib") + mib <= self.quotas.disk_mib

    def count(self, name: str, amount: float = 1) -> None:
        day = _today()
        if day not in self.days:
            self.days[day] = dict.fromkeys(("cpu_seconds", "sandboxes", "programs", "requests"), 0)
        self.days[day][name] += amount
        self.unsaved_days.add(day)

    @contextmanager
    def charge_wall_time(self, cpus: int = 1) -> Iterator[None]:
        """Charge for `cpus` processors for as long as the block runs. It is for work with no machine to measure."""
        self.settle_wall_time()
        self._wall_time_cpus += cpus
        try:
            yield
        finally:
            self.settle_wall_time()
            self._wall_time_cpus -= cpus

    def settle_wall_time(self) -> None:
        before, self._settled = self._settled, time.monotonic()
        if self._wall_time_cpus:
            self.count("cpu_seconds", self._wall_time_cpus * (self._settled - before))

    def admit_request(self) -> None:
        now, limit = time.monotonic(), self.quotas.requests_per_minute
        while self._requests and self._requests[0] <= now - _MINUTE:
            self._requests.popleft()
        if limit is not None:
            if len(self._requests) >= limit:
                wait = self._requests[-limit] + _MINUTE - now if limit else _MINUTE
                raise retry_in(QuotaExceeded(f"the quota of {limit} requests a minute is used up", "Slow down."), wait)
            self._requests.append(now)
        self.count("requests")

    def check_cpu_time(self) -> None:
        limit = self.quotas.cpu_seconds_per_day
        if limit is not None and self.days.get(_today(), {}).get("cpu_seconds", 0) >= limit:
            error = QuotaExceeded(f"the quota of {limit} CPU seconds a day is used up", "It starts again at 00:00 UTC.")
            raise retry_in(error, _DAY - time.time() % _DAY)


def _today() -> str:
    return time.strftime("%Y-%m-%d", time.gmtime())


class Reservation:
    """Resources that are charged to a tenant and, once granted, taken from the host's capacity."""

    def __init__(self, admission: "Admission", account: Account, claim: Claim) -> None:
        self.account, self.claim = account, claim
        self.granted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._admission = admission
        self.blocks_until: float | None = None
        self._is_charged, self.is_granted = True, False
        account.held.update(claim._asdict())

    def split(self, part: Claim) -> "Reservation":
        """Move a part of what was granted to a reservation of its own."""
        rest = Claim(*(whole - moved for whole, moved in zip(self.claim, part, strict=True)))
        assert self.is_granted and self._is_charged and min(rest) >= 0
        self.claim = rest
        self.account.held.subtract(part._asdict())
        self._admission.in_use.subtract(part._asdict())
        return self._admission.restore(self.account, part)

    def refund(self) -> None:
        """Return the resources to the tenant's quota but not yet to the host, while a machine shuts down."""
        if self._is_charged:
            self._is_charged = False
            self.account.held.subtract(self.claim._asdict())

    def release(self) -> None:
        """Return the resources to the tenant and the host. A second call does nothing."""
        self.refund()
        self._admission.withdraw(self)


class Admission:
    """Hands out the host's capacity. When the host is full, tenants are served in round-robin order."""

    def __init__(self, machines: int, memory_mib: int, timeout: float) -> None:
        self.machines, self.memory_mib, self._timeout = machines, memory_mib, timeout
        self.in_use: Counter[str] = Counter()
        self._queues: dict[Account, deque[Reservation]] = {}  # In round-robin order.

    @property
    def waiting(self) -> int:
        return sum(map(len, self._queues.values()))

    async def reserve(self, account: Account, claim: Claim, *, beside: Claim = NOTHING) -> Reservation:
        """Wait until all of `claim` is free, and take it in one step. `beside` is what must keep running meanwhile.

        A request makes one call, since two that each held a part could wait for each other.
        """
        self._check(account, claim, beside)
        if not claim.machines:
            return self.restore(account, claim)
        reservation = Reservation(self, account, claim)
        self._queues.setdefault(account, deque()).append(reservation)
        self._advance()
        try:
            if not reservation.is_granted:
                async with asyncio.timeout(self._timeout):
                    await reservation.granted
        except BaseException as error:
            reservation.release()
            if isinstance(error, TimeoutError):
                cause = f"the host has had no room for {self._timeout:g} s"
                raise retry_in(ServerBusy(cause, "Try again later."), min(self._timeout, 10)) from None
            raise
        return reservation

    def restore(self, account: Account, claim: Claim) -> Reservation:
        """Reserve without checking any limit, for a sandbox that already exists."""
        reservation = Reservation(self, account, claim)
        self._grant(reservation)
        return reservation

    def _check(self, account: Account, claim: Claim, beside: Claim) -> None:
        if claim.machines:
            account.check_cpu_time()
        for name in RESOURCES:
            limit, held, wanted = getattr(account.quotas, name), account.in_use(name), getattr(claim, name)
            if wanted and limit is not None and held + wanted > limit:
                cause = f"the quota of {name} is {limit}: {held} in use, and {wanted} more asked for"
                raise retry_in(QuotaExceeded(cause, "Close a sandbox, or ask the operator for more."), 5)
        if claim.memory_mib + beside.memory_mib > self.memory_mib or claim.machines + beside.machines > self.machines:
            cause = f"that is more than this whole host has: {self.machines} sandboxes and {self.memory_mib} MiB"
            raise retry_in(QuotaExceeded(cause, "Ask for less."), _MINUTE)
        if len(self._queues.get(account, ())) >= _MAX_WAITING:
            raise retry_in(QuotaExceeded(f"{_MAX_WAITING} requests are waiting for room already", "Send fewer."), 5)

    def _grant(self, reservation: Reservation) -> None:
        reservation.is_granted = True
        self.in_use.update(reservation.claim._asdict())
        if not reservation.granted.done():
            reservation.granted.set_result(None)

    def withdraw(self, reservation: Reservation) -> None:
        if reservation.is_granted:
            reservation.is_granted = False
            self.in_use.subtract(reservation.claim._asdict())
        elif reservation in (queue := self._queues.get(reservation.account, deque())):
            queue.remove(reservation)
            if not queue or reservation.blocks_until:  # It has had its turn.
                self._move_to_back(reservation.account)
        self._advance()

    def _move_to_back(self, account: Account) -> None:
        if queue := self._queues.pop(account):
            self._queues[account] = queue

    def _fits(self, claim: Claim) -> bool:
        has_memory = self.in_use["memory_mib"] + claim.memory_mib <= self.memory_mib
        return has_memory and self.in_use["machines"] + claim.machines <= self.machines

    def _next(self) -> Reservation | None:
        """Return the next reservation to grant. One that does not fit blocks the rest briefly, so it cannot starve."""
        loop = asyncio.get_running_loop()
        for queue in self._queues.values():
            if self._fits((head := queue[0]).claim):
                return head
            if head.blocks_until is None:
                head.blocks_until = loop.time() + self._timeout * _PRIORITY
                loop.call_at(head.blocks_until + 0.01, self._advance)
            if loop.time() < head.blocks_until:
                return None
        return None

    def _advance(self) -> None:
        while reservation := self._next():
            self._grant(self._queues[reservation.account].popleft())
            self._move_to_back(reservation.account)
