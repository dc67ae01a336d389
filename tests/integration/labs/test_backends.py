"""`@docker` by itself, a lab's egress, and Firecracker."""

import json
import zipfile

import pytest

import fumehood
from tests.helpers import lab_recipes, oci
from tests.helpers.namespaces import NO
from tests.integration.network.conftest import netns
from tests.integration.network.test_routed import internet

__all__ = ["internet", "netns"]

pytestmark = pytest.mark.slow


@pytest.mark.thorough
def test_docker_is_running_in_its_image(built):
    built("@docker")
    with fumehood.Sandbox(image="@docker") as sb:
        assert sb.backend in ("firecracker", "qemu")
        sb.exec("docker import - base", stdin=oci.busybox()).check()
        assert sb.exec("docker run --rm --memory 64m base cat /sys/fs/cgroup/memory.max").stdout == f"{64 << 20}\n"


def test_docker_is_refused_where_there_is_no_kernel_for_it():
    with pytest.raises(fumehood.Unsupported, match="kernel of your own"):
        fumehood.exec("true", image="@docker", backend="gvisor")


@pytest.mark.thorough
def test_containers_reach_what_the_recipe_allows_and_the_evidence_has_it(netns, internet, new_lab_server, tmp_path):
    compose = "services:\n  shell: {image: base, command: [sleep, '86400'], init: true}"
    directory = lab_recipes.recipe(tmp_path / "a", compose, 'memory_mib = "768M"\n[egress]\nallow = ["yes.test"]')
    with new_lab_server(directory, tenant_allow="*.test 203.0.113.0/24") as server, server.admin.connect() as remote:
        for _ in ("cold", "a fork"):
            with remote.Labs().up("small") as lab:
                fetched = lab.exec(
                    "shell", f"wget -q -O- http://yes.test/hello; wget -q -O- http://{NO}/ http://no.test/"
                )
                assert (fetched.stdout.strip(), fetched.ok) == ("hello", False)
        lab.evidence(tmp_path / "e.zip")
    with zipfile.ZipFile(tmp_path / "e.zip") as archive:
        log = [json.loads(line) for line in archive.read("host/egress.jsonl").splitlines()]
    assert {("yes.test", False), (NO, True)} <= {(each["host"], bool(each["reason"])) for each in log}
    assert internet.no.accepted == []


@pytest.mark.kvm
@pytest.mark.thorough
@pytest.mark.timeout(7200)
def test_a_project_comes_up_on_firecracker(new_lab_server, tmp_path):
    directory = lab_recipes.recipe(tmp_path, toml=f'ready_timeout = "1h"\n{lab_recipes.TOML}')
    with (
        new_lab_server(directory, backend="firecracker", unsafe_emulated_labs=False) as server,
        server.admin.connect() as remote,
    ):
        for is_fork in (False, True):
            with remote.Labs().up("small") as lab:
                info = lab.status()
                assert (info.backend, info.isolation, info.forked) == ("firecracker", "vm", is_fork)
                assert lab.exec("shell", "wget -q -O- http://web/flag").stdout == f"{info.outputs['FLAG']}\n"
