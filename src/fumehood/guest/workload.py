"""The workload: the namespaces that contain untrusted processes. The agent stays outside all of them.

How those processes are limited depends on the kernel: see `vm.py`, `gvisor.py` and `process.py`.
"""

import os
import select
from abc import ABC, abstractmethod
from collections.abc import Callable

from fumehood.guest import linux, python_hooks, rootfs
from fumehood.guest.exits import Exits
from fumehood.guest.loop import Loop
from fumehood.guest.minimal_imports import signal, socket
from fumehood.guest.plain_paths import Root
from fumehood.guest.syscalls import Syscalls
from fumehood.guest.terminal import Terminal
from fumehood.guest.users import Reader, User, read_optional
from fumehood.wire.frames import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.accounting import Accounting

# Where files take memory, the workload's cgroup is not charged for those that the agent writes, so they are bounded.
_UNCHARGED_BYTES = 4 << 20


class Group(ABC):
    """One command and all of its descendants, even those that daemonize."""

    @abstractmethod
    def join(self, calls: Syscalls) -> None:
        """Add the calls that move the command's first process into the group. It is already in the workload's root."""

    @abstractmethod
    def kill(self, leader: int) -> None:
        """Kill every member. `leader` is the command's first process, which may not have joined yet."""

    @abstractmethod
    def report(self, leader: int, status: int) -> Message:
        """Return what to report to the host besides the exit status."""

    @abstractmethod
    def was_out_of_memory(self, status: int) -> bool:
        """Return whether any member was killed for want of memory."""

    def on_resize(self) -> None:  # noqa: B027
        """Handle a change in the size of the command's terminal."""

    def release(self) -> None:  # noqa: B027
        """Clean up after the leader has been reaped. Other members may still run."""


class Workload(ABC):
    """The workload's namespaces. Once it exists, every child of the agent starts in its pid namespace."""

    _root: Root
    standby_is_adaptable = False  # Whether a standby Python's arguments and environment can change after it starts.
    files_take_memory = False  # Whether files are in memory, so that a process that writes them must be limited.
    needs_monitoring = False  # Whether `enforce_limits` has anything to do.
    max_case_bytes = 1 << 50  # The most memory that a case may ask for, where nothing else would limit it.
    has_tun = True  # Whether the agent can count on a tun device.
    caps_stack = False  # Whether a program gets less stack than its rlimit allows.
    mounts_device: int | None = None  # The disk with the host's directories, unless they are at `rootfs.MOUNTS`.

    def __init__(self, namespaces: tuple[str, ...] = ("mnt",)) -> None:
        """Start the workload's init. The overlay must already be mounted."""
        self.host_files = rootfs.HostFiles()
        self._kinds = namespaces
        self._namespaces: list[int] = []
        self.sync_helpers: dict[int, tuple[str, int]] = {}  # By pid, each one's token and inotify descriptor.
        self.start_init()

    @abstractmethod
    def populate(self) -> None:
        """Mount the file systems that this kernel provides. This runs in the workload's init, inside its root."""

    @abstractmethod
    def new_group(self, *, is_ahead: bool = False) -> Group:
        """`is_ahead` says that its command may be started long before it has work to do."""

    @abstractmethod
    def members(self, group: Group) -> list[int]:
        """Return the processes of a judge's case. `group` is from `new_group`."""

    @abstractmethod
    def accounting(self, group: Group, memory_bytes: int) -> "Accounting":
        """Start to measure a judge's case, and limit its memory if the kernel can."""

    @abstractmethod
    def kill_all(self) -> None: ...

    @abstractmethod
    def is_empty(self) -> bool:
        """Return whether no command's process is left."""

    @abstractmethod
    def user(self, spec: str, read: Reader = read_optional) -> User:
        """Look up a user, by default from inside the workload's root. Becoming it drops the agent's privileges."""

    def unchanged_workspaces(self) -> Message:
        """Name the synced workspaces in which nothing has changed, so the host need not ask after a command."""
        if not self.sync_helpers:
            return {}
        poll = select.poll()
        for _, fd in self.sync_helpers.values():
            poll.register(fd, select.POLLIN)
        changed = dict(poll.poll(0))
        return {"unchanged": [token for token, fd in self.sync_helpers.values() if fd not in changed]}

    def listen(self, loop: Loop, exits: Exits) -> None:  # noqa: B027
        """Start to serve whatever the workload's own processes may ask of the agent."""

    def before_init(self) -> None:  # noqa: B027
        """Prepare the workload's init process while it can still see the agent's files."""

    def drop_helper_privileges(self) -> None:  # noqa: B027
        """Drop privileges in a helper process before it touches any file."""

    def enforce_limits(self) -> None:  # noqa: B027
        """Enforce the limits that the kernel cannot. The agent calls this often while a command runs."""

    def refresh(self, hello: Message) -> None:
        """Apply the host's hello, which makes this clone distinct from every other clone of the same snapshot."""
        socket.sethostname(name := hello.get("name") or hello["hostname"])
        self.host_files.rename(name)

    def start_process(self, start: Callable[[], int]) -> int:
        """Call a function that starts a process and returns its pid."""
        self.wait_for_init()
        return start()

    def spawn(self, calls: Syscalls) -> int:
        """Start a process that makes the calls. It shares the agent's memory, but the agent does not wait for it."""
        return calls.start(linux.CLONE_VM)

    @property
    def root(self) -> Root:
        self.wait_for_init()
        return self._root

    def open_terminal(self, size: list[int]) -> Terminal:
        self.wait_for_init()
        return Terminal(f"/proc/{self.init}/root", size)

    def enter(self, calls: Syscalls) -> None:
        """Add the calls that move a process into the workload's root."""
        for fd in self._namespaces:
            calls.add("setns", fd)

    def start_init(self) -> None:
        """Start the workload's process 1, which keeps its namespaces alive and reaps its orphans."""
        if self._namespaces:
            os.close(self._root.fd)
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
        """Wait until init has set up the root, which it does while the agent greets the host."""
        if not self._namespaces:
            with open(self._init_failure, "rb") as file:
                if reason := file.read():
                    raise RuntimeError(f"the image cannot be used as a root file system: {reason.decode()}")
            self._namespaces = [os.open(f"/proc/{self.init}/ns/{name}", os.O_RDONLY) for name in self._kinds]
            self._root = Root(f"/proc/{self.init}/root", _UNCHARGED_BYTES if self.files_take_memory else float("inf"))

    def _become_init(self) -> None:
        busybox = os.open("/usr/bin/busybox", os.O_RDONLY)
        hooks = python_hooks.read()
        self.before_init()
        linux.unshare(linux.CLONE_NEWNS)
        rootfs.pivot(self.populate)
        python_hooks.install(hooks)
        null = os.open("/dev/null", os.O_RDWR)
        for fd in range(3):
            os.dup2(null, fd)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel then reaps the orphans.
        os.execve(busybox, ["sleep", "infinity"], {})
