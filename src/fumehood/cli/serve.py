"""The `fumehood serve` command."""

import argparse
import asyncio
import logging
import os
import shlex
import sys
from typing import TYPE_CHECKING

from fumehood import config
from fumehood.cli import mcp, parser, systemd
from fumehood.model import text
from fumehood.model.errors import BackendUnavailable, FumehoodError, InvalidInput
from fumehood.model.policy import addresses

if TYPE_CHECKING:
    from fumehood.server.composition import Services


def serve(arguments: argparse.Namespace) -> int:
    loaded = config.from_flags(vars(arguments))
    if arguments.print_env:
        return _print_variables(arguments, loaded.server)
    try:
        from fumehood.server import listening
    except ModuleNotFoundError as error:
        raise BackendUnavailable(
            f"the server needs {error.name}", "Install fumehood with its `server` extra."
        ) from None
    handler = logging.StreamHandler()
    handler.setFormatter(listening.JsonLines())
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.getLogger("fumehood").setLevel(logging.WARNING if arguments.private else logging.INFO)
    logging.getLogger("fumehood.network").setLevel(logging.WARNING)  # Connections go to the audit log.
    status = 0
    try:
        serving = listening.serve(loaded, mcp.handle_request, _announce, is_private=arguments.private)
        asyncio.new_event_loop().run_until_complete(serving)
    except FumehoodError as error:
        print(f"fumehood: {error}", file=sys.stderr, flush=True)
        status = parser.OWN_FAILURE
    except BaseException:
        status = parser.OWN_FAILURE
        logging.getLogger("fumehood.server").exception("the server failed")
    os._exit(status)  # Python's normal shutdown would destroy the sandboxes.


def _print_variables(arguments: argparse.Namespace, settings: config.ServerConfig) -> int:
    """Print the variables for E2B's SDKs, with the key in `FUMEHOOD_API_KEY` or a new key of the default tenant."""
    from fumehood.cli import connection

    if not settings.listen_port and not os.environ.get("FUMEHOOD_URL"):
        raise InvalidInput("a client cannot connect to port 0", "Give the one that the server listens on.")
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.listen_host, settings.listen_host)
    local_url = f"http{'s' * bool(settings.tls_certificate)}://{addresses.with_port(host, settings.listen_port)}"
    url, key = os.environ.get("FUMEHOOD_URL") or local_url, os.environ.get("FUMEHOOD_API_KEY")
    key = key or connection.request(arguments, "POST", "/tenants/default/keys", {"name": "e2b"})["key"]
    variables = dict.fromkeys(("E2B_API_URL", "E2B_SANDBOX_URL", "E2B_VOLUME_API_URL"), url.rstrip("/"))
    variables |= {"E2B_DOMAIN": settings.port_domain, "E2B_API_KEY": f"e2b_{key.strip().encode().hex()}"}
    for name, value in variables.items():
        print(f"export {name}={shlex.quote(value)}")
    return 0


def _announce(url: str | None, key: str | None, services: "Services") -> None:
    if url:
        adopted = sum(not each.gone for each in services.manager.all.values())
        lines = [f"fumehood is listening at {url}", f"  backend: {services.planner.offered[0]}"]
        lines += [f"  adopted: {text.format_count(adopted, 'sandbox', 'sandboxes')}"] if adopted else []
        lines += [f"  DOCKER_HOST=unix://{path}"] if (path := services.config.server.docker_socket) else []
        if key:
            lines += ["Its first key is shown only this once:", f"  export FUMEHOOD_URL={url} FUMEHOOD_API_KEY={key}"]
        print("\n".join(lines), flush=True)
    systemd.notify_ready()
