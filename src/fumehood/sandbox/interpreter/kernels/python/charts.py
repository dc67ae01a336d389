"""Describes a matplotlib figure as data, in the shapes of E2B's charts."""

from __future__ import annotations

import importlib
import re
from collections.abc import Callable
from typing import Any

from .values import plain

_collections, _container, _dates, _patches, _ticker, _category = (
    importlib.import_module(f"matplotlib.{name}")
    for name in ("collections", "container", "dates", "patches", "ticker", "category")
)
_UNIT = re.compile(r"\s\(([^()]+)\)|\[([^\[\]]+)\]")
_QUARTILES = {"min": "whislo", "first_quartile": "q1", "median": "med", "third_quartile": "q3", "max": "whishi"}


def of_figure(figure: Any, max_points: int) -> Any:
    """Return None if the figure is empty or has too many points."""
    plots = [axes for axes in figure.axes if axes.get_label() != "<colorbar>" and axes.get_visible()]
    points = sum(len(line.get_xydata()) for axes in plots for line in axes.lines)
    points += sum(len(each.get_offsets()) for axes in plots for each in axes.collections)
    if not plots or points > max_points:
        return None
    title = figure._suptitle and figure._suptitle.get_text()
    charts = [_of_axes(axes) for axes in plots]
    if len(charts) > 1:
        return plain({"type": "superchart", "title": title or None, "elements": charts})
    return plain({**charts[0], "title": charts[0]["title"] or title or None})


def _of_axes(axes: Any) -> dict[str, Any]:
    wedges = [each for each in axes.patches if isinstance(each, _patches.Wedge)]
    medians = [line for line in axes.lines if hasattr(line, "box_statistics")]
    bars = [each for each in axes.containers if isinstance(each, _container.BarContainer) and len(each)]
    # A line across the axes is an annotation, and an empty one serves a legend.
    lines = [line for line in axes.lines if len(line.get_xydata()) and line.get_transform() == axes.transData]
    scatters = [each for each in axes.collections if isinstance(each, _collections.PathCollection)]
    scatters = [each for each in scatters if len(each.get_offsets())]

    # A mixed plot is unknown, since a part of it would pass for the whole.
    chart: dict[str, Any] = {"type": "unknown", "elements": []}
    if axes.name != "rectilinear" or axes.images:
        pass
    elif wedges:
        chart = {"type": "pie", "elements": [_slice(each) for each in wedges]}
    elif medians:
        chart = _boxes(axes, medians)
    elif bars:
        if not scatters and all(len(line.get_xydata()) <= 2 or _is_error_bar(line) for line in lines):
            chart = _bars(axes, bars)
    elif lines and not scatters:
        chart = _points(axes, "line", "Line", [(line, line.get_xydata()) for line in lines])
    elif scatters and not lines:
        chart = _points(axes, "scatter", "Group", [(each, each.get_offsets()) for each in scatters])
    titles = (axes.get_title(place) for place in ("center", "left", "right"))
    return {**chart, "title": next((each for each in titles if each), None)}


def _is_error_bar(line: Any) -> bool:
    """matplotlib draws the caps with markers alone, and seaborn as one line with gaps."""
    return bool(line.get_linestyle() == "None" or any(x != x for x in line.get_xydata()[:, 0]))


def _label(artist: Any) -> str | None:
    label = artist.get_label()
    return None if not label or label.startswith("_") else str(label)


def _labels(x_axis: Any, y_axis: Any) -> dict[str, Any]:
    fields = {}
    for name, axis in (("x", x_axis), ("y", y_axis)):
        units = _UNIT.findall(label := axis.get_label_text())
        fields.update({f"{name}_label": label or None, f"{name}_unit": "".join(units[-1]) if units else None})
    return fields


def _scale(axis: Any) -> tuple[str, Callable[[float], object]]:
    """Return the axis's kind of scale, and a function that turns a coordinate back into what was plotted."""
    converter = axis.get_converter() if hasattr(axis, "get_converter") else axis.converter
    if isinstance(converter, _category.StrCategoryConverter):
        names = {place: name for name, place in axis.units._mapping.items()}
        return "categorical", lambda place: names.get(place, place)
    if type(converter).__name__ == "PeriodConverter":  # pandas counts periods instead of days.
        period, frequency = importlib.import_module("pandas").Period, getattr(axis, "freq", None) or axis.axes.freq
        return "datetime", lambda place: period(ordinal=int(place), freq=frequency).start_time
    if "DateConverter" in type(converter).__name__ or isinstance(converter, _dates.DateConverter):
        if axis.units:
            return "datetime", lambda place: _dates.num2date(place, axis.units)
        return "datetime", lambda place: _dates.num2date(place).replace(tzinfo=None)
    return axis.get_scale(), float


def _points(axes: Any, kind: str, default_label: str, series: list[tuple[Any, Any]]) -> dict[str, Any]:
    chart, readers = {"type": kind, **_labels(axes.xaxis, axes.yaxis)}, []
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        chart[f"{name}_scale"], read = _scale(axis)
        chart[f"{name}_ticks"] = [read(place) for place in axis.get_ticklocs()]
        chart[f"{name}_tick_labels"] = [each.get_text() for each in axis.get_ticklabels()]
        readers.append(read)
    chart["elements"] = [
        {
            "label": _label(artist) or f"{default_label} {index}",
            "points": [
                [None if plain(place) is None else read(place) for read, place in zip(readers, point)]
                for point in points.tolist()
            ],
        }
        for index, (artist, points) in enumerate(series)
    ]
    return chart


def _namer(axis: Any) -> Callable[[float], str]:
    """Return a function that names a place: by the nearest tick if ticks were chosen, and otherwise by its value."""
    ticks = list(zip(axis.get_ticklocs(), axis.get_ticklabels()))
    if ticks and isinstance(axis.get_major_locator(), (_ticker.FixedLocator, _category.StrCategoryLocator)):
        return lambda place: str(min(ticks, key=lambda tick: abs(tick[0] - place))[1].get_text())
    _, read = _scale(axis)
    return lambda place: f"{round(place, 10):.10g}" if read is float else str(plain(read(place)))


def _category_and_value_axes(axes: Any, *, is_horizontal: bool) -> tuple[Any, Any]:
    """In a chart of bars or boxes, x is always the category."""
    return (axes.yaxis, axes.xaxis) if is_horizontal else (axes.xaxis, axes.yaxis)


def _bars(axes: Any, groups: list[Any]) -> dict[str, Any]:
    is_horizontal = getattr(groups[0], "orientation", None) == "horizontal"
    categories, amounts = _category_and_value_axes(axes, is_horizontal=is_horizontal)
    # seaborn names its groups only in the legend, for which it adds bars of no size.
    groups = [group for group in groups if any(bar.get_width() or bar.get_height() for bar in group)]
    legend = [each.get_text() for each in axes.get_legend().get_texts()] if axes.get_legend() else []
    name_of, elements = _namer(categories), []
    for index, group in enumerate(groups):
        name = _label(group) or _label(group[0]) or (legend[index] if len(legend) == len(groups) else f"Group {index}")
        for bar in group:
            start, width, value = (bar.get_x(), bar.get_width(), bar.get_height())
            if is_horizontal:
                start, width, value = (bar.get_y(), bar.get_height(), bar.get_width())
            elements.append({"label": name_of(start + width / 2), "group": name, "value": value})
    return {"type": "bar", **_labels(categories, amounts), "elements": elements}


def _boxes(axes: Any, medians: list[Any]) -> dict[str, Any]:
    (first_x, _), (second_x, _) = medians[0].get_xydata()
    is_horizontal = bool(first_x == second_x)
    categories, amounts = _category_and_value_axes(axes, is_horizontal=is_horizontal)
    name_of = _namer(categories)
    elements = [
        {
            "label": name_of(line.get_xydata()[:, int(is_horizontal)].mean()),
            **{name: line.box_statistics[key] for name, key in _QUARTILES.items()},
            "outliers": list(line.box_statistics.get("fliers", ())),
        }
        for line in medians
    ]
    return {"type": "box_and_whisker", **_labels(categories, amounts), "elements": elements}


def _slice(wedge: Any) -> dict[str, Any]:
    # matplotlib computes the angles in single precision.
    return {"label": wedge.get_label(), "angle": round(abs(float(wedge.theta2 - wedge.theta1)), 3), "radius": wedge.r}
