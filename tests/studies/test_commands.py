import csv
import io
import json
from pathlib import Path

import pytest

import spn


def rows_of(outcome):
    return list(csv.DictReader(io.StringIO(outcome.stdout)))


def test_csv_has_a_row_for_each_point_and_time(run):
    outcome = run("sweep unit.spn --vary fail=0:0.3:0.1 --vary n=1,2 --at 1,2 --format csv")
    rows = rows_of(outcome)
    assert outcome.exit_code == 0 and len(rows) == 16
    assert list(rows[0]) == ["fail", "n", "time", "working", "working_error", "long_run", "long_run_error"]
    assert (rows[-1]["fail"], rows[-1]["n"], rows[-1]["time"]) == ("0.3", "2", "2")
    single = spn.solve(spn.load("unit.spn"), [1, 2], params={"fail": 0.3, "n": 2})
    assert float(rows[-1]["working"]) == single["working"][1]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("1:3", [1, 2, 3]),
        ("1:0:-0.5", [1, 0.5, 0]),
        ("0,1/4,1:2:1", [0, 0.25, 1, 2]),
        ("0:1:0.4", [0, 0.4, 0.8]),
    ],
)
def test_lists_and_ranges(run, values, expected):
    rows = rows_of(run(f"sweep unit.spn --vary fail={values} --format csv"))
    assert [float(row["fail"]) for row in rows] == expected


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--vary fail",
        "--vary fail=1,,2",
        "--vary fail=0:0.5",
        "--vary fail=0:1:0",
        "--vary fail=1:0:1",
        "--vary fail=0:1:1e-9",
        "--vary fail=0:1:1:1",
        "--vary fail=0:inf",
        "--vary fail=nan",
        "--vary fail=x",
        "--vary fail=1 --vary fail=2",
        "--vary fail=1 --plot p.bmp",
        "--vary fail=1 --output missing/out.csv",
        "--vary fail=1 --output a.csv --journal a.csv",
        "--scenarios missing.csv",
    ],
)
def test_bad_options_get_a_message(run, options):
    outcome = run(f"sweep unit.spn {options}")
    assert (outcome.exit_code, outcome.stdout) == (2, "") and outcome.stderr.startswith("spn: error: ")


def test_a_failed_point_gives_status_2_and_the_other_rows(run):
    outcome = run("sweep unit.spn --vary fail=-1,2 --format csv")
    failed, good = rows_of(outcome)
    assert outcome.exit_code == 2 and "at fail=-1: unit.spn:6" in outcome.stderr
    assert (failed["status"], failed["long_run"], good["status"]) == ("failed", "", "ok")
    assert float(good["long_run"]) == pytest.approx(0.5)


def test_a_missed_tolerance_gives_status_3(run):
    outcome = run("sweep unit.spn --vary n=0,1 --measure 'm=1e15*(long_run-0.8)' --format json")
    assert outcome.exit_code == 3
    assert [point["status"] for point in json.loads(outcome.stdout)["points"]] == ["ok", "tolerance"]


@pytest.mark.parametrize(
    "table",
    [
        b"scenario,fail,repair\nslow,0.25,\nfast,,1.5\n",
        b"\xef\xbb\xbfTwo cases\r\n\r\nName;Fail;repair;remark\r\nslow;0,25;;x\r\nfast;;1,5;y\r\n",
        "what\tfail\trepair\nslow\t25%\t\nfast\t\t3/2\n".encode("utf-16"),
    ],
)
def test_scenarios_however_they_were_saved(run, table):
    Path("s.csv").write_bytes(table)
    rows = rows_of(run("sweep unit.spn --scenarios s.csv --format csv"))
    assert [tuple(row.values())[:3] for row in rows] == [("slow", "0.25", "2"), ("fast", "0.5", "1.5")]
    assert [float(row["long_run"]) for row in rows] == pytest.approx([8 / 9, 0.75])


def test_scenario_columns_that_differ_only_in_case(run):
    Path("m.spn").write_text("param k = 1 param K = 1 place p measure m = K - k")
    Path("s.csv").write_text("K,k\n5,2\n")
    assert rows_of(run("sweep m.spn --scenarios s.csv --format csv"))[0]["m"] == "3"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("fail,repiar\n1,2\n", "s.csv:1:2: the column `repiar` is no parameter of the net; did you mean"),
        ("fail\nsoon\n", "s.csv:2:1"),
        ("fail,fail\n1,2\n", "twice"),
        ("fail\n", "no rows"),
        ("1,2\n3,4\n", "no header row"),
    ],
)
def test_bad_scenarios_are_refused(run, table, message):
    Path("s.csv").write_text(table)
    outcome = run("sweep unit.spn --scenarios s.csv")
    assert outcome.exit_code == 2 and message in outcome.stderr


def test_sensitivity_is_ranked_in_each_format(run):
    line = "sensitivity unit.spn --at 1 --measure working"
    outcome = run(f"{line} --format csv")
    assert outcome.exit_code == 0 and "n (a count or a size)" in outcome.stderr
    assert [row["parameter"] for row in rows_of(outcome)] == ["fail", "repair"]
    assert run(f"{line} --wrt repair --output s.json --plot s.svg").exit_code == 0
    found = json.loads(Path("s.json").read_text())["measures"]["working"]["parameters"]
    assert found["repair"]["derivative"] == [float(rows_of(outcome)[1]["derivative"])]
    assert "<svg" in Path("s.svg").read_text() and "working at time 1" in run(line).stdout


def test_a_kink_gives_status_3_with_the_result(run):
    outcome = run("sensitivity unit.spn --measure 'm=abs(repair-2)' --wrt repair --format csv")
    assert outcome.exit_code == 3 and "the slope is -1 below 2 and 1 above" in outcome.stderr
    assert float(rows_of(outcome)[0]["derivative_error"]) >= 1
