"""`fumehood tenant`."""

import argparse
import math
import time
from collections.abc import Iterator
from typing import Any

from fumehood.cli import render
from fumehood.cli.connection import request, with_server
from fumehood.client.remote import Remote
from fumehood.client.transport import segment
from fumehood.model import checks, encoding, text
from fumehood.model.errors import InvalidInput


def _mib(value: Any) -> int:
    return math.ceil(text.parse_size(value, bare_unit=text.MIB) / text.MIB)


_COUNT = checks.integer(0, 1 << 62)
_QUOTAS: dict[str, checks.Check] = {
    "sandboxes": _COUNT,
    "cpus": _COUNT,
    "memory_mib": _mib,
    "disk_mib": _mib,
    "stored_bytes": text.parse_size,
    "cpu_seconds_per_day": lambda value: math.ceil(text.parse_duration(value)),
    "requests_per_minute": _COUNT,
}


def _quotas(arguments: argparse.Namespace) -> encoding.Fields:
    values = {name: value for name in _QUOTAS if (value := getattr(arguments, f"quota_{name}")) is not None}
    limited = {name: value for name, value in values.items() if value.lower() != "none"}
    return dict.fromkeys(values) | {name: checks.checked(name, _QUOTAS[name], value) for name, value in limited.items()}


def _key_fields(arguments: argparse.Namespace) -> encoding.Fields:
    fields = {"name": arguments.key_name, "expires_in": checks.optional_seconds("--expires", arguments.expires)}
    return fields | ({"scopes": ",".join(arguments.scope).split(",")} if arguments.scope else {})


def _path(arguments: argparse.Namespace, rest: str = "") -> str:
    return f"/tenants/{segment(arguments.tenant)}{rest}"


def _show_key(arguments: argparse.Namespace, key: encoding.Fields) -> None:
    if not arguments.json:
        render.warn(f"the key {key['id']} of {arguments.tenant} is shown only once")
    render.print_result(arguments, key, key["key"])


def add(arguments: argparse.Namespace) -> None:
    tenant, key = {"name": arguments.tenant, "quotas": _quotas(arguments)}, _key_fields(arguments)

    async def work(server: Remote) -> Any:
        await server._server.call("POST", "/tenants", tenant)
        try:
            return await server._server.call("POST", _path(arguments, "/keys"), key)
        except InvalidInput:
            await server._server.call("DELETE", _path(arguments))
            raise

    _show_key(arguments, with_server(arguments, work))


def key(arguments: argparse.Namespace) -> None:
    _show_key(arguments, request(arguments, "POST", _path(arguments, "/keys"), _key_fields(arguments)))


def set(arguments: argparse.Namespace) -> None:
    if not (quotas := _quotas(arguments)):
        raise InvalidInput("there is nothing to set", "Give a quota, such as --sandboxes 10.")
    request(arguments, "PATCH", _path(arguments, "/quotas"), quotas)


def rm(arguments: argparse.Namespace) -> None:
    if not arguments.yes:
        raise InvalidInput(f"this destroys the sandboxes and stored data of {arguments.tenant}", "Add --yes.")
    request(arguments, "DELETE", _path(arguments))


def revoke(arguments: argparse.Namespace) -> None:
    request(arguments, "DELETE", _path(arguments, f"/keys/{segment(arguments.key)}"))


def ls(arguments: argparse.Namespace) -> None:
    def row(tenant: encoding.Fields) -> Iterator[str]:
        yield tenant["name"]
        units = {"sandboxes": 0, "cpus": 0, "memory_mib": text.MIB, "stored_bytes": 1, "disk_mib": text.MIB}
        for name, unit in units.items():  # An older server has no disk quota.
            amounts = (each for each in (tenant["in_use"].get(name), tenant["quotas"].get(name)) if each is not None)
            yield " of ".join(text.format_size(each * unit) if unit else str(each) for each in amounts)

    tenants, heading = request(arguments, "GET", "/tenants"), ("NAME", "SANDBOXES", "CPUS", "MEMORY", "STORED", "DISK")
    render.print_listing(arguments, {"tenants": tenants}, heading, map(row, tenants))


def keys(arguments: argparse.Namespace) -> None:
    def row(key: encoding.Fields) -> list[str]:
        state = "revoked" if key["revoked"] else "valid"
        if key["expires"] and not key["revoked"]:
            state = "expired" if key["expires"] <= time.time() else f"valid until {render.format_time(key['expires'])}"
        return [key["id"], key["name"], ",".join(key["scopes"]), render.format_time(key["created"]), state]

    reply = request(arguments, "GET", _path(arguments, "/keys"))
    render.print_listing(arguments, {"keys": reply}, ("ID", "NAME", "SCOPES", "CREATED", "STATE"), map(row, reply))


def usage(arguments: argparse.Namespace) -> None:
    reply = request(arguments, "GET", _path(arguments) if arguments.tenant else "/usage")
    counts = ("sandboxes", "programs", "requests")
    rows = ([day["day"], f"{day['cpu_seconds']:.1f}", *(str(day[name]) for name in counts)] for day in reply["days"])
    render.print_listing(arguments, reply, ("DAY", "CPU SECONDS", "SANDBOXES", "PROGRAMS", "REQUESTS"), rows)
