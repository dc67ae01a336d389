"""These tests must run in order, because the last two each kill a worker."""

import collections
import io
import os
import re
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import ray

import fumehood
from fumehood import Case, Job, Submission
from fumehood.ray_cluster import executor, slots
from fumehood.sandbox.interpreter import interpreter
from fumehood.sandbox.local_provider import LocalProvider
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


def reserved():
    """Return the CPUs and the MiB of each placement group that Ray holds or is asked for."""
    groups = [each for each in ray.util.placement_group_table().values() if each["state"] != "REMOVED"]
    return sorted((each["bundles"][0]["CPU"], int(each["bundles"][0]["memory"]) >> 20) for each in groups)


def test_workers_run_and_judge_whole_jobs_in_room_that_ray_reserves(remote, workers, tmp_path, monkeypatch):
    monkeypatch.setenv("FUMEHOOD_AUDIT", "1")
    (tmp_path / "tool").write_text("#!/bin/sh\necho tool")
    (tmp_path / "tool").chmod(0o755)
    (script := tmp_path / "main.sh").write_text("in/tool; wc -c; echo $A >out")
    large = os.urandom(5 << 20)
    with remote.Pool(2, cpus=2, env={"A": "pool"}) as pool:
        pool.wait_ready()
        assert (pool.ready, reserved(), [each.machines() for each in workers]) == (2, [(2, 256)] * 2, [1, 1])
        groups, blobs = len(ray.util.placement_group_table()), [each.blobs() for each in workers]
        jobs = [Job(script, stdin=large, files={"in": tmp_path}, collect="out")] * 8
        *results, missing, wrong, too_large = pool.map([*jobs, tmp_path / "no.py", Job("", cpus=0), Job("", cpus=4)])
        assert [(each.stdout, each.files) for each in results] == [(f"tool\n{5 << 20}\n", {"out": b"pool\n"})] * 8
        assert [type(each).__name__ for each in (missing, wrong)] == ["NotFound", "InvalidInput"]
        assert "no node has 4" in too_large.cause
        assert len(ray.util.placement_group_table()) == groups
        assert [len(each.blobs().items() - old.items()) for each, old in zip(workers, blobs, strict=True)] == [1, 1]
        logs = [path.read_text() for each in workers for path in each.home.glob("audit*/*")]
        assert len(logs) == 2 and all("main.sh" in each for each in logs)

        (result,) = pool.map([Job("print(len(bytearray(300 << 20)))", memory_mib=384)])
        assert result.stdout == f"{300 << 20}\n"
        support.wait_until(lambda: reserved() == [(2, 384)] * 2)

        (numbers := tmp_path / "1.in").write_text("1\r\n" * 100_000)
        (checker := tmp_path / "checker.py").write_text("import sys; sys.exit(int(open(sys.argv[2]).read()) % 2)")
        cases, source = [Case(numbers, "100000"), Case("1 3", "4")], "print(sum(map(int, open(0).read().split())){})"
        checked = Submission(source.format(" + 2"), cases, compare=checker)
        *reports, error = pool.judge_many([checked, source.format(""), source.format(" + 1"), 5], cases=cases)
        assert [each.verdict for each in reports] == ["accepted", "accepted", "wrong_answer"]
        assert isinstance(error, fumehood.InvalidInput)
    support.wait_until(lambda: reserved() == [])


def test_a_pool_has_no_workers_if_its_options_must_stay_with_the_caller(tmp_path):
    def can_use_workers(**options):
        return executor.can_use_workers(LocalProvider().plan(None, options))

    secret = fumehood.Secret("KEY", "value", ["a.test"])
    networks = [{"secrets": [secret]}, {"ask": print}, {"allow": ["127.0.0.1:80"]}, {"allow": ["[::1]:80"]}]
    staying = [{"network": fumehood.Network(**each)} for each in networks]
    staying += [{"workspace": tmp_path}, {"mounts": [fumehood.Mount(tmp_path, "/m")]}]
    assert [each for each in staying if can_use_workers(**each)] == []
    assert can_use_workers(network=fumehood.Network(["*", "10.0.0.0/8"]), env={"A": "b"})


def test_a_pool_that_fills_the_cluster_makes_room_for_its_caller_and_outlives_a_worker(remote, workers):
    with remote.Pool(3, cpus=2) as pool:
        assert pool.exec("true").ok
        support.wait_until(lambda: pool.ready == 2)
        assert reserved() == [(2, 256)] * 3  # The autoscaler sees the one that does not fit.
        with pool.sandbox() as sandbox:
            assert sandbox.exec("echo lent").stdout == "lent\n"
            assert pool.exec("echo worker").stdout == "worker\n"
        pieces = []
        assert pool.exec("cat", stdin=io.BytesIO(b"here"), on_output=pieces.append).stdout == pieces[0].text == "here"

        def jobs():
            for number in range(12):
                if number == 6:
                    (actor,) = set(ray_nodes.actors("Node")) & set(support.descendants(workers[0].process.pid))
                    os.kill(actor, signal.SIGKILL)
                yield f"print({number})"

        assert [each.stdout if each.ok else each for each in pool.map(jobs())] == [f"{n}\n" for n in range(12)]


@pytest.mark.thorough
def test_abandoned_jobs_give_up_their_slots_and_a_failure_to_start_reaches_the_caller(remote):
    with remote.Pool(1) as pool:
        with closing(pool.map(["true", *["sleep 9999"] * 9], language="shell", timeout=None)) as results:
            assert next(results).ok
        assert pool.exec("echo next").stdout == "next\n"
    with remote.Pool(1, image="@none") as pool:
        for call in (pool.wait_ready, lambda: pool.run("")):
            with pytest.raises(fumehood.NotFound, match="no image named"):
                call()
    with remote.Pool(1, cpus=4) as pool:
        for call in (pool.wait_ready, lambda: pool.run(""), lambda: pool.run("")):
            with pytest.raises(fumehood.BackendUnavailable, match="no node has 4"):
                call()


@pytest.mark.thorough
def test_a_workers_gateway_is_on_its_node(remote):
    """Every node has the address of the cluster's namespace, so only a socket's owner tells them apart."""
    with socket.create_server(("192.0.2.1", 0)) as server, ThreadPoolExecutor() as threads:
        server.settimeout(120)
        port = server.getsockname()[1]
        with remote.Pool(1, network=fumehood.Network([f"192.0.2.1:{port}"])) as pool:
            call = threads.submit(pool.exec, f"curl -s http://192.0.2.1:{port}; curl -sf 192.0.2.1:1", timeout=120)
            with server.accept()[0] as accepted:
                listing = subprocess.check_output(["ss", "-Htnp", "dport", "=", str(port)], text=True)
                accepted.recv(4096)
                accepted.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi")
            result = call.result()
    assert int(re.search(r"pid=(\d+)", listing)[1]) in ray_nodes.actors("Node")
    assert (result.stdout, [each.allowed for each in result.connections]) == ("hi", [True, False])


@pytest.mark.thorough
def test_a_node_with_many_slots_has_several_workers_and_the_slots_shrink_again(remote, monkeypatch):
    monkeypatch.setattr(slots, "SLOTS_PER_WORKER", 1)
    monkeypatch.setattr(executor, "_JOBS_BEFORE_SHRINKING", 1)
    monkeypatch.setattr(executor, "MOST_AHEAD", 1)
    with remote.Pool(4, backend="process") as pool:
        pool.wait_ready()
        support.wait_until(lambda: len(ray_nodes.actors("Node")) >= 4)
        jobs = [Job(f"print({n})", memory_mib=None if n else 512) for n in range(60)]
        assert [each.stdout for each in pool.map(jobs)] == [f"{n}\n" for n in range(60)]
        support.wait_until(lambda: reserved() == [(1, 256)] * 4)
    support.wait_until(lambda: len(ray_nodes.actors("Node")) == 2)


@pytest.mark.thorough
def test_workers_get_other_images_and_one_that_must_be_built_first(remote, built):
    built("@cpp")
    with remote.Pool(2, cpus=2) as pool:
        source = '#include <cstdio>\nint main() { puts("42"); }'
        assert pool.run(source, language="cpp").stdout == "42\n"
        assert pool.judge(source, language="cpp", cases=[Case("", "42")]).ok
    with remote.Pool(6, image=fumehood.Image().run("echo built >/mark")) as pool:
        assert pool.exec("cat /mark").stdout == "built\n"
    with remote.Pool(1, backend="qemu") as pool:
        assert pool.run("print(1)").backend == "qemu"


@pytest.mark.thorough
def test_jobs_behind_a_slow_one_move_to_another_worker(remote, workers):
    with remote.Pool(2, cpus=2, backend="process") as pool, ThreadPoolExecutor(20) as threads:
        assert all(each.ok for each in pool.map([""] * 20))  # The workers now expect short jobs.
        endless = threads.submit(pool.exec, "sleep 9999", timeout=None)
        assert all(each.ok for each in pool.map([""] * 20))
        assert not endless.done()
        pool.close()
        with pytest.raises(fumehood.SandboxGone, match="the pool was closed"):
            endless.result()


def test_the_pages_snippet_runs(workers, capsys):
    (code,) = support.snippets(support.CHECKOUT / "docs/operations/cluster.md")
    exec(code.replace("ray://head.example.com:10001", ray_nodes.CLIENTS), {})
    assert capsys.readouterr().out.split() == ["0", "1", "4", "9", "16", "25"]


def test_the_cluster_api_works_in_a_ray_job_and_a_killed_job_leaks_nothing(workers):
    job = """
import fumehood, ray, sys
ray.init(sys.argv[1], log_to_driver=False)  # The autoscaler's messages would go to stdout.
with fumehood.cluster.Pool(2, cpus=2) as pool:
    print(*(each.stdout.strip() for each in pool.map(["print(1)", "print(2)"])), end=" ")
print(fumehood.cluster.judge("print(1)", cases=[fumehood.Case("", "1")], cpus=2).verdict, end=" ")
print(fumehood.cluster.exec("exit 3").exit_code)
sandbox = fumehood.cluster.Sandbox(cpus=2)
print("held", flush=True)
input()
"""
    with subprocess.Popen(
        [sys.executable, "-c", job, ray_nodes.ADDRESS], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        assert [process.stdout.readline() for _ in range(2)] == [b"1 2 accepted 3\n", b"held\n"]
        assert sum(each.machines() for each in workers) == 1
        process.kill()
    support.wait_until(lambda: not any(each.machines() for each in workers))


@pytest.mark.thorough
def test_the_example_with_ray_data(home, workers):
    packages = support.CHECKOUT / ".venv/ray-data"
    assert (packages / "ready").exists(), "run `make .venv/ray-data/ready`"
    variables = {"PYTHONPATH": str(packages), "FUMEHOOD_HOME": str(home)}  # The nodes' own stores are empty.
    job = f"import ray, runpy, sys; ray.init({ray_nodes.ADDRESS!r}, runtime_env={{'env_vars': {variables}}})"
    job += "; runpy.run_path(sys.argv[1], run_name='__main__')"
    command = [sys.executable, "-c", job, support.CHECKOUT / "examples/ray_data.py"]
    output = subprocess.check_output(command, env=os.environ | variables, text=True, timeout=300)
    verdicts = ["accepted", "wrong_answer", "runtime_error", "compile_error"]
    assert re.findall(r"(?m)^\d (\w+)$", output) == verdicts
    support.wait_until(lambda: not list(home.glob("run/*/root")))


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
        alice.exec(kept, "echo kept >a; sh -c 'until test -e stop; do :; done' >/dev/null 2>&1 &")
        support.wait_until(lambda: alice.ok("GET", "/usage")["days"][-1]["cpu_seconds"] > 1.5)
        alice.exec(kept, "touch stop")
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
    monkeypatch.setattr("fumehood.agent_client.calls.KILL_GRACE", 2)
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
