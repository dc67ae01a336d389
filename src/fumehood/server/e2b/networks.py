"""Converts E2B's network options to a `Network`. Where the two differ, the stricter meaning is used."""

import dataclasses
import re
from typing import Annotated, Literal

from pydantic import Field

from fumehood.model import validation
from fumehood.model.errors import NotFound
from fumehood.model.policy import HeaderSecret, Network
from fumehood.server.e2b.bodies import Body
from fumehood.server.sandboxes.planner import Planner
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.schemas import NetworkIn
from fumehood.server.tenancy.metadata import MetadataStore
from fumehood.server.tenancy.tenants import Tenant

_EVERYWHERE = ("0.0.0.0/0", "::/0", "*")
_REFERENCE = re.compile(r"\$\{e2b\.secrets\.([^}]*)\}")


class _Transform(Body):
    headers: dict[str, str] = {}


class _Rule(Body):
    transform: _Transform = _Transform()


class Egress(Body):
    allow_out: list[str] = []
    deny_out: list[str] = []
    rules: dict[str, list[_Rule]] = {}
    allow_internet_access: bool = True


class Options(Egress):
    allow_public_traffic: bool = True
    mask_request_host: Annotated[str, Field(pattern=validation.HOST_HEADER)] = ""
    expose_localhost_ports: Literal[True] = True


def placeholder(name: str) -> str:
    return f"${{e2b.secrets.{name}}}"


class NetworkTranslator:
    def __init__(self, planner: Planner, metadata: MetadataStore) -> None:
        self._planner, self._metadata = planner, metadata

    def translate(self, tenant: Tenant, given: Egress, *, is_new: bool = True) -> Network | None:
        """Return the policy for E2B's options. Unless they are new, a header whose secret was removed is left out."""
        default = list(self._planner.config.server.tenant_allow)
        is_closed = not given.allow_internet_access or bool(set(given.deny_out) & set(_EVERYWHERE))
        allow = [rule for each in given.allow_out for rule in (default if each in _EVERYWHERE else [each])]
        if not (allow := allow or ([] if is_closed else default)):
            return None
        policy = NetworkIn(allow=allow, deny=[each for each in given.deny_out if each not in _EVERYWHERE])
        network = self._planner.network(tenant, policy)
        values = {name: secret["value"] for name, secret in self._metadata.of(tenant, "secret").items()}
        headers: list[HeaderSecret] = []
        for host, rules in given.rules.items():
            for header, value in (pair for rule in rules for pair in rule.transform.headers.items()):
                names = _REFERENCE.findall(value)
                if missing := next((name for name in names if name not in values), None):
                    if is_new:
                        raise NotFound(f"there is no secret named {missing!r:.80}", "Create it first.")
                    continue
                filled = _REFERENCE.sub(lambda found: values[found[1]], value)
                headers.append(
                    HeaderSecret(f"header_{len(headers)}", filled, [host], header, [values[name] for name in names])
                )
        return dataclasses.replace(network, secrets=headers)

    async def refresh(self, sandbox: SandboxRecord) -> None:
        """Wake a sandbox that wakes on use, and update its headers if one of their secrets has changed."""
        controller, state = await sandbox.wake(), sandbox.meta.e2b
        if controller.status == "running" and state.pop("is_stale", False):
            try:
                options = Options.parse(state["network"])
                await controller.set_network(self.translate(sandbox.tenant, options, is_new=False))
            except BaseException:
                state["is_stale"] = True
                raise
            await sandbox.changed()
