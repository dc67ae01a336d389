"""The whole of it: a server that is not root, netd, the jailer and real Firecracker."""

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
from tests import serving, support
from tests.network import mocks
from tests.network import site as sites

pytestmark = [pytest.mark.kvm, pytest.mark.slow]


@pytest.fixture
def site(monkeypatch):
    with sites.made(monkeypatch) as made:
        yield made


def as_the_units_have_it():
    units = "".join(
        (support.CHECKOUT / "deploy" / name).read_text() for name in ("fumehood-netd.service", "netd-jailer.conf")
    )
    kept = ",".join(f"+{name.lower()}" for name in re.findall(r"CAP_(\w+)", units))
    return ["setpriv", "--no-new-privs", f"--bounding-set=-all,{kept}", "--"]


class Unprivileged(serving.Server):
    """It is in netd's group, and not in that of /dev/kvm."""

    def __init__(self, stranger, **settings):
        super().__init__(stranger.home, **settings)
        self.stranger, self.command = stranger, [stranger.python, "-m", "fumehood"]

    def popen(self, command, **options):
        own = {name: value for name, value in self.variables.items() if name.startswith("FUMEHOOD_")}
        env = self.stranger.env | own | {"PYTHONPATH": str(self.stranger.path / "packages")}
        uid = self.stranger.uid
        return subprocess.Popen(
            command, cwd=self.stranger.path, env=env, user=uid, group=uid, extra_groups=[sites.GROUP], **options
        )


@pytest.mark.timeout(1200)
def test_an_unprivileged_server_runs_each_firecracker_under_a_uid_of_its_own(site, stranger, home, start):
    stranger.install(home)
    (packages := stranger.path / "packages").mkdir()
    subprocess.run(["mount", "--bind", "-o", "ro", sysconfig.get_path("purelib"), packages], check=True)
    with ExitStack() as stack:
        stack.callback(subprocess.run, ["umount", "--lazy", packages], check=True)
        site.start_netd("--jailer", under=as_the_units_have_it())
        before, web = site.state(), site.in_the_world(mocks.web, sites.YES)
        settings = {"backend": "firecracker", "netd_jailer": True, "tenant_allow": sites.YES}
        server = stack.enter_context(serving.running(Unprivileged(stranger, **settings)))
        api = server.admin
        plain, routed = api.create(), api.create(network={"allow": [sites.YES], "mode": "routed"})
        assert api.exec(plain, "echo kept > a")["isolation"] == "vm"

        vmms = [server.record(each)["vmm"][0] for each in (plain, routed)]
        uids = {int(support.status(pid)["Uid"].split()[0]) for pid in vmms}
        assert len(uids) == 2 and min(uids) >= janitor.FIRST_UID
        for pid in vmms:
            status, root = support.status(pid), Path(f"/proc/{pid}/root")
            assert (status["Name"], status["Seccomp"], int(status["CapEff"], 16)) == ("firecracker", "2", 0)
            assert os.readlink(f"/proc/{pid}/ns/net") != os.readlink("/proc/thread-self/ns/net")
            assert "fumehood-" in Path(f"/proc/{pid}/cgroup").read_text()
            assert (root / "cell/rw").is_dir() and not list(root.rglob("secret.key"))
        assert {path.lstat().st_uid for path in server.home.glob("run/*/*/*/root/*")} == {stranger.uid}

        server.stop(signal.SIGKILL)
        server.start()
        assert support.is_running(vmms[0])
        fetch = f"exec 3<>/dev/tcp/{sites.YES}/{web.port}; printf 'GET /hello HTTP/1.0\\r\\n\\r\\n' >&3; head -1 <&3"
        assert "200" in api.exec(routed, ["bash", "-c", fetch])["stdout"]
        assert api.exec(plain, "cat a")["stdout"] == "kept\n"
        metrics = httpx.get(f"{server.url}/metrics", headers=api.headers, trust_env=False, timeout=None).text
        assert 'fumehood_netd_operations_total{operation="jail",outcome="ok"}' in metrics

        jails = [path.name for path in site.directory.glob("*.networks/" + "?" * 12)]
        assert len(jails) == 2
        server.clear()
        support.wait_until(lambda: site.state() == before, 120)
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
        stack.callback(os.close, theirs := os.open(stranger.path, os.O_RDONLY))
        for sent in ([], [theirs, reading, writing, writing], [reading] * 4):
            with pytest.raises(InvalidInput, match="wrong files"):
                site.call("jail", sent=sent, **shape)
        assert site.state() == before
