"""The protocol between host and agent, as `docs/wire.md` describes it. No I/O; both sides use it."""
