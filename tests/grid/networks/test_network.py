import json
import math
import runpy
from pathlib import Path

import pytest
from click.testing import CliRunner

import spn
from spn.cli.main import cli
from spn.grid import network
from tests.grid.networks.by_search import COLUMNS, interrupted, random_network, supplies_in, written

ROOT = Path(__file__).parents[3]
RBTS = [ROOT / "examples/data/rbts2_sections.csv", ROOT / "examples/data/rbts2_loads.csv"]


@pytest.fixture
def study(tmp_path):
    def run(sections, loads="A,1,10", header=COLUMNS, **options):
        (tmp_path / "s.csv").write_text(",".join(header) + "\n" + sections.replace(" ", "\n"))
        (tmp_path / "l.csv").write_text("node,customers,load_kw\n" + loads.replace(" ", "\n"))
        return network(tmp_path / "s.csv", tmp_path / "l.csv", **options)

    return run


def test_the_published_indices_of_the_test_system():
    report = network(*RBTS)
    assert [round(report["saifi"], 3), round(report["saidi"], 2), round(report["caidi"], 2)] == [
        0.248,
        0.77,
        3.08,
    ]
    assert round(report["ens_kwh_per_year"]) == 8844
    assert [feeder["feeder"] for feeder in report["feeders"]] == ["S1", "S12", "S16", "S26"]
    assert sum(feeder["ens_kwh_per_year"] for feeder in report["feeders"]) == pytest.approx(8843.829)


@pytest.mark.parametrize("seed", range(60))
def test_random_networks_agree_with_a_search(seed, tmp_path):
    sections, loads = random_network(seed)
    report = network(
        written(tmp_path / "s.csv", sections),
        written(tmp_path / "l.csv", loads),
        supplies=supplies_in(sections),
        cemi=2,
    )
    spells, costs = {load["node"]: [] for load in loads}, {}
    for failed in (s for s in sections if not s["normally_open"]):
        out, stuck = interrupted(sections, failed)
        costs[failed["section"]] = 0
        for load in (load for load in loads if load["node"] in out):
            hours = failed["repair_hours"] if load["node"] in stuck else min(failed["repair_hours"], 1)
            spells[load["node"]].append((failed["failures_per_year"], hours))
            costs[failed["section"]] += failed["failures_per_year"] * hours * load["load_kw"]
    for load, found in zip(loads, report["loads"], strict=True):
        own = spells[load["node"]]
        rate = math.fsum(f for f, h in own if h > 5 / 60)
        expected = {
            "failures_per_year": rate,
            "hours_per_year": math.fsum(f * h for f, h in own if h > 5 / 60),
            "maifi": math.fsum(f for f, h in own if h <= 5 / 60),
            "cemi": -math.expm1(-rate) - rate * math.exp(-rate),
            "celid": -math.expm1(-math.fsum(f for f, h in own if h > 4)),
        }
        for name, value in expected.items():
            assert abs(found[name] - value) <= found[f"{name}_error"] < 1e-10, name
    for found in report["sections"]:
        assert found["ens_kwh_per_year"] == pytest.approx(costs.get(found["section"], 0), abs=1e-9)
    shares = [section["saidi"] for section in report["sections"]]
    assert shares == sorted(shares, reverse=True) and sum(shares) == pytest.approx(report["saidi"])


def test_five_minutes_are_momentary(study):
    report = study("a,G,A,0,1,breaker,, b,A,B,2,3,,from,", switching_hours=5 / 60)
    assert (report["maifi"], report["saifi"], report["saidi"]) == (2, 0, 0)
    assert report["ens_kwh_per_year"] == pytest.approx(10 * 2 * 5 / 60)


@pytest.mark.parametrize(("switch", "hours"), [("", [6, 0]), ("both", [2, 0]), ("from", [0, 6])])
def test_a_tie_fails_on_the_side_that_keeps_it_live(study, switch, hours):
    report = study(f"a,G,A,0,1,breaker,, b,G,B,0,1,breaker,, t,A,B,2,3,,{switch},yes", "A,1,1 B,1,1")
    assert [load["hours_per_year"] for load in report["loads"]] == hours


@pytest.mark.parametrize(
    ("sections", "loads", "message"),
    [
        ("a,G,A,1,1,,, b,G,B,1,1,,, c,B,A,1,1,,,", "A,1,1", "`a` and `c` both feed `A`, which closes a loop"),
        ("a,G,A,1,1,,, b,B,C,1,1,,, c,C,B,1,1,,,", "A,1,1", "`b`, `c` form a loop"),
        ("a,A,A,1,1,,,", "A,1,1", "`a` is a loop"),
        ("a,G,A,1,1,,,", "Z,1,1", "nothing feeds the load at `Z`"),
        ("a,G,A,1,1,,, t,A,Z,0,0,,,yes", "Z,1,1", "no closed section feeds `Z`"),
        ("a,G,A,1,1,relay,,", "A,1,1", "`relay` is not known"),
        ("a,G,A,1,1,,,maybe", "A,1,1", "write yes or no"),
        ("a,G,A,1,1,,, a,A,B,1,1,,,", "A,1,1", "repeated from row 2"),
        ("a,G,A,1,,,,", "A,1,1", "the cell is empty"),
        ("a,G,A,1,1,,,", "A,0,1", "adds up to 0"),
    ],
)
def test_bad_tables_are_refused_by_name(study, sections, loads, message):
    with pytest.raises(spn.SpnError, match=message):
        study(sections, loads)


def test_a_column_that_would_matter_is_refused(study):
    with pytest.raises(spn.SpnError, match="would change the answer"):
        study("a,G,A,1,1,yes", header=[*COLUMNS[:5], "tie"])


def test_the_command_writes_and_draws(tmp_path):
    files = {"--output": tmp_path / "r.json", "--plot": tmp_path / "p.svg", "--draw": tmp_path / "d.svg"}
    done = CliRunner().invoke(cli, ["network", *map(str, RBTS), *(f"{k}={v}" for k, v in files.items())])
    assert done.exit_code == 0, done.output
    assert json.loads(files["--output"].read_text())["loads"][0]["hours_per_year"] == pytest.approx(0.72525)
    assert "SAIDI" in files["--plot"].read_text() and "LP22" in files["--draw"].read_text()


def test_the_benchmark_runs(capsys):
    runpy.run_path(ROOT / "benchmarks/network_study.py")["main"]([200])
    assert capsys.readouterr().out.count("200") >= 2


CHAIN = "a,Sub,Mill,1,10,breaker,, b,Mill,Farm,1,10,,from,"
LOADS = "Mill,1,1 Farm,1,1"


@pytest.mark.parametrize(
    ("sections", "supplies", "said"),
    [
        (
            "a,Sub,Mill,1,10,breaker,, b,Mil,Farm,1,10,fuse,,",
            [],
            r"s.csv:3:2: .*`Mil`; did you mean `Mill`\?",
        ),
        (
            "a,Sub,Mil,1,10,breaker,, b,Mill,Farm,1,10,recloser,,",
            ["Sub"],
            "did you mean `Mil`.*--supply Mill",
        ),
        ("a,Sub,Mill,1,10,breaker,, b,Mill.,Farm,1,10,breaker,,", [], "did you mean `Mill`"),
        (f"{CHAIN} c,Other,X,1,1,breaker,, d,Other,Y,1,1,,,", [], "feeds `Other`"),
        (f"{CHAIN} t,Farm,Mil,0,0,,,yes", ["Sub"], "s.csv:4:3: .*did you mean `Mill`"),
        (f"{CHAIN} t,Mil,Farm,0,0,breaker,,yes", [], "did you mean `Mill`"),
        (f"{CHAIN} t,Farm,J,0,0,,,yes u,J,Sub,0,0,,,yes", [], "--supply J. If it is a joint.*--supply Sub"),
        (CHAIN, ["Subb"], "did you mean `Sub`"),
        (CHAIN, ["Mill"], "the closed section `a` feeds it"),
        (f"{CHAIN} t,Farm,Sub,0,0,,,NO", [], "`NO` may mean normally open"),
    ],
)
def test_no_slip_makes_a_supply(study, sections, supplies, said):
    with pytest.raises(spn.SpnError, match=said):
        study(sections, LOADS, supplies=supplies)


@pytest.mark.parametrize(
    ("more", "supplies", "saidi"),
    [
        ("t,Farm,Standby,0,0,,,yes", "standby", 11),
        ("t,Farm,J,0,0,,,yes u,J,Mill,0,0,,,yes", ["Sub"], 15.5),
        ("t,Farm,J,0,0,,,yes u,J,Sub,5,5,,,yes", ["Sub"], 11),
        ("t,Farm,J,0,0,,,yes u,J,Mill,0,0,,,yes c,J,K,5,5,,, v,K,Sub,0,0,,,yes", ["Sub"], 11),
        ("c,Other,X,1,1,,, d,X,Y,1,1,CB,, t,Y,Farm,0,0,,,yes", [], 11),
    ],
)
def test_supplies_and_joints(study, more, supplies, saidi, tmp_path):
    """Without a way round, Mill is out for 10 + 1 hours and Farm for 20. With one, both are out for 11."""
    report = study(f"{CHAIN} {more}", LOADS, supplies=supplies)
    assert report["saidi"] == pytest.approx(saidi)
    if "K" in more:
        report.draw(tmp_path / "joints.svg")


@pytest.mark.parametrize(
    ("closed", "tie"), [("NC", "NO"), ("n.c.", "no"), ("", "N/O"), ("NO", "YES"), ("no", "open")]
)
def test_the_words_for_a_tie(study, closed, tie):
    sections = f"a,Sub,Mill,1,10,cb,,{closed} b,Mill,Farm,1,10,,from, t,Farm,Standby,0,0,,,{tie}"
    assert study(sections, LOADS, supplies=["Standby"])["saidi"] == pytest.approx(11)


def test_a_load_given_twice_is_noted(study):
    (note,) = study(CHAIN, f"{LOADS} mill,1,1").notes
    assert "`Mill` (rows 2, 4)" in note
