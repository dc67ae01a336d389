"""Bodies for tenants, their quotas and their keys."""

from pydantic import BaseModel, Field

from fumehood.server.schemas.base import Body, Count, Name, Seconds
from fumehood.server.tenancy.admission import Quotas
from fumehood.server.tenancy.tenants import DEFAULT_SCOPES, Scope


class KeyIn(Body):
    name: Name = "key"
    scopes: list[Scope] = Field(default=list(DEFAULT_SCOPES), min_length=1)
    expires_in: Seconds | None = None


class KeyOut(BaseModel):
    id: str
    name: str
    scopes: list[Scope]
    created: float
    expires: float | None
    revoked: float | None


class NewKeyOut(KeyOut):
    key: str = Field(description="The secret, which is shown only once.")


class QuotasIn(Body):
    """A quota that is left out does not change. Null means no limit."""

    sandboxes: Count | None = None
    cpus: Count | None = None
    memory_mib: Count | None = None
    disk_mib: Count | None = None
    stored_bytes: Count | None = None
    cpu_seconds_per_day: Count | None = None
    requests_per_minute: Count | None = None


class TenantIn(Body):
    name: Name
    quotas: QuotasIn = QuotasIn()


class TenantOut(BaseModel):
    name: str
    created: float
    quotas: Quotas
