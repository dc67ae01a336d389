"""Turns a value into its representations by media type, as Jupyter does, and sends them."""

from __future__ import annotations

import base64
import contextlib
import importlib
import io
import json
import sys
import weakref
from collections.abc import Callable
from typing import Any

from . import values
from .channel import Channel

_METHODS = {
    "text/html": "_repr_html_",
    "text/markdown": "_repr_markdown_",
    "text/latex": "_repr_latex_",
    "image/svg+xml": "_repr_svg_",
    "image/png": "_repr_png_",
    "image/jpeg": "_repr_jpeg_",
    "application/pdf": "_repr_pdf_",
    "application/json": "_repr_json_",
    "application/javascript": "_repr_javascript_",
}
_MAX_VALUES = 100_000  # Of a chart or a data frame. Converting more would make a cell that shows one slow.


class Display:
    def __init__(self, channel: Channel, room: int, *, is_e2b: bool) -> None:
        self._channel, self._room, self._is_e2b = channel, room, is_e2b
        self._max_values = room // 8 if is_e2b else _MAX_VALUES
        self._shown: weakref.WeakSet[Any] = weakref.WeakSet()
        self.last_figure: Any = None  # The one that was current when this cell last showed and closed them.

    def __call__(self, *objects: Any, raw: bool = False, **_: object) -> None:
        """Add each object to the cell's outputs. With `raw`, each is a dict of data by media type."""
        for each in objects:
            self.publish(each if raw else self.formats(each))

    def publish(self, formats: dict[str, Any], *, is_main: bool = False) -> None:
        output = {
            str(kind): base64.b64encode(data).decode() if isinstance(data, bytes) else data
            for kind, data in formats.items()
            if data is not None
        }
        self._channel.send({"output": values.plain(output), "main": is_main})

    def formats(self, value: Any) -> dict[str, Any]:
        found: dict[str, Any] = {"text/plain": repr(value)}
        if isinstance(value, type):
            return found
        for kind, method in (*_METHODS.items(), ("", "_repr_mimebundle_")):
            if hasattr(type(value), method):
                with contextlib.suppress(Exception):
                    data = getattr(value, method)(**({} if kind else _bundle_options(value)))
                    data = data[0] if isinstance(data, tuple) else data
                    bundle = {kind: data} if kind else dict(data)
                    found.update({key: each for key, each in bundle.items() if each is not None})
        if _is_instance(value, "matplotlib.figure", "Figure"):
            value.savefig(image := io.BytesIO(), format="png", bbox_inches="tight")
            found["image/png"] = image.getvalue()
            self._shown.add(value)
            charts = importlib.import_module(".charts", __package__)
            found["e2b/chart"] = self._optional(lambda: charts.of_figure(value, self._max_values))
        elif _is_instance(value, "pandas", "DataFrame") and value.size <= self._max_values:
            found["e2b/data"] = self._optional(lambda: values.columns(value))
        elif self._is_e2b and isinstance(value, (list, dict)) and "application/json" not in found:
            found["application/json"] = self._optional(lambda: values.plain(value))
        return {kind: data for kind, data in found.items() if data is not None}

    def _optional(self, describe: Callable[[], object]) -> object:
        """Return data that is worth less than the picture or the text, so it must not crowd those out or fail them."""
        with contextlib.suppress(Exception):
            data = describe()
            if self._channel.sent + len(json.dumps(data)) <= self._room // 2:
                return data
        return None

    def has_figures(self) -> bool:
        return bool((pyplot := sys.modules.get("matplotlib.pyplot")) and pyplot.get_fignums())

    def show_figures(self, *, again: bool) -> None:
        """Display and close pyplot's figures. Those that this cell has displayed are included only with `again`."""
        if self.has_figures():
            pyplot = sys.modules["matplotlib.pyplot"]
            self.last_figure = pyplot.gcf()
            try:
                self(*(each for each in map(pyplot.figure, pyplot.get_fignums()) if again or each not in self._shown))
            finally:
                pyplot.close("all")

    def end_cell(self) -> None:
        try:
            self.show_figures(again=False)
        finally:
            self._shown.clear()
            self.last_figure = None


def _is_instance(value: object, module: str, name: str) -> bool:
    """A cell may have mocked the module, or have its own of that name."""
    return any(each is getattr(sys.modules.get(module), name, None) for each in type(value).__mro__)


def _bundle_options(value: Any) -> dict[str, None]:
    """Jupyter passes these, so some classes require them. Others take none."""
    code = getattr(value._repr_mimebundle_, "__code__", None)
    return {name: None for name in ("include", "exclude") if code and name in code.co_varnames[: code.co_argcount]}
