"""A real `fumehood serve` on loopback, with a store of its own."""

import json
import os
import re
import signal
import socket
import subprocess
import tempfile
import weakref
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

import fumehood
from tests import support

ADMIN = "the-admin-key-of-the-tests"
UNLIMITED = dict.fromkeys(("sandboxes", "cpus", "memory_mib", "stored_bytes", "requests_per_minute"))


class Api(httpx.Client):
    """An HTTP client for one API key. `ok` returns a successful reply's JSON, and `refused` a failed one's error."""

    def __init__(self, server, key, name="default"):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        limits = httpx.Limits(max_keepalive_connections=0)  # So that it outlasts a restart, and needs no closing.
        super().__init__(
            base_url=f"{server.url}/api/v1", headers=headers, timeout=None, trust_env=False, limits=limits, verify=False
        )
        self.server, self.key, self.name = server, key, name

    def ok(self, method, path, body=None, /, **query):
        reply = self.request(method, path, json=body, params=query)
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    def refused(self, status, method, path, body=None, /, **query):
        reply = self.request(method, path, json=body, params=query)
        assert reply.status_code == status, reply.text
        assert ("Retry-After" in reply.headers) == (status in (429, 503))
        return reply.json()["error"]

    def create(self, **body):
        """Create a sandbox and return its API path."""
        return f"/sandboxes/{self.ok('POST', '/sandboxes', body)['id']}"

    def exec(self, sandbox, command, **body):
        return self.ok("POST", f"{sandbox}/exec", {"command": command, **body})

    def status(self, sandbox):
        return self.ok("GET", sandbox)["status"]

    def lines(self, method, path, body=None):
        with self.stream(method, path, json=body) as reply:
            assert reply.status_code == 200, reply.read()
            yield from map(json.loads, reply.iter_lines())

    def connect(self):
        return fumehood.connect(self.server.url, api_key=self.key)

    @property
    def variables(self):
        return os.environ | {"FUMEHOOD_URL": self.server.url, "FUMEHOOD_API_KEY": self.key}


class Server:
    command = support.COMMAND

    def __init__(self, home, **settings):
        self.home, self.log, self.port, self.process = home, home.with_name("log"), 0, None
        self.settings = {"admin_key": ADMIN, "backend": "gvisor", **settings}
        self.others = {}  # Variables that are not settings.
        self._release_port = lambda: None

    @property
    def variables(self):
        variables = {
            f"FUMEHOOD_{name.upper()}": str(value) for name, value in self.settings.items() if value is not None
        }
        return os.environ | self.others | variables | {"FUMEHOOD_HOME": str(self.home)}

    def popen(self, command, **options):
        return subprocess.Popen(command, env=self.variables, **options)

    def start(self):
        """Start the server, on the same port as before if this is a restart."""
        with self.log.open("a") as log, (stdout := self.home.with_name("stdout")).open("w") as out:
            command = [*self.command, "serve", "--port", str(self.port)]
            self.process = self.popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=log)
        support.SERVICES.add(self.process.pid)
        support.wait_until(lambda: "listening" in stdout.read_text() or self.process.poll() is not None, 600)
        self._release_port()
        assert self.process.poll() is None, self.log.read_text()
        self.stdout = stdout.read_text()
        self.url, port = re.search(r"(https?://\S+:(\d+))", self.stdout).groups()
        self.port, self.admin = int(port), Api(self, self.settings["admin_key"])
        return self

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        assert self.process.wait(120) == (0 if number == signal.SIGTERM else -number)
        support.SERVICES.discard(self.process.pid)
        self._hold_port()

    def _hold_port(self):
        """Keep the kernel from giving the port to another test before a restart."""
        self._release_port()
        holder = socket.socket()
        self._release_port = weakref.finalize(self, holder.close)
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with suppress(OSError):  # It matters only if there is a restart, which then says so.
            holder.bind(("127.0.0.1", self.port))

    def refusal(self, *flags):
        """Expect the server to refuse to start, and return its error output."""
        done = subprocess.run(
            [*self.command, "serve", "--port", "0", *flags],
            env=self.variables,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert (done.returncode, done.stdout) == (125, "")
        return done.stderr

    def tenant(self, scopes=("read", "run", "store", "keys"), **quotas):
        name = f"tenant-{os.urandom(3).hex()}"
        self.admin.ok("POST", "/tenants", {"name": name, "quotas": UNLIMITED | quotas})
        return Api(self, self.admin.ok("POST", f"/tenants/{name}/keys", {"scopes": list(scopes)})["key"], name)

    def run_dirs(self):
        return list(self.home.glob("run/*"))

    def record(self, sandbox):
        """Return the record of a sandbox's processes from its run directory. `sandbox` is its API path."""
        records = [json.loads(path.read_bytes()) for path in self.home.glob("run/*/detached.json")]
        return next(each for each in records if sandbox.endswith(each["sandbox"]))

    def processes(self, sandbox):
        tops = [self.record(sandbox)[name][0] for name in ("vmm", "holder", "watchdog")]
        return [each for top in tops for each in (top, *support.descendants(top))]

    def clear(self, keep=()):
        """Remove every tenant's resources, and check that nothing is left and that no traceback was logged."""
        for each in self.admin.ok("GET", "/tenants"):
            if each["name"] not in ("default", *keep):
                self.admin.ok("DELETE", f"/tenants/{each['name']}")
        for each in self.admin.ok("GET", "/labs"):
            self.admin.ok("DELETE", f"/labs/{each['id']}", purge=True)
        for each in self.admin.ok("GET", "/pools"):
            self.admin.ok("DELETE", f"/pools/{each['image']}")
        for each in self.admin.ok("GET", "/sandboxes", status="any")["sandboxes"]:
            self.admin.ok("DELETE", f"/sandboxes/{each['id']}", force=True)
        self.check_idle()

    def check_idle(self):
        support.wait_until(lambda: not self.run_dirs() and not list(self.home.glob("staging/*")))
        assert not list(self.home.glob("paused/*")) + list(self.home.glob("tenants/*/paused/*"))
        failures = [line for line in self.log.read_text().splitlines() if '"traceback"' in line]
        if failures:
            self.log.write_text("")  # So that only this test fails for them.
        assert not failures, json.loads(failures[0])["traceback"]


@contextmanager
def temporary_store(home):
    with tempfile.TemporaryDirectory(dir=home, prefix="server-") as path:
        support.copy_images(home, store := Path(path, "store"), os.link)
        support.link_caches(home, store)
        yield store


@contextmanager
def running(server):
    try:
        yield server.start()
    finally:
        if server.process.poll() is not None:
            server.start()  # To remove what it left.
        try:
            server.clear()
        finally:
            server.stop()
