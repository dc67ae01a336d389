"""Converts values to what JSON can hold."""

from __future__ import annotations

import json
import math
import sys
from typing import Any


def plain(value: Any) -> Any:
    """A missing or infinite number becomes None, a time its ISO 8601 text, and anything unknown its text."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, dict):
        return {_key(key): plain(each) for key, each in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(each) for each in value]
    if (pandas := sys.modules.get("pandas")) and (value is pandas.NaT or value is getattr(pandas, "NA", None)):
        return None
    if (numpy := sys.modules.get("numpy")) and isinstance(value, (numpy.generic, numpy.ndarray)):
        if isinstance(value, numpy.floating):
            return plain(float(value))
        listed = (value.astype("datetime64[us]") if value.dtype.kind == "M" else value).tolist()
        return str(value) if isinstance(listed, numpy.generic) else plain(listed)
    return value.isoformat() if hasattr(type(value), "isoformat") else str(value)


def _key(key: object) -> str:
    return json.dumps(key) if key is None or isinstance(key, bool) else str(plain(key))


def columns(frame: Any) -> dict[str, list[Any]]:
    """Return a data frame's values by column."""
    return {str(name): plain(column.tolist()) for name, column in frame.items()}
