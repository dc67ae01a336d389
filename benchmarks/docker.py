"""The Docker API against the library: a whole container, and one command in a container that is running."""

import os
import subprocess

import fumehood
from benchmarks.race import race
from benchmarks.report import heading, target
from fumehood import config
from tests.helpers import docker as helpers

ROUNDS = 30
IMAGE, COMMAND = "fumehood/python", ["echo", "1"]
# A container that sets no limit gets these.
SHAPE = {"memory_mib": 2048, "disk_mib": 8192, "cpus": min(2, len(os.sched_getaffinity(0)))}


def by_http(docker, container):
    """Make the three requests of `docker exec`, without the start of its own process."""
    created = docker.api.post(f"/containers/{container}/exec", json={"Cmd": COMMAND, "AttachStdout": True}).json()
    output = docker.api.post(f"/exec/{created['Id']}/start", json={}).content
    assert docker.api.get(f"/exec/{created['Id']}/json").json()["ExitCode"] == 0
    return output[8:].decode()


def version(docker):
    subprocess.run([helpers.clients() / "docker", "--version"], stdout=subprocess.DEVNULL, check=True)
    return "1\n"


def main():
    heading()
    options = {"backend": "gvisor", "max_processes": 4096, **SHAPE}
    network, settings = fumehood.Network(["*.test"]), {f"docker_{name}": value for name, value in SHAPE.items()}
    with helpers.running(config.load().host.home, **settings) as docker:
        contenders = {
            "docker run": lambda: docker("run", "--rm", IMAGE, *COMMAND),
            "exec": lambda: fumehood.exec(COMMAND, network=network, **options).stdout,
            "docker run, offline": lambda: docker("run", "--rm", "--network=none", IMAGE, *COMMAND),
            "exec, offline": lambda: fumehood.exec(COMMAND, **options).stdout,
        }
        run, library, run_offline, library_offline = race(contenders, ROUNDS, before_each=docker.server.check_idle)
        container = docker("run", "-d", IMAGE, "sleep", "1000").strip()
        with fumehood.Sandbox(network=network, **options) as sandbox:
            contenders = {
                "docker exec": lambda: docker("exec", container, *COMMAND),
                "docker --version": lambda: version(docker),
                "its requests": lambda: by_http(docker, container),
                "sb.exec": lambda: sandbox.exec(COMMAND).stdout,
            }
            _, _, requests, in_library = race(contenders, 5 * ROUNDS)
    target("docker run against fumehood.exec", run / library, "x", at_most=1.5)
    target("The same with no network", run_offline / library_offline, "x", at_most=1.5)
    target("What the requests of docker exec add", requests - in_library, " ms", at_most=10)


if __name__ == "__main__":
    main()
