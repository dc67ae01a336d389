"""Tenants, their keys, their secrets and what they share."""

import asyncio
import hashlib
import os
import re
import secrets
import time
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Literal, get_args

from fumehood._util import tasks
from fumehood.config import Settings
from fumehood.config.server import Tenancy
from fumehood.images import image
from fumehood.images.image import StoredImage
from fumehood.model import encoding
from fumehood.model.errors import AccessDenied, Conflict, InvalidInput, LimitExceeded, NotFound
from fumehood.model.policy import Secret
from fumehood.model.values import checked_name
from fumehood.server.db import tables
from fumehood.server.db.database import Database
from fumehood.server.db.vault import Vault
from fumehood.server.sandboxes.start_limiter import STARTS_AT_ONCE
from fumehood.server.tenancy.admission import Account, Quotas
from fumehood.storage.store import Store

Scope = Literal["read", "run", "store", "keys", "metrics", "admin"]
SCOPES: tuple[Scope, ...] = get_args(Scope)
USUAL_SCOPES: tuple[Scope, ...] = ("read", "run", "store")
# The operator's own tenant. Its store is the library's.
DEFAULT = "default"
USUAL_QUOTAS = Quotas(sandboxes=20, cpus=20, memory_mib=8192, stored_bytes=10 << 30, requests_per_minute=3000)
MAX_KEYS = MAX_SECRETS = 256
MAX_SHARES = 1000

_FOR_THE_OPERATOR = ("metrics", "admin")
_SUPPLIED = "FUMEHOOD_ADMIN_KEY"
_CHECKS_AT_ONCE = 2


class BadKey(AccessDenied):
    pass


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
    secrets: dict[str, Secret] = field(default_factory=dict)
    shares: set[tuple[str, str]] = field(default_factory=set)  # A capability's id, and another tenant's name.
    is_removed: bool = False
    visits: int = 0
    buffered_bytes: int = 0

    def __post_init__(self) -> None:
        self.tenancy = Tenancy(None if self.name == DEFAULT else self.id, self.account.quotas.stored_bytes)
        # So that no tenant has all of the host's processors, disk or threads for what no quota counts.
        self.starts = asyncio.Semaphore(STARTS_AT_ONCE)
        self.bringing, self.searching = asyncio.Lock(), asyncio.Lock()  # An image, and in the audit log.
        self.checks = asyncio.Semaphore(_CHECKS_AT_ONCE)  # Of JSON, against a schema.
        self.uploading = asyncio.Lock()
        self.background = tasks.BackgroundTasks()  # Work that no request waits for.

    async def image_for(self, settings: Settings) -> StoredImage:
        store, name = Store.of(settings), str(settings.image or image.DEFAULT)
        with store.explaining_errors():
            is_here = image.find(store, name)
        async with nullcontext() if is_here else self.bringing:
            return await image.ensure(store, name, settings)

    def grantees(self, capability: str) -> tuple[str, ...]:
        return tuple(sorted(grantee for shared, grantee in self.shares if shared == capability))

    def describe(self) -> encoding.Fields:
        return {"name": self.name, "created": self.created, "quotas": self.account.quotas}


@dataclass(frozen=True)
class Caller:
    """One with no `key` came by the Unix socket, and so is the user who runs the server."""

    tenant: Tenant
    key: Key | None

    @property
    def scopes(self) -> Iterable[Scope]:
        return self.key.scopes if self.key and "admin" not in self.key.scopes else SCOPES

    def require(self, scope: Scope) -> None:
        if scope not in self.scopes:
            raise AccessDenied(f"this key lacks the scope {scope!r}", "Use a key that has it.")


def _digest(secret: str) -> str:
    """Keys are long and random, so a slow hash would add nothing."""
    return hashlib.sha256(secret.encode()).hexdigest()


class Tenants:
    def __init__(self, database: Database, vault: Vault) -> None:
        self._database, self._vault = database, vault
        self.by_id: dict[str, Tenant] = {}
        self._keys: dict[str, Key] = {}  # By digest.
        self._changing = asyncio.Lock()

    async def load(self) -> None:
        for row in await self._database.rows(tables.tenants):
            self.by_id[row["id"]] = Tenant(row["id"], row["name"], Account(Quotas(**row["quotas"])), row["created"])
        self._keys = {row["digest"]: Key(**row) for row in await self._database.rows(tables.keys)}
        for row in await self._database.rows(tables.secrets):
            fields = self._vault.open(row["sealed"], f"secret {row['tenant_id']}/{row['name']}")
            self.by_id[row["tenant_id"]].secrets[row["name"]] = Secret(**fields)
        for row in await self._database.rows(tables.shares):
            self.by_id[row["tenant_id"]].shares.add((row["capability"], row["grantee"]))
        for row in await self._database.rows(tables.usage):
            tenant, day = self.by_id[row.pop("tenant_id")], row.pop("day")
            tenant.account.days[day] = row
        self.default = self.named(DEFAULT) if self.by_id else await self.add(DEFAULT, Quotas())

    def named(self, name: str) -> Tenant:
        for tenant in self.by_id.values():
            if tenant.name == name:
                return tenant
        raise NotFound(f"there is no tenant named {name!r:.80}", "`fumehood tenant ls` lists them.")

    async def add(self, name: str, quotas: Quotas) -> Tenant:
        async with self._changing:
            if any(each.name == name for each in self.by_id.values()):
                raise Conflict(f"there is a tenant named {name!r} already", "Choose another name.")
            tenant = Tenant(os.urandom(6).hex(), checked_name(name, "a tenant"), Account(quotas), time.time())
            await self.set_quotas(tenant, quotas)
            self.by_id[tenant.id] = tenant
            return tenant

    async def set_quotas(self, tenant: Tenant, quotas: Quotas) -> None:
        await self._database.put(
            tables.tenants, id=tenant.id, name=tenant.name, quotas=vars(quotas), created=tenant.created
        )
        tenant.account.quotas, tenant.tenancy.max_stored_bytes = quotas, quotas.stored_bytes

    async def shut_out(self, tenant: Tenant) -> None:
        tenant.is_removed = True
        for key in self.keys_of(tenant):
            await self.revoke(key)

    async def remove(self, tenant: Tenant) -> None:
        self.by_id.pop(tenant.id, None)
        self._keys = {digest: key for digest, key in self._keys.items() if key.tenant_id != tenant.id}
        for other in self.by_id.values():  # The next to have its name inherits nothing.
            other.shares = {share for share in other.shares if share[1] != tenant.name}
        await self._database.delete(tables.shares, grantee=tenant.name)
        await self._database.delete(tables.tenants, id=tenant.id)

    def save_usage(self) -> None:
        for tenant in self.by_id.values():
            while tenant.account.unsaved_days:
                day = tenant.account.unsaved_days.pop()
                self._database.put(tables.usage, tenant_id=tenant.id, day=day, **tenant.account.days[day])

    def caller_with(self, secret: str | None) -> Caller:
        if not secret:
            raise BadKey("the request has no key", "Send `Authorization: Bearer KEY`, or set FUMEHOOD_API_KEY.")
        key = self._keys.get(_digest(secret))
        if key is None or not key.is_valid:
            raise lapsed(key)
        return Caller(self.by_id[key.tenant_id], key)

    def caller_by_id(self, identity: str) -> Caller:
        """For one who has shown something that only that key could have got."""
        key = next((key for key in self._keys.values() if key.id == identity), None)
        if key is None or not key.is_valid:
            raise lapsed(key)
        return Caller(self.by_id[key.tenant_id], key)

    def keys_of(self, tenant: Tenant) -> list[Key]:
        return sorted((key for key in self._keys.values() if key.tenant_id == tenant.id), key=lambda key: key.created)

    async def add_key(
        self, tenant: Tenant, name: str, scopes: Iterable[Scope], expires: float | None = None, secret: str = ""
    ) -> tuple[Key, str]:
        """Returns it with its secret, which is kept nowhere."""
        secret, scopes = secret or f"fh_{secrets.token_urlsafe(32)}", [each for each in SCOPES if each in scopes]
        if tenant.name != DEFAULT and set(scopes) & set(_FOR_THE_OPERATOR):
            raise InvalidInput(f"only keys of the tenant {DEFAULT!r} can have metrics or admin", "Leave those out.")
        async with self._changing:
            if len(known := self.keys_of(tenant)) >= MAX_KEYS:
                if not (spare := next((each for each in known if not each.is_valid and each.name != _SUPPLIED), None)):
                    raise LimitExceeded(f"a tenant has at most {MAX_KEYS} keys", "Revoke one.")
                await self._database.delete(tables.keys, id=self._keys.pop(spare.digest).id)
            key = Key(os.urandom(6).hex(), tenant.id, name, _digest(secret), scopes, time.time(), expires)
            await self._database.put(tables.keys, **vars(key))
            self._keys[key.digest] = key
        return key, secret

    async def revoke(self, key: Key) -> None:
        key.revoked = key.revoked or time.time()
        await self._database.put(tables.keys, **vars(key))

    async def first_key(self, supplied: str | None) -> str | None:
        """The secret, if one had to be made. A new `supplied` one takes the place of the last."""
        if not (supplied := (supplied or "").strip()):
            has_one = any("admin" in key.scopes for key in self.keys_of(self.default))
            return None if has_one else (await self.add_key(self.default, "first", ["admin"]))[1]
        if not re.fullmatch(r"[!-~]{16,256}", supplied):
            hint = "It takes 16 to 256 ASCII characters and no space. `openssl rand -hex 32` makes one."
            raise InvalidInput(f"{_SUPPLIED} cannot be a key", hint)
        if _digest(supplied) not in self._keys:
            for key in self.keys_of(self.default):
                if key.name == _SUPPLIED:
                    await self.revoke(key)
            await self.add_key(self.default, _SUPPLIED, ["admin"], secret=supplied)
        return None

    async def set_secret(self, tenant: Tenant, name: str, secret: Secret) -> None:
        async with self._changing:
            if checked_name(name, "a secret") not in tenant.secrets and len(tenant.secrets) >= MAX_SECRETS:
                raise LimitExceeded(f"a tenant has at most {MAX_SECRETS} secrets", "Remove one.")
            fields = {"env": secret.env, "value": secret.value, "hosts": secret.hosts}
            sealed = self._vault.seal(fields, f"secret {tenant.id}/{name}")
            await self._database.put(tables.secrets, tenant_id=tenant.id, name=name, sealed=sealed)
            tenant.secrets[name] = secret

    async def remove_secret(self, tenant: Tenant, name: str) -> None:
        async with self._changing:
            secret_of(tenant, name)
            await self._database.delete(tables.secrets, tenant_id=tenant.id, name=name)
            del tenant.secrets[name]

    async def share(self, tenant: Tenant, capability: str, grantee: str) -> None:
        async with self._changing:
            if (capability, checked_name(grantee, "a tenant")) not in tenant.shares:
                if len(tenant.shares) >= MAX_SHARES:
                    raise LimitExceeded(f"a tenant has at most {MAX_SHARES} shares", "Withdraw one.")
                await self._database.put(tables.shares, tenant_id=tenant.id, capability=capability, grantee=grantee)
                tenant.shares.add((capability, grantee))

    async def unshare(self, tenant: Tenant, capability: str, grantees: Iterable[str]) -> None:
        async with self._changing:
            for _, grantee in tenant.shares & {(capability, each) for each in grantees}:
                await self._database.delete(tables.shares, tenant_id=tenant.id, capability=capability, grantee=grantee)
                tenant.shares.discard((capability, grantee))


def lapsed(key: Key | None) -> BadKey:
    what = "is not known" if key is None else "was revoked" if key.revoked else "has expired"
    return BadKey(f"the key {what}", "Ask the server's operator for one.")


def secret_of(tenant: Tenant, name: str) -> Secret:
    if name not in tenant.secrets:
        # The name is not repeated, since a value may have been put in its place.
        raise NotFound("there is no stored secret of that name", "Store it first, or give its env, value and hosts.")
    return tenant.secrets[name]
