"""How the agent reports: errors go to the host, and log lines go to the console."""

import os


class RequestError(Exception):
    """A request failed through no fault of the agent's. The host can branch on `code`."""

    def __init__(self, reason: str, code: str | None = None) -> None:
        super().__init__(reason)
        self.code = code


def error_message(reason: str, error: Exception) -> dict[str, object]:
    return {"refused": reason, "errno": getattr(error, "errno", None), "code": getattr(error, "code", None)}


def log(text: str) -> None:
    """Write to the console. The host recognizes the agent's lines by their prefix."""
    os.write(2, "".join(f"agent: {line}\n" for line in text.splitlines()).encode(errors="replace"))
