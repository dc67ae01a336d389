"""Quotas are exact, and a full host queues requests."""

import io
import tarfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import httpx
import pytest

import fumehood
from tests import support


def at_once(count, work):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, range(count)))


def test_sandboxes_cpus_and_memory_under_a_race(server):
    tenant = server.tenant()
    for name, most in (("sandboxes", 3), ("cpus", 3), ("memory_mib", 3 * 256 + 255)):
        server.admin.ok("PATCH", f"/tenants/{tenant.name}/quotas", {"sandboxes": None, "cpus": None, name: most})
        replies = at_once(12, lambda _: tenant.post("/sandboxes"))
        assert Counter(each.status_code for each in replies) == {201: 3, 429: 9}
        made = [f"/sandboxes/{each.json()['id']}" for each in replies if each.is_success]
        for path, body in (("/run", {"code": "1"}), (f"{made[0]}/fork", {}), ("/run", {"code": "(module)"})):
            assert name in tenant.refused(429, "POST", path, body)["cause"]
        tenant.refused(429, "PUT", "/pools/@python", {"size": 1})
        tenant.ok("POST", f"{made[0]}/pause")  # It is still a sandbox, but has no processor or memory.
        if name == "sandboxes":
            tenant.refused(429, "POST", "/sandboxes")
        else:
            made.append(tenant.create())
            tenant.refused(429, "POST", f"{made[0]}/resume")
        for each in made:
            tenant.ok("DELETE", each)
    server.admin.ok("PATCH", f"/tenants/{tenant.name}/quotas", {"sandboxes": 1})
    assert all(tenant.ok("POST", "/run", {"command": "true"})["ok"] for _ in range(5))


def test_a_pool_does_not_starve_its_own_jobs(shared_server):
    """Case 59."""
    tenant = shared_server.tenant(sandboxes=2, memory_mib=512)
    jobs = [fumehood.Job("print(input())", stdin=str(n), memory_mib=512 if n == 5 else None) for n in range(12)]
    with tenant.connect() as remote:
        with remote.Pool(2, backend="gvisor") as pool:
            *results, too_large = pool.map([*jobs, fumehood.Job("", memory_mib=1024)])
            assert [each.stdout if each.ok else each for each in results] == [f"{n}\n" for n in range(12)]
            assert isinstance(too_large, fumehood.QuotaExceeded) and "0 in use" in too_large.cause
            reports = pool.judge_many(["print(1)", "print(2)"], cases=[fumehood.Case("", "1")])
            assert [each.verdict for each in reports] == ["accepted", "wrong_answer"]  # Only one fits at a time.
        # The server ends in the background any start that the close has cancelled.
        support.wait_until(lambda: not tenant.ok("GET", "/usage")["in_use"]["sandboxes"])
        with remote.Pool(3, backend="gvisor") as pool:
            with pytest.raises(fumehood.QuotaExceeded, match="sandboxes is 2"):
                pool.wait_ready()
            assert [each.ok for each in pool.map(jobs[:4])] == [True] * 4


def test_the_request_rate(server, alice):
    tenant = server.tenant(requests_per_minute=25)
    assert Counter(at_once(60, lambda _: tenant.get("/me").status_code)) == {200: 25, 429: 35}
    with tenant.connect() as remote, pytest.raises(fumehood.QuotaExceeded) as raised:
        remote.run("1")
    assert 0 < raised.value.retry_after <= 60
    assert alice.ok("GET", "/me")["tenant"] == alice.name
    assert len(server.admin.ok("GET", "/audit", event="refused", tenant=tenant.name)) == 36


@pytest.mark.parametrize("backend", ["gvisor", pytest.param("qemu", marks=pytest.mark.thorough)])
def test_volumes_share_the_quota_of_stored_bytes_and_nothing_is_lost(shared_server, backend):
    tenant = shared_server.tenant(stored_bytes=25 << 20)

    def create(volume):
        return tenant.create(backend=backend, mounts=[{"volume": volume, "target": "/v", "read_only": False}])

    first, second, plain = create("first"), create("second"), tenant.create(backend=backend)
    assert tenant.exec(first, "head -c 20M /dev/urandom > /v/a")["ok"]
    if backend == "gvisor":  # Volumes that both grew since they were measured would both be to blame.
        support.wait_until(lambda: tenant.ok("GET", "/usage")["in_use"]["stored_bytes"] >= 20 << 20)
    reply = tenant.post(f"{second}/exec", json={"command": "head -c 20M /dev/urandom > /v/a && sleep 99"})
    assert ("stored_bytes" if backend == "gvisor" else "No space left") in reply.text
    assert tenant.exec(first, "wc -c < /v/a")["stdout"] == f"{20 << 20}\n"
    for each in (first, second):
        tenant.ok("DELETE", each)
    assert tenant.ok("GET", "/usage")["in_use"]["stored_bytes"] >= 24 << 20
    for action in ("pause", "snapshot"):
        tenant.refused(429, "POST", f"{plain}/{action}")
        assert tenant.exec(plain, "true")["ok"]
    cleaning = create("second")
    assert tenant.exec(cleaning, "sleep 0.5; rm /v/a")["ok"]
    for each in (cleaning, plain):
        tenant.ok("DELETE", each)
    assert 20 << 20 <= tenant.ok("GET", "/usage")["in_use"]["stored_bytes"] < 21 << 20


def test_the_disk_quota_counts_templates_and_unpacked_images(server):
    tenant = server.tenant()

    def in_use():
        return tenant.ok("GET", "/usage")["in_use"]["disk_mib"]

    def set_quota(mib):
        server.admin.ok("PATCH", f"/tenants/{tenant.name}/quotas", {"disk_mib": mib})

    sandbox = tenant.create(disk_mib=64)
    template = in_use() - 64
    assert 0 < template < 200  # The built-in image's tree is shared, and does not count.
    tenant.ok("DELETE", sandbox)

    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w:gz") as tar:
        (member := tarfile.TarInfo("zeros")).size = 100 << 20
        tar.addfile(member, io.BytesIO(b"x" * member.size))
    assert tenant.put("/images/large", content=archive.getvalue()).status_code == 201
    assert tenant.ok("GET", "/usage")["in_use"]["stored_bytes"] < 1 << 20
    trees, large = set(server.home.glob("trees/*")), {"image": "large", "disk_mib": 64, "cold": True}
    set_quota(150)
    assert "their images" in tenant.refused(429, "POST", "/sandboxes", large)["cause"]
    assert set(server.home.glob("trees/*")) == trees
    set_quota(200)
    sandbox = tenant.create(**large)
    tenant.ok("DELETE", "/images/large")
    assert 164 <= in_use() <= 200
    tenant.refused(429, "POST", "/sandboxes", {"disk_mib": 64})
    assert tenant.ok("GET", f"{sandbox}/files/stat", path="/zeros")["size"] == 100 << 20


def test_the_cpu_quota_stops_runs_and_pauses_sandboxes(server):
    tenant = server.tenant(cpu_seconds_per_day=3)
    sandbox = tenant.create()
    tenant.exec(sandbox, "echo kept > a")
    error = tenant.refused(429, "POST", "/run", {"code": "while True: pass", "timeout": None})
    assert "CPU seconds" in error["cause"]
    support.wait_until(lambda: tenant.status(sandbox) == "paused")
    for path in ("/sandboxes", f"{sandbox}/resume"):
        tenant.refused(429, "POST", path)
    assert 3 <= sum(day["cpu_seconds"] for day in tenant.ok("GET", "/usage")["days"]) < 10
    server.admin.ok("PATCH", f"/tenants/{tenant.name}/quotas", {"cpu_seconds_per_day": None})
    tenant.ok("POST", f"{sandbox}/resume")
    assert tenant.exec(sandbox, "cat a")["stdout"] == "kept\n"


def test_what_requests_hold_in_memory_is_bounded(alice):
    body = {"command": "head -c 300M /dev/zero > a", "collect": "a", "max_collect_bytes": 1 << 30, "timeout": 300}
    assert "256 MiB" in alice.refused(429, "POST", "/run", body)["cause"]
    for more in ({"max_output_bytes": 1 << 30}, {"args": [0] * 1_000_000}, {"files": dict.fromkeys(range(50_000), "")}):
        alice.refused(413, "POST", "/run", {"code": "1", **more})
    code = "print(len([" + '"\\\\", "\\"", ' * 30_000 + "]))"
    assert alice.ok("POST", "/run", {"code": code})["stdout"] == "60000\n"


@pytest.mark.thorough
def test_replies_that_are_never_read_are_cut_off(alice):
    body = {"command": "yes 123456789 | head -c 10000000", "max_output_bytes": 10 << 20, "timeout": 300}
    with ExitStack() as unread:
        for _ in range(2):
            assert unread.enter_context(alice.stream("POST", "/run", json=body)).status_code == 200
        support.wait_until(lambda: alice.server.log.read_text().count("was disconnected") == 2, 300)
        assert len(alice.ok("POST", "/run", body)["stdout"]) == 10_000_000


def test_wasm_and_image_start_commands_count_against_the_cpu_quota(server):
    spinning = {"steps": [{"start": {"command": "yes > /dev/null", "ready": "false", "timeout": 1e6}}]}
    for body in ({"code": '(module (func (export "_start") (loop (br 0))))'}, {"code": "1", "image": spinning}):
        tenant = server.tenant(cpu_seconds_per_day=1, stored_bytes=1 << 30)
        assert "CPU seconds" in tenant.refused(429, "POST", "/run", body | {"timeout": None})["cause"]
    assert "at most 1024" in tenant.refused(413, "POST", "/sandboxes", {"disk_mib": 1025})["cause"]


def test_disconnecting_while_a_sandbox_wakes_leaks_no_quota(alice):
    sandbox = alice.create(wake=True)
    for delay in (0.01, 0.05, 0.1):
        alice.ok("POST", f"{sandbox}/pause")

        def call(number, delay=delay):
            with suppress(httpx.TimeoutException):
                alice.post(f"{sandbox}/exec", json={"command": "true"}, timeout=delay if number else None)

        at_once(4, call)
        assert alice.ok("GET", "/usage")["in_use"]["cpus"] == 1


def test_a_full_host_queues_and_then_refuses(new_server):
    api = new_server(host_sandboxes=1, queue_timeout=0.2).admin
    api.create()
    assert api.refused(503, "POST", "/run", {"code": "1"})["type"] == "ServerBusy"
    api = new_server(host_sandboxes=1, queue_timeout=120).admin
    first = api.create()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(api.create)
        support.wait_until(lambda: api.ok("GET", "/usage")["in_use"]["sandboxes"] == 2)
        api.ok("DELETE", first)
    assert api.status(waiting.result()) == "running"


def test_a_pause_leaves_out_the_copy_of_the_files_if_only_that_does_not_fit(server):
    tenant = server.tenant(stored_bytes=160 << 20)
    sandbox = tenant.create(disk_mib=128)
    digest = tenant.exec(sandbox, "head -c 90M /dev/urandom | tee f | md5sum")["stdout"]
    assert tenant.ok("POST", f"{sandbox}/pause")["status"] == "paused"
    assert "not saved for a cold start" in server.log.read_text()
    tenant.ok("POST", f"{sandbox}/resume")
    assert tenant.exec(sandbox, "md5sum <f")["stdout"] == digest
