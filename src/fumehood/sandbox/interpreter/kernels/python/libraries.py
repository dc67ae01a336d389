"""Sets up popular libraries as a notebook has them."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

from .display import Display

_BACKENDS_WITHOUT_A_WINDOW = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
_MAX_COLUMNS = 100

display: Display


def hooks(target: Display, *, is_e2b: bool) -> dict[str, Callable[[Any], object]]:
    """Return what to do after each module is imported."""
    global display
    display = target
    return {
        "matplotlib": _choose_backend,
        "matplotlib.axes": _record_boxes,
        "matplotlib.pyplot": _adapt_pyplot,
        # pandas would otherwise leave out the columns that do not fit in a terminal.
        "pandas": lambda pandas: pandas.set_option("display.max_columns", _MAX_COLUMNS),
        "PIL.Image": functools.partial(_display_images, on_save=is_e2b),
    }


def _choose_backend(matplotlib: Any) -> None:
    # `Figure.show` warns of this, though the figure appears when the cell ends.
    warnings.filterwarnings("ignore", ".*(is non-interactive|non-GUI backend)")
    if not os.environ.get("MPLBACKEND"):  # Setting that instead would reach child processes, which lack this backend.
        matplotlib.rcParams["backend"] = f"module://{__package__}.backend"


def _adapt_pyplot(pyplot: Any) -> None:
    """Code that is written for a server often starts with `matplotlib.use("Agg")`, where `show` does nothing.

    So it may also call `savefig` after `show`, which would save a new, empty figure.
    """
    original, original_savefig = pyplot.show, pyplot.savefig

    @functools.wraps(original)
    def show(*arguments: Any, **options: Any) -> Any:
        if pyplot.get_backend().lower() in _BACKENDS_WITHOUT_A_WINDOW:
            return display.show_figures(again=True)
        return original(*arguments, **options)

    @functools.wraps(original_savefig)
    def savefig(*arguments: Any, **options: Any) -> Any:
        if display.last_figure and not pyplot.get_fignums():
            return display.last_figure.savefig(*arguments, **options)
        return original_savefig(*arguments, **options)

    pyplot.show, pyplot.savefig = show, savefig


def _record_boxes(module: Any) -> None:
    """A box plot is drawn as plain lines, so keep its figures for `charts` on the line of each median."""
    original = module.Axes.bxp

    @functools.wraps(original)
    def bxp(axes: Any, bxpstats: Any, *arguments: Any, **options: Any) -> Any:
        artists = original(axes, bxpstats, *arguments, **options)
        for median, statistics in zip(artists["medians"], bxpstats):
            median.box_statistics = statistics
        return artists

    module.Axes.bxp = bxp


def _display_images(module: Any, *, on_save: bool) -> None:
    original = module.Image.save

    @functools.wraps(original)
    def save(image: Any, fp: Any, *arguments: Any, **options: Any) -> None:
        original(image, fp, *arguments, **options)
        if isinstance(fp, str):
            display(image)

    module.Image.show = lambda image, title=None: display(image)
    if on_save:
        module.Image.save = save
