"""The namespaces and cgroups that hold untrusted processes, with the agent outside them all."""

import contextlib
import os
import signal

from fumehood.guest import linux, machine, rootfs

_CGROUPS = "/sys/fs/cgroup"
_WORKLOAD = f"{_CGROUPS}/workload"
# Memory that the workload cannot take from the agent and the kernel.
_RESERVE = 20 << 20


class Cgroup:
    """One command and all that it starts, however that detaches itself."""

    _count = 0

    def __init__(self) -> None:
        Cgroup._count += 1
        self._path = f"{_WORKLOAD}/{Cgroup._count}"
        os.mkdir(self._path)
        self._events = os.open(f"{self._path}/memory.events", os.O_RDONLY)

    def join(self) -> None:
        linux.write_file(f"{self._path}/cgroup.procs", "0")

    def kill(self) -> None:
        linux.write_file(f"{self._path}/cgroup.kill", "1")

    def release(self) -> None:
        os.close(self._events)
        with contextlib.suppress(OSError):  # Background processes may still live in it.
            os.rmdir(self._path)

    def ran_out_of_memory(self) -> bool:
        return b"\noom_kill 0\n" not in os.pread(self._events, 4096, 0)


class Workload:
    """After this is made, every child of the agent is born in the workload's process namespace."""

    def __init__(self) -> None:
        rootfs.mount_overlay()
        self.host_files = rootfs.HostFiles()
        linux.write_file(f"{_CGROUPS}/cgroup.subtree_control", "+memory +pids")
        os.mkdir(_WORKLOAD)
        init = _start_init()
        self._namespaces = [os.open(f"/proc/{init}/ns/{name}", os.O_RDONLY) for name in ("cgroup", "mnt")]
        linux.write_file(f"{_CGROUPS}/cgroup.procs", str(init))
        linux.write_file(f"{_WORKLOAD}/cgroup.subtree_control", "+memory")
        linux.write_file(f"{_WORKLOAD}/memory.max", str(machine.available_memory() - _RESERVE))
        self._max_processes = 0

    def limit_processes(self, count: int) -> None:
        if count != self._max_processes:
            linux.write_file(f"{_WORKLOAD}/pids.max", str(count))
            self._max_processes = count

    def kill_all(self) -> None:
        linux.write_file(f"{_WORKLOAD}/cgroup.kill", "1")

    def enter(self) -> None:
        """Move the calling process into the workload's root."""
        for fd in self._namespaces:
            linux.setns(fd)


def _start_init() -> int:
    """Start the workload's process 1, which keeps its namespaces alive and reaps its orphans."""
    linux.unshare(linux.CLONE_NEWPID)
    failure, report = os.pipe()
    pid = os.fork()
    if pid == 0:
        try:
            busybox = os.open("/usr/bin/busybox", os.O_RDONLY)
            linux.write_file(f"{_WORKLOAD}/cgroup.procs", "0")
            linux.unshare(linux.CLONE_NEWNS | linux.CLONE_NEWCGROUP)
            linux.pivot_root(rootfs.ROOT)
            rootfs.furnish()
            null = os.open("/dev/null", os.O_RDWR)
            for fd in range(3):
                os.dup2(null, fd)
            signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel then does the reaping.
            os.execve(busybox, ["sleep", "infinity"], {})
        except OSError as error:
            os.write(report, str(error).encode())
        finally:
            os._exit(1)
    os.close(report)
    with open(failure) as file:
        if reason := file.read():
            raise RuntimeError(f"the image cannot be a root: {reason}")
    return pid
