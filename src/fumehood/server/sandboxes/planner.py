"""Turns a request's options into a plan, within the limits that the operator has set."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from fumehood.backends import selection
from fumehood.backends.context import Context, Declaration
from fumehood.config import Config, SandboxOptions
from fumehood.model import encoding, text
from fumehood.model.errors import AccessDenied, BackendUnavailable, InvalidInput, LimitExceeded, Unsupported
from fumehood.model.image_spec import Image
from fumehood.model.membership import Membership
from fumehood.model.policy import HeaderSecret, Network, Secret, ceiling
from fumehood.model.values import Mount, Volume
from fumehood.network import names
from fumehood.sandbox.lifecycle.detached import DetachedController
from fumehood.sandbox.lifecycle.plan import LIVE, Plan
from fumehood.server.sandboxes.pending_connections import PendingConnection, ServerAsk, ask_of
from fumehood.server.schemas import LiveOptionsIn, NetworkIn, RecipeIn
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.networks import find_network
from fumehood.server.tenancy.quotas import MIN_MEMORY_MIB
from fumehood.server.tenancy.tenants import Tenant, find_secret
from fumehood.storage.store import Store, Tenancy

_WEAK = ("emulated", "process")
_MAX_ENV_BYTES = 1 << 20
_MIN_DISK_MIB = 16
_HEADERS = "stamps"  # The stored key for the headers that E2B's network rules add.
_GRANTED = "granted"  # The stored key for the rules that an answer of "always" has granted.


class Planner:
    def __init__(self, config: Config, context: Context) -> None:
        self.config, self.defaults = config, config.options
        self.operator = dataclasses.replace(context, tenancy=Tenancy(None, is_operator=True))
        self.offered: list[Declaration] = []  # The backends that tenants may use. The first is the default.
        self.pending_connections: dict[str, PendingConnection] = {}  # By id, oldest first.

    def choose_backends(self) -> None:
        self.offered = [
            selection.choose(self.operator, self.defaults.replace(backend=name), LIVE).declaration
            for name in dict.fromkeys((self.defaults.backend, *self.config.server.tenant_backends))
        ]
        self.offered += [each for each in selection.named("wasm") if each.isolation in self.defaults.isolation]

    def check_isolation(self, tenant_count: int) -> None:
        weak = [each for each in self.offered if each.isolation in _WEAK]
        if weak and tenant_count > 1 and not self.config.server.allow_weak_isolation:
            hint = "Use firecracker, qemu on KVM or gvisor. To accept the risk, set allow_weak_isolation."
            raise BackendUnavailable(f"{weak[0]} is too weak to keep tenants apart", hint)

    def context(self, tenant: Tenant, *, is_operator: bool = False) -> Context:
        """Return the context of a tenant's work: its part of the store, and limits on builds that fit its quotas."""
        if is_operator:
            return self.operator
        host, quotas = self.operator.host, tenant.account.quotas
        limits: dict[str, Any] = {"build_allow": self.config.server.tenant_allow}
        memory_mib = min(host.build_memory_mib, quotas.memory_mib or host.build_memory_mib)
        limits["build_memory_mib"] = max(MIN_MEMORY_MIB, memory_mib)
        if quotas.stored_bytes is not None:  # An unpacked image is about three times its stored size.
            limits["max_image_bytes"] = min(host.max_image_bytes, 4 * quotas.stored_bytes)
            limits["build_disk_mib"] = min(host.build_disk_mib, max(self.defaults.disk_mib, quotas.stored_bytes >> 20))
        if quotas.disk_mib is not None:  # The rest is for the build's unpacked image, and the tenant's sandboxes.
            limits["build_disk_mib"] = min(limits.get("build_disk_mib", host.build_disk_mib), quotas.disk_mib // 2)
            limits["build_disk_mib"] = max(_MIN_DISK_MIB, limits["build_disk_mib"])
        return dataclasses.replace(self.operator, host=dataclasses.replace(host, **limits), tenancy=tenant.tenancy)

    def store_of(self, tenant: Tenant) -> Store:
        return Store(self.operator.host.home, tenant.tenancy)

    def context_of(self, caller: Caller) -> Context:
        context = self.context(caller.tenant, is_operator=caller.is_operator)
        if not caller.logins:
            return context
        return dataclasses.replace(context, tenancy=dataclasses.replace(caller.tenant.tenancy, logins=caller.logins))

    def options(
        self, tenant: Tenant, given: Mapping[str, Any], *, is_operator: bool = False, may_ask: bool = False
    ) -> SandboxOptions:
        """Check the options in `given`, which are fields of `LiveOptionsIn`, and put them over the defaults."""
        if sum(len(name) + len(value) for name, value in given.get("env", {}).items()) > _MAX_ENV_BYTES:
            raise LimitExceeded(f"env is over {text.format_size(_MAX_ENV_BYTES)}", "Pass large values as files.")
        options = self.admitted_options(tenant, given, is_operator=is_operator, may_ask=may_ask)
        if is_operator:
            return options
        if "disk_mib" not in given and (limit := self.max_disk_mib(tenant)):  # `@docker` has a larger default.
            return options.replace(disk_mib=min(options.disk_mib, limit))
        self.check_disk(tenant, options.disk_mib)
        return options

    def admitted_options(
        self, tenant: Tenant, given: Mapping[str, Any], *, is_operator: bool = False, may_ask: bool = False
    ) -> SandboxOptions:
        """Return the options of something that was admitted earlier, whatever the tenant's quotas are now."""
        values = dict(given)
        if "network" in values:
            values["network"] = self.network(tenant, values["network"], is_operator=is_operator, may_ask=may_ask)
        if isinstance(values.get("image"), RecipeIn):
            values["image"] = self.recipe(tenant, values["image"], is_operator=is_operator)
        if "join" in values:
            values["join"] = [
                Membership(find_network(tenant.networks, each.network).id, tuple(each.aliases))
                for each in values["join"]
            ]
        if "mounts" in values:
            values["mounts"] = [Mount(Volume(each.volume), each.target, each.read_only) for each in values["mounts"]]
        return self.defaults.with_arguments(values)

    def max_disk_mib(self, tenant: Tenant) -> int | None:
        stored = tenant.account.quotas.stored_bytes
        return None if stored is None else max(self.defaults.disk_mib, stored >> 20)

    def check_disk(self, tenant: Tenant, disk_mib: int) -> None:
        if (limit := self.max_disk_mib(tenant)) and disk_mib > limit:
            raise LimitExceeded(f"disk_mib is at most {limit} for this tenant", "Ask for less, or for a larger quota.")

    def network(self, tenant: Tenant, given: NetworkIn, *, is_operator: bool = False, may_ask: bool = False) -> Network:
        if given.ask and not may_ask:
            cause = "ask is only for a long-lived sandbox, since nobody could answer for a one-shot run or a build"
            raise Unsupported(cause, "Allow the hosts by name, or create a sandbox.")
        if given.ask and self.operator.placer:
            raise Unsupported("ask does not work on a server that uses a Ray cluster", "Allow the hosts by name.")
        ask = (
            ServerAsk(self.pending_connections, None if is_operator else self.config.server.tenant_allow)
            if given.ask
            else None
        )
        secrets = [
            find_secret(tenant, each) if isinstance(each, str) else Secret(each.env, each.value, each.hosts)
            for each in given.secrets
        ]
        network = Network(secrets=secrets, ask=ask, **given.model_dump(exclude={"secrets", "ask"}))
        return network if is_operator else self.restrict(network)

    def restrict(self, network: Network) -> Network:
        """Add the operator's deny rules to a tenant's network, and refuse one that allows too much."""
        server = self.config.server
        return ceiling.within(network, server.tenant_allow, server.tenant_deny, names.own_addresses())

    def recipe(self, tenant: Tenant, given: RecipeIn, *, is_operator: bool = False) -> Image:
        default = NetworkIn(allow=list(self.context(tenant, is_operator=is_operator).host.build_allow))
        network = self.network(tenant, given.network or default, is_operator=is_operator)
        return encoding.recipe_from(given.base, given.steps, network)

    def candidates(self, options: SandboxOptions) -> list[SandboxOptions]:
        """Return a copy of a tenant's options for each offered backend that they accept."""
        name = options.backend if "backend" in options.from_call else "auto"
        if not (named := [each for each in self.offered if name in ("auto", each.name)]):
            offered = ", ".join(map(str, self.offered))
            raise AccessDenied(f"this server does not offer the backend {name!r:.80}", f"It offers {offered}.")
        if not (accepted := [each for each in named if each.isolation in options.isolation]):
            cause = f"this server cannot give isolation {' or '.join(map(repr, options.isolation))}"
            raise BackendUnavailable(cause, f"It offers {', '.join(map(str, named))}.")
        return [on_backend(options, each) for each in accepted]

    def first_supported(
        self, context: Context, options: SandboxOptions, plan: Callable[[Context, SandboxOptions], Plan]
    ) -> Plan:
        """Return the plan on the first offered backend that supports it. The operator may use any backend."""
        errors: list[Unsupported | BackendUnavailable] = []
        for candidate in self.candidates(options) if context.store.is_untrusted else [options]:
            try:
                return plan(context, candidate)
            except (Unsupported, BackendUnavailable) as error:
                errors.append(error)
        raise next((each for each in errors if isinstance(each, BackendUnavailable)), errors[0])

    def for_builds(self, context: Context, options: SandboxOptions) -> SandboxOptions:
        return on_backend(options, self.offered[0]) if context.store.is_untrusted and self.offered else options

    def restored(self, tenant: Tenant, fields: encoding.Fields, *, is_operator: bool) -> SandboxOptions:
        """Rebuild options from `stored_options`, dropping a network that the operator no longer allows."""
        given = LiveOptionsIn(
            **{name: value for name, value in fields.items() if name not in (_HEADERS, _GRANTED)}
        ).given()
        given["join"] = [each for each in given.get("join", ()) if each.network in tenant.networks]
        try:
            options = self.admitted_options(tenant, given, is_operator=is_operator, may_ask=True)
            if ask := ask_of(options.network):
                ask.granted |= fields.get(_GRANTED, {})
            if (network := options.network) and (
                headers := [HeaderSecret(**each) for each in fields.get(_HEADERS, ())]
            ):
                return options.replace(network=dataclasses.replace(network, secrets=[*network.secrets, *headers]))
            return options
        except (AccessDenied, InvalidInput):
            given.pop("network", None)
            return self.admitted_options(tenant, given, is_operator=is_operator)


def on_backend(options: SandboxOptions, backend: Declaration) -> SandboxOptions:
    return options.replace(backend=backend.name, isolation=(backend.isolation,))


def stored_options(controller: DetachedController) -> encoding.Fields:
    """Return a sandbox's options in the form that a request gives them, for the database."""
    options, backend = controller.options, controller.backend
    fields = {name: getattr(options, name) for name in LiveOptionsIn.model_fields}
    fields["mounts"] = [
        {"volume": each.source.name, "target": each.target, "read_only": each.read_only}
        for each in options.mounts
        if isinstance(each.source, Volume)
    ]
    memberships = controller.member.memberships if controller.member else ()
    fields["join"] = [{"network": each.network, "aliases": list(each.aliases)} for each in memberships]
    fields["network"] = encoding.network_fields(options.network, with_values=True)
    if ask := ask_of(options.network):
        fields["network"]["ask"], fields[_GRANTED] = True, {controller.id: list(ask.granted.get(controller.id, ()))}
    if headers := [
        each for each in (options.network.secrets if options.network else ()) if isinstance(each, HeaderSecret)
    ]:
        fields[_HEADERS] = list(map(dataclasses.asdict, headers))
    # Defaults must not look like explicit requests, which a backend may have to refuse.
    fields |= {name: None for name in ("cpus", "user") if name not in options.explicit and fields[name] in (1, None)}
    fields |= {"backend": backend.name, "isolation": backend.isolation, "image": controller.image.name}
    return fields | {"lifetime": controller.expiry.lifetime}
