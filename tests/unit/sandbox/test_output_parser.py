"""Parsing the output of an interpreter's cell."""

from hypothesis import example, given, strategies

import fumehood
from fumehood.sandbox.interpreter.output_parser import OutputParser


@given(strategies.binary(), strategies.integers(1, 40))
@example(b"\0fumehood ", 1)
@example(b"\0fumehood 0123 is only text\n", 7)
def test_a_cell_is_parsed_the_same_however_its_output_is_split(written, size):
    token = "0123456789abcdef"
    parser = OutputParser(token, 1 << 20)
    stale, end = (b'\0fumehood %s {"end": {"text": "%s"}}\n' % (each, each) for each in (b"f" * 16, token.encode()))
    for stream in ("stderr", "stdout"):
        data = stale + written + end
        pieces = [
            fumehood.Output(stream=stream, data=data[at : at + size], text="") for at in range(0, len(data), size)
        ]
        ended = [parser.add(piece) for piece in pieces]
    assert ended[-1] and not any(ended[:-1])
    assert (parser.cell().text, parser.cell().stdout) == (token, written.decode(errors="replace"))
