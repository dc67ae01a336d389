"""The protocol between host and agent, with no I/O.

The agent imports this at every start of a `process` sandbox, so it does without `typing`, `enum` and `json`.
"""
