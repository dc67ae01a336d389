"""`fumehood serve`."""

import argparse
import asyncio
import logging
import os
import shlex
import sys
from typing import TYPE_CHECKING

from fumehood import config
from fumehood.cli import mcp, parser, systemd
from fumehood.model.errors import BackendUnavailable, FumehoodError, InvalidInput
from fumehood.model.policy import addresses

if TYPE_CHECKING:
    from fumehood.server.service import Service


def serve(arguments: argparse.Namespace) -> int:
    settings = config.from_flags(vars(arguments))
    if arguments.print_env:
        return _print_variables(arguments, settings)
    try:
        from fumehood.server import listening
    except ModuleNotFoundError as error:
        raise BackendUnavailable(f"the server needs {error.name}", "Run `pip install 'fumehood[server]'`.") from None
    handler = logging.StreamHandler()
    handler.setFormatter(listening.JsonLines())
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.getLogger("fumehood").setLevel(logging.WARNING if arguments.private else logging.INFO)
    logging.getLogger("fumehood.network").setLevel(logging.WARNING)  # The audit log has those.
    status = 0
    try:
        asyncio.new_event_loop().run_until_complete(listening.serve(settings, _announce, is_private=arguments.private))
    except FumehoodError as error:
        print(f"fumehood: {error}", file=sys.stderr, flush=True)
        status = parser.OWN_FAILURE
    except BaseException:
        status = parser.OWN_FAILURE
        logging.getLogger("fumehood.server").exception("the server failed")
    os._exit(status)  # Python's own tidying would destroy the sandboxes.


def _print_variables(arguments: argparse.Namespace, settings: config.Settings) -> int:
    """With the key in `FUMEHOOD_API_KEY`, or else a new one of the operator's tenant."""
    from fumehood.cli import reach

    if not settings.listen_port and not os.environ.get("FUMEHOOD_URL"):
        raise InvalidInput("port 0 is no port to connect to", "Give the one that the server listens on.")
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.listen_host, settings.listen_host)
    own = f"http{'s' * bool(settings.tls_certificate)}://{addresses.with_port(host, settings.listen_port)}"
    url, key = os.environ.get("FUMEHOOD_URL") or own, os.environ.get("FUMEHOOD_API_KEY")
    key = key or reach.ask(arguments, "POST", "/tenants/default/keys", {"name": "e2b"})["key"]
    variables = dict.fromkeys(("E2B_API_URL", "E2B_SANDBOX_URL", "E2B_VOLUME_API_URL"), url.rstrip("/"))
    variables |= {"E2B_DOMAIN": settings.port_domain, "E2B_API_KEY": f"e2b_{key.strip().encode().hex()}"}
    for name, value in variables.items():
        print(f"export {name}={shlex.quote(value)}")
    return 0


def _announce(url: str | None, key: str | None, service: "Service") -> None:
    service.answer_mcp = mcp.answer_on_a_server
    if url:
        adopted = sum(not each.gone for each in service.fleet.all.values())
        lines = [f"fumehood is listening at {url}", f"  backend: {service.plans.offered[0]}"]
        lines += [f"  adopted: {adopted} sandboxes"] if adopted else []
        if key:
            lines += ["Its first key is shown only this once:", f"  export FUMEHOOD_URL={url} FUMEHOOD_API_KEY={key}"]
        print("\n".join(lines), flush=True)
    systemd.tell_ready()
