"""The namespaces that hold untrusted processes, with the agent outside them all.

How those processes are limited depends on the kernel beneath: see `vm.py`, `gvisor.py` and `process.py`.
"""

import os
from abc import ABC, abstractmethod

from fumehood.guest import linux, rootfs
from fumehood.guest.minimal_imports import signal, socket
from fumehood.guest.terminal import Terminal
from fumehood.guest.users import User
from fumehood.wire.frames import Message


class Group(ABC):
    """One command and all that it starts, however that detaches itself."""

    @abstractmethod
    def join(self) -> None:
        """Called in the command's first process."""

    @abstractmethod
    def kill(self, first: int) -> None:
        """`first` is that process, which may not have joined yet."""

    @abstractmethod
    def report(self, first: int) -> Message:
        """What the host is told besides the exit status."""

    def on_resize(self) -> None:  # noqa: B027
        """Its terminal has a new size."""

    def release(self) -> None:  # noqa: B027
        """The first process has been reaped. Others may live on."""


class Workload(ABC):
    """After this is made, every child of the agent is born in the workload's process namespace."""

    # Whether a Python can be started before its script is known.
    has_standby = False
    # Whether it can still be given other arguments and variables then.
    standby_is_adaptable = False
    # Whether written files are held in memory, so that whoever writes them must be inside the limits.
    files_take_memory = False
    # Whether `patrol` has anything to do.
    is_patrolled = False
    # The block device that has the host's directories, unless they are at `rootfs.MOUNTS` already.
    mounts_device: int | None = None

    def __init__(self, namespaces: tuple[str, ...] = ("mnt",)) -> None:
        """The overlay must be mounted by now."""
        self.host_files = rootfs.HostFiles()
        self._kinds = namespaces
        self._namespaces: list[int] = []
        self.start_init()

    @abstractmethod
    def populate(self) -> None:
        """Mount what this kernel adds to the root. Called in the workload's process 1, from inside that root."""

    @abstractmethod
    def new_group(self) -> Group: ...

    @abstractmethod
    def kill_all(self) -> None: ...

    @abstractmethod
    def user(self, spec: str) -> User:
        """Called in a child, from inside the workload's root. Becoming that user drops the agent's rights."""

    def before_init(self) -> None:  # noqa: B027
        """Called in the workload's process 1, while it still sees the agent's files."""

    def restrain_helper(self) -> None:  # noqa: B027
        """Called in a process that moves files, before it touches one."""

    def patrol(self) -> None:  # noqa: B027
        """Keep a limit that the kernel cannot. Called often while a command runs."""

    def refresh(self, hello: Message) -> None:
        """Part ways with every other clone of the same snapshot."""
        socket.sethostname(hello["hostname"])
        self.host_files.rename(hello["hostname"])

    def fork(self) -> int:
        self.wait_for_init()
        return os.fork()

    def open_terminal(self, size: list[int]) -> Terminal:
        self.wait_for_init()
        return Terminal(f"/proc/{self.init}/root", size)

    def enter(self) -> None:
        """Move the calling process into the workload's root."""
        for fd in self._namespaces:
            linux.setns(fd)

    def start_init(self) -> None:
        """Start the workload's process 1, which keeps its namespaces alive and reaps its orphans."""
        while self._namespaces:
            os.close(self._namespaces.pop())
        linux.unshare(linux.CLONE_NEWPID)
        self._init_failure, report = os.pipe()
        self.init = os.fork()
        if self.init == 0:
            try:
                self._become_init()
            except Exception as error:
                os.write(report, str(error).encode())
            finally:
                os._exit(1)
        os.close(report)

    def wait_for_init(self) -> None:
        """It furnishes the root while the agent goes on to greet the host."""
        if not self._namespaces:
            with open(self._init_failure, "rb") as file:
                if reason := file.read():
                    raise RuntimeError(f"the image cannot be a root: {reason.decode()}")
            self._namespaces = [os.open(f"/proc/{self.init}/ns/{name}", os.O_RDONLY) for name in self._kinds]

    def _become_init(self) -> None:
        busybox = os.open("/usr/bin/busybox", os.O_RDONLY)
        self.before_init()
        linux.unshare(linux.CLONE_NEWNS)
        rootfs.move_in(self.populate)
        null = os.open("/dev/null", os.O_RDWR)
        for fd in range(3):
            os.dup2(null, fd)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel then does the reaping.
        os.execve(busybox, ["sleep", "infinity"], {})
