"""Tenants, their API keys and the capabilities they share, in memory and in the database."""

import asyncio
import hashlib
import os
import re
import secrets
import time
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import msgspec

from fumehood._util import tasks
from fumehood.backends.context import Context
from fumehood.config import ServerConfig
from fumehood.images import image
from fumehood.images.image import StoredImage
from fumehood.model import encoding
from fumehood.model.errors import AccessDenied, Conflict, InvalidInput, LimitExceeded, NotFound
from fumehood.model.policy import Secret
from fumehood.model.values import checked_name
from fumehood.sandbox import audit_events
from fumehood.sandbox.lifecycle.detached import DetachedController
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.loading import skipping_failure
from fumehood.server.tenancy.admission import Account, Quotas
from fumehood.server.tenancy.networks import NetworkRecord
from fumehood.server.tenancy.quotas import new_quotas, stored_quotas
from fumehood.server.tenancy.time_share import TimeShare
from fumehood.storage import audit
from fumehood.storage.store import Record, Tenancy

Scope = Literal["read", "run", "store", "keys", "metrics", "admin"]
SCOPES: tuple[Scope, ...] = get_args(Scope)
DEFAULT_SCOPES: tuple[Scope, ...] = ("read", "run", "store")
# The operator's tenant. It uses the same store as the library.
DEFAULT = "default"
MAX_KEYS, MAX_SHARES = 256, 1000
STARTS_AT_ONCE = 2 * (os.cpu_count() or 1)

# Removes the store's path from a message, since tenants must not learn it.
Redact = Callable[[str], str]

_OPERATOR_SCOPES = ("metrics", "admin")
_ADMIN_KEY_VARIABLE = "FUMEHOOD_ADMIN_KEY"
_CHECKS_AT_ONCE = 2


class BadKey(AccessDenied):
    """The request has no valid key or token."""


@dataclass(eq=False)
class Key:
    id: str
    tenant_id: str
    name: str
    digest: str
    scopes: list[Scope]
    created: float
    expires: float | None = None
    revoked: float | None = None

    @property
    def is_valid(self) -> bool:
        return not self.revoked and (self.expires is None or time.time() < self.expires)

    def describe(self) -> encoding.Fields:
        return {name: value for name, value in vars(self).items() if name not in ("digest", "tenant_id")}


@dataclass(eq=False)
class Tenant:
    id: str
    name: str
    account: Account
    created: float
    tenancy: Tenancy
    secrets: dict[str, Secret] = field(default_factory=dict)
    networks: dict[str, NetworkRecord] = field(default_factory=dict)  # By id, oldest first.
    shares: set[tuple[str, str]] = field(default_factory=set)  # A capability's id, and another tenant's name.
    is_removed: bool = False
    open_requests: int = 0
    buffered_bytes: int = 0
    cache_names: frozenset[str] | None = None  # The caches that existed when they were last measured.

    def __post_init__(self) -> None:
        # These stop one tenant from taking all of the host's processors, disk or threads for work that no quota covers.
        self.starts = asyncio.Semaphore(STARTS_AT_ONCE)
        self.image_lock, self.search_lock, self.upload_lock = asyncio.Lock(), asyncio.Lock(), asyncio.Lock()
        self.cache_lock, self.watch_time = asyncio.Lock(), TimeShare()
        self.controllers: weakref.WeakSet[DetachedController] = weakref.WeakSet()  # Those of its pools too.
        self.schema_checks = asyncio.Semaphore(_CHECKS_AT_ONCE)
        self.actor = {"tenant": self.name, "tenant_id": self.id}  # How the audit log identifies the tenant.
        self.background = tasks.BackgroundTasks()  # Work that no request waits for.

    async def image_for(self, context: Context, name: object) -> StoredImage:
        """Return the image of that name, or else the default one, pulling it if necessary."""
        store, name = context.store, str(name or image.DEFAULT)
        with store.explaining_errors():
            is_stored = image.find(store, name)
        async with nullcontext() if is_stored else self.image_lock:
            return await image.ensure(store, name, context.host)

    def grantees(self, capability: str) -> tuple[str, ...]:
        return tuple(sorted(grantee for shared, grantee in self.shares if shared == capability))

    def describe(self) -> encoding.Fields:
        return {"name": self.name, "created": self.created, "quotas": self.account.quotas}


def _digest(secret: str) -> str:
    """Hash a key. Keys are long and random, so a slow hash would add nothing."""
    return hashlib.sha256(secret.encode()).hexdigest()


class Tenants:
    def __init__(self, database: Database, config: ServerConfig) -> None:
        self._database, self._config = database, config
        self.by_id: dict[str, Tenant] = {}
        self._keys: dict[str, Key] = {}  # By digest.
        self._lock = asyncio.Lock()

    def _new(self, tenant_id: str, name: str, quotas: Quotas, created: float) -> Tenant:
        allow, deny = self._config.tenant_allow, self._config.tenant_deny
        tenancy = Tenancy(None if name == DEFAULT else tenant_id, quotas.stored_bytes, allow=allow, deny=deny)
        return Tenant(tenant_id, name, Account(quotas), created, tenancy)

    async def load(self, default_disk_mib: int) -> None:
        for row in await self._database.rows(tables.tenants):
            quotas = new_quotas({"sandboxes": 0}, default_disk_mib)
            with skipping_failure(f"the quotas of {row['name']}, which can start no sandbox until they are set again"):
                quotas = stored_quotas(row["quotas"], default_disk_mib)
            self.by_id[row["id"]] = self._new(row["id"], row["name"], quotas, row["created"])
        for row in await self._database.rows(tables.keys):
            with skipping_failure(f"the key {row['id']}"):
                self.with_id(row["tenant_id"])
                msgspec.convert(
                    (row["scopes"], row["created"], row["expires"]), tuple[list[Scope], float, float | None]
                )
                self._keys[row["digest"]] = Key(**row)
        for row in await self._database.rows(tables.shares):
            with skipping_failure(f"a share of {row['capability']}"):
                self.with_id(row["tenant_id"]).shares.add((row["capability"], row["grantee"]))
        for row in await self._database.rows(tables.usage):
            with skipping_failure(f"a tenant's usage on {row['day']}"):
                tenant, day = self.with_id(row.pop("tenant_id")), row.pop("day")
                msgspec.convert(row, dict[str, float])
                tenant.account.days[day] = row
        default = next((each for each in self.by_id.values() if each.name == DEFAULT), None)
        self.default = default or await self.add(DEFAULT, Quotas())

    def with_id(self, tenant_id: str) -> Tenant:
        if tenant_id not in self.by_id:
            raise NotFound(f"its tenant {tenant_id} is not in the database")
        return self.by_id[tenant_id]

    def named(self, name: str) -> Tenant:
        for tenant in self.by_id.values():
            if tenant.name == name:
                return tenant
        raise NotFound(f"there is no tenant named {name!r:.80}", "`fumehood tenant ls` lists them.")

    async def add(self, name: str, quotas: Quotas) -> Tenant:
        async with self._lock:
            if any(each.name == name for each in self.by_id.values()):
                raise Conflict(f"there is a tenant named {name!r} already", "Choose another name.")
            tenant = self._new(os.urandom(6).hex(), checked_name(name, "a tenant"), quotas, time.time())
            await self.set_quotas(tenant, quotas)
            self.by_id[tenant.id] = tenant
            return tenant

    async def set_quotas(self, tenant: Tenant, quotas: Quotas) -> None:
        await self._database.put(
            tables.tenants, id=tenant.id, name=tenant.name, quotas=vars(quotas), created=tenant.created
        )
        tenant.account.quotas, tenant.tenancy.max_stored_bytes = quotas, quotas.stored_bytes

    async def disable(self, tenant: Tenant) -> None:
        tenant.is_removed = True
        for key in self.keys_of(tenant):
            await self.revoke(key)

    async def remove(self, tenant: Tenant) -> None:
        self.by_id.pop(tenant.id, None)
        self._keys = {digest: key for digest, key in self._keys.items() if key.tenant_id != tenant.id}
        for other in self.by_id.values():  # A later tenant with the same name must not inherit these shares.
            other.shares = {share for share in other.shares if share[1] != tenant.name}
        await self._database.delete(tables.shares, grantee=tenant.name)
        await self._database.delete(tables.tenants, id=tenant.id)

    def save_usage(self) -> None:
        for tenant in self.by_id.values():
            while tenant.account.unsaved_days:
                day = tenant.account.unsaved_days.pop()
                self._database.put(tables.usage, tenant_id=tenant.id, day=day, **tenant.account.days[day])

    def key_with_secret(self, secret: str) -> Key | None:
        return self._keys.get(_digest(secret))

    def key_with_id(self, key_id: str) -> Key | None:
        return next((key for key in self._keys.values() if key.id == key_id), None)

    def key_names(self) -> dict[str, str]:
        return {key.id: key.name for key in self._keys.values()}

    def keys_of(self, tenant: Tenant) -> list[Key]:
        return sorted((key for key in self._keys.values() if key.tenant_id == tenant.id), key=lambda key: key.created)

    async def add_key(
        self, tenant: Tenant, name: str, scopes: Iterable[Scope], expires: float | None = None, secret: str = ""
    ) -> tuple[Key, str]:
        """Create a key, and return it with its secret. Only a hash of the secret is stored."""
        secret, scopes = secret or f"fh_{secrets.token_urlsafe(32)}", [each for each in SCOPES if each in scopes]
        if tenant.name != DEFAULT and set(scopes) & set(_OPERATOR_SCOPES):
            raise InvalidInput(f"only keys of the tenant {DEFAULT!r} can have metrics or admin", "Leave those out.")
        async with self._lock:
            if len(known := self.keys_of(tenant)) >= MAX_KEYS:
                invalid = (each for each in known if not each.is_valid and each.name != _ADMIN_KEY_VARIABLE)
                if not (unused := next(invalid, None)):
                    raise LimitExceeded(f"a tenant has at most {MAX_KEYS} keys", "Revoke one.")
                await self._database.delete(tables.keys, id=self._keys.pop(unused.digest).id)
            key = Key(os.urandom(6).hex(), tenant.id, name, _digest(secret), scopes, time.time(), expires)
            await self._database.put(tables.keys, **vars(key))
            self._keys[key.digest] = key
        return key, secret

    async def revoke(self, key: Key) -> None:
        key.revoked = key.revoked or time.time()
        await self._database.put(tables.keys, **vars(key))

    async def first_key(self, supplied: str | None) -> str | None:
        """Make sure there is an admin key, and return its secret if one was generated.

        A `supplied` key that is new replaces the one that was supplied before.
        """
        if not (supplied := (supplied or "").strip()):
            exists = any("admin" in key.scopes for key in self.keys_of(self.default))
            return None if exists else (await self.add_key(self.default, "first", ["admin"]))[1]
        if not re.fullmatch(r"[!-~]{16,256}", supplied):
            hint = "It takes 16 to 256 ASCII characters and no space. `openssl rand -hex 32` makes one."
            raise InvalidInput(f"{_ADMIN_KEY_VARIABLE} cannot be a key", hint)
        if _digest(supplied) not in self._keys:
            for key in self.keys_of(self.default):
                if key.name == _ADMIN_KEY_VARIABLE:
                    await self.revoke(key)
            await self._database.delete(tables.keys, digest=_digest(supplied))  # Its row may have been unreadable.
            await self.add_key(self.default, _ADMIN_KEY_VARIABLE, ["admin"], secret=supplied)
        return None

    async def share(self, tenant: Tenant, capability: str, grantee: str) -> None:
        async with self._lock:
            if (capability, checked_name(grantee, "a tenant")) not in tenant.shares:
                if len(tenant.shares) >= MAX_SHARES:
                    raise LimitExceeded(f"a tenant has at most {MAX_SHARES} shares", "Withdraw one.")
                await self._database.put(tables.shares, tenant_id=tenant.id, capability=capability, grantee=grantee)
                tenant.shares.add((capability, grantee))

    async def unshare(self, tenant: Tenant, capability: str, grantees: Iterable[str]) -> None:
        async with self._lock:
            for _, grantee in tenant.shares & {(capability, each) for each in grantees}:
                await self._database.delete(tables.shares, tenant_id=tenant.id, capability=capability, grantee=grantee)
                tenant.shares.discard((capability, grantee))


def audit_as(actor: Mapping[str, Any], context: Context, event: str, fields: Record) -> None:
    """Add an audit entry that is attributed to `actor`, whichever request is running."""
    token = audit.actor.set(actor)
    audit_events.try_add(context.audit_log, event, fields)
    audit.actor.reset(token)


def invalid_key(key: Key | None) -> BadKey:
    what = "is not known" if key is None else "was revoked" if key.revoked else "has expired"
    return BadKey(f"the key {what}", "Ask the server's operator for one.")


def find_secret(tenant: Tenant, name: str) -> Secret:
    if name not in tenant.secrets:
        # The name is not repeated, since a value may have been put in its place.
        raise NotFound("there is no stored secret of that name", "Store it first, or give its env, value and hosts.")
    return tenant.secrets[name]
