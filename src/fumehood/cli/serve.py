"""`fumehood serve`."""

import argparse
import asyncio
import logging
import os
import sys
from typing import TYPE_CHECKING

from fumehood import config
from fumehood.cli import parser, systemd
from fumehood.errors import BackendUnavailable, FumehoodError

if TYPE_CHECKING:
    from fumehood.server.service import Service


def serve(arguments: argparse.Namespace) -> int:
    settings = config.from_flags(vars(arguments))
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


def _announce(url: str | None, key: str | None, service: "Service") -> None:
    if url:
        adopted = sum(not each.gone for each in service.fleet.all.values())
        lines = [f"fumehood is listening at {url}", f"  backend: {service.plans.offered[0]}"]
        lines += [f"  adopted: {adopted} sandboxes"] if adopted else []
        if key:
            lines += ["Its first key is shown only this once:", f"  export FUMEHOOD_URL={url} FUMEHOOD_API_KEY={key}"]
        print("\n".join(lines), flush=True)
    systemd.tell_ready()
