"""The example lab, from its request until its web server has answered through a link: cold, and as a fork."""

import argparse
import statistics
import time
from urllib.parse import urlsplit

import httpx

from benchmarks.report import heading, target
from fumehood import config
from tests import support
from tests.helpers import servers

SETTINGS = {"backend": "auto", "tenant_backends": "qemu", "unsafe_emulated_labs": True}


def seconds_to_an_answer(labs, *, is_fork):
    started = time.perf_counter()
    with labs.up("desktop") as lab:
        link = urlsplit(lab.open("site").url)
        url = f"http://127.0.0.1:{link.port}/backup/flag.txt"
        answer = httpx.get(url, headers={"Host": link.netloc}, trust_env=False, timeout=60).text
        elapsed, info = time.perf_counter() - started, lab.status()
        assert info.outputs["FLAG"] in answer and info.forked == is_fork
    print(f"{'a fork' if is_fork else 'cold':<8}{elapsed:>7.2f} s on {info.backend} ({info.isolation})")
    return elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    heading()
    host, colds, forks = config.load().host, [], []
    with servers.temporary_store(host.home) as store:
        support.link_images(host, store, "@docker", "@shell")
        with servers.running(servers.Server(store, **SETTINGS)) as server, server.admin.connect() as remote:
            # Docker's own template is made first, so that a cold lab is charged only for its project.
            server.admin.ok("POST", "/run", {"command": "true", "image": "@docker", "backend": "qemu"})
            for _ in range(parser.parse_args().rounds):
                (labs := remote.Labs()).add(support.CHECKOUT / "examples/labs/desktop")
                colds.append(seconds_to_an_answer(labs, is_fork=False))
                forks += [seconds_to_an_answer(labs, is_fork=True) for _ in range(3)]
                labs.remove("desktop")  # With its ready snapshot.
    target(
        "a fork answers sooner than a cold lab", statistics.median(colds) / statistics.median(forks), "x", at_least=10
    )


if __name__ == "__main__":
    main()
