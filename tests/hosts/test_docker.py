"""The Dockerfiles in `deploy/`, under Debian's Docker on a host with cgroup v2 and KVM."""

import json
import shlex
import ssl
import subprocess

import pytest

from fumehood.images import debian
from tests import support
from tests.helpers import wheels
from tests.hosts import machine, readme, roots
from tests.hosts.conftest import scratch

pytestmark = [pytest.mark.thorough, pytest.mark.timeout(3 * 3600)]

IMAGES = {"fumehood": "Dockerfile", "fumehood-server": "server.Dockerfile"}
UNCONFINED = " ".join(f"--security-opt {name}=unconfined" for name in ("seccomp", "apparmor", "systempaths"))
RUN = "sudo docker run --rm --interactive --env FUMEHOOD_BOOT_TIMEOUT=900"
AS_ROOT = "--volume /opt/firecracker:/opt/firecracker:ro --volume /srv/root:/var/lib/fumehood"


def make_base(path):
    """Make a stand-in for `debian:trixie-slim`, which trusts this machine's authorities in case it has a proxy."""
    hooks = [f"upload {ssl.get_default_verify_paths().cafile} /outer.crt"]
    hooks += ["""printf '[global]\\ncert = /outer.crt\\n' >"$1/etc/pip.conf" """]
    options = ["--quiet", "--variant=minbase", *(f"--customize-hook={hook}" for hook in hooks)]
    subprocess.run(["mmdebstrap", *options, debian.SUITE, path], check=True)


def build_images(directory):
    """Build both natively with buildah, since installing every extra under emulation takes most of an hour."""

    def buildah(*arguments):
        storage = [f"--root={directory}/root", f"--runroot={directory}/run", "--storage-driver=vfs"]
        return subprocess.check_output(["buildah", *storage, *arguments], text=True).strip()

    container = buildah("from", "scratch")
    buildah("add", container, directory / "base.tar", "/")
    buildah("commit", "--rm", container, "base")
    options = ["--isolation=chroot", "--format=docker", "--pull-never", "--build-arg=BASE=base"]
    for name, file in IMAGES.items():
        target = [
            "--file",
            support.CHECKOUT / "deploy" / file,
            "--tag",
            f"docker-archive:{directory}/{name}.tar:{name}",
        ]
        buildah("bud", *options, *target, support.CHECKOUT)
    buildah("rmi", "--all", "--force")


@pytest.fixture(scope="module")
def host(user_settings):
    with scratch() as directory:
        make_base(directory / "base.tar")
        build_images(directory)
        support.build_defaults(user_settings)
        support.copy_images(user_settings.home, directory / "store")
        files = {name: directory / name for name in ("base.tar", "store", *(f"{name}.tar" for name in IMAGES))}
        files["firecracker"] = wheels.firecracker_directory()
        script = "mv /srv/firecracker /opt; mkdir /srv/root; cp -r /srv/store /srv/root; chown -R 0:0 /opt /srv/root"
        root = roots.build(
            "debian", directory, user_settings, packages="docker.io docker-cli", files=files, script=script
        )
        with machine.booted(root, online=True) as host:
            yield host


@pytest.fixture(scope="module")
def server_image(host):
    host.run("sudo docker load --input /srv/fumehood-server.tar")


def test_the_plain_image_runs_the_examples_without_root(host):
    host.run("sudo docker load --input /srv/fumehood.tar")
    host.run("sudo install -d /srv/user; sudo cp -r /srv/store /srv/user; sudo chown -R 1000:1000 /srv/user")
    run = f"{RUN} --volume /srv/user:/var/lib/fumehood"
    code, report = host.attempt(f"{run} fumehood")
    assert code == 1
    assert all(f"--security-opt {name}=unconfined" in report for name in ("seccomp", "apparmor", "systempaths"))

    python = f"{run} {UNCONFINED} --tmpfs /project:mode=1777 --workdir /project --entrypoint python3 fumehood -"
    readme.run_examples(lambda source: host.run(python, source.encode()), "gvisor")


def run_as_root(host, flags, *options):
    command = shlex.join(["run", "--json", "--timeout", "none", *options, "--", "echo", "42"])
    result = json.loads(host.run(f"{RUN} {AS_ROOT} {flags} fumehood-server {command} 2>/tmp/log || cat /tmp/log"))
    assert result["stdout"] == "42\n"
    return result["backend"], result["isolation"], result["unenforced"]


def test_privileged_root_gets_firecracker_and_cgroups(host, server_image):
    assert run_as_root(host, "--privileged") == ("firecracker", "vm", [])
    assert run_as_root(host, "--privileged", "--backend", "process", "--cpus", "1") == ("process", "process", [])


def test_auto_goes_on_to_qemu_where_the_jailer_cannot_make_cgroups(host, server_image):
    flags = f"{UNCONFINED} --cap-add ALL --device /dev/kvm"
    assert run_as_root(host, flags) == ("qemu", "vm", [])


def test_the_server_image_serves(host, server_image):
    variables = "--env FUMEHOOD_INSECURE_HTTP=1 --env FUMEHOOD_ADMIN_KEY=the-admin-key-of-the-tests"
    flags = f"--privileged --detach --publish 127.0.0.1:8470:8470 {variables}"
    container = host.run(f"{RUN} {AS_ROOT} {flags} fumehood-server").strip()
    request = "-H 'Authorization: Bearer the-admin-key-of-the-tests' http://127.0.0.1:8470/api/v1/run"
    body = json.dumps({"code": "print(6 * 7)", "timeout": 600})
    support.wait_until(lambda: host.attempt("curl -fsS http://127.0.0.1:8470/health")[0] == 0, 900)
    result = json.loads(host.run(f"curl -sS {request} --json {shlex.quote(body)}"))
    host.run(f"sudo docker stop --time 120 {container}")
    assert (result["stdout"], result["backend"]) == ("42\n", "firecracker")


def test_docker_itself_builds_the_plain_image(host):
    host.run("sudo docker import /srv/base.tar base")
    host.run("cd fumehood; sudo docker build --build-arg BASE=base -f deploy/Dockerfile -t built .")
    assert host.run(f"{RUN} built --version").startswith("fumehood ")
