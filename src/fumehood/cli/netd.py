"""`fumehood netd`."""

import argparse
import grp
import logging
import sys
from contextlib import suppress
from ipaddress import IPv4Network

from fumehood import config
from fumehood._util.portal import Call
from fumehood.backends.firecracker.delegated import Jails
from fumehood.cli import Terminated, systemd
from fumehood.model.errors import InvalidInput
from fumehood.network.netd import ruleset, service


def netd(arguments: argparse.Namespace) -> None:
    host = config.from_flags(vars(arguments)).host
    path, jails = host.netd_socket, Jails(host) if arguments.with_jailer else None
    group, pool = _group(arguments.group), _pool(arguments.subnet)
    logging.basicConfig(format="netd: %(message)s", level=logging.INFO)

    def on_ready() -> None:
        print(f"netd: listening at {path}, for root and the group with gid {group}", file=sys.stderr, flush=True)
        systemd.notify_ready()

    with suppress(Terminated, KeyboardInterrupt):
        Call().wait(service.serve(path, group, pool, on_ready, jails))


def _group(name: str | None) -> int:
    if name and name.isdecimal() and int(name) < 2**32 - 1:
        return int(name)
    with suppress(KeyError):
        return grp.getgrnam(name or "fumehood").gr_gid
    if name:
        raise InvalidInput(f"there is no group named {name!r}", f"Make it with `groupadd --system {name}`.")
    return 0


def _pool(cidr: str) -> IPv4Network:
    with suppress(ValueError):
        if 8 <= (pool := IPv4Network(cidr)).prefixlen <= ruleset.LINK_PREFIX and not pool.is_global:
            return pool
    hint = "Give a private IPv4 block that this host does not use, such as 10.213.0.0/16. A sandbox takes 8 addresses."
    raise InvalidInput(f"--subnet cannot be {cidr!r}", hint)
