"""Callers: who is making a request, and what that request holds while it is open."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from fumehood.model import text
from fumehood.model.errors import AccessDenied, FumehoodError, NotFound, QuotaExceeded, retry_in
from fumehood.model.policy import Network
from fumehood.server.tenancy.tenants import SCOPES, BadKey, Key, Scope, Tenant, Tenants, invalid_key

MAX_OPEN_REQUESTS = 1024
MAX_BUFFERED_BYTES = 256 << 20


class Caller:
    """The tenant and key behind one request. Every protocol passes one to the services.

    A caller with no key came through the Unix socket, and so is the operator, unless it has `anonymous_scopes`.
    """

    def __init__(self, tenant: Tenant, key: Key | None, *, anonymous_scopes: Sequence[Scope] = ()) -> None:
        self.tenant, self.key, self.is_operator = tenant, key, key is None and not anonymous_scopes
        self.scopes: Sequence[Scope] = key.scopes if key and "admin" not in key.scopes else SCOPES
        self.scopes = anonymous_scopes or self.scopes
        self.logins: dict[str, tuple[str, str, bool]] = {}  # The credentials that it brought for registries.
        self.audit_fields: dict[str, str] = {}  # Which sandbox or capability the request is about.
        self.audit_files: dict[str, object] = {}  # Its `file` and `target`, which the server's own log leaves out.
        self.audit_network: Network | None = None  # That sandbox's, whose secrets are masked.
        self.changes_files = False  # If so, it is audited even when it fails.
        # These decide whether the request is audited, and whether it is aborted when the CPU quota runs out.
        self.runs_code = self.starts_sandbox = self.only_reads = False
        self.failure: FumehoodError | None = None
        self.finished = asyncio.Event()
        self.held_bytes: int | None = 0  # None once the request has ended.
        self._task = asyncio.current_task()

    def require(self, scope: Scope) -> None:
        if scope not in self.scopes:
            raise AccessDenied(f"this key lacks the scope {scope!r}", "Use a key that has it.")

    def abort(self, error: FumehoodError) -> None:
        """Cancel the request. It is answered with `error` unless its response has already started."""
        if self._task is asyncio.current_task():
            raise error
        if self._task and not self.failure:
            self.failure = error
            self._task.cancel()

    def hold(self, size: int) -> None:
        """Charge the tenant for `size` bytes of the server's memory, and abort the request if that is too much."""
        self.release(-size)
        if self.held_bytes is not None and self.tenant.buffered_bytes > MAX_BUFFERED_BYTES:
            cause = f"a tenant's open requests hold at most {text.format_size(MAX_BUFFERED_BYTES)} in all"
            self.abort(retry_in(QuotaExceeded(cause, "Send fewer at once, or stream large data."), 1))

    def release(self, size: int) -> None:
        if self.held_bytes is not None:
            self.held_bytes -= size
            self.tenant.buffered_bytes -= size


class Callers:
    """Authenticates callers, and tracks those whose requests are open."""

    def __init__(self, tenants: Tenants) -> None:
        self._tenants = tenants
        self.open: set[Caller] = set()
        self.last_request = time.monotonic()

    def operator(self) -> Caller:
        return Caller(self._tenants.default, None)

    def anonymous(self, tenant_name: str, setting: str, scopes: Sequence[Scope]) -> Caller:
        """Return a caller with no key, who works at the expense of the tenant that the operator's `setting` names."""
        with suppress(NotFound):
            if not (tenant := self._tenants.named(tenant_name)).is_removed:
                return Caller(tenant, None, anonymous_scopes=scopes)
        raise BadKey(f"the tenant that {setting} names does not exist", "Create it with `fumehood tenant add`.")

    def with_secret(self, secret: str | None) -> Caller:
        if not secret:
            raise BadKey("the request has no key", "Send `Authorization: Bearer KEY`, or set FUMEHOOD_API_KEY.")
        return self._with_key(self._tenants.key_with_secret(secret))

    def with_key_id(self, key_id: str) -> Caller:
        """Return the caller for a request that has shown a valid token issued to that key."""
        return self._with_key(self._tenants.key_with_id(key_id))

    def _with_key(self, key: Key | None) -> Caller:
        if key is None or not key.is_valid:
            raise invalid_key(key)
        return Caller(self._tenants.by_id[key.tenant_id], key)

    @contextmanager
    def admit(self, caller: Caller) -> Iterator[None]:
        """Count a request against its tenant's rate and concurrency limits for as long as the block runs."""
        tenant = caller.tenant
        if tenant.open_requests >= MAX_OPEN_REQUESTS:
            cause = f"a tenant has at most {MAX_OPEN_REQUESTS} requests open"
            raise retry_in(QuotaExceeded(cause, "Send fewer at once."), 1)
        tenant.account.admit_request()
        tenant.open_requests += 1
        self.open.add(caller)
        try:
            yield
        finally:
            self.open.discard(caller)
            tenant.open_requests -= 1
            caller.release(caller.held_bytes or 0)
            caller.held_bytes = None

    def abort_invalid(self) -> None:
        """Abort the open requests whose key has expired or been revoked, or whose tenant is being removed."""
        for caller in self.open:
            if caller.key and not caller.key.is_valid:
                caller.abort(invalid_key(caller.key))
            elif not caller.key and caller.tenant.is_removed:
                caller.abort(BadKey("the tenant was removed", "Ask the operator for a key."))

    async def wait(self, tenant: Tenant | None = None) -> None:
        """Wait for the requests that are open now: one tenant's, or all of them."""
        await asyncio.gather(*(each.finished.wait() for each in self.open if tenant in (None, each.tenant)))
