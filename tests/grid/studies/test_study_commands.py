import csv
import io
import json
import runpy
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.storm_study import synthetic_network
from spn.cli.main import cli
from tests.grid.studies.theory import REFERENCE, ROOT, STORM_HEADER

FEEDER = ["feeder", REFERENCE / "feeder.csv"]
STORM = ["storm", REFERENCE / "sections.csv"]
BUDGET = [*STORM, "--budget", 30, "--trim-cost", 1, "--underground-cost", 6]


def invoked(*args, status=0):
    result = CliRunner().invoke(cli, list(map(str, args)))
    assert result.exit_code == status, result.output
    return result


@pytest.mark.parametrize(
    ("command", "path"), [(FEEDER, ["sections"]), (STORM, ["none", "legs"]), (BUDGET, ["loops"])]
)
def test_all_outputs_agree(command, path, tmp_path):
    invoked(*command, "--output", tmp_path / "out.json", "--plot", tmp_path / "out.svg")
    records = json.loads((tmp_path / "out.json").read_text())
    for key in path:
        records = records[key]
    first = next(csv.DictReader(io.StringIO(invoked(*command, "--format", "csv").stdout)))
    assert float(first["ens_kwh"]) == records[0]["ens_kwh"]
    assert f"{records[0]['ens_kwh']:.{1 if command is FEEDER else 0}f}" in invoked(*command).stdout
    assert "not supplied" in (tmp_path / "out.svg").read_text()


def test_one_part_at_chosen_times():
    lines = invoked(
        *STORM, "--plan", "trim,both", "--at", "2,0", "--part", "times", "--format", "csv"
    ).stdout.split()
    assert [line.split(",")[:2] for line in lines[1:]] == [[p, t] for p in ("trim", "both") for t in "20"]


@pytest.mark.parametrize("command", [FEEDER, STORM, BUDGET])
def test_a_missed_tolerance_still_prints_the_result(command):
    result = invoked(*command, "--tol", 1e-15, "--format", "json", status=3)
    assert json.loads(result.stdout)
    assert "was not met" in result.stderr


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ([*STORM, "--trim-cost", 1], "needs --budget"),
        ([*BUDGET, "--at", 1], "--at does not go with"),
        ([*BUDGET, "--part", "legs"], "--part legs"),
        ([*FEEDER, "--part", "times", "--format", "json"], "every part"),
        ([*FEEDER, "--plot", "x.bmp"], "format of the plot"),
        (["feeder", "absent.csv"], "cannot read"),
        (["feeder", STORM[1]], "no column"),
    ],
)
def test_bad_requests(command, said):
    assert said in invoked(*command, status=2).stderr


def test_names_stay_text(saved):
    table = saved(STORM_HEADER, [("=1+$x_$", leg, 1, 1, 0, 50) for leg in (1, 2)])
    assert ",'=1+$x_$," in invoked("storm", table, "--format", "csv").stdout


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("feeder_automation", "460.44"),
        ("feeder_reactive", "0.152"),
        ("storm_paper", "575"),
        ("storm_budget", "least_kwh"),
    ],
)
@pytest.mark.slow
def test_examples(name, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_network_is_the_seeded_one():
    title, _, *rows = csv.reader(
        (ROOT / "examples" / "data" / "storm_synthetic.csv").read_text().splitlines()
    )
    assert "Synthetic" in title[0]
    assert [(loop, *map(float, rest)) for loop, *rest in rows] == synthetic_network()


def values_and_errors(data):
    if isinstance(data, dict):
        yield from ((data[key[:-6]], data[key]) for key in data if key.endswith("_error"))
    for part in data.values() if isinstance(data, dict) else data:
        if isinstance(part, dict | list):
            yield from values_and_errors(part)


@pytest.mark.parametrize("command", [[*FEEDER, "--at", "0,1e-6,200"], [*STORM, "--at", "0,1e-6,200"], BUDGET])
def test_a_relative_tolerance_holds_for_every_figure(command):
    pairs = list(values_and_errors(json.loads(invoked(*command, "--rtol", 1e-6, "--format", "json").stdout)))
    assert pairs and all(np.all(error <= 1e-6 * np.abs(value)) for value, error in pairs)
    invoked(
        *command,
        "--rtol",
        invoked(*command, "--rtol", 1e-15, status=3).stderr.split("--rtol")[1].split(",")[0],
    )
