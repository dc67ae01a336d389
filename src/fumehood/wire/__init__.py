"""The protocol between the host and the guest agent. Nothing here does I/O.

The agent imports this package whenever a `process` sandbox starts, so it avoids `typing`, `enum` and `json`.
"""
