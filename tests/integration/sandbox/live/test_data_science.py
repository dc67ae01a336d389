"""Plots, tables and IPython in an interpreter."""

import json

import pytest

import fumehood
from tests.helpers import interpreters

pytestmark = pytest.mark.slow


@pytest.fixture
def sandbox(built):
    built("@datascience")
    with fumehood.Sandbox(image="@datascience", backend="process", memory_mib=1024) as sandbox:
        yield sandbox


def charts(py, source):
    cell = py.run(source)
    assert cell.error is None, cell.error.traceback
    assert cell.stderr == ""
    return [each["e2b/chart"] for each in cell.outputs if "image/png" in each]


def test_each_figure_is_shown_once_and_in_its_place(sandbox):
    py = sandbox.interpreter()
    for backend in ("import matplotlib.pyplot as plt", "import matplotlib; matplotlib.use('Agg')"):
        py.run(backend)
        assert py.run("plt.plot([1, 2]); plt.show(); plt.close()").png.startswith(b"\x89PNG")
        events = []
        py.run(
            "plt.bar('a', 1); plt.title('Revenue'); plt.show(); print(end='&')\nplt.hist([1]); plt.title('Quantity')",
            on_output=lambda piece, events=events: events.append(piece.text),
            on_result=lambda result, events=events: events.append(result["e2b/chart"]["title"]),
        )
        assert events == ["Revenue", "&", "Quantity"]
    assert len(charts(py, "figure, axes = plt.subplots(); axes.plot([1]); figure")) == 1
    assert len(charts(py, "plt.figure(figure); axes.set_title('Again')")) == 1
    assert len(charts(py, "plt.plot([1, 2]); plt.show(); plt.savefig('late.svg')")) == 1
    assert "line2d" in sandbox.exec("cat late.svg").stdout
    failed = py.run("plt.plot([1]); 1 / 0")
    assert (failed.error.name, len(failed.outputs), py.run("1").outputs) == ("ZeroDivisionError", 1, ())
    assert py.run("!python -c 'import matplotlib.pyplot as p; p.plot([1]); print(1)'").stdout == "1\n"


def test_charts_have_the_plotted_values(sandbox):
    py = sandbox.interpreter()
    py.run("import datetime, matplotlib.pyplot as plt, pandas as pd, seaborn")
    py.run("frame = pd.DataFrame({'a': [1, 2], 'b': [3, 4]}, index=pd.date_range('2024-02-01', periods=2, freq='MS'))")

    def chart(source):
        (only,) = charts(py, source)
        return only

    line = chart("plt.plot([datetime.date(2024, 1, d) for d in (1, 2)], [1, float('nan')]); plt.ylabel('Mass (kg)')")
    assert (line["type"], line["x_scale"], line["y_unit"], line["title"]) == ("line", "datetime", "kg", None)
    points = [["2024-01-01T00:00:00", 1], ["2024-01-02T00:00:00", None]]
    assert line["elements"] == [{"label": "Line 0", "points": points}]
    assert chart("frame.plot()")["elements"][1]["points"] == [["2024-02-01T00:00:00", 3], ["2024-03-01T00:00:00", 4]]
    scatter = chart("plt.scatter(['x', 'y'], [1, 2], c=[1, 2], label='s'); plt.colorbar(); plt.axhline(1)")
    assert (scatter["type"], scatter["elements"]) == ("scatter", [{"label": "s", "points": [["x", 1], ["y", 2]]}])

    bars = [{"label": "xy"[n % 2], "group": "ab"[n // 2], "value": n + 1} for n in range(4)]
    assert chart("frame.set_axis(['x', 'y']).plot.barh()")["elements"] == bars
    assert chart("seaborn.barplot(x=[*'xyxy'], y=[1, 2, 3, 4], hue=[*'aabb'])")["elements"] == bars
    assert [each["label"] for each in chart("plt.bar([2020, 2023], [1, 2])")["elements"]] == ["2020", "2023"]
    pie = chart("plt.pie([9, 1], labels=['x', 'y'])")
    assert [(each["label"], each["angle"]) for each in pie["elements"]] == [("x", 324), ("y", 36)]
    box = {"label": "a", "min": 1, "first_quartile": 2, "median": 3, "third_quartile": 4, "max": 4, "outliers": [99]}
    assert chart("pd.DataFrame({'a': [1, 2, 3, 4, 99]}).plot.box(vert=False)")["elements"] == [box]

    several = chart("_, (left, right) = plt.subplots(2); left.plot([1]); right.plot([1]); right.scatter(1, 1)")
    assert (several["type"], [each["type"] for each in several["elements"]]) == ("superchart", ["line", "unknown"])
    assert ((large := py.run("plt.plot(range(200_000))")).chart, large.png[:4]) == (None, b"\x89PNG")


def test_data_frames(sandbox):
    py = sandbox.interpreter()
    cell = py.run(
        """import datetime, pandas as pd
pd.DataFrame({
    'day': [datetime.date(2024, 1, 2), None], 'time': pd.to_datetime(['2024-01-02', None]),
    'ratio': [float('nan'), float('inf')], 3: pd.array([1, pd.NA]),
})"""
    )
    expected = {"day": ["2024-01-02", None], "time": ["2024-01-02T00:00:00", None], "ratio": [None] * 2, "3": [1, None]}
    assert (json.loads(json.dumps(cell.data, allow_nan=False)), cell.stderr) == (expected, "")
    wide = py.run("frame = pd.DataFrame({f'a_column_of_some_width_{n}': [n] for n in range(7)}); frame")
    assert (wide.text.count("a_column"), "<td>6</td>" in wide.html) == (7, True)
    assert ((large := py.run("pd.DataFrame({'a': range(10**6)})")).data, large.truncated) == (None, False)
    assert py.run("frame.to_parquet('f'); pd.read_parquet('f').equals(frame), frame.to_markdown()[0]").text == (
        "(True, '|')"
    )


def test_ipython_is_loaded_only_when_it_is_needed(sandbox):
    py = sandbox.interpreter()
    assert py.run("import sys; 'IPython' in sys.modules").text == "False"
    interpreters.check_notebook_syntax(py)
    assert "zed" in py.run("%whos").stdout

    cell = sandbox.interpreter().run("from IPython.display import HTML, display; display(HTML('<b>')); HTML('<i>')")
    assert ([each["text/html"] for each in cell.outputs], cell.stdout) == (["<b>", "<i>"], "")
    assert sandbox.exec("ls -A . ~/.ipython").stdout == ".:\n"


@pytest.mark.thorough
def test_r_shows_plots_and_keeps_text_whole(built):
    built("@e2b-interpreter")
    with fumehood.Sandbox(image="@e2b-interpreter", memory_mib=1024) as sandbox:
        r = sandbox.interpreter("r")
        cell = r.run("1; plot(1:3); hist(1:3); system('cat'); noquote('é😀\"')")
        assert (cell.stdout, cell.text, len(cell.outputs)) == ("[1] 1\n", '[1] é😀"', 2)
        assert (cell.png[:4], cell.png[-8:-4]) == (b"\x89PNG", b"IEND")
        assert r.run("closeAllConnections(); held <- file('/dev/null', 'r'); warning('w')").stderr == "Warning: w\n"
        assert r.run("isOpen(held)").text == "[1] TRUE"
