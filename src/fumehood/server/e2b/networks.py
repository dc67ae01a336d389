"""E2B's network options as a `Network`. Where the two would differ, this is the stricter."""

import dataclasses
import re
from typing import Annotated, Literal

from pydantic import Field

from fumehood.model.errors import NotFound
from fumehood.model.policy import Network, Stamp
from fumehood.server.e2b.bodies import Body
from fumehood.server.sandboxes.record import SandboxRecord
from fumehood.server.schemas import NetworkIn
from fumehood.server.service import Service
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
    mask_request_host: Annotated[str, Field(pattern=r"^[!-~]{0,255}$")] = ""
    expose_localhost_ports: Literal[True] = True


def placeholder(name: str) -> str:
    return f"${{e2b.secrets.{name}}}"


def translate(service: Service, tenant: Tenant, given: Egress, *, is_new: bool = True) -> Network | None:
    """Once it is no longer new, a header whose secret has gone is left out."""
    usual = list(service.settings.tenant_allow)
    is_closed = not given.allow_internet_access or bool(set(given.deny_out) & set(_EVERYWHERE))
    allow = [rule for each in given.allow_out for rule in (usual if each in _EVERYWHERE else [each])]
    if not (allow := allow or ([] if is_closed else usual)):
        return None
    rules = NetworkIn(allow=allow, deny=[each for each in given.deny_out if each not in _EVERYWHERE])
    network = service.plans.network(tenant, service.plans.base(tenant, is_operator=False), rules)
    values = {name: secret["value"] for name, secret in service.e2b.of(tenant, "secret").items()}
    stamps: list[Stamp] = []
    for host, its_rules in given.rules.items():
        for header, value in (pair for rule in its_rules for pair in rule.transform.headers.items()):
            names = _REFERENCE.findall(value)
            if missing := next((name for name in names if name not in values), None):
                if is_new:
                    raise NotFound(f"there is no secret named {missing!r:.80}", "Create it first.")
                continue
            filled = _REFERENCE.sub(lambda found: values[found[1]], value)
            stamps.append(Stamp(f"header_{len(stamps)}", filled, [host], header, [values[name] for name in names]))
    return dataclasses.replace(network, secrets=stamps)


def uses(hosted: SandboxRecord, secret: str) -> bool:
    return placeholder(secret) in str(hosted.terms.e2b.get("network", {}).get("rules"))


async def renew(service: Service, hosted: SandboxRecord) -> None:
    """Wake it if it may be, and bring its headers up to date if a secret has changed."""
    controller, known = await hosted.awake(), hosted.terms.e2b
    if controller.status == "running" and known.pop("is_stale", False):
        try:
            await controller.set_network(
                translate(service, hosted.tenant, Options.parse(known["network"]), is_new=False)
            )
        except BaseException:
            known["is_stale"] = True
            raise
        await hosted.changed()
