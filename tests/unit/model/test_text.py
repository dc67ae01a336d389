"""Parsing sizes and durations."""

import pytest

from fumehood.model import text


def test_sizes_and_durations_are_parsed():
    assert [text.parse_size(size) for size in ("7", "2k", "512M", "1.5 GiB", "3mb")] == [
        7,
        2048,
        2**29,
        3 << 29,
        3 << 20,
    ]
    assert [text.parse_duration(time) for time in ("90", "500ms", "2m", "1.5h")] == [90, 0.5, 120, 5400]
    for wrong in ("", "M", "-1", "1x", "1,5G"):
        with pytest.raises(ValueError, match="such as"):
            text.parse_size(wrong)
