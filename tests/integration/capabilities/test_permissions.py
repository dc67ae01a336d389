"""A capability gets only what it declares and the operator allows, within its quotas."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import fumehood
from fumehood import CapabilityPolicy, Registry, RightRefused
from tests import support
from tests.helpers.manifests import manifest, write

READ = "def main(path): return open(path).read()"
FETCH = """
    import os, urllib.request as r
    def main(url):
        return r.urlopen(r.Request(url, headers={"Authorization": os.environ.get("API_KEY", "none")})).read().decode()
"""
LOOPBACK = CapabilityPolicy(allow=["*.test:*", "127.0.0.1:*"])


def test_an_undeclared_file_is_out_of_reach(tmp_path):
    write(tmp_path, {"open/declared": "yes", "open/beside": "no", "private/key": "no"})
    (tmp_path / "open/link").symlink_to(tmp_path / "private/key")
    registry = Registry(policy=CapabilityPolicy(files=[tmp_path / "open"]))
    one = registry.add(manifest(READ, files=[str(tmp_path / "open/declared")], preload=False))
    whole = registry.add(manifest(READ, files=[str(tmp_path / "open")]))
    assert registry.call(one, str(tmp_path / "open/declared")).output == "yes"
    for added, name in ((one, "open/beside"), (one, "private/key"), (whole, "open/link")):
        with pytest.raises(fumehood.CapabilityCrashed, match="FileNotFoundError"):
            registry.call(added, str(tmp_path / name))
    for name in ("private/key", "open/../private/key", "open/link"):
        with pytest.raises(RightRefused, match="may not have the host's"):
            registry.add(manifest(READ, files=[f"{tmp_path}/{name}"]))

    writer = registry.add(manifest("def main(path): open(path, 'w').write('x')", files=one.manifest["files"]))
    registry.call(writer, str(tmp_path / "open/declared"))
    assert (tmp_path / "open/declared").read_text() == "yes"
    (tmp_path / "open/declared").unlink()
    (tmp_path / "open/declared").symlink_to(tmp_path / "private/key")
    with pytest.raises(RightRefused):
        registry.call(one, str(tmp_path / "open/declared"))


@pytest.mark.usefixtures("on_process")
def test_an_undeclared_host_is_out_of_reach(web, resolver):
    registry, network = Registry(policy=LOOPBACK), {"allow": [f"yes.test:{web.port}", "127.0.0.1:*"]}
    online = registry.add(manifest(FETCH, network=network | {"deny": ["also.test"]}, preload=False))
    result = registry.call(online, f"http://yes.test:{web.port}/hello")
    assert (result.output, result.connections[-1].host) == ("hello\n", "yes.test")
    for host in ("no.test", "also.test"):
        with pytest.raises(RightRefused, match=f"refused {host}"):
            registry.call(online, f"http://{host}:{web.port}/hello")
    with pytest.raises(RightRefused, match="does not declare"):
        registry.call(registry.add(manifest(FETCH)), f"http://yes.test:{web.port}/hello")
    assert len(web.seen) == 1


def test_a_secret_reaches_its_host_and_never_the_capability_or_its_snapshot(secure, resolver, authority, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.certificate))
    host, url = f"yes.test:{secure.port}", f"https://yes.test:{secure.port}/echo"
    registry = Registry(policy=LOOPBACK, secrets={"API_KEY": "sk-real-value", "OTHER": "sk-other-value"})
    added = registry.add(manifest(FETCH, secrets={"API_KEY": [host]}, network={"allow": ["127.0.0.1:*"]}))
    results = [registry.call(added, url, receipt=True) for _ in range(4)]
    assert results[-1].from_snapshot and "sk-" not in repr(results)
    assert [headers["Authorization"] for _, headers in secure.seen] == ["sk-real-value"] * 4
    assert registry.call(registry.add(manifest("import os\ndef main(v): return os.getenv(v)")), "OTHER").output is None
    with pytest.raises(RightRefused, match="has not been given the secret API_KEY"):
        Registry(policy=LOOPBACK).call(added, url)
    with pytest.raises(RightRefused, match=f"may not send API_KEY to {host}"):
        Registry(policy=LOOPBACK, secrets=[fumehood.Secret("API_KEY", "sk-real-value", ["also.test"])]).call(added, url)


@pytest.mark.usefixtures("on_process")
@pytest.mark.parametrize(
    ("asked", "policy", "words"),
    [
        ({"limits": {"timeout": 60}}, {"timeout": 10}, "limits.timeout = 60"),
        ({"limits": {"cpus": 2}}, {"cpus": 1}, "limits.cpus = 2"),
        ({"limits": {"disk_mib": "2G"}}, {"disk_mib": "1G"}, "limits.disk_mib = 2048"),
        ({"network": {"allow": ["example.com"]}}, {"allow": ["*.example.com"]}, "the host example.com"),
        ({"secrets": {"KEY": ["example.com"]}}, {"allow": []}, "the host example.com"),
        ({"secrets": {"KEY": ["example.com"]}}, {"secrets": False}, "a secret"),
        ({}, {"images": ["@node"]}, "the image @python"),
        ({"image": {"run": ["true"]}}, {"builds": False}, "an image built"),
    ],
)
def test_the_policy_applies_when_adding_and_when_calling(asked, policy, words):
    fields, strict = manifest(**asked), Registry(policy=CapabilityPolicy(**policy))
    with pytest.raises(RightRefused, match=words):
        strict.add(fields)
    added = Registry().add(fields)
    with pytest.raises(RightRefused, match=words):
        strict.call(added)
    assert [(each.calls, each.refusals) for each in strict.usage()] == [(0, 1)]


@pytest.mark.parametrize(
    "asked",
    [{"backend": "process"}, {"files": ["/etc/hostname"]}, {"limits": {"memory_mib": "1T"}}]
    + [{"network": {"allow": [each]}} for each in ("169.254.169.254", "10.0.0.0/8", "127.0.0.1", "fd00::/8")],
)
def test_the_default_policy_refuses_dangerous_permissions(asked):
    with pytest.raises(RightRefused):
        Registry().add(manifest(**asked))


def test_a_capability_never_runs_with_less_isolation_than_it_requires(registry):
    added = registry.add(manifest(isolation="gvisor"))
    with pytest.raises(fumehood.BackendUnavailable):
        registry.call(added)
    assert Registry(backend="gvisor").call(added).isolation == "gvisor"


@pytest.mark.parametrize(
    ("table", "words"),
    [("memroy_mib = 1", "'memory_mib'"), ("files = ['data']", "relative path"), ("timeout = 'soon'", "timeout")],
)
def test_a_mistake_in_the_policy(tmp_path, monkeypatch, table, words):
    monkeypatch.setenv("FUMEHOOD_CONFIG", str(write(tmp_path, {"c.toml": f"[capabilities]\n{table}"}) / "c.toml"))
    with pytest.raises(fumehood.InvalidInput, match=words):
        Registry()


def outcomes(calls):
    def attempt(call):
        try:
            return call().output
        except fumehood.QuotaExceeded as error:
            assert error.retry_after >= 1
            return "spent"

    with ThreadPoolExecutor(len(calls)) as threads:
        return list(threads.map(attempt, calls))


@pytest.mark.parametrize("quota", ["calls_per_day", "calls_per_minute"])
def test_a_quota_holds_under_calls_from_many_threads_and_processes(registry, quota):
    added = registry.add(manifest(quotas={quota: 5}))
    command = [*support.COMMAND, "capability", "call", added.id, "--backend", "process", "--input", '"ran"']
    others = [subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) for _ in range(6)]
    support.wait_until(registry.usage)
    in_threads = outcomes([lambda: registry.call(added, "ran")] * 12)
    in_processes = [each.communicate() for each in others]
    assert in_threads.count("ran") + sum(out == b'"ran"\n' for out, _ in in_processes) == 5
    assert in_threads.count("spent") + sum(b"has used its quota" in err for _, err in in_processes) == 13
    assert [(each.calls, each.refusals) for each in registry.usage()] == [(5, 13)]
    with pytest.raises(fumehood.QuotaExceeded):  # Another version shares the quota.
        registry.call(registry.add(manifest(id=added.id, version="2", quotas={quota: 5})))


def test_concurrency_per_caller_and_cpu_quotas(registry):
    slow = registry.add(manifest("import time\ndef main(v): time.sleep(v)", quotas={"concurrent_calls": 2}))
    assert outcomes([lambda: registry.call(slow, 5)] * 5).count("spent") == 3
    assert registry.call(slow, 0).output is None

    each = registry.add(manifest(quotas={"calls_per_day": 1, "per_caller": True}))
    assert [outcomes([lambda: registry.call(each, 1, caller=name)]) for name in "aba"] == [[1], [1], ["spent"]]  # noqa: B023

    burn = "import time\ndef main(v):\n  while time.process_time() < 0.3: pass"
    hungry = registry.add(manifest(burn, quotas={"cpu_seconds_per_day": 0.2}))
    assert [outcomes([lambda: registry.call(hungry)]) for _ in range(2)] == [[None], ["spent"]]


def test_usage_is_in_the_audit_log_and_the_input_is_not(home, monkeypatch):
    monkeypatch.setenv("FUMEHOOD_AUDIT", "1")
    registry = Registry()
    added = registry.add(manifest("def main(v): return v['private']", input_schema={"type": "object"}))
    result = registry.call(added, {"private": "a confidence"}, caller="agent")
    for value in ({}, "a confidence"):
        with pytest.raises(fumehood.FumehoodError):
            registry.call(added, value, caller="agent")
    log = "".join(path.read_text() for path in home.glob("audit/*"))
    entries = [json.loads(line) for line in log.splitlines() if added.id in line and "capability.called" in line]
    assert [each["outcome"] for each in entries] == ["ok", "CapabilityCrashed", "InputRejected"]
    assert entries[0]["usage"] == vars(result.usage) and entries[0]["caller"] == "agent" and "confidence" not in log
    (usage,) = registry.usage()
    assert (usage.caller, usage.calls, usage.failures, usage.refusals) == ("agent", 2, 1, 1)
    assert usage.cpu_time > result.usage.cpu_time > 0 and usage.peak_memory_bytes >= result.usage.peak_memory_bytes > 0
