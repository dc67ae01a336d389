"""These tests must run in order, because the last two each kill a worker."""

import collections
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from fumehood.sandbox.interpreter import interpreter
from tests import support
from tests.helpers import mocks, ray_nodes, servers
from tests.helpers.postgres import postgres

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def _workers(home):
    with ray_nodes.cluster(home) as workers:
        yield workers


@pytest.fixture
def workers(_workers, monkeypatch):
    for name, value in (ray_nodes.VARIABLES | {"FUMEHOOD_BACKEND": "gvisor"}).items():
        monkeypatch.setenv(name, value)
    yield _workers
    support.wait_until(lambda: not [run_dir for each in _workers for run_dir in each.home.glob("run/*")])


@pytest.fixture
def remote(workers):
    with fumehood.connect(ray_nodes.CLIENTS) as remote:
        yield remote


def test_sandboxes_are_placed_by_capacity_and_images_are_sent_once(remote, workers, tmp_path):
    first, second = workers
    with remote.Sandbox(cpus=2) as one, remote.Sandbox(cpus=2) as other:
        assert (first.machines(), second.machines()) == (1, 1)
        one.files.write("large", data := os.urandom(8 << 20))
        assert one.files.read("large") == data and other.exec("hostname").stdout == f"{other.id}\n"
    sent = [each.blobs() for each in workers]
    assert sent[0].keys() == sent[1].keys()
    result = remote.run("open('b', 'w').write(open('a').read() * 2)", files={"a": "1"}, collect=["b"], cpus=2)
    assert (result.files, result.backend, result.usage.cpu_time > 0) == ({"b": b"11"}, "gvisor", True)
    assert remote.exec("sleep 9", timeout=0.5, cpus=2).timed_out
    assert [each.blobs() for each in workers] == sent

    (tmp_path / "a").write_text("shown ")
    with mocks.web() as site:
        options = {"network": fumehood.Network([f"127.0.0.1:{site.port}"]), "mounts": [fumehood.Mount(tmp_path, "/m")]}
        assert (
            remote.exec(f"cat /m/a; curl -s 127.0.0.1:{site.port}/hello", cpus=2, **options).stdout == "shown hello\n"
        )
    with remote.Sandbox(backend="qemu", cold=True) as vm:
        assert (vm.backend, first.machines(), second.machines()) == ("qemu", 1, 0)

    for options, output in (
        ({"cpus": 4}, "no node has 4"),
        ({"memory_mib": 8192}, "8192 MiB"),
        ({"backend": "firecracker"}, "no node has it"),
    ):
        with pytest.raises(fumehood.BackendUnavailable, match=output):
            remote.run("", **options)
    with pytest.raises(fumehood.Unsupported, match="a cluster has only"):
        remote.list_sandboxes()


def test_a_snapshot_is_placed_only_on_a_node_that_can_restore_it(remote, workers):
    with remote.Sandbox(cpus=2) as sandbox:
        home, away = workers if workers[0].machines() else reversed(workers)
        sandbox.interpreter().run("x = 42")
        before, snapshot = away.blobs(), sandbox.snapshot()
        sandbox.pause()
        assert home.machines() == 0
        sandbox.resume()
        assert sandbox.interpreter(name="other").run("1").text == "1"
    try:
        with remote.Sandbox(snapshot=snapshot) as clone:
            assert (clone.interpreter().run("x").text, home.machines(), away.blobs()) == ("42", 1, before)
            with remote.Sandbox(snapshot=snapshot, cold=True) as files_alone:  # Only the other has room.
                assert files_alone.exec("true").ok and away.machines() == 1
    finally:
        fumehood.remove_snapshot(snapshot)


def test_the_pages_snippet_runs(workers, capsys):
    (code,) = support.snippets(support.CHECKOUT / "docs/operations/cluster.md")
    exec(code.replace("ray://head.example.com:10001", ray_nodes.CLIENTS), {})
    assert capsys.readouterr().out.split() == ["0", "1", "4", "9", "16", "25"]


def test_the_cluster_api_works_in_a_ray_job_and_a_killed_job_leaks_nothing(workers):
    job = """
import fumehood, ray, sys
ray.init(sys.argv[1])
with fumehood.cluster.Pool(2, cpus=2) as pool:
    print(*(each.stdout.strip() for each in pool.map(["print(1)", "print(2)"])), end=" ")
print(fumehood.cluster.exec("exit 3").exit_code)
sandbox = fumehood.cluster.Sandbox(cpus=2)
print("held", flush=True)
input()
"""
    with subprocess.Popen(
        [sys.executable, "-c", job, ray_nodes.ADDRESS], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        assert [process.stdout.readline() for _ in range(2)] == [b"1 2 3\n", b"held\n"]
        assert sum(each.machines() for each in workers) == 1
        process.kill()
    support.wait_until(lambda: not any(each.machines() for each in workers))


@pytest.mark.thorough
def test_a_killed_actor_releases_its_resources(workers):
    job = """
import fumehood, os, ray, sys, time
ray.init(sys.argv[1], runtime_env={"env_vars": {k: v for k, v in os.environ.items() if k.startswith("FUMEHOOD_")}})

@ray.remote(num_cpus=0)
class Holder:
    def hold(self):
        self.sandbox = fumehood.cluster.Sandbox(cpus=2)

def free_after(wanted):
    for _ in range(300):
        if (free := ray.available_resources().get("CPU")) == wanted:
            break
        time.sleep(0.1)
    return free

holder = Holder.remote()
ray.get(holder.hold.remote())
taken = free_after(4)
ray.kill(holder)
print(taken, free_after(6))
fumehood.cluster.exec("true").check()  # Ray killed the actor's watchdog too, so its record is left for the next run.
"""
    output = subprocess.check_output([sys.executable, "-c", job, ray_nodes.ADDRESS], text=True, timeout=300)
    assert output.splitlines()[-1] == "4.0 6.0"


def test_a_rollback_on_a_full_cluster_times_out(workers, monkeypatch):
    monkeypatch.setenv("FUMEHOOD_QUEUE_TIMEOUT", "1")
    with fumehood.connect(ray_nodes.CLIENTS) as remote, remote.Sandbox(cpus=2) as sandbox:
        snapshot = sandbox.snapshot()
        try:
            with pytest.raises(fumehood.ServerBusy, match="no room"):
                sandbox.rollback(snapshot)
            assert sandbox.exec("true").ok
        finally:
            fumehood.remove_snapshot(snapshot)


@pytest.mark.thorough
def test_a_start_on_a_full_cluster_waits_for_room(workers, monkeypatch):
    monkeypatch.setenv("FUMEHOOD_QUEUE_TIMEOUT", "1")
    with fumehood.connect(ray_nodes.CLIENTS) as remote, ThreadPoolExecutor() as threads, remote.Sandbox(cpus=2):
        with remote.Sandbox(cpus=2):
            waiting = threads.submit(remote.exec, "echo room", cpus=2)
            with pytest.raises(TimeoutError):
                waiting.result(4)
        assert waiting.result(120).stdout == "room\n"


@pytest.mark.thorough
def test_a_lost_placement_group_actor_is_replaced_and_no_call_fails(remote):
    with remote.Sandbox() as sandbox:
        (actor,) = ray_nodes.actors("PlacementGroups")
        os.kill(actor, signal.SIGKILL)
        assert remote.exec("echo new").stdout == "new\n"
        assert sandbox.exec("echo old").stdout == "old\n"


@pytest.mark.thorough
def test_a_node_where_fumehood_fails_gets_no_work(workers):
    home = workers[0].home.with_name("broken")
    broken = ray_nodes.Node(home, f"--address={ray_nodes.ADDRESS}", "--num-cpus=64", memory_mib="plenty")
    try:
        with fumehood.connect(ray_nodes.CLIENTS) as remote:
            with remote.Sandbox(cpus=2), remote.Sandbox(cpus=2):
                assert [each.machines() for each in workers] == [1, 1]
            with pytest.raises(fumehood.BackendUnavailable, match="no node has 4"):
                remote.exec("true", cpus=4)
            with pytest.raises(fumehood.BackendUnavailable, match="plenty"):
                remote.exec("true", backend="firecracker")
    finally:
        broken.kill()


def test_a_server_places_sandboxes_on_the_cluster_and_recovers_them(home, workers):
    with (
        postgres() as url,
        servers.temporary_store(home) as store,
        servers.running(servers.Server(store, ray_address=ray_nodes.ADDRESS, database_url=url)) as server,
    ):
        alice = server.tenant()
        kept = alice.create()
        alice.exec(kept, "echo kept >a; timeout 2 sh -c 'while :; do :; done' >/dev/null 2>&1 &")
        support.wait_until(lambda: alice.ok("GET", "/usage")["days"][-1]["cpu_seconds"] > 1.5)
        assert alice.exec(f"/sandboxes/{alice.ok('POST', f'{kept}/fork')[0]['id']}", "cat a")["stdout"] == "kept\n"
        next(call := alice.lines("POST", "/run", {"command": "echo; sleep 600", "stream": True, "timeout": None}))
        assert sum(each.machines() for each in workers) == 3
        templates = [path for each in workers for path in each.home.glob("tenants/*/templates/*")]

        server.stop(signal.SIGKILL)
        call.close()
        server.start()
        assert alice.exec(kept, "cat a")["stdout"] == "kept\n"
        assert sum(each.machines() for each in workers) == 2

        server.admin.ok("DELETE", f"/tenants/{alice.name}")
        assert not all(path.exists() for path in templates)


def test_a_server_with_a_new_protocol_kills_the_old_actors_and_resumes_paused_sandboxes(home, workers):
    previous_release = "from fumehood.ray_cluster import messages; messages.PROTOCOL -= 1; import fumehood.__main__"
    with servers.temporary_store(home) as store:
        server = servers.Server(store, ray_address=ray_nodes.ADDRESS)
        server.command = [sys.executable, "-c", previous_release]
        with servers.running(server):
            alice = server.tenant()
            paused = alice.create()
            alice.exec(paused, "echo kept >a")
            alice.ok("POST", f"{paused}/pause")
            running, old_actors = alice.create(cpus=2), ray_nodes.actors("Node") + ray_nodes.actors("PlacementGroups")

            server.stop()
            assert sum(each.machines() for each in workers) == 1
            server.command = support.COMMAND
            server.start()
            assert "upgraded" in alice.refused(410, "POST", f"{running}/exec", {"command": "true"})["cause"]
            support.wait_until(lambda: not any(map(support.is_running, old_actors)))
            support.wait_until(lambda: not any(each.machines() for each in workers))

            alice.create(cpus=2), alice.create(cpus=2)  # These fit only if the old reservation was freed.
            alice.ok("POST", f"{paused}/resume")
            assert alice.exec(paused, "cat a")["stdout"] == "kept\n"


@pytest.mark.thorough
def test_a_worker_dies_in_the_middle_of_a_batch(remote, workers):
    sandboxes = [remote.Sandbox(cpus=2) for _ in workers]
    results, outcomes = [], collections.Counter()
    with remote.Pool(2) as pool:
        for result in pool.map(f"import time; time.sleep(1); print({n})" for n in range(10)):
            results.append(result)
            if len(results) == 2:
                support.wait_until(lambda: workers[1].machines() == 2)
                workers[1].kill()
    assert [each.stdout if each.ok else each for each in results] == [f"{n}\n" for n in range(10)]
    for sandbox in sandboxes:
        try:
            outcomes[sandbox.exec("true").ok] += 1
        except fumehood.SandboxGone as error:
            outcomes[error.cause.partition(":")[0]] += 1
    assert outcomes == {True: 1, "its node was lost": 1}


def test_an_unresponsive_node_is_reported_as_lost_and_not_as_a_timeout(remote, workers, monkeypatch):
    monkeypatch.setattr(interpreter, "_GRACE", 1)
    sandbox, python = remote.Sandbox(), remote.Sandbox().interpreter()
    for worker in (hosts := [each for each in workers if each.machines()]):
        worker.signal(signal.SIGSTOP)
    with ThreadPoolExecutor() as threads:
        calls = [threads.submit(sandbox.exec, "true", timeout=1), threads.submit(python.run, "1", timeout=1)]
        time.sleep(6)  # Wait until both calls have given up on the agent.
        for worker in hosts:
            worker.kill()
    for call in calls:
        with pytest.raises(fumehood.SandboxGone, match="its node was lost"):
            call.result()
