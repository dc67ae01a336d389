"""Build a `Network` from flags, and report a sandbox's connections."""

import argparse
import dataclasses
import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fumehood.cli import build_secrets, render
from fumehood.model import checks, text
from fumehood.model.errors import InvalidInput
from fumehood.model.policy import MAX_CONNECTIONS, Ask, Network, Secret
from fumehood.model.result import Result

_MAX_REFUSALS_SHOWN = 10


def from_flags(arguments: argparse.Namespace, ask: Ask | None = None) -> Network | None:
    limits = {}
    if arguments.max_connections is not None:
        check = checks.integer(1, MAX_CONNECTIONS)
        limits["max_connections"] = checks.checked("--max-connections", check, arguments.max_connections)
    if arguments.max_bandwidth is not None:
        rate = arguments.max_bandwidth.removesuffix("/s")
        limits["max_bytes_per_second"] = checks.checked("--max-bandwidth", text.parse_size, rate)
    lists = (_split(arguments.allow), _split(arguments.deny), [_secret(each) for each in arguments.secret])
    has_flags = any(lists) or limits or arguments.network_log or ask
    if arguments.network_mode == "none" and has_flags:
        raise InvalidInput("--network none conflicts with the other network flags", "Remove one or the other.")
    if arguments.network_mode in ("gateway", "routed") or has_flags:
        return Network(*lists, mode=arguments.network_mode or "gateway", ask=ask, **limits)
    return None


def for_build(arguments: argparse.Namespace, default_allow: Sequence[str]) -> Network | None:
    """Return None if no flag says what a build may reach, so that a server's own default applies."""
    secrets = [_secret(each) for each in arguments.secret if not build_secrets.is_mounted(each)]
    if not (secrets or arguments.allow or arguments.deny or arguments.network_mode == "none"):
        return None
    if arguments.network_mode == "none" and (secrets or arguments.allow):
        raise InvalidInput("--network none conflicts with the other network flags", "Remove one or the other.")
    allowed = () if arguments.network_mode == "none" else _split(arguments.allow) or default_allow
    return Network(allowed, _split(arguments.deny), secrets)


def _split(values: list[str]) -> list[str]:
    return [rule for value in values for rule in value.split(",")]


def _secret(spec: str) -> Secret:
    """Parse `NAME@HOSTS`. The value comes from the environment, because any user can read a process's arguments."""
    name, _, hosts = spec.partition("@")
    if not hosts or not name.isidentifier():
        hint = "Put the value in a variable, and write --secret API_KEY@api.example.com."
        raise InvalidInput("--secret takes a variable's name and its hosts", hint)
    if name not in os.environ:
        # Do not quote the name: with `--secret $KEY@...` it would be the value.
        raise InvalidInput(f"--secret for {hosts}: the host has no such variable", "Export it, and name it with no $.")
    return Secret(name, os.environ[name], hosts.split(","))


def parse_publish(spec: str) -> tuple[int, int, str]:
    """Parse `[[ADDRESS:]HOST_PORT:]PORT` into the sandbox's port, the host's port and the host's address."""
    host_part, has_host_part, port = spec.removesuffix("/tcp").rpartition(":")
    address, _, host_port = host_part.rpartition(":")
    sandbox_port = checks.checked(f"the port in -p {spec}", checks.port, port)
    chosen = checks.checked(f"the host's port in -p {spec}", checks.integer(0, 65535), host_port or 0)
    return sandbox_port, chosen if has_host_part else sandbox_port, address or "127.0.0.1"


def print_refusals(result: Result) -> None:
    """Print refused and failed connections, because programs seldom show the gateway's reason."""
    if any(each.reason for each in result.connections):
        from fumehood.network.log import describe

        lines = list(dict.fromkeys(describe(each) for each in result.connections if each.reason))
        for line in lines[:_MAX_REFUSALS_SHOWN]:
            render.warn(line)
        if len(lines) > _MAX_REFUSALS_SHOWN:
            render.warn(f"and {len(lines) - _MAX_REFUSALS_SHOWN} more; --network-log FILE has them all")


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return json.dumps(dataclasses.asdict(vars(record)["connection"]))


@contextmanager
def logging_to(path: str | None) -> Iterator[None]:
    if path is None:
        yield
        return
    try:
        handler = logging.FileHandler(path)
    except OSError as error:
        raise InvalidInput(f"cannot write to {path}: {error.strerror}", "Give --network-log another file.") from None
    handler.setFormatter(_JsonFormatter())
    logger = logging.getLogger("fumehood.network")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        handler.close()
