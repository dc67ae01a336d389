"""The periodic check that enforces CPU quotas, leases and the expiry of keys and labs, and that saves usage."""

import asyncio
import itertools
import time
from collections import Counter
from typing import Any

from fumehood._util import progress, tasks
from fumehood.model.errors import ErrorCode, FumehoodError, QuotaExceeded, SandboxGone
from fumehood.server.labs.manager import LabManager
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.pools import PoolManager
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.tenancy.callers import Callers
from fumehood.server.tenancy.tenants import Tenant, Tenants

_INTERVAL, _TICKS_BETWEEN_SAVES = 1.0, 5
# How long the record of a dead or expired sandbox is kept, and how many are kept for each tenant.
_KEEP_ENDED_FOR, _MAX_ENDED = 24 * 3600, 200


class Monitor:
    def __init__(
        self, tenants: Tenants, callers: Callers, sandboxes: SandboxManager, pools: PoolManager, labs: LabManager
    ) -> None:
        self._tenants, self._callers = tenants, callers
        self._sandboxes, self._pools, self._labs = sandboxes, pools, labs
        self._stopping: set[SandboxRecord] = set()
        self._last_busy = time.monotonic()

    @property
    def idle_seconds(self) -> float:
        return time.monotonic() - max(self._last_busy, self._callers.last_request)

    async def run(self) -> None:
        saving: asyncio.Future[Any] | None = None
        for tick in itertools.count():
            await asyncio.sleep(_INTERVAL)
            await self._sample()
            self.check()
            if saving and not saving.done():  # Writes must not pile up behind a slow database.
                continue
            # This comes before the tenants' usage, so that no crash makes the next server charge the same time again.
            saving = self._sandboxes.save_activity(self._sandboxes.all.values())
            if tick % _TICKS_BETWEEN_SAVES == 0:
                self._tenants.save_usage()

    def check(self) -> None:
        self._callers.abort_invalid()
        exhausted = {each: error for each in self._tenants.by_id.values() if (error := self._check_cpu_time(each))}
        ended: Counter[Tenant] = Counter()
        for sandbox in reversed(list(self._sandboxes.all.values())):
            if sandbox.ended:
                ended[sandbox.tenant] += 1
                if ended[sandbox.tenant] > _MAX_ENDED or time.time() - sandbox.ended > _KEEP_ENDED_FOR:
                    self._sandboxes.background.start(self._sandboxes.forget(sandbox))
            elif not sandbox.is_deleted and not sandbox.is_set_aside:
                self._check_sandbox(sandbox, exhausted.get(sandbox.tenant))
        self._labs.check(exhausted)
        is_running = any(each.status == "running" for each in self._sandboxes.all.values())
        if self._callers.open or self._pools.all or self._labs.active or is_running:
            self._last_busy = time.monotonic()

    def _check_cpu_time(self, tenant: Tenant) -> QuotaExceeded | None:
        """If the tenant's CPU quota is used up, stop its requests and pools that use CPU, and return the error."""
        tenant.account.settle_wall_time()
        for pool in self._pools.of(tenant):
            pool.charge()
        try:
            tenant.account.check_cpu_time()
        except QuotaExceeded as error:
            for caller in self._callers.open:
                if caller.tenant is tenant and (caller.runs_code or caller.starts_sandbox):
                    caller.abort(error)
            for pool in self._pools.of(tenant):
                self._sandboxes.background.start(tasks.uninterrupted(pool.drain()))
            return error
        return None

    async def _sample(self) -> None:
        for sandbox in list(self._sandboxes.all.values()):
            if not sandbox.gone and not sandbox.is_deleted:
                try:
                    sandbox.sample()
                except Exception:  # A sandbox that cannot be metered must not keep running, but the others can.
                    progress.log.exception("The usage of the sandbox %s cannot be measured", sandbox.id)
                    self._stop(sandbox, "the server could not measure the sandbox's usage")
                await asyncio.sleep(0)  # Reading /proc for hundreds of sandboxes in one go would hold up every request.

    def _check_sandbox(self, sandbox: SandboxRecord, exhausted: QuotaExceeded | None) -> None:
        lease = sandbox.meta.lease
        if lease and not sandbox.watchers and time.monotonic() - sandbox.last_watched > lease:
            self._stop(sandbox, "the sandbox passed its lease, since its client had gone", has_expired=True)
        elif exhausted and sandbox.status == "running" and not sandbox.meta.is_lab:
            self._stop(sandbox, exhausted.cause)

    def _stop(self, sandbox: SandboxRecord, reason: str, *, has_expired: bool = False) -> None:
        """Close a sandbox in the background. A durable one that has not expired is paused instead, if it can be."""

        async def stop() -> None:
            try:
                if not has_expired and sandbox.meta.durable:
                    try:
                        return await sandbox.controller.pause()
                    except FumehoodError as error:
                        progress.log.warning(
                            "The sandbox %s is closed, since it cannot pause: %s", sandbox.id, error.cause
                        )
                code = ErrorCode.EXPIRED if has_expired else None
                await sandbox.controller.close(SandboxGone(reason, "Make another.", _code=code))
            except FumehoodError as error:
                progress.log.warning("The sandbox %s did not close cleanly: %s", sandbox.id, error.cause)
            finally:
                self._stopping.discard(sandbox)

        if sandbox not in self._stopping:
            self._stopping.add(sandbox)
            self._sandboxes.background.start(stop())
