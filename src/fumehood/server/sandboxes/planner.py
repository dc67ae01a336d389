"""Turns a request's options into settings and a backend, within the limits that the operator has set."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from fumehood import backends, config
from fumehood.backends import Declaration
from fumehood.config import Settings, is_a_tenants
from fumehood.config.server import Tenancy
from fumehood.model import checks, encoding, text
from fumehood.model.errors import (
    AccessDenied,
    BackendUnavailable,
    FumehoodError,
    InvalidInput,
    LimitExceeded,
    Unsupported,
)
from fumehood.model.image_spec import Image
from fumehood.model.policy import HeaderSecret, Network, Secret, ceiling
from fumehood.model.values import Mount, Volume
from fumehood.network import names
from fumehood.server.schemas import LiveOptionsIn, NetworkIn, RecipeIn
from fumehood.server.tenancy.callers import Caller
from fumehood.server.tenancy.tenants import Tenant, find_secret

T = TypeVar("T")

_WEAK = ("emulated", "process")
_OPERATOR = Tenancy(None, is_operator=True)
_MAX_ENV_BYTES = 1 << 20


class Planner:
    def __init__(self, settings: Settings) -> None:
        self.settings = dataclasses.replace(settings, audit=True)
        self.offered: list[Declaration] = []  # The backends that tenants may use. The first is the default.

    def choose_backends(self) -> None:
        named = dict.fromkeys((self.settings.backend, *self.settings.tenant_backends))
        live = frozenset({"commands", "live"})
        self.offered = [
            backends.choose(dataclasses.replace(self.settings, backend=name), live).declaration for name in named
        ]
        self.offered += [each for each in backends.named("wasm") if each.isolation in self.settings.isolation]

    def check_isolation(self, tenant_count: int) -> None:
        weak = [each for each in self.offered if each.isolation in _WEAK]
        if weak and tenant_count > 1 and not self.settings.allow_weak_isolation:
            hint = "Use firecracker, qemu on KVM or gvisor. To accept the risk, set allow_weak_isolation."
            raise BackendUnavailable(f"{weak[0]} is too weak to keep tenants apart", hint)

    def base(self, tenant: Tenant, *, is_operator: bool) -> Settings:
        """Return the settings that a tenant's requests start from."""
        if is_operator:
            return dataclasses.replace(self.settings, tenancy=_OPERATOR)
        base, quotas = self.settings, tenant.account.quotas
        overrides: dict[str, Any] = {"tenancy": tenant.tenancy, "build_allow": base.tenant_allow}
        overrides["build_memory_mib"] = max(128, min(base.build_memory_mib, quotas.memory_mib or base.build_memory_mib))
        if quotas.stored_bytes is not None:  # An unpacked image is about three times its stored size.
            overrides["max_image_bytes"] = min(base.max_image_bytes, 4 * quotas.stored_bytes)
            overrides["build_disk_mib"] = min(base.build_disk_mib, max(base.disk_mib, quotas.stored_bytes >> 20))
        return dataclasses.replace(base, **overrides)

    def for_caller(self, caller: Caller) -> Settings:
        return self.base(caller.tenant, is_operator=caller.is_operator)

    def settings_for(self, tenant: Tenant, given: Mapping[str, Any], *, is_operator: bool = False) -> Settings:
        """Check the options in `given`, which are fields of `LiveOptionsIn`, and apply them to the base settings."""
        base, values = self.base(tenant, is_operator=is_operator), dict(given)
        if "network" in values:
            values["network"] = self.network(tenant, base, values["network"])
        if isinstance(values.get("image"), RecipeIn):
            values["image"] = self.recipe(tenant, base, values["image"])
        if "mounts" in values:
            values["mounts"] = [Mount(Volume(each.volume), each.target, each.read_only) for each in values["mounts"]]
        if sum(len(name) + len(value) for name, value in values.get("env", {}).items()) > _MAX_ENV_BYTES:
            raise LimitExceeded(f"env is over {text.format_size(_MAX_ENV_BYTES)}", "Pass large values as files.")
        values = {name: checks.checked(name, config.CHECKS[name], value) for name, value in values.items()}
        if not is_operator:
            self.check_disk(tenant, values.get("disk_mib", 0))
        settings = dataclasses.replace(base, **values, asked=base.asked.union(values), passed=frozenset(values))
        return config.with_room_for_the_image(settings)

    def check_disk(self, tenant: Tenant, disk_mib: int) -> None:
        stored = tenant.account.quotas.stored_bytes
        if stored is not None and disk_mib > (limit := max(self.settings.disk_mib, stored >> 20)):
            raise LimitExceeded(f"disk_mib is at most {limit} for this tenant", "Ask for less, or for a larger quota.")

    def network(self, tenant: Tenant, settings: Settings, given: NetworkIn) -> Network:
        secrets = [
            find_secret(tenant, each) if isinstance(each, str) else Secret(each.env, each.value, each.hosts)
            for each in given.secrets
        ]
        network = Network(secrets=secrets, **given.model_dump(exclude={"secrets"}))
        if not is_a_tenants(settings):
            return network
        return ceiling.within(network, settings.tenant_allow, settings.tenant_deny, names.own_addresses())

    def recipe(self, tenant: Tenant, settings: Settings, given: RecipeIn) -> Image:
        default = NetworkIn(allow=list(settings.build_allow))
        return encoding.recipe_from(given.base, given.steps, self.network(tenant, settings, given.network or default))

    def candidates(self, settings: Settings) -> list[Settings]:
        """Return a copy of the settings for each offered backend that they accept. The operator may use any backend."""
        if not is_a_tenants(settings):
            return [settings]
        name = settings.backend if "backend" in settings.passed else "auto"
        if not (named := [each for each in self.offered if name in ("auto", each.name)]):
            offered = ", ".join(map(str, self.offered))
            raise AccessDenied(f"this server does not offer the backend {name!r:.80}", f"It offers {offered}.")
        if not (accepted := [each for each in named if each.isolation in settings.isolation]):
            cause = f"this server cannot give isolation {' or '.join(map(repr, settings.isolation))}"
            raise BackendUnavailable(cause, f"It offers {', '.join(map(str, named))}.")
        return [dataclasses.replace(settings, backend=each.name, isolation=(each.isolation,)) for each in accepted]

    def first_supported(self, settings: Settings, plan: Callable[[Settings], T]) -> T:
        """Return what `plan` gives for the first candidate backend that supports it."""
        errors: list[FumehoodError] = []
        for candidate in self.candidates(settings):
            try:
                return plan(candidate)
            except (Unsupported, BackendUnavailable) as error:
                errors.append(error)
        raise next((each for each in errors if isinstance(each, BackendUnavailable)), errors[0])

    def for_smoke_test(self, declaration: Declaration) -> Settings:
        overrides: dict[str, Any] = {"backend": declaration.name, "isolation": (declaration.isolation,)}
        return dataclasses.replace(self.settings, tenancy=_OPERATOR, audit=False, **overrides)

    def for_builds(self, settings: Settings) -> Settings:
        if is_a_tenants(settings) and self.offered:
            return dataclasses.replace(settings, backend=self.offered[0].name, isolation=(self.offered[0].isolation,))
        return settings

    def restored(self, tenant: Tenant, fields: encoding.Fields, *, is_operator: bool) -> Settings:
        """Rebuild settings from `options_of`, dropping a network that the operator no longer allows."""
        given = LiveOptionsIn(**{name: value for name, value in fields.items() if name != "stamps"}).given()
        try:
            settings = self.settings_for(tenant, given, is_operator=is_operator)
            return _with_stamps(settings, [HeaderSecret(**each) for each in fields.get("stamps", ())])
        except (AccessDenied, InvalidInput):
            return self.settings_for(
                tenant, {name: given[name] for name in given.keys() - {"network"}}, is_operator=is_operator
            )


def _with_stamps(settings: Settings, stamps: list[HeaderSecret]) -> Settings:
    if not (network := settings.network) or not stamps:
        return settings
    return dataclasses.replace(settings, network=dataclasses.replace(network, secrets=[*network.secrets, *stamps]))


def options_of(settings: Settings, declaration: Declaration, image: str) -> encoding.Fields:
    """Return a sandbox's options in the form that a request gives them, for the database."""
    fields = {name: getattr(settings, name) for name in LiveOptionsIn.model_fields}
    mounts = [
        (each.source.name, each.target, each.read_only) for each in settings.mounts if isinstance(each.source, Volume)
    ]
    fields["mounts"] = [dict(zip(("volume", "target", "read_only"), each, strict=True)) for each in mounts]
    fields["network"] = encoding.network_fields(settings.network, with_values=True)
    if stamps := [
        each for each in (settings.network.secrets if settings.network else ()) if isinstance(each, HeaderSecret)
    ]:
        fields["stamps"] = list(map(dataclasses.asdict, stamps))
    # Defaults must not look like explicit requests, which a backend may have to refuse.
    fields |= {name: None for name in ("cpus", "user") if name not in settings.asked and fields[name] in (1, None)}
    return fields | {"backend": declaration.name, "isolation": declaration.isolation, "image": image}
