"""Queues calls that exceed a quota. Training jobs send bursts, and some score a refused call as a wrong answer."""

import asyncio
from contextlib import AsyncExitStack

from fumehood.config import SandboxOptions
from fumehood.model.errors import QuotaExceeded, ServerBusy, retry_in
from fumehood.server.sandboxes.manager import SandboxManager
from fumehood.server.sandboxes.record import Reservations
from fumehood.server.tenancy.admission import RESOURCES, Claim
from fumehood.server.tenancy.tenants import Tenant

_INTERVAL = 0.02


async def reserve(
    manager: SandboxManager, tenant: Tenant, options: SandboxOptions, undo: AsyncExitStack, timeout: float
) -> Reservations:
    """Reserve one sandbox, in the order of arrival. Only the first call in line polls."""
    refusal: QuotaExceeded | None = None
    try:
        async with asyncio.timeout(timeout), manager.lock(tenant, "run_code", ""):
            while True:
                tenant.account.check_cpu_time()
                try:
                    return await manager.reserve(tenant, options, undo)
                except QuotaExceeded as error:
                    if not _may_fit_later(tenant, Claim.of(options)._replace(sandboxes=1)):
                        raise
                    refusal = error
                await asyncio.sleep(_INTERVAL)
    except TimeoutError:
        busy = ServerBusy(f"there has been no room for {timeout:g} s", "Send fewer at once, or raise the quotas.")
        raise refusal or retry_in(busy, 5) from None


def _may_fit_later(tenant: Tenant, claim: Claim) -> bool:
    """Return whether the claim is within the quotas by itself, and over one only with what is in use now."""
    account = tenant.account
    limited = [
        (getattr(claim, name), account.in_use(name), limit)
        for name in RESOURCES
        if (limit := getattr(account.quotas, name)) is not None
    ]
    return all(wanted <= limit for wanted, _, limit in limited) and any(
        wanted + held > limit for wanted, held, limit in limited
    )
