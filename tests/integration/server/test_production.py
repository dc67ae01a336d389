"""The production set-up: a server that is not root, netd, the jailer and real Firecracker."""

import os
import re
import signal
import subprocess
import sysconfig
import uuid
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

from fumehood.backends import janitor
from fumehood.model.errors import InvalidInput
from tests import support
from tests.helpers import mocks, namespaces, servers

pytestmark = [pytest.mark.kvm, pytest.mark.slow, pytest.mark.thorough]


@pytest.fixture
def netns(monkeypatch):
    with namespaces.create(monkeypatch) as created:
        yield created


def with_the_units_capabilities():
    units = "".join(
        (support.CHECKOUT / "deploy" / name).read_text() for name in ("fumehood-netd.service", "netd-jailer.conf")
    )
    kept = ",".join(f"+{name.lower()}" for name in re.findall(r"CAP_(\w+)", units))
    return ["setpriv", "--no-new-privs", f"--bounding-set=-all,{kept}", "--"]


class UnprivilegedServer(servers.Server):
    """A server whose user is in netd's group, and not in that of /dev/kvm."""

    def __init__(self, unprivileged, **settings):
        super().__init__(unprivileged.home, **settings)
        self.unprivileged, self.command = unprivileged, [unprivileged.python, "-m", "fumehood"]

    def popen(self, command, **options):
        settings = {name: value for name, value in self.variables.items() if name.startswith("FUMEHOOD_")}
        env = self.unprivileged.env | settings | {"PYTHONPATH": str(self.unprivileged.path / "packages")}
        uid = self.unprivileged.uid
        return subprocess.Popen(
            command,
            cwd=self.unprivileged.path,
            env=env,
            user=uid,
            group=uid,
            extra_groups=[namespaces.GROUP],
            **options,
        )


@pytest.mark.timeout(1200)
def test_an_unprivileged_server_runs_each_firecracker_under_a_uid_of_its_own(netns, unprivileged, home, start):
    unprivileged.install(home)
    (packages := unprivileged.path / "packages").mkdir()
    subprocess.run(["mount", "--bind", "-o", "ro", sysconfig.get_path("purelib"), packages], check=True)
    with ExitStack() as stack:
        stack.callback(subprocess.run, ["umount", "--lazy", packages], check=True)
        netns.start_netd("--jailer", under=with_the_units_capabilities())
        before, web = netns.state(), netns.serve_on_the_internet(mocks.web, namespaces.YES)
        settings = {"backend": "firecracker", "netd_jailer": True, "tenant_allow": namespaces.YES}
        server = stack.enter_context(servers.running(UnprivilegedServer(unprivileged, **settings)))
        api = server.admin
        plain, routed = api.create(), api.create(network={"allow": [namespaces.YES], "mode": "routed"})
        assert api.exec(plain, "echo kept > a")["isolation"] == "vm"

        vmms = [server.record(each)["vmm"][0] for each in (plain, routed)]
        uids = {int(support.status(pid)["Uid"].split()[0]) for pid in vmms}
        assert len(uids) == 2 and min(uids) >= janitor.FIRST_UID
        for pid in vmms:
            status, root = support.status(pid), Path(f"/proc/{pid}/root")
            assert (status["Name"], status["Seccomp"], int(status["CapEff"], 16)) == ("firecracker", "2", 0)
            assert os.readlink(f"/proc/{pid}/ns/net") != os.readlink("/proc/thread-self/ns/net")
            assert "fumehood-" in Path(f"/proc/{pid}/cgroup").read_text()
            assert (root / "caller/rw").is_dir() and not list(root.rglob("secret.key"))
        assert {path.lstat().st_uid for path in server.home.glob("run/*/*/*/root/*")} == {unprivileged.uid}

        server.stop(signal.SIGKILL)
        server.start()
        assert support.is_running(vmms[0])
        fetch = (
            f"exec 3<>/dev/tcp/{namespaces.YES}/{web.port}; printf 'GET /hello HTTP/1.0\\r\\n\\r\\n' >&3; head -1 <&3"
        )
        assert "200" in api.exec(routed, ["bash", "-c", fetch])["stdout"]
        assert api.exec(plain, "cat a")["stdout"] == "kept\n"
        metrics = httpx.get(f"{server.url}/metrics", headers=api.headers, trust_env=False, timeout=None).text
        assert 'fumehood_netd_operations_total{operation="jail",outcome="ok"}' in metrics

        jails = [path.name for path in netns.directory.glob("*.networks/" + "?" * 12)]
        assert len(jails) == 2
        server.clear()
        support.wait_until(lambda: netns.state() == before, 120)
        assert not any(map(support.is_running, vmms)) and not any(map(support.cgroups, jails))

        shape = {
            "id": str(uuid.uuid4()),
            "card": False,
            "cpus": 1,
            "memory_mib": 128,
            "disk_mib": 16,
            "template": False,
        }
        reading, writing = (start(open(fd, mode)).fileno() for fd, mode in zip(os.pipe(), ("rb", "wb"), strict=True))  # noqa: SIM115
        stack.callback(os.close, directory_fd := os.open(unprivileged.path, os.O_RDONLY))
        for sent in ([], [directory_fd, reading, writing, writing], [reading] * 4):
            with pytest.raises(InvalidInput, match="wrong files"):
                netns.call("jail", sent=sent, **shape)
        assert netns.state() == before
