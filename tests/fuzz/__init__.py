"""Fuzzing of the parsers of untrusted input. Each target has `SEEDS`, and a `check(data)` that must not raise."""

TARGETS = ("wire", "layers", "write_back", "gateway", "netd")
# No text has this byte, so it can separate the records of one input.
SEPARATOR = b"\xff"


def records(*parts):
    return SEPARATOR.join(parts)
