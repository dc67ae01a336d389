"""The live objects that starting a sandbox needs, and the declarations of backends."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from fumehood import plugins
from fumehood.backends import features
from fumehood.backends.base import MachineBackend
from fumehood.backends.host.resources import HostResources, allocate
from fumehood.config import HostConfig, SandboxOptions
from fumehood.model.result import Isolation
from fumehood.storage import audit
from fumehood.storage.store import Store, Tenancy


class Declaration(NamedTuple):
    """What a backend offers, which is known without importing it. `auto` tries only those that are `automatic`."""

    name: str
    isolation: Isolation
    features: frozenset[str]
    create: "Callable[[Context, SandboxOptions], MachineBackend | plugins.Backend]"
    automatic: bool = True

    def __str__(self) -> str:
        return f"{self.name} ({self.isolation})"

    @property
    def kind_of_program(self) -> frozenset[str]:
        """The feature to ask for when trying it out."""
        return frozenset({"commands" if "commands" in self.features else "wasm"})


class BackendInfo(NamedTuple):
    """The backend of a sandbox, wherever that runs. `unenforced` names the default limits that it does not enforce."""

    name: str
    isolation: Isolation
    features: frozenset[str]
    unenforced: tuple[str, ...] = ()


class Choice(NamedTuple):
    """A backend that works here."""

    declaration: Declaration
    backend: MachineBackend | plugins.Backend

    @property
    def info(self) -> BackendInfo:
        name, isolation, declared, *_ = self.declaration
        unenforced = self.backend.unenforced | (set(features.DEFAULT_LIMITS) - declared)
        return BackendInfo(name, isolation, declared, tuple(sorted(unenforced)))


class Placer(Protocol):
    """Puts machines on other hosts."""

    def backend(self, declaration: Declaration, context: "Context", options: SandboxOptions) -> MachineBackend:
        """Stand in for `declaration.create`."""

    async def forget(self, tenancy: Tenancy | None) -> None:
        """Remove what those hosts keep for a tenant."""


@dataclass(frozen=True)
class Context:
    """Where sandboxes run, and for whom. Only a server has a `tenancy`, and its sandboxes may outlive it."""

    host: HostConfig
    tenancy: Tenancy | None = None
    placer: Placer | None = None
    backends: tuple[Declaration, ...] = ()  # For tests, these replace every other. No setting can name them.

    @property
    def store(self) -> Store:
        return Store(self.host.home, self.tenancy)

    @property
    def audit_log(self) -> audit.AuditLog | None:
        return audit.log_for(self.host.home) if self.host.audit else None

    def allocate(self, *, own_uid: bool = False) -> AbstractAsyncContextManager[HostResources]:
        """Allocate the host resources of one machine."""
        return allocate(self.store, own_uid=own_uid, keep_logs=self.host.keep_logs, may_outlive=bool(self.tenancy))

    def create_backend(self, declaration: Declaration, options: SandboxOptions) -> MachineBackend | plugins.Backend:
        if self.placer and "live" in declaration.features:
            return self.placer.backend(declaration, self, options)
        return declaration.create(self, options)
