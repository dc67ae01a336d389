"""The agent's log."""

import os


def log(text: str) -> None:
    """Write to the console. The host recognizes the agent's lines by their prefix."""
    os.write(2, "".join(f"agent: {line}\n" for line in text.splitlines()).encode(errors="replace"))
