"""A real server with a Docker socket, and Debian's `docker` and `docker compose` to drive it."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import httpx

from fumehood import config
from fumehood.images import debian
from tests import support
from tests.helpers import oci, servers
from tests.helpers.wheels import CACHE

IMAGE = "box:1"
_ACCOUNTS = b"root:x:0:0::/root:/bin/sh\nweb:x:33:34::/srv:/bin/sh\n"


def clients():
    """Return a directory with `docker`, which also serves as its configuration. The host's Debian has too old a one."""
    if not (directory := CACHE / f"docker-{debian.SUITE}").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as path:
            tree, kept = Path(path, "tree"), Path(path, "kept")
            asyncio.run(debian.unpack(tree, ["docker-cli", "docker-compose"], config.load().host, lambda line: None))
            shutil.move(tree / "usr/libexec/docker", kept)
            shutil.move(tree / "usr/bin/docker", kept)
            if not directory.exists():
                kept.rename(directory)
    return directory


def debian_packages(name):
    """Return a directory with the archives of a package and of all that it needs, for a build that has no network."""
    if not (directory := CACHE / f"{name}-{debian.SUITE}-debs").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as path:
            tree, kept = Path(path, "tree"), Path(path, "kept")
            asyncio.run(debian.unpack(tree, ["libc6"], config.load().host, lambda line: None, download=[name]))
            kept.mkdir()
            for archive in tree.glob("var/cache/apt/archives/*.deb"):
                shutil.move(archive, kept)
            if not directory.exists():
                kept.rename(directory)
    return directory


def root_file_system():
    """Return a tar archive of busybox, with the account `web`, which owns /srv."""
    applets = subprocess.check_output([oci.BUSYBOX, "--list"], text=True).split()
    return oci.layer(
        oci.entry("bin/busybox", oci.BUSYBOX.read_bytes(), mode=0o755),
        *(oci.link(f"bin/{name}", "busybox") for name in applets if name != "busybox"),
        oci.entry("etc/passwd", _ACCOUNTS),
        oci.entry("etc/group", b"root:x:0:\nweb:x:34:\nstaff:x:50:\n"),
        oci.entry("srv/", uid=33, gid=34, mode=0o750),
        oci.entry("srv/seed", b"from the image\n", uid=33, gid=34),
        oci.entry("tmp/", mode=0o1777),
    )


class Docker:
    """Call it to run the `docker` command, which must succeed, and get its output. `api` is a plain HTTP client."""

    def __init__(self, server, directory):
        self.server, self.socket, self.binds = server, directory / "docker.sock", directory / "binds"
        (directory / "config").mkdir()
        (directory / "config/cli-plugins").symlink_to(clients() / "cli-plugins")
        self.tenant = server.admin  # The native API, for the socket's tenant.
        self.host = f"unix://{self.socket}"
        self.variables = {"DOCKER_HOST": self.host, "DOCKER_CONFIG": str(directory / "config"), "DOCKER_BUILDKIT": "0"}
        self.variables["PATH"] = f"{clients()}:{os.environ['PATH']}"
        transport = httpx.HTTPTransport(uds=str(self.socket), limits=httpx.Limits(max_keepalive_connections=0))
        self.api = httpx.Client(transport=transport, base_url="http://docker", timeout=None)

    def popen(self, *arguments, **options):
        options.setdefault("stdin", subprocess.DEVNULL)
        return subprocess.Popen(["docker", *map(str, arguments)], env=os.environ | self.variables, **options)

    def attempt(self, *arguments, input="", **options):
        command, env = ["docker", *map(str, arguments)], os.environ | self.variables
        return subprocess.run(
            command, env=env, input=input, capture_output=True, text=isinstance(input, str), **options
        )

    def __call__(self, *arguments, **options):
        done = self.attempt(*arguments, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def refused(self, *arguments, **options):
        done = self.attempt(*arguments, **options)
        assert done.returncode != 0, done.stdout
        return done.stderr

    def sh(self, script, *flags, **options):
        return self("run", "--rm", *flags, IMAGE, "sh", "-c", script, **options)

    def start(self, *flags, script="sleep 1000"):
        return self("run", "-d", *flags, IMAGE, "sh", "-c", script).strip()

    def inspect(self, name):
        return json.loads(self("inspect", name))[0]

    def state(self, container):
        return self.api.get(f"/containers/{container}/json").json()["State"]

    def connect(self):
        client = socket.socket(socket.AF_UNIX)
        client.connect(str(self.socket))
        return client

    @contextmanager
    def hijacked(self, path):
        """Yield the connection of a request that takes it over."""
        with self.connect() as client:
            client.sendall(f"POST {path} HTTP/1.1\r\nHost: d\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n".encode())
            head = b""
            while not head.endswith(b"\r\n\r\n"):
                head += client.recv(1) or b"closed\r\n\r\n"
            assert head.startswith(b"HTTP/1.1 101 "), head
            yield client

    def clear(self):
        """Remove everything but the images, and check that nothing is left."""
        for each in self.api.get("/containers/json", params={"all": 1}).json():
            assert self.api.delete(f"/containers/{each['Id']}", params={"force": 1}).status_code in (204, 404)
        self.api.post("/volumes/prune", params={"filters": '{"all": ["true"]}'}).raise_for_status()
        self.api.post("/networks/prune").raise_for_status()
        self.server.check_idle()
        home = self.server.home
        support.wait_until(lambda: not [*home.glob("containers/*"), *home.glob("tenants/*/container*/*")])
        shutil.rmtree(self.binds)
        self.binds.mkdir()


@contextmanager
def running(home, **settings):
    """Yield a `Docker` for a new server that has `IMAGE`. Its containers may reach only names under `.test`."""
    with servers.temporary_store(home) as store, tempfile.TemporaryDirectory() as path:
        (directory := Path(path)).joinpath("binds").mkdir()
        own = {"docker_socket": directory / "docker.sock", "docker_bind_roots": directory / "binds"}
        own |= {"docker_memory_mib": 256, "docker_disk_mib": 1024, "docker_cpus": 1, "tenant_allow": "*.test"}
        with servers.running(servers.Server(store, **own | settings)) as server:
            docker = Docker(server, directory)
            if name := settings.get("docker_tenant"):
                server.admin.ok("POST", "/tenants", {"name": name, "quotas": servers.UNLIMITED})
                docker.tenant = servers.Api(server, server.admin.ok("POST", f"/tenants/{name}/keys", {})["key"], name)
            docker("import", "--change", 'CMD ["sh"]', "-", IMAGE, input=root_file_system())
            with docker.api:
                yield docker
                docker.clear()
