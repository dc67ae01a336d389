import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fumehood import InvalidInput, Tolerance
from fumehood.sandbox.judge import compare, data
from fumehood.sandbox.judge.data import CaseData


def difference(mode, expected, output, size=1 << 20):
    def pieces(content):
        return (content[start : start + size] for start in range(0, len(content), size))

    comparison = compare.comparison(mode, pieces(expected))
    for piece in pieces(output):
        comparison.add(piece)
    return comparison.difference()


PLAIN = {
    "exact": lambda content: content,
    "tokens": bytes.split,
    "lines": lambda content: [line.rstrip() for line in content.rstrip().split(b"\n")],
    Tolerance(0): bytes.split,
}
TEXT = st.lists(st.sampled_from([b"a", b"b", b" ", b"\n", b"\r\n", b"\t"]), max_size=8).map(b"".join)


@settings(max_examples=500, derandomize=True, deadline=None)
@given(st.sampled_from(list(PLAIN)), TEXT, TEXT, TEXT, st.integers(1, 5))
def test_streaming_agrees_with_the_plain_definition_however_it_is_cut(mode, start, first, second, size):
    found = difference(mode, start + first, start + second, size)
    assert (found is None) == (PLAIN[mode](start + first) == PLAIN[mode](start + second))
    assert found == difference(mode, start + first, start + second)


@pytest.mark.parametrize(
    ("mode", "expected", "output", "message"),
    [
        ("tokens", b"1 2\n3", b"1\n2 4 5", "token 3: expected '3', got '4'"),
        ("tokens", b"1 2", b"1\n", "token 2: expected '2', got the end of the output"),
        ("tokens", b"1", b"1 2", "token 2: expected the end of the output, got '2'"),
        ("tokens", b"12", b"1", "token 1: expected '12', got '1'"),
        ("tokens", b"1", b"", "token 1: expected '1', got the end of the output"),
        ("lines", b"a b\nc d\n", b"a b \r\nc  d", "line 2: expected 'c d', got 'c  d'"),
        ("lines", b"a\n\nb", b"a\nb", "line 2: expected '', got 'b'"),
        ("lines", b"a\nb", b"a\n\n\n", "line 2: expected 'b', got the end of the output"),
        ("exact", b"a\r\n", b"a\n", r"line 1: expected 'a\r\n', got 'a\n'"),
        ("exact", b"x" * 99 + b"a", b"x" * 99 + b"b", f"line 1: expected '...{'x' * 40}a', got '...{'x' * 40}b'"),
        (Tolerance(1e-6), b"1.0 yes 2", b"1.0000005 yes 2.1", "token 3: expected '2', got '2.1'"),
    ],
)
def test_the_first_difference_is_shown(mode, expected, output, message):
    assert difference(mode, expected, output) == message


@pytest.mark.parametrize(
    ("expected", "output", "is_close"),
    [
        (b"0.5", b"5e-1", True),
        (b"0.1", b"0.100001", True),
        (b"0.1", b"0.1000011", False),
        (b"1000000", b"1000000.9", True),
        (b"0", b"-0.0", True),
        (b"1", b"nan", False),
        (b"1e999", b"2e999", False),
        (b"10", b"1_0", False),
        (b"1" * 9000, b"1" * 9000, True),
        (b"1" * 9000, b"1" * 8999 + b"2", False),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_tolerance_is_absolute_or_relative_and_only_for_numbers(expected, output, is_close):
    assert (difference(Tolerance(1e-6), expected, output, 1000) is None) == is_close


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_text_saved_the_ordinary_way_reads_like_clean_text(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(data, "PIECE", 5)
    (path := tmp_path / "1.in").write_bytes(saved := "1 é\r\n22 🙂\r\r\n".encode(encoding))
    assert b"".join(CaseData(path, "it", is_exact=False).pieces()) == "1 é\n22 🙂\n\n".encode()
    assert b"".join(CaseData(path, "it", is_exact=True).pieces()) == saved


def test_binary_input_is_left_alone(tmp_path):
    for numbers in (struct.pack("<4H", 1, 2, 0x0A0D, 3), struct.pack("<2I", 7, 0x0A0D)):
        assert b"".join(CaseData(numbers, "it", is_exact=False).pieces()) == numbers
    with pytest.raises(InvalidInput, match="not a regular file"):
        CaseData(tmp_path, "it", is_exact=False)
