import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.net.model import flatten
from tests.formats.samples import value
from tests.formats.storm import gspn_in_storm

NETS = Path(__file__).parent.parent / "reference" / "nets"
PLACES = ["a", "b", "c"]
MEASURES = """
measure level = mean(a + 2 * b) / (1 + time)
measure long = steady(c) - n
measure fired = firings(t0)
measure seen = reached(c > 0 and a < n)"""


def there_and_back(net, path):
    spn.convert(net, path)
    with warnings.catch_warnings(action="ignore"):
        return spn.load(path)


@st.composite
def nets(draw, level):
    """Level 0 fits Storm's PNML, 1 PIPE's and 2 GreatSPN. Tokens are conserved; immediates have no cycle."""

    def pick(*levels):
        return draw(st.sampled_from([choice for choices in levels[: level + 1] for choice in choices]))

    lines = ["param n = 3  param mu = 0.7  place a = n, b = 1, c"]
    for number in range(draw(st.integers(2, 5))):
        source, target, other = draw(st.permutations(PLACES))
        count = pick(["1", "2"], [f"({source})", f"(floor({source} / 2))"], [f"(min({source}, 2))"])
        stop = f" + !{other}" if level == 1 else f" + !2 * {other}"
        extra = pick(
            ["", "", stop, f" + ?2 * {other}" * (level != 1)],
            [],
            [f" + !({target}) * {other}", f" + ?3 * {source}"],
        )
        rate = pick(
            ["mu", "2", "1e-1"], [f"1 + {other} / 2"], [f"{source} % 2 + 2 ^ -{other}", f"({other} > 0) + mu"]
        )
        tail = pick(
            [""],
            [],
            [f"when not {other} == 1 or {source} > 2", f"then {target} = {other}, {other} = {target}"],
        )
        if source < target and count in "12" and "then" not in tail and draw(st.booleans()):
            kind, clauses = "imm", f"weight {rate} priority {draw(st.sampled_from([-1, 1, 2.5]))}"
        else:
            servers = pick(["1"], ["inf"] * (count in "12"), ["2"])
            kind, clauses = "exp", f"rate {rate} servers {servers}"
        lines.append(f"{kind} t{number}: {count} * {source}{extra} -> {count} * {target} {clauses} {tail}")
    return spn.parse("\n".join(lines) + MEASURES)


@pytest.mark.parametrize(("level", "ending"), [(0, "pnml"), (2, "pnml"), (1, "xml"), (2, "pnpro")])
@settings(max_examples=40)
@given(data=st.data())
def test_a_round_trip_gives_the_same_results(level, ending, tmp_path_factory, data):
    net = data.draw(nets(level))
    back = there_and_back(net, tmp_path_factory.getbasetemp() / f"trip.{ending}")
    before, after = spn.solve(net, [0.5, 2]), spn.solve(back, [0.5, 2])
    assert (after.markings, list(after)) == (before.markings, list(before))
    for name in before:
        np.testing.assert_allclose(after[name], before[name], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    "delay",
    [
        "det(2)",
        "uniform(1, 3)",
        "uniform(2, 2)",
        "exponential(2)",
        "erlang(3, 2)",
        "gamma(2, 4)",
        "triangular(1, 2, 3)",
        "triangular(0, 1, 4)",
        "triangular(1, 1, 2)",
        "empirical(1, 2, 2)",
        "mixture(1, det(1), 3, mixture(1, uniform(0, 2), 1, density(x, 1, 2)))",
        "truncated(exponential(2), 1, 3)",
        "density(exp(-2 * x), 1, inf)",
    ],
)
@pytest.mark.slow
def test_general_delays_survive_pnpro(delay, tmp_path):
    net = spn.parse(f"place a = 1, b  gen t: a -> b delay {delay}")
    back = there_and_back(net, tmp_path / "out.pnpro")
    for measure, at in [("time_to(b)", None), ("prob(b)", [1.5])]:
        assert value(back, measure, at) == pytest.approx(value(net, measure, at), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("ending", ["pnpro", "pnml"])
def test_a_read_arc_still_spares_a_timer(ending, tmp_path):
    net = spn.parse("place a = 1, b  gen t: a -> b delay det(1)  exp look: ?a -> none rate 5")
    assert value(there_and_back(net, tmp_path / f"out.{ending}"), "time_to(b)") == pytest.approx(1, rel=1e-4)


def test_pnml_keeps_every_clause(tmp_path):
    net = spn.parse("""net all
        place a = 3, b, x
        gen t: ?2 * a + a + !(x + 1) * b -> b  delay mixture(1, weibull(2, 1), 2, density(exp(-x), 0, inf))
            memory age  weight 2  priority 3  when x < 2  resets u
        gen u: b -> a  delay det(0.5)  then x = 1 - x
        exp v: (x) * b -> (x) * a  rate sqrt(a)  servers 2  resets t, u""")
    back = flatten(there_and_back(net, tmp_path / "out.pnml"))
    for before, after in zip(flatten(net).transitions, back.transitions, strict=True):
        assert replace(after, location=before.location, inhibitors=before.inhibitors) == before


@pytest.mark.parametrize("file", ["plain.pnml", "formulas.pnml", "formulas.pnpro", "general.pnpro"])
def test_files_of_the_first_release_keep_their_meaning(file):
    """It wrote each from the .spn file beside it."""
    path = Path(__file__).parent / "earlier" / file
    with warnings.catch_warnings(action="ignore"):
        exported, source = spn.solve(spn.load(path)), spn.solve(spn.load(path.with_suffix(".spn")))
    assert exported["level"] == pytest.approx(source["level"], rel=1e-4)


def test_parameters_that_stand_alone_stay(tmp_path):
    net = spn.parse(
        "param n = 2 param mu = 3 param k = 1 place a = n exp t: a -> a rate mu exp u: a -> a rate 2 * k"
    )
    assert there_and_back(net, tmp_path / "out.pnpro").params == {"n": 2, "mu": 3}


def test_saved_measures_that_no_longer_fit_are_left_out(tmp_path):
    spn.convert(spn.parse("place old = 1 measure m = steady(old)"), path := tmp_path / "out.pnpro")
    path.write_text(path.read_text().replace('name="old"', 'name="new"'))
    with pytest.warns(UserWarning, match="no longer fit"):
        assert spn.load(path).measures == ("new",)


# No two timed transitions have one effect: with immediates about, stormpy 2.0.0 would drop one of them.
CHOICES = """
param n = 3  param mu = 2
place a = n, b, c, d
exp go: a + !2 * c -> b  rate mu  servers {servers}
imm left: b -> c  weight 3  priority 2
imm right: b + !d -> d  priority 2
imm never: b -> a
exp u: c + ?a -> d  rate 1e-1
exp v: c -> a  rate 0.5
exp w: d -> a  rate 2 * 0.3  servers {servers}"""


@pytest.mark.parametrize(
    ("text", "places", "ending"),
    [
        (CHOICES.format(servers=1), "acd", "pnml"),
        (CHOICES.format(servers=2), "acd", "pnpro"),
        (CHOICES.format(servers="inf"), "acd", "pnpro"),
        ((NETS / "tandem.spn").read_text(), ["first", "second"], "pnml"),
        ((NETS / "tandem.spn").read_text(), ["first", "second"], "pnpro"),
    ],
    ids=lambda text: str(text)[-6:],
)
def test_storm_loads_our_exports(text, places, ending, tmp_path):
    net = spn.parse(text)
    spn.convert(net, tmp_path / f"out.{ending}")
    markings, means = gspn_in_storm(tmp_path / f"out.{ending}", "", places)
    result = spn.solve(net, measures={f"m{i}": f"steady({place})" for i, place in enumerate(places)})
    assert (result.markings, list(result.values())) == (markings, pytest.approx(means, rel=1e-4))


@pytest.mark.parametrize(
    ("transitions", "ending", "message"),
    [
        ("gen t: a -> b delay det(1)", "xml", "no general delays"),
        ("exp t: a -> b rate 1 when a > b", "xml", "no guards"),
        ("exp t: a -> b rate 1 servers 2", "xml", "no number between"),
        ("exp t: a -> b rate sqrt(a)", "xml", "no `sqrt`"),
        ("exp t: a + !2 * b -> b rate 1", "xml", "no multiplicity"),
        ("exp t: a -> b rate log(1 + a)", "pnpro", "no `log`"),
        ("gen t: a -> b delay weibull(2, 1)", "pnpro", "weibull"),
        ("gen t: a -> b delay det(1) memory age", "pnpro", "memory age"),
        ("gen t: a -> b delay det(1) priority 2  gen u: a -> b delay det(1)", "pnpro", "`priority`"),
        ("exp t: b -> a rate 1 resets u  gen u: a -> b delay det(1)", "pnpro", "`resets`"),
        ("exp t: a -> a rate 1  gen u: a -> b delay det(1)", "pnpro", "restart `u`"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(transitions, ending, message, tmp_path):
    with pytest.raises(spn.SpnError, match=f"`t`.*{message}"):
        spn.convert(spn.parse(f"place a = 1, b {transitions}"), tmp_path / f"out.{ending}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("transition", "warned"),
    [
        ("a -> b rate 1 when b < 1", True),
        ("2 * a -> b rate 1 servers inf", True),
        ("2 * a -> b rate 1", False),
    ],
)
def test_a_note_tells_what_storm_misreads(transition, warned, tmp_path):
    notes = spn.convert(spn.parse(f"place a = 5, b  exp t: {transition}"), tmp_path / "out.pnpro")
    assert any("Storm misreads" in note for note in notes) == warned
