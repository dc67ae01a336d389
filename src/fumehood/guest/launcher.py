"""Chooses the process that serves a request: the standby Python, a new command or a forked helper."""

import os

from fumehood.guest import command, linux, plain_paths, python_hooks, rootfs
from fumehood.guest.child import Child, ForkedChild
from fumehood.guest.exits import Exits
from fumehood.guest.loop import Loop
from fumehood.guest.reporting import RequestError, log
from fumehood.guest.users import User
from fumehood.guest.workload import Workload
from fumehood.wire.frames import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fumehood.guest.case import Cases
    from fumehood.guest.standby import Standby

_EXPORT_OPERATIONS = ("changes", "disk", "upper", "diff")
_STEP_OPERATIONS = ("step_mount", "step_save", "step_unmount")
_READERS = ("read", "stat", "list", "scan", "get", "collect", "entries", "home", "space", "watch")
_READ_AT_START = ("customize", ".pth", "pyvenv.cfg")
# A sandbox keeps a Python waiting until it has run this many other commands in a row.
_PATIENCE = 3


class Launcher:
    """A standby is valid only while nothing could have changed what a new Python would read as it starts."""

    def __init__(self, workload: Workload, loop: Loop, exits: Exits) -> None:
        self._workload, self._loop, self._exits = workload, loop, exits
        self._standby: Standby | None = None
        self._cases: Cases | None = None
        self._last_run: Message = {}
        self._patience = 0
        self._standby_works = True

    @property
    def wants_standby(self) -> bool:
        return self._patience > 0 and self._standby_works and not self._standby

    def start_template_standby(self, request: Message) -> None:
        """Start the request's interpreter, and return once it is waiting or has failed."""
        if not self._start_standby(request).is_ready(wait=True):
            self.stop_standby()

    def start_next_standby(self) -> None:
        """Start a Python for a call like the last `run`, unless other processes could change its files meanwhile."""
        try:
            # It must create nothing, since no call is running.
            os.close(self._workload.root.open_directory(plain_paths.split(self._last_run["cwd"])))
            script, *arguments = self._last_run["argv"]
            missing = "./." + os.urandom(len(script)).hex()[: len(os.fsencode(script)) - 3]  # In case the hook fails.
            if self._workload.is_empty():
                self._start_standby(self._last_run | {"argv": [missing, *arguments]})
        except Exception as error:  # The workload controls the files that this reads.
            log(f"no Python was started ahead: {error!r}")
        if not self._standby:
            self._patience = 0

    def _start_standby(self, request: Message) -> "Standby":
        from fumehood.guest.standby import Standby

        self.stop_standby()
        self._standby = Standby(self._workload, self._exits, request)
        return self._standby

    def stop_standby(self) -> None:
        if standby := self._standby:
            self._standby, self._standby_works = None, self._standby_works and not standby.has_failed
            standby.stop()

    def before_file_request(self, request: Message) -> None:
        """Stop the standby unless the request is known to be harmless to it."""
        if not self._standby or request.get("standby"):
            return
        is_harmless = request["op"] in _READERS or _is_in_project(request, self._standby.request)
        if self._standby.is_for_template or request.get("kill_all") or not is_harmless:
            self.stop_standby()

    def start(self, request: Message, device: int | None = None) -> Child:
        """`device` is a descriptor for the helper that mounts a volume."""
        if request["op"] == "exec":
            return self._start_command(request)
        if request["op"] == "case":
            return self._start_case(request)
        if request["op"] in _EXPORT_OPERATIONS:
            return self._start_export(request)
        if request["op"] in _STEP_OPERATIONS:
            return self._start_step_mount(request)
        return self._start_helper(request, device)

    def _start_command(self, request: Message) -> Child:
        is_buffered = bool(request.get("buffered")) and python_hooks.can_load(request)
        self._patience -= 1
        if is_buffered and request.get("prestart"):
            self._last_run, self._patience = request | {"script": None}, _PATIENCE
        if (standby := self._standby) and standby.can_run(request):
            has_script = standby.is_for_template or command.prepare(self._workload, request)
            if has_script and standby.release(request):
                self._standby = None
                return standby.child
        self.stop_standby()
        hooked = python_hooks.with_hooks(request) if is_buffered else request
        return command.start(self._workload, self._exits, hooked, is_buffered=is_buffered)

    def _start_case(self, request: Message) -> Child:
        from fumehood.guest.case import Cases

        self.stop_standby()
        self._cases, self._patience = self._cases or Cases(self._workload, self._loop, self._exits), 0
        return self._cases.start(request)

    def _start_export(self, request: Message) -> Child:
        from fumehood.guest import layers

        if request.get("kill_all", True):
            self._workload.kill_all()
        task, enter = layers.TASKS[request["op"]]
        return ForkedChild(self._workload, self._exits, request, task, None, enter=enter)

    def _start_step_mount(self, request: Message) -> Child:
        from fumehood.guest import step_mounts

        if self._workload.files_take_memory:  # On the host's kernel, nothing that a client sends may choose a mount.
            raise RequestError("build steps do not run on this backend", "unknown_operation")
        self._workload.kill_all()
        return ForkedChild(self._workload, self._exits, request, step_mounts.TASKS[request["op"]], None)

    def _start_helper(self, request: Message, device: int | None = None) -> Child:
        from fumehood.guest import helpers, writing

        workload, operation = self._workload, request["op"]
        perform = helpers.find(operation)
        if operation == "mount_tmpfs" and workload.files_take_memory:  # As for a build's step.
            raise RequestError("this backend cannot mount a tmpfs", "unknown_operation")

        def task(request: Message, user: User) -> None:
            if request.get("confined"):
                os.chroot(".")
            if operation not in helpers.PRIVILEGED:
                workload.drop_helper_privileges()
            perform(request, user)

        if request.get("kill_all"):
            workload.kill_all()
        group = workload.new_group() if operation in helpers.WRITERS and workload.files_take_memory else None
        if operation == "mount":
            request["device"] = workload.mounts_device
        enter = rootfs.enter_upper_layer if operation == "layer" else None
        enter = rootfs.enter_overlay if operation == "tar" and request.get("unmounted") else enter
        note = writing.new_note() if operation in helpers.REPLACERS else None
        token, events = str(request.get("token"))[:32], linux.inotify() if operation == "workspace" else None
        try:
            child = ForkedChild(workload, self._exits, request, task, group, enter=enter, extra_fd=device or events)
        except BaseException:
            if events is not None:
                os.close(events)
            raise

        def clean_up() -> None:
            if events is not None:
                os.close(workload.sync_helpers.pop(child.pid)[1])
            if note:
                self._remove_temporary(request, writing.read_note(note))

        if events is not None:
            workload.sync_helpers[child.pid] = token, events
        child.on_reaped = clean_up
        return child

    def _remove_temporary(self, request: Message, path: str) -> None:
        """Remove the file that a killed helper was writing, if there is one. Only another helper can reach it."""

        def clean_up() -> None:
            child.reap()
            for fd in (child.stdin, child.stdout, child.stderr):
                os.close(fd)

        if path:
            try:
                child = self._start_helper(request | {"op": "remove", "path": path, "recursive": False})
                child.on_exit = clean_up
            except OSError as error:
                log(f"a temporary file was not removed: {error!r}")


def _is_in_project(request: Message, run: Message) -> bool:
    """Return whether a request changes only a file that is directly in the run's directory, and off Python's path."""
    if request["op"] not in ("write", "remove", "mkdir") or request.get("recursive") or "PYTHONPATH" in run["env"]:
        return False
    try:
        *parents, name = plain_paths.split(request["path"], request["cwd"]) or [""]
        return parents == plain_paths.split(run["cwd"]) and not any(part in name for part in _READ_AT_START)
    except plain_paths.NeedsHelper:
        return False
