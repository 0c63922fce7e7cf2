"""Each export holds or names the forms that other tools lack."""

import warnings

import pytest

import spn
from spn.net.model import flatten

TIMERS = {
    "delay det(2) speed 1 + x": "`speed`",
    "delay exponential(2) speed 3": "`speed`",
    "delay uniform(0, 1 + x)": "delay that reads the marking",
    "delay exponential(1 + x)": "delay that reads the marking",
    "delay if(x > 1, det(1), density(x * seen, 0, 2))": "delay that reads the marking",
    "delay mixture(1, det(1), 1, aged(n, weibull(2, 5)))": "`aged`",
    "delay det(2) first aged(1, det(2))": "`first`",
    "delay det(2) servers 2 drops oldest": "`drops oldest`",
    "delay det(2) servers n - 2 drops oldest": "`drops oldest`",
}
MEASURES = """
measure e = entries(a == 0)
measure f = steady(a == 0) / frequency(a == 0)
measure d = accumulated(a, discount = n / 10) + firings(t, discount = 1)
measure u = accumulated_until(x, false, discount = 2) + firings_until(t, x > 1, discount = 2)
measure plain = steady(a)"""


def net(clauses="delay exponential(1)", more=""):
    return spn.parse(
        f"param n = 3  place a = 3, x  let seen = x  gen t: a -> x {clauses}  exp back: x -> a rate 1 {more}"
    )


def there_and_back(net, path):
    notes = spn.convert(net, path)
    with warnings.catch_warnings(action="ignore"):
        return spn.load(path), " ".join(notes)


def timer(net):
    flat = flatten(net)
    t, markings = flat.transitions[0], [(2, 1), (1, 2)]
    delays = [flat.delay_in(call, marking) for call in (t.delay, t.first) if call for marking in markings]
    speeds = [t.speed and flat.value(t.speed, marking) for marking in markings]
    return list(map(str, delays)), speeds, t.drops, flat.value(t.servers)


@pytest.mark.parametrize("clauses", TIMERS)
def test_our_pnml_holds_a_timer_that_the_others_refuse_by_name(clauses, tmp_path):
    assert timer(there_and_back(net(clauses), tmp_path / "n.pnml")[0]) == timer(net(clauses))
    assert "<timed>" not in (tmp_path / "n.pnml").read_text()  # Storm would take it for a plain rate
    for ending in ("pnpro", "xml", "prism", "drn"):
        with pytest.raises(spn.SpnError, match=f"cannot export `t`: .* has no {TIMERS[clauses]}"):
            spn.convert(net(clauses), tmp_path / f"n.{ending}")


@pytest.mark.parametrize("ending", ["pnml", "pnpro", "xml"])
def test_the_measures_travel_along(ending, tmp_path):
    text = str(there_and_back(net(more=MEASURES), tmp_path / f"n.{ending}")[0])
    assert "entries(a == 0)" in text and "/ frequency(a == 0)" in text
    assert "accumulated(a, discount = 3 / 10) + firings(t, discount = 1)" in text
    assert "accumulated_until(x, 0, discount = 2) + firings_until(t, x > 1, discount = 2)" in text


@pytest.mark.parametrize("ending", ["prism", "drn"])
def test_a_checker_gets_the_other_measures(ending, tmp_path):
    notes = " ".join(spn.convert(net(more=MEASURES), tmp_path / f"n.{ending}"))
    assert all(
        part in notes for part in ("`e` use `entries`", "`f` use `frequency`", "`d`, `u` use `discount`")
    )
    assert 'R{"plain"}' in (tmp_path / f"n.{ending}").read_text()


@pytest.mark.parametrize("ending", ["spn", "pnml", "pnpro", "xml", "prism", "drn"])
def test_parts_of_included_components_are_written_out(ending, tmp_path):
    (tmp_path / "unit.spn").write_text(
        """component unit(fails) {
            param mends = 2
            place up = 1, down
            exp fail: up -> down  rate fails * up
            exp mend: down -> up  rate mends
            measure works = steady(up)
        }"""
    )
    (tmp_path / "plant.spn").write_text(
        """include "unit.spn"
        place pump_1_up
        for i in 1..2 { part pump[i] = unit(i) }
        measure pump_2_works = throughput(pump[2].fail)"""
    )
    path = tmp_path / f"out.{ending}"
    spn.convert(tmp_path / "plant.spn", path, params={"pump[1].mends": 4})
    (tmp_path / "unit.spn").unlink()
    if ending in ("prism", "drn"):
        assert 'R{"pump_1_works"}' in path.read_text() and 'R{"pump_2_works_2"}' in path.read_text()
        return
    with warnings.catch_warnings(action="ignore"):
        assert list(spn.solve(spn.load(path)).values()) == pytest.approx([0.8, 0.5, 1])
