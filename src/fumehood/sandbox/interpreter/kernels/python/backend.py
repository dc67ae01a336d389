"""A matplotlib backend that shows figures as outputs of the cell."""

from __future__ import annotations

import importlib

from . import libraries

FigureCanvas = importlib.import_module("matplotlib.backends.backend_agg").FigureCanvasAgg


def show(*_: object, **__: object) -> None:
    libraries.display.show_figures(again=True)
