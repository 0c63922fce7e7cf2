import csv
import io
import json
import runpy
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from spn import LimitError, SpnError
from spn.cli.main import cli
from spn.grid import repair, repair_study
from tests.grid.restoration.brute_force import TABLES, PlainGrid

NODES = "node,load_kw,capacity_kw,group,failed\nA,10,25,public,0\nB,10,0,public,1\nC,10,0,industry,0\n"
LINKS = "from,to\nA,B\nB,C\n"


def run(*args):
    return CliRunner().invoke(cli, ["repair", *map(str, args)])


@pytest.fixture
def tables(tmp_path):
    def write(nodes=NODES, links=LINKS):
        paths = tmp_path / "nodes.csv", tmp_path / "links.csv"
        for path, text in zip(paths, (nodes, links), strict=True):
            path.write_text(text, encoding="utf-8")
        return paths

    return write


def test_the_three_formats_agree():
    plan = json.loads(run(*TABLES, "--format", "json").stdout)["balancing"]["min-cens"]
    assert (plan["cost"], plan["remaining_cost"][-1]) == (541025, 0)
    text = run(*TABLES, "--format", "csv", "--measure", "balancing", "--strategy", "min-cens").stdout
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [row["node"] for row in rows] == ["", *plan["order"]]
    assert [float(row["remaining_cost"]) for row in rows] == plan["remaining_cost"]
    assert "min-cens N19, N1, N14, N12, N20, N17 541,025 43 8.4%" in " ".join(run(*TABLES).stdout.split())


@pytest.mark.parametrize(
    ("nodes", "links", "words"),
    [
        (NODES, LINKS + "C,D\n", ["links.csv:4", "unknown node `D`"]),
        (NODES, LINKS + "c,A\n", ["links.csv:4", "did you mean `C`"]),
        (NODES + "B,1,0,public,0\n", LINKS, ["nodes.csv:5", "already in row 3"]),
        (NODES.replace("industry", "industrial"), LINKS, ["nodes.csv:4", "did you mean `industry`"]),
        (NODES.replace("industry", "x"), LINKS, ["nodes.csv:4", "agriculture, residential"]),
        (NODES.replace("public,1", "public,2"), LINKS, ["nodes.csv:3", "neither 1 nor 0"]),
        (NODES.replace("public,1", "public,maybe"), LINKS, ["nodes.csv:3", "neither 1 nor 0"]),
        (NODES.replace("B,10", "B,-10"), LINKS, ["nodes.csv:3", "negative"]),
        (LINKS, NODES, ["nodes.csv", "load_kw"]),
    ],
)
def test_a_bad_table_is_refused_with_its_row(tables, nodes, links, words):
    outcome = run(*tables(nodes, links))
    assert outcome.exit_code == 2
    assert all(word in outcome.stderr for word in words), outcome.stderr


def test_other_spellings_read_the_same(tables):
    expected = repair(*tables()).to_json()
    spelt = NODES.replace("public,1", "Public,TRUE").replace("industry,0", "INDUSTRY,no")
    result = repair(*tables(spelt.replace("public,0", "public,0.0"), LINKS + "B,A\nC,C\nC,B\n"))
    assert result.to_json() == expected
    assert "to itself are left out (row 5)" in result.notes[0]
    assert "count once (row 4 and 1 more)" in result.notes[1]


def test_nodes_that_stay_dark_get_a_note(tables):
    (note,) = repair(*tables()).notes
    assert note.startswith("under balancing, 1 of the nodes")


def test_nothing_failed_costs_nothing(tables, tmp_path):
    intact = tables(NODES.replace("public,1", "public,0"))
    outcome = run(*intact, "--format", "json", "--plot", tmp_path / "p.svg", "--draw", tmp_path / "d.svg")
    plan = json.loads(outcome.stdout)["balancing"]["optimal"]
    assert (outcome.exit_code, plan["order"], plan["cost"]) == (0, [], 0)
    assert "nothing to repair" in outcome.stderr


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "give the tables"),
        ([*TABLES, "--sources", "3"], "add --runs"),
        ([*TABLES, "--runs", "5", "--sources", "3;4"], "whole numbers"),
        ([*TABLES, "--runs", "5", "--draw", "grid.png"], "one outage"),
        ([*TABLES, "--runs", "5", "--keep", "sources", "--sources", "2"], "not both"),
        ([*TABLES, "--random-grid", "10,12"], "one or the other"),
        ([*TABLES, "--draw", "grid.txt"], ".svg, .png or .pdf"),
        ([*TABLES, "--draw", "grid.png", "--plot", "grid.png"], "its own file"),
    ],
)
def test_bad_arguments_are_refused(args, message):
    outcome = run(*args)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_a_missing_key_says_what_there_is():
    plans = repair(*TABLES, strategies="cens")["balancing"]
    assert "degree" not in plans
    with pytest.raises(SpnError, match="it has 'cens'"):
        plans["degree"]


def test_the_plot_shows_the_cost_curves():
    result = repair(*TABLES)
    curves = {line.get_label(): list(line.get_ydata()) for line in result.plot().axes[-1].lines}
    assert curves == {name: list(plan.remaining_cost) for name, plan in result["balancing"].items()}


def test_the_drawing_numbers_the_failed_nodes_in_order():
    result = repair(*TABLES)
    (axes,) = result.draw(strategy="degree").axes
    names = {text.xy: text.get_text() for text in axes.texts if hasattr(text, "xy")}
    turns = {int(t.get_text()): names[t.get_position()] for t in axes.texts if not hasattr(t, "xy")}
    assert turns == dict(enumerate(result["balancing"]["degree"].order, 1))
    assert result.draw().axes[0].get_title() == "optimal order under balancing: outage cost 498,905 NOK"


def test_names_stay_text(tables, tmp_path):
    name = r"=$\bad$<b>"
    result = repair(*tables(NODES.replace("B", name), LINKS.replace("B", name)))
    assert f",'{name}," in result.to_csv()
    assert name in [text.get_text() for text in result.draw(tmp_path / "grid.svg").axes[0].texts]
    assert "<b>" not in (tmp_path / "grid.svg").read_text()


def test_a_large_grid_is_not_drawn(tmp_path):
    grid = PlainGrid((1,) * 1001, (1,) * 1001, ("public",) * 1001, frozenset([0]), ((0, 1),))
    with pytest.raises(LimitError, match="1,000 nodes"):
        repair(*grid.write(tmp_path)).draw()


def test_a_study_in_each_format(tmp_path):
    args = [*TABLES, "--runs", "8", "--sources", "2,6", "--seed", "4"]
    study = repair_study(*TABLES, runs=8, sources=[2, 6], seed=4)
    saved = study[6]["balancing"]["optimal"].saved_by_sources
    data = json.loads(run(*args, "--format", "json").stdout)
    assert data["sources"]["6"]["balancing"]["optimal"]["saved_by_sources"] == vars(saved)
    *_, last = csv.DictReader(io.StringIO(run(*args, "--format", "csv").stdout))
    assert float(last["saved_by_sources_standard_error"]) == saved.standard_error
    assert "cost saved by demand response" in run(*args, "--plot", tmp_path / "study.png").stdout
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_example_redraws_the_paper(tmp_path, monkeypatch, capsys):
    script = Path(__file__).parents[3] / "examples" / "repair_paper.py"
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path), "--runs", "100"])
    runpy.run_path(str(script), run_name="__main__")
    assert len(list(tmp_path.glob("repair_figure_?.png"))) == 3
    findings = capsys.readouterr().out
    assert "min-cens is the best of the seven: holds" in findings
    assert "over 50% more: does not hold" in findings
    assert "as much as 24%: does not hold" in findings
