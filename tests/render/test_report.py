"""Every kind of result has every form."""

import csv
import io
import json
import math
import pickle
import re
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import pytest
from bs4 import BeautifulSoup
from matplotlib import pyplot as plt

import spn
from spn.render.tables import text_width

GRID = Path(__file__).parent.parent / "reference" / "grid"
NET = spn.parse("""
param lam = 0.1
param mu = 2
place up = 1
place down
exp fail: up -> down rate lam
exp mend: down -> up rate mu
measure working = prob(up)
measure broken = prob(down)
measure available = steady(up)
""")
KINDS = {
    spn.Result: lambda: spn.solve(NET, [0, 1, 2]),
    spn.Sweep: lambda: spn.sweep(NET, {"lam": [0.1, 0.2]}, times=[1, 2]),
    spn.Sensitivity: lambda: spn.sensitivity(NET, [1]),
    spn.CheckReport: lambda: spn.check(NET),
    spn.grid.Report: lambda: spn.grid.feeder(GRID / "feeder.csv"),
    spn.grid.RepairResult: lambda: spn.grid.repair(GRID / "nodes.csv", GRID / "links.csv"),
    spn.grid.RepairStudy: lambda: spn.grid.repair_study(random_grid=(20, 24), sources=[2, 4], runs=3),
}


@pytest.fixture(scope="module", params=KINDS, ids=lambda kind: kind.__name__)
def result(request):
    found = KINDS[request.param]()
    assert type(found) is request.param and isinstance(found, spn.Report)
    return found


@pytest.fixture(autouse=True)
def no_figure_stays_open():
    yield
    plt.close("all")


def test_text_html_and_json(result):
    assert str(result).startswith(result.to_text().rstrip("\n"))
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    for html in (result.to_html(), result._repr_html_()):
        cells = [cell.text or "" for cell in ElementTree.fromstring(html).iter("td")]
        assert len(cells) > 4 and all(word in str(result) for cell in cells for word in cell.split())
    assert json.loads(result.to_json())


def test_the_frame_holds_the_csv(result):
    header, *rows = csv.reader(io.StringIO(result.to_csv()))
    frame = result.to_pandas()
    assert list(frame.columns) == header and len(frame) == len(rows)
    for texts, cells in zip(rows, frame.itertuples(index=False), strict=True):
        for text, cell in zip(texts, cells, strict=True):
            assert cell != cell if text == "" and cell != "" else str(cell) == text or cell == float(text)


def test_a_workbook_holds_the_numbers_of_the_csv(result, tmp_path):
    assert result.save(tmp_path / "a.xlsx") == ()
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    held = {cell for sheet in book for row in sheet.values for cell in row}
    numbers = {cell for row in result._records()[1] for cell in row if isinstance(cell, float)}
    assert {x for x in numbers if math.isfinite(x)} <= held and f"spn {spn.__version__}" in held


def test_a_page_stands_alone(result, tmp_path):
    assert result.save(tmp_path / "a.html") == ()
    html = (tmp_path / "a.html").read_text("utf-8")
    assert not re.search(r"https?:|src=|href=\"(?!#|data:)|<script", html) and str(GRID) not in html
    page = BeautifulSoup(html, "html.parser")
    assert page.select("figure svg text") and len(page.select("td")) > 4 and not page.select(".warning")
    assert spn.__version__ in page.header.text and not plt.get_fignums()


def test_a_plot_goes_to_a_file_or_to_axes(result, tmp_path):
    own = result.plot(path=tmp_path / "a.svg")
    result.plot(path=tmp_path / "b.svg")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.svg", "b.svg"] and not plt.get_fignums()
    figure, (mine, other) = plt.subplots(1, 2, figsize=(9, 4))
    assert result.plot(ax=mine) is figure and mine.has_data() and not other.has_data()
    assert list(figure.get_size_inches()) == [9, 4]
    assert all(axes.get_position().x1 < 0.5 for axes in figure.axes if axes is not other)
    figure, several = plt.subplots(len(own.axes), squeeze=False)
    result.plot(ax=several)
    assert all(axes.has_data() for axes in several.flat)


def test_pyplot_shows_a_plot_that_is_not_saved(result):
    assert result.plot() is plt.gcf() and len(plt.get_fignums()) == 1


def test_wrong_axes_are_refused():
    result = spn.sensitivity(NET, [1])
    with pytest.raises(spn.SpnError, match="3 panels, but ax= holds 2"):
        result.plot(ax=plt.subplots(2)[1])
    with pytest.raises(spn.SpnError, match="takes matplotlib axes"):
        result.plot(ax=plt.figure())
    with pytest.raises(spn.SpnError, match="give ax="):
        result.plot(plt.gca())


def test_the_width_of_text_in_any_script():
    assert [text_width(text) for text in ("λ ± 1", "故障", "e\u0301")] == [5, 4, 1]
