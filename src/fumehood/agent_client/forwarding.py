"""What a server needs in order to pass a client's requests on to an agent, and the agent's replies back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fumehood.agent_client import messages
from fumehood.agent_client.calls import Call
from fumehood.agent_client.client import AgentClient
from fumehood.agent_client.messages import Exit, ServerReport
from fumehood.model import checks
from fumehood.model.errors import AccessDenied, InvalidInput
from fumehood.wire import frames
from fumehood.wire.frames import Message
from fumehood.wire.session import Event

# The other operations and these fields are the host's own. They set up the network, the mounts and the snapshots.
_OPERATIONS = {
    *("exec", "case", "attach", "processes", "connect", "watch", "workspace", "ssh_agent"),
    *("put", "get", "collect", "read", "write", "stat", "list", "scan", "mkdir", "move", "remove"),
}
_HOST_FIELDS = ("confined", "device", "durable")


class ClientRequest:
    """A request from a client, who is not trusted. Call `check` before using any method."""

    def __init__(self, message: Message) -> None:
        self._fields = fields = {name: value for name, value in message.items() if name not in _HOST_FIELDS}
        op, timeout = fields.get("op"), fields.get("timeout")
        self.is_case, self.is_exec, self.is_connection = op == "case", op in ("exec", "case"), op == "connect"
        self.is_command = self.is_exec or op == "attach"
        self.is_alone, self.outlives_client = fields.get("alone") is True, bool(fields.get("lasting")) or op == "attach"
        self.user, self.cwd = str(fields.get("user")), str(fields.get("cwd"))
        self.pid = fields.get("pid") if op == "attach" else None
        self.token = token[:64] if isinstance(token := fields.get("token"), str) and self.is_command else None
        self.timeout = timeout if type(timeout) is float else None

    def check(self) -> None:
        if not isinstance(op := self._fields.get("op"), str) or op not in _OPERATIONS:
            raise AccessDenied(f"a client may not ask for {op!r:.40}", "Upgrade the server, if that is older.")
        if "user" in self._fields:
            checks.checked("user", checks.user, self._fields["user"])

    def command(self) -> tuple[list[str], bytes | None, dict[str, str]]:
        """Return the argv, the source and the variables of an `exec`."""
        env = checks.env(self._fields.get("env", {}))
        match self._fields:
            case {"argv": list(argv), "script": {"content": str(script)}}:
                return list(map(str, argv)), script.encode("latin-1", "replace"), env
            case {"argv": list(argv)}:
                return list(map(str, argv)), None, env
        raise InvalidInput("a command has no argv", "Use the library.")

    def set_env(self, env: dict[str, str]) -> None:
        self._fields["env"] = env

    @contextmanager
    def forward(self, agent: AgentClient) -> Iterator[Call]:
        with agent.connection.open(self._fields) as stream:
            yield Call(stream)


def is_kill(event: Event) -> bool:
    return bool(event.message.get("kill"))


def is_refusal(event: Event) -> bool:
    return "refused" in event.message


def is_exit(event: Event) -> bool:
    return "status" in event.message


def exit_in(event: Event) -> Exit | None:
    return messages.exit_of(event.message) if is_exit(event) else None


def with_cpu_time(event: Event, read: Callable[[], float]) -> Event:
    """If the event is a case's progress, add the CPU time that the host has measured."""
    if is_exit(event) or not (progress := messages.progress_in(event.message)):
        return event
    progress.host_cpu_time = read()
    message = {"progress": messages.encode(progress)}
    return event._replace(payload=frames.dump_message(message), message=message)


def exit_message(ended: Exit, unenforced: frozenset[str], logged: int | None) -> Message:
    """Build the last message of a command for the client, from what the host saw rather than what the agent said."""
    report = ServerReport(**vars(ended.usage), unenforced=tuple(sorted(unenforced)), logged=logged)
    more: Message = {"unchanged": ended.unchanged} if ended.unchanged else {}
    if progress := messages.progress_in(ended.message or {}):
        more["progress"] = messages.encode(progress)
    return {"status": ended.status, "out_of_memory": ended.out_of_memory, **more, **messages.encode(report)}
