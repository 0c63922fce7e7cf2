"""The token game, traces, the likeliest markings, and what a check adds to them."""

import csv
import io
import json
from math import exp

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import spn
from spn.cli.main import cli
from spn.inspection import watching
from spn.solving import overview

SHOP = spn.load("repair_shop")


def test_the_token_game():
    assert SHOP.initial_marking(params={"n": 2}) == {"up": 2, "down": 0, "crew": 1, "busy": 0}
    assert SHOP.enabled() == ("fail",) and SHOP.enabled(SHOP.fire("fail")) == ("begin",)
    assert SHOP.enabled({"up": 10**9, "busy": 1}) == ("fail", "repair")
    assert SHOP.fire("repair", {"busy": 1}) == {"up": 1, "down": 0, "crew": 1, "busy": 0}


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["repair"], "these can: fail"),
        (["fial"], "did you mean `fail`"),
        (["fail", {"upp": 1}], "unknown place `upp`"),
        (["fail", {"up": -1}], "cannot hold -1"),
        (["fail", [1, 0]], "maps places to tokens"),
    ],
)
def test_a_bad_move_is_refused(arguments, said):
    with pytest.raises(spn.SpnError, match=said):
        SHOP.fire(*arguments)


def test_a_fault_further_on_does_not_spoil_a_move():
    net = spn.parse("place a = 1, b\nexp t: a -> b rate 1\nexp u: b -> a rate -b")
    assert net.fire("t") == {"a": 0, "b": 1}


def test_the_incidence_matrix():
    net = spn.parse("place a, b, c\nexp t: 2 * a + ?c -> b rate 1\nimm u: (b) * b + c -> c + a")
    np.testing.assert_array_equal(net.incidence(), [[-2, 1], [1, np.nan], [0, 0]])


def test_a_trace_follows_the_rules_and_the_clock():
    found = spn.trace(SHOP, 400, runs=3, seed=1)
    for run in (1, 2, 3):
        marking, began, rows = SHOP.initial_marking(), None, np.flatnonzero(found.runs == run)
        for row in rows:
            name, time = found.transitions[row], found.times[row]
            marking = SHOP.fire(name, marking)
            assert list(marking.values()) == found.markings[row].tolist()
            assert name != "repair" or 2 <= time - began <= 6
            began = time if name == "begin" else began
        assert len(rows) and (np.diff(found.times[rows]) >= 0).all() and found.times[rows[-1]] <= 400
    assert found.to_csv() == spn.trace(SHOP, 400, runs=3, seed=1).to_csv()
    assert len(found.plot().axes) == 4


def test_traced_firings_are_a_poisson_stream():
    found = spn.trace(spn.parse("place n\nexp t: none -> n rate 2"), 5, runs=300, seed=1)
    assert stats.poisson.ppf(1e-4, 3000) < len(found.times) < stats.poisson.isf(1e-4, 3000)


def test_the_csv_of_a_trace_hides_how_servers_are_kept(tmp_path):
    (tmp_path / "n.spn").write_text("place q = 3\ngen t: q -> none delay det(2) first det(1) servers 2")
    done = CliRunner().invoke(
        cli, ["trace", str(tmp_path / "n.spn"), "--until=3", "--seed=1", "--format=csv"]
    )
    rows = [["run", "time", "transition", "q"], *(["1", t, "t", q] for t, q in ("12", "11", "30"))]
    assert list(csv.reader(io.StringIO(done.stdout))) == rows


def test_a_trace_in_which_time_stops_is_refused(monkeypatch):
    monkeypatch.setattr("spn.inspection.tracing.MAX_FIRINGS", 500)
    with pytest.raises(spn.LimitError, match="to time 0 with `t`"):
        spn.trace(spn.parse("place a = 1\nimm t: a -> a"), 1)


@pytest.mark.parametrize("delay", ["exponential(1)", "det(1)"])
@pytest.mark.parametrize("method", ["auto", "simulate"])
def test_the_likeliest_markings_of_a_loss_system(delay, method):
    net = spn.parse(f"place q\nexp come: !2 * q -> q rate 3\ngen serve: q -> none delay {delay} servers inf")
    found = spn.solve(
        net, markings=2, method=method, seed=1, **({"runs": 100} if method == "simulate" else {})
    )
    assert [(row["time"], row["marking"]) for row in found.likeliest] == [(None, {"q": 2}), (None, {"q": 1})]
    for row, want in zip(found.likeliest, (4.5 / 8.5, 3 / 8.5), strict=True):
        assert abs(row["probability"] - want) <= 2 * row["error"]


def test_the_likeliest_markings_far_out_in_an_open_net():
    found = spn.solve(spn.parse("place n\nexp t: none -> n rate 1"), [0.5, 300.5], markings=1)
    assert [row["marking"] for row in found.likeliest] == [{}, {"n": 300}]
    assert [row["probability"] for row in found.likeliest] == pytest.approx(
        [exp(-0.5), stats.poisson.pmf(300, 300.5)]
    )


def test_markings_on_the_command_line():
    def run(*flags):
        return CliRunner().invoke(cli, ["solve", "tmr", "--at=10", *flags]).stdout

    assert "{working=3}" in run("--markings=1") and "marking {working=3},10," in run(
        "--markings=1", "--format=csv"
    )
    assert json.loads(run("--markings=1", "--format=json"))["likeliest"][0]["marking"] == {"working": 3}
    assert "likeliest" not in run("--format=json")


def test_liveness_reversibility_and_transition_invariants():
    report = spn.check(SHOP)
    assert (report.live, report.reversible) == (True, True)
    assert report.transition_invariants == ({"fail": 1, "begin": 1, "repair": 1},)
    text = "place go = 1, a, b\nexp start: go -> 2 * a rate 1\nexp t: 2 * a -> b rate 1\n"
    text += "exp u: b -> 2 * a rate 1"
    report = spn.check(spn.parse(text))
    assert (report.live, report.not_live, report.reversible) == (False, ("start",), False)


def test_a_net_that_is_live_but_not_reversible():
    report = spn.check(spn.parse("place a = 2\nexp t: a -> none rate 1\nexp u: !a -> a rate 1"))
    assert (report.live, report.reversible) == (True, False)


def test_unbounded_places_and_unused_parameters():
    text = "param a = 1\nparam b = 2 * a\nparam c = b\nparam d = [1, 2]\nparam e = [1, 2]\nplace q, s = 1\n"
    report = spn.check(spn.parse(text + "exp t: ?s -> q rate b\nmeasure m = e[1] * mean(q)"))
    assert (report.unbounded, report.unused_parameters, report.live) == (("q",), ("c", "d"), None)
    assert "no bound: q" in str(report) and report.bounds == {"q": None, "s": 1}


def test_a_command_of_another_tool_is_answered():
    assert "--method simulate" in CliRunner().invoke(cli, ["simulate", "tmr"]).stderr


@pytest.mark.parametrize(
    ("mean", "error", "label"),
    [
        (0.0, 0.0, "0"),
        (3.0, 1e-15, "3"),
        (0.3679, 1e-9, "0.37"),
        (0.0032, 1e-9, "0.0032"),
        (3.2e-9, 1e-15, "3.2e-9"),
        (0.9999, 1e-9, "0.99990"),
        (1 - 3e-8, 1e-12, "1−3e-8"),
        (1.004, 1e-9, "1.0040"),
        (2.996, 1e-9, "2.996"),
        (123.456, 1e-9, "123.5"),
        (1e-4, 1e-3, "≈0"),
        (0.996, 0.003, "0.996"),
        (float("nan"), 0.0, "?"),
    ],
)
def test_a_place_shows_a_whole_number_only_for_one(mean, error, label):
    assert watching._brief(mean, error) == label


def test_curves_past_the_limit_are_named(monkeypatch):
    monkeypatch.setattr(watching, "MAX_PLOTTED", 2)
    net, notes = (
        spn.parse("place a = 1\nexp t: a -> none rate 1\nfor i in 1..4 { measure m[i] = mean(i * a) }"),
        [],
    )
    data, _ = watching.watched(net, None, np.array([730.0]), notes)
    assert len(data["measures"]) == 2 and "leaves out 2; `spn solve` gives m[3], m[4]" in notes[0]
    assert data["times"][:3] == ["0", "5", "10"] and data["times"][-1] == "730"


def test_a_net_that_the_timer_methods_miss_is_simulated_with_a_note(monkeypatch):
    sketched = overview.sketched
    monkeypatch.setattr(overview, "sketched", lambda p, *rest: sketched(p, *rest) if p.contest else None)
    monkeypatch.setattr(overview, "_BRIEF_SIMULATION", overview.Contest(1e6, thorough=True))
    net, notes = spn.parse("place a = 1\ngen t: a -> none delay uniform(0, 4)"), []
    data, _ = watching.watched(net, None, np.array([0.0, 1.0]), notes)
    value, error = map(float, data["tokens"][0]["texts"][1].split(" ± "))
    assert abs(value - 0.75) <= error < 0.2 and "brief simulation" in notes[0]
