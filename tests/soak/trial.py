"""The soak test: rounds without faults, in which no job may fail, alternate with rounds of injected faults."""

import ctypes
import itertools
import os
import random
import subprocess
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import fumehood
from fumehood.backends.host import probe
from fumehood.guest import linux
from fumehood.storage.store import Store
from tests import support
from tests.helpers import servers
from tests.soak import faults, leaks
from tests.soak.callers import Caller
from tests.soak.leaks import Footprint

_BACKENDS = {"process": 76, "wasm": 10, "gvisor": 9, "qemu": 5, "firecracker": 20}
_ACTIONS = {"run": 85, "pool": 4, "fork": 4, "snapshot": 4, "routed": 30}
_FAULTS = [faults.kill_a_vmm] * 5 + [faults.kill_a_caller] * 3 + [faults.fill_the_disk, faults.kill_the_server]
_CALLERS, _THROUGH_THE_SERVER, _SNAPSHOTS_WAITING = 3, 0.25, 8
_MAX_GROWTH_MIB, _STALL = 16, 300
_SET_CHILD_SUBREAPER = 36


def _kinds(chosen, actions):
    """Return the weight of each action on each backend that supports it here."""
    backends = {name: _BACKENDS[name] for name in chosen or _BACKENDS}
    try:
        probe.check_kvm()
    except fumehood.BackendUnavailable:
        if chosen and "firecracker" in chosen:
            raise
        backends.pop("firecracker", None)

    def can(action, backend):
        if action == "routed":
            return os.geteuid() == 0 and backend in ("qemu", "firecracker")
        return action == "run" or backend != "wasm"

    return {
        (action, each): _ACTIONS[action] * backends[each]
        for action in actions or _ACTIONS
        for each in backends
        if can(action, each)
    }


@contextmanager
def _netd(socket):
    linux.write_file("/proc/sys/net/ipv4/ip_forward", "1")  # This is in the soak's own namespace.
    with (log := socket.with_suffix(".log")).open("w") as file:
        netd = subprocess.Popen([*support.COMMAND, "netd", "--socket", socket, "--group", "0"], stderr=file)
    try:
        support.wait_until(lambda: socket.exists() or netd.poll() is not None, _STALL)
        assert netd.poll() is None, log.read_text()
        yield
    finally:
        netd.terminate()
        netd.wait()


class Trial:
    """The first caller is never killed, nor the server in the second half, so that their growth shows."""

    def __init__(self, home, seed, backends, actions):
        self.home, self._seed, self._kinds = home, seed, _kinds(backends, actions)
        backend_names = " ".join({backend for _, backend in self._kinds} - {"wasm"})
        self.server = servers.Server(home, tenant_backends=backend_names, allow_weak_isolation=True)
        self._netd_socket = home.with_name("netd.sock")
        variables = os.environ | {"FUMEHOOD_HOME": str(home), "FUMEHOOD_NETD_SOCKET": str(self._netd_socket)}
        self.callers = [Caller(variables) for _ in range(_CALLERS)]
        self._numbers, self._unopened, self._run_dirs = itertools.count(), deque(), set()
        self._lifetimes, self._errors, self._faults = Counter(), Counter(), Counter()
        self._opened, self._counts_lock = 0, threading.Lock()

    def run(self, lifetimes, fault_count):
        assert ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0
        started = time.monotonic()
        with ExitStack() as stack:
            if any(action == "routed" for action, _ in self._kinds):
                stack.enter_context(_netd(self._netd_socket))
            stack.enter_context(servers.running(self.server))
            for caller in self.callers:
                stack.callback(caller.end)
            before = {"caller": self._run_without_faults()[0]}
            self._run_with_faults(lifetimes // 2, fault_count // 2, _FAULTS)
            before["server"] = self._run_without_faults()[1]
            self._run_with_faults(lifetimes, fault_count // 2, _FAULTS[:-1])
            after = dict(zip(before, self._run_without_faults(before.values()), strict=True))
            self._report(time.monotonic() - started, before, after)
        with suppress(AssertionError):
            support.wait_until(lambda: not leaks.left(self.home, self._run_dirs), 20)
        assert not (left := leaks.left(self.home, self._run_dirs)), left
        for name in before:
            assert after[name].descriptors <= before[name].descriptors, f"the {name} leaks descriptors"
            assert after[name].mib - before[name].mib <= _MAX_GROWTH_MIB, f"the {name}'s memory grows"
        print("Nothing is left.")

    def _perform(self, caller, action, backend, is_remote, token=None):
        remote = {"url": self.server.url, "api_key": servers.ADMIN} if is_remote and action != "routed" else None
        job = {
            "action": action,
            "backend": backend,
            "token": token or f"{backend}-{next(self._numbers)}",
            "remote": remote,
        }
        answer = caller.perform(job, lambda: self._unopened.append(job["token"]))
        assert "fault" not in answer, f"{job}\n{answer['fault']}"
        with self._counts_lock:
            self._lifetimes[backend] += answer.get("lifetimes", 0)
            self._errors.update([answer["error"]] if "error" in answer else [])
            self._opened += action == "reopen" and "error" not in answer
        return answer

    def _reopen(self, caller, is_remote):
        token = self._unopened.popleft()
        if "error" in (answer := self._perform(caller, "reopen", token.partition("-")[0], is_remote, token)):
            self._unopened.append(token)
        else:
            self._remove(token)
        return answer

    def _remove(self, snapshot):
        store = Store(self.home)
        store.discard(store.find("snapshots", snapshot))

    def _run_without_faults(self, before=(None, None)):
        """Run every kind of job and open every stored snapshot. Return the footprints of the long-lived processes."""
        for each in self.server.admin.ok("GET", "/sandboxes", status="any")["sandboxes"]:
            self.server.admin.delete(f"/sandboxes/{each['id']}", params={"force": True})
        for (action, backend), is_remote in itertools.product(self._kinds, (False, True)):
            answer = self._perform(self.callers[0], action, backend, is_remote)
            assert "error" not in answer, (action, backend, is_remote, answer)
        stored = {path.name for path in self.home.glob("snapshots/*")}
        self._unopened.extend(stored - set(self._unopened))  # These were saved, but their callers were killed.
        while self._unopened:
            assert "error" not in (answer := self._reopen(self.callers[0], len(self._unopened) % 2)), answer
        self.server.check_idle()
        return list(map(Footprint.of, (self.callers[0].process.pid, self.server.process.pid), before))

    def _run_with_faults(self, goal, fault_count, choices):
        """Run jobs until `goal` sandboxes have finished without an error, and every fault has been injected."""
        is_over, rng, first = threading.Event(), random.Random(f"{self._seed} {goal}"), self._lifetimes.total()
        planned = list(dict.fromkeys(choices))
        planned += rng.choices(choices, k=max(0, fault_count - len(planned)))
        with ThreadPoolExecutor(_CALLERS) as threads:
            workers = [threads.submit(self._work, each, random.Random(rng.random()), is_over) for each in self.callers]
            try:
                for number, fault in enumerate(planned, 1):
                    due = max(first + (goal - first) * number // (len(planned) + 1), self._lifetimes.total() + 1)
                    self._wait(workers, lambda due=due: self._lifetimes.total() >= due)
                    time.sleep(rng.uniform(0, 0.1))
                    self._wait(workers, lambda fault=fault: fault(self, rng))
                    self._faults[fault.__name__.replace("_", " ")] += 1
                self._wait(workers, lambda: self._lifetimes.total() >= goal)
            finally:
                is_over.set()
        for worker in workers:
            worker.result()

    def _wait(self, workers, condition):
        def poll():
            self._run_dirs.update(path.name for path in self.home.glob("run/*"))
            return any(worker.done() and not worker.result() for worker in workers) or condition()

        support.wait_until(poll, _STALL)

    def _work(self, caller, rng, is_over):
        while not is_over.is_set():
            is_remote = rng.random() < _THROUGH_THE_SERVER
            if len(self._unopened) > _SNAPSHOTS_WAITING:  # That is more than there are callers.
                answer = self._reopen(caller, is_remote)
            else:
                (kind,) = rng.choices(list(self._kinds), list(self._kinds.values()))
                answer = self._perform(caller, *kind, is_remote)
            if "error" in answer:
                time.sleep(0.05)

    def _report(self, seconds, before, after):
        def listed(counts):
            return f"{counts.total()} ({', '.join(f'{name}: {count}' for name, count in counts.most_common())})"

        print(f"Lifetimes that ended well, in {seconds:.0f} s: {listed(self._lifetimes)}")
        print(f"Faults: {listed(self._faults)}\nJobs that they failed: {listed(self._errors)}")
        print(f"Snapshots that opened again: {self._opened}")
        for name in before:
            print(
                f"The {name}: {before[name].descriptors} descriptors and {before[name].mib:.1f} MiB, "
                f"then {after[name].descriptors} and {after[name].mib:.1f} MiB"
            )
