"""`fumehood tenant`."""

import argparse
import math
import sys
import time

from fumehood.cli import render
from fumehood.cli.reach import ask, with_server
from fumehood.client.remote import Remote
from fumehood.client.transport import segment
from fumehood.model import checks, encoding, text
from fumehood.model.errors import InvalidInput

_COUNT = checks.whole_number(0, 1 << 62)
_QUOTAS: dict[str, checks.Check] = {
    "sandboxes": _COUNT,
    "cpus": _COUNT,
    "memory_mib": lambda value: math.ceil(text.parse_size(value, bare_unit=text.MIB) / text.MIB),
    "stored_bytes": text.parse_size,
    "cpu_seconds_per_day": lambda value: math.ceil(text.parse_duration(value)),
    "requests_per_minute": _COUNT,
}


def _quotas(arguments: argparse.Namespace) -> encoding.Fields:
    given = {name: value for name in _QUOTAS if (value := getattr(arguments, f"quota_{name}")) is not None}
    return {
        name: None if value.lower() == "none" else checks.checked(name, _QUOTAS[name], value)
        for name, value in given.items()
    }


def _key_fields(arguments: argparse.Namespace) -> encoding.Fields:
    fields = {"name": arguments.key_name, "expires_in": checks.optional_seconds("--expires", arguments.expires)}
    return fields | (
        {"scopes": [each for value in arguments.scope for each in value.split(",")]} if arguments.scope else {}
    )


def _path(arguments: argparse.Namespace, rest: str = "") -> str:
    return f"/tenants/{segment(arguments.tenant)}{rest}"


def _show_key(arguments: argparse.Namespace, made: encoding.Fields) -> int:
    if not arguments.json:
        print(f"fumehood: the key {made['id']} of {arguments.tenant} is shown only this once", file=sys.stderr)
    print(encoding.dumps(made, indent=2) if arguments.json else made["key"])
    return 0


def add(arguments: argparse.Namespace) -> int:
    tenant, key = {"name": arguments.tenant, "quotas": _quotas(arguments)}, _key_fields(arguments)

    async def work(server: Remote) -> encoding.Fields:
        await server._server.call("POST", "/tenants", tenant)
        try:
            made: encoding.Fields = await server._server.call("POST", _path(arguments, "/keys"), key)
        except InvalidInput:
            await server._server.call("DELETE", _path(arguments))
            raise
        return made

    return _show_key(arguments, with_server(arguments, work))


def key(arguments: argparse.Namespace) -> int:
    return _show_key(arguments, ask(arguments, "POST", _path(arguments, "/keys"), _key_fields(arguments)))


def set(arguments: argparse.Namespace) -> int:
    if not (quotas := _quotas(arguments)):
        raise InvalidInput("there is nothing to set", "Give a quota, such as --sandboxes 10.")
    ask(arguments, "PATCH", _path(arguments, "/quotas"), quotas)
    return 0


def rm(arguments: argparse.Namespace) -> int:
    if not arguments.yes:
        raise InvalidInput(
            f"that destroys the sandboxes of {arguments.tenant}, and all that it has stored", "Add --yes."
        )
    ask(arguments, "DELETE", _path(arguments))
    return 0


def revoke(arguments: argparse.Namespace) -> int:
    ask(arguments, "DELETE", _path(arguments, f"/keys/{segment(arguments.key)}"))
    return 0


def ls(arguments: argparse.Namespace) -> int:
    def row(tenant: encoding.Fields) -> list[str]:
        def share(name: str, unit: int = 0) -> str:
            pair = (tenant["in_use"][name], tenant["quotas"][name])
            return " of ".join(
                text.format_size(each * unit) if unit else str(each) for each in pair if each is not None
            )

        return [
            tenant["name"],
            share("sandboxes"),
            share("cpus"),
            share("memory_mib", text.MIB),
            share("stored_bytes", 1),
        ]

    found = ask(arguments, "GET", "/tenants")
    return render.print_listing(
        arguments, {"tenants": found}, ("NAME", "SANDBOXES", "CPUS", "MEMORY", "STORED"), map(row, found)
    )


def keys(arguments: argparse.Namespace) -> int:
    def state(key: encoding.Fields) -> str:
        if key["revoked"] or not key["expires"]:
            return "revoked" if key["revoked"] else "valid"
        return "expired" if key["expires"] <= time.time() else f"valid until {render.moment(key['expires'])}"

    found = ask(arguments, "GET", _path(arguments, "/keys"))
    rows = (
        [each["id"], each["name"], ",".join(each["scopes"]), render.moment(each["created"]), state(each)]
        for each in found
    )
    return render.print_listing(arguments, {"keys": found}, ("ID", "NAME", "SCOPES", "CREATED", "STATE"), rows)


def usage(arguments: argparse.Namespace) -> int:
    found = ask(arguments, "GET", _path(arguments) if arguments.tenant else "/usage")
    rows = (
        [
            each["day"],
            f"{each['cpu_seconds']:.1f}",
            *(str(each[name]) for name in ("sandboxes", "programs", "requests")),
        ]
        for each in found["days"]
    )
    return render.print_listing(arguments, found, ("DAY", "CPU SECONDS", "SANDBOXES", "PROGRAMS", "REQUESTS"), rows)
