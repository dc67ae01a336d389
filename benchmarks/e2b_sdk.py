"""Create, one command and kill: through E2B's SDK, and the same sandbox and command through `fumehood.connect`."""

import os

import e2b

import fumehood
from benchmarks.race import race
from benchmarks.report import heading, target
from fumehood import config
from tests import support
from tests.helpers import servers

ROUNDS = 30
ALLOW = "*.test"


def by_e2b():
    with e2b.Sandbox.create() as sandbox:
        return sandbox.commands.run("echo 1").stdout


def by_connect(remote, **options):
    with remote.Sandbox(image="@e2b", memory_mib=512, **options) as sandbox:
        return sandbox.exec(["/bin/bash", "-l", "-c", "echo 1"]).stdout


def main():
    heading()
    host = config.load().host
    with servers.temporary_store(host.home) as store:
        support.link_images(host, store, "@e2b")
        with servers.running(servers.Server(store, tenant_allow=ALLOW)) as server, server.admin.connect() as remote:
            os.environ.update(E2B_API_URL=server.url, E2B_SANDBOX_URL=server.url, E2B_API_KEY=server.admin.key)
            contenders = {
                "E2B's SDK": by_e2b,
                "connect": lambda: by_connect(remote, network=fumehood.Network([ALLOW])),
                "connect, no network": lambda: by_connect(remote),
            }
            through_e2b, native, _ = race(contenders, ROUNDS)
    target("E2B's SDK against fumehood.connect", through_e2b / native, "x", at_most=1.5)


if __name__ == "__main__":
    main()
