"""The settings of a server, and whose a sandbox on one is."""

from dataclasses import dataclass
from pathlib import Path

from fumehood.model.text import MIB


@dataclass(frozen=True, kw_only=True)
class ServerOptions:
    listen_host: str = "127.0.0.1"
    listen_port: int = 8470
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    insecure_http: bool = False
    database_url: str | None = None
    port_domain: str = "localhost"
    allow_weak_isolation: bool = False
    unsafe_emulated_labs: bool = False
    tenant_backends: tuple[str, ...] = ()
    tenant_allow: tuple[str, ...] = ("*",)
    tenant_deny: tuple[str, ...] = ()
    host_sandboxes: int = 512
    host_memory_mib: int | None = None
    queue_timeout: float = 30.0
    max_request_bytes: int = 32 * MIB


@dataclass(eq=False)
class Tenancy:
    """`directory` names the tenant's part of the store. With none, that is the library's own.

    Unless it `is_operator`, it fetches images only from where the operator lets tenants connect, and as nobody.
    """

    directory: str | None
    max_stored_bytes: int | None = None
    is_operator: bool = False
