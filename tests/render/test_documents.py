"""The page and the workbook of a result: what they tell of its origin, and what they do with too much."""

import math
from dataclasses import dataclass
from pathlib import Path

import openpyxl
import pytest
from bs4 import BeautifulSoup
from click.testing import CliRunner

import spn
from spn.cli.main import cli
from spn.render import page as pages
from spn.render import workbook
from spn.render.origin import Model, parameter_table, reported, value_text
from spn.render.tables import Table

TEXT = """# Time is in hours & a < b.
param lam = 0.1
param mu = 20 * lam
place up = 1, down
exp fail: up -> down rate lam
exp mend: down -> up rate mu
measure working = prob(up)
measure available = steady(up)
"""
NAMES = ["=1+1", "+A1", "#N/A", "<img src=x>", "007", "a\x01b", "$title"]


@dataclass(repr=False)
class Listed(spn.Report):
    header: list
    rows: list
    notes: tuple = ()

    def _blocks(self, most_rows):
        return [Table(self.header, self.rows)]

    def _records(self):
        return self.header, self.rows

    _json = _records

    def _plots(self):
        return []

    def _draw(self, canvas):
        canvas.subplots().set_title(self.header[0])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def soup(path="a.html"):
    return BeautifulSoup(Path(path).read_text("utf-8"), "html.parser")


def rows(page):
    return [[cell.text.strip() for cell in row.select("td, th")] for row in page.select("tr")]


def sheets(path="a.xlsx"):
    return {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(path)}


def test_a_report_tells_its_origin_and_a_missed_tolerance_but_no_path(tmp_path):
    (tmp_path / "unit.spn").write_text(TEXT)
    for output in ("a.html", "a.xlsx"):
        given = f"--at 0,1 --set lam=0.5 --tol 1e-15 --output {output}".split()
        assert CliRunner().invoke(cli, ["solve", str(tmp_path / "unit.spn"), *given]).exit_code == 3
    page, book = soup(), sheets()
    assert page.h1.text == "Solution of unit.spn" and str(tmp_path) not in f"{page}{book}"
    assert "1e-15 was not met" in page.select_one(".warning").text and page.pre.text == TEXT.rstrip()
    for row in (["times", "0, 1"], ["lam", "0.5", "set"], ["mu", "10", "as in the model"]):
        assert row in rows(page)
    plot, diagram = (figure.text for figure in page.select("figure"))
    assert "working" in plot and "rate lam" in diagram
    value, error = map(float, next(row[1] for row in rows(page) if row[0] == "available").split("±"))
    assert abs(value - 20 / 21) <= error
    assert list(book) == ["over time", "measures", "about", "parameters", "model"]
    assert book["over time"][2][:2] == (1, pytest.approx((20 + math.exp(-10.5)) / 21))
    assert book["about"][1][0] == "WARNING" and openpyxl.load_workbook("a.xlsx").active.title == "about"


def test_the_inputs_are_those_of_the_call():
    times, params = [1, 2], {"lam": 0.25}
    result = spn.solve(spn.parse(TEXT), times, params=params, limits=spn.Limits(effort=2))
    times[0], params["lam"] = 9, 9
    result.save("a.xlsx")
    assert {("times", "1, 2"), ("limits", "effort = 2")} <= set(sheets()["about"])
    assert ("lam", 0.25, "set") in sheets()["parameters"]
    assert value_text(range(1000)) == "0, 1, 2, 3, 4, ..., 999 (1,000 in all)"


def test_a_parameter_that_follows_a_varied_one_has_no_value():
    table = parameter_table(Model(spn.parse(TEXT), {}), {"lam": "swept"})
    assert table.rows == [("lam", None, "swept"), ("mu", None, "follows lam")]


def test_a_table_that_was_read_is_shown_without_its_other_columns(tmp_path):
    from spn.support.reading import read_table

    @reported("Trial")
    def study(table):
        return Listed(["a"], [], read_table(table, ["name", "load"], labels=["name"]).notes)

    (tmp_path / "loads.csv").write_text("name;secret;load\n007;hidden;1,5\n")
    result = study(tmp_path / "loads.csv")
    with pytest.raises(spn.SpnError, match="would replace the input"):
        result.save("loads.csv")
    Path("loads.csv").unlink()
    result.save("a.html"), result.save("a.xlsx")
    assert sheets()["input loads"] == [("name", "load"), ("007", 1.5)] and ["007", "1.5"] in rows(soup())
    assert soup().li.text.startswith("loads.csv: columns not used") and "hidden" not in soup().text
    assert str(tmp_path) not in f"{soup()}{sheets()}"


def test_names_stay_text_and_numbers_keep_every_digit():
    class Drawn(Listed):
        _plots = spn.Report._plots

    numbers = [0.1 + 0.2, 1 - 2**-53, 5e-324, 3, math.inf, math.nan, None]
    result = Drawn(["<b>=$x$", "value"], list(zip(NAMES, numbers, strict=True)), ("see `<i>`",))
    result.save("a.xlsx"), result.save("a.html")
    plain = [name.replace("\x01", " ") for name in NAMES]
    names, values = openpyxl.load_workbook("a.xlsx").active.iter_cols(min_row=2)
    assert [(cell.value, cell.data_type) for cell in names] == [(name, "s") for name in plain]
    assert [cell.value for cell in values] == [*numbers[:4], "inf", None, None]
    page = soup()
    assert [row[0] for row in rows(page)[1:]] == plain and not page.select("img, b, i")
    assert "<b>=$x$" in page.svg.text and page.li.text == "See <i>."


def test_what_is_too_large_is_left_out_with_a_note(monkeypatch):
    monkeypatch.setattr(workbook, "MOST_CELLS", 20)
    result = Listed(["n", "half"], [(n, n / 2) for n in range(1500)])
    (note,) = result.save("a.html")
    assert "middle 500 of 1,500 rows" in note and note[1:] in soup().select_one(".lacking").text
    assert len(rows(soup())) == pages.MOST_ROWS + 2 and rows(soup())[-1] == ["1499", "749.5"]
    (note,) = result.save("a.xlsx")
    assert (
        "first 10 rows" in note
        and sheets()["results"][11][0] == note
        and ("left out", note) in sheets()["about"]
    )


def test_a_net_too_large_to_draw_or_plot_still_gets_its_page():
    net = spn.parse("for i in 1..501 { place p[i] = 1 }\nfor i in 1..201 { measure m[i] = steady(p[i]) }")
    notes = spn.solve(net).save("a.html")
    assert [note.partition(":")[0] for note in notes] == ["a plot is left out", "the diagram is left out"]
    assert len(soup().select(".lacking")) == 2 and "m[201]" in soup().text


def test_each_piece_of_a_wide_table_names_its_rows():
    header = ["p", "q", *(name for k in range(12) for name in (f"measure_{k}", "error"))]
    Listed(header, [(p, q, *[0.123456] * 24) for p in (1, 2) for q in (1, 2)]).save("a.html")
    heads = [rows(table)[0] for table in soup().select("table")]
    assert len(heads) > 1 and all(head[:2] == ["p", "q"] and head[-1] == "error" for head in heads)
    assert [name for head in heads for name in head[2:]] == header[2:]


def test_an_unknown_ending_is_refused():
    with pytest.raises(spn.SpnError, match=r"end it in \.html, \.xlsx"):
        Listed(["a"], []).save("a.pdf")


def test_a_large_plant_is_folded_and_a_plot_says_what_it_leaves_out(monkeypatch):
    monkeypatch.setattr(pages, "_MOST_UNFOLDED", 10)
    unit = "component unit(crew) {\nplace up = 1, down\nexp fail: up + ?crew -> down rate 1\n}\n"
    net = spn.parse(unit + "place crew = 1\nfor i in 1..6 { part pump[i] = unit(crew) }")
    spn.trace(net, 1, seed=1).save("a.html")
    plot, diagram = soup().select("figure")
    assert "only the 12 places" in plot.figcaption.text and "closed box" in diagram.figcaption.text
    assert "pump[6]" in diagram.svg.text and "fail" not in diagram.svg.text
