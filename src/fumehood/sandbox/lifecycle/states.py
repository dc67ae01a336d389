"""The state machine of a long-lived sandbox."""

from typing import Literal

from fumehood.model.errors import InvalidInput, SandboxGone, SandboxPaused, code_of

State = Literal["starting", "running", "paused", "closed"]
# "use" is any command, file operation or change of network. "save" is a snapshot, a fork or saving the volumes.
# "recover" is a restarted server finding the sandbox paused. "close" also covers its death and its expiry.
Event = Literal["start", "recover", "use", "save", "extend", "pause", "resume", "rollback", "close"]

TRANSITIONS: dict[State, dict[Event, State]] = {
    "starting": {"start": "running", "recover": "paused", "close": "closed"},
    "running": {
        "start": "running",
        "use": "running",
        "save": "running",
        "extend": "running",
        "pause": "paused",
        "resume": "running",
        "rollback": "running",
        "close": "closed",
    },
    "paused": {"extend": "paused", "pause": "paused", "resume": "running", "rollback": "running", "close": "closed"},
    "closed": {"close": "closed"},
}


class StateMachine:
    def __init__(self) -> None:
        self.state: State = "starting"
        self.close_reason: SandboxGone | None = None

    def check(self, event: Event) -> None:
        """Raise the error for the caller if `event` is not allowed now."""
        if event in TRANSITIONS[self.state]:
            return
        if self.close_reason:
            raise self.explain(self.close_reason)
        if self.state == "paused":
            raise SandboxPaused("the sandbox is paused", "Call resume() first.")
        if self.state == "starting":
            raise InvalidInput("the sandbox has not started", "Await it, or enter it with `async with`.")
        raise InvalidInput("the sandbox has already started", "Make another.")

    def advance(self, event: Event) -> None:
        """Record that `event` has happened. A sandbox that died in the meantime stays closed."""
        if self.state != "closed":
            self.state = TRANSITIONS[self.state][event]

    def follow(self, state: State) -> None:
        """Move to the state that a server reports, if one transition leads there."""
        if state in TRANSITIONS[self.state].values():
            self.state = state

    def close(self, reason: SandboxGone) -> SandboxGone:
        """Move to "closed", and return the first reason that was given."""
        self.advance("close")
        self.close_reason = self.close_reason or reason
        return self.close_reason

    def explain(self, error: SandboxGone) -> SandboxGone:
        """Return a copy of the reason why the sandbox closed, or else of `error`, with the result that `error` has."""
        reason = self.close_reason or error
        return type(reason)(*reason.args, result=error.result, _code=code_of(reason))
