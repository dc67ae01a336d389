"""Whether a command acts on this host or on the server that `FUMEHOOD_URL` names."""

import argparse
import os

from fumehood.model.errors import InvalidInput


def apply_flags(arguments: argparse.Namespace) -> None:
    """Apply `--local` and `--remote` for the commands that go to the server whenever one is named."""
    if arguments.remote is False:
        os.environ.pop("FUMEHOOD_URL", None)
    elif arguments.remote:
        _require_url("--remote")


def is_remote(arguments: argparse.Namespace) -> bool:
    """Decide for a command that is local by default, and say so if the person may expect otherwise."""
    from fumehood import config
    from fumehood.cli import render

    if arguments.remote is None and (setting := config.load({}, arguments.config).host.remote) is not None:
        arguments.remote = setting and _require_url("the remote setting")
    if arguments.remote is None and os.environ.get("FUMEHOOD_URL"):
        render.warn("acting on this host, not on FUMEHOOD_URL. Add --remote for the server, or --local to hide this.")
    return bool(arguments.remote)


def _require_url(what: str) -> bool:
    if not os.environ.get("FUMEHOOD_URL"):
        raise InvalidInput(f"{what} needs a server", "Set FUMEHOOD_URL and FUMEHOOD_API_KEY.")
    return True
