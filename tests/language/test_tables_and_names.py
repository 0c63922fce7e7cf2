"""Lists, indexed `let`, `each`, named delays, and what is said of other tools' habits."""

import json
import pickle
import re

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import spn
from spn.cli.main import cli
from spn.net.model import flatten
from spn.solvers.distributions.laws import law_of

STAGES = """param rates = [0.5, 1, 2]
place phase = 1
exp next: none -> phase rate rates[phase] when phase <= size(rates)
measure m = time_to(phase > size(rates))"""
EVERYTHING = """param n = 2
param routes = [[0, 1], [2, 0]]
param data = [1, 2, 4]
let work = if(n > 1, weibull(mean = 2, cv = 0.5), pert(1, 2, 4))
place up[1..n] = 1, down[1..n], at = 1, q = 2
for i in 1..n {
  let dead[i] = down[i] > 0
  exp fail[i]: up[i] -> down[i] rate routes[i, at] + 1
}
gen renew: each(down[i] for i in 1..n) + each(!up[i] for i in 1..n) -> each(up[i] for i in 1..n)
  delay work first empirical(data) resets each(fail[i] for i in 1..n) then at = 3 - at
gen serve: q -> none delay beta(2, 3, 0, 1) servers 2
measure all_dead = steady(all(dead[i] for i in 1..n))
measure both = eventually(down[1], up[2])
measure count = firings_until(fail, dead[1])
measure tail = prob(time_to(q == 0) > 0.5)
measure q90 = quantile(accumulated_until(q, q == 0), 0.9)
measure spread = variance(time_to(dead[2]))"""


def value(text, measure="m", **options):
    return spn.solve(spn.parse(text), **options)[measure]


@pytest.mark.parametrize(
    ("params", "want"),
    [
        (None, 3.5),
        ({"rates": [1, 4]}, 1.25),
        ({"rates": np.array([1.0, 1, 1, 1, 2])}, 4.5),
        ({"rates": np.array([4.0])}, 0.25),
        ({"rates": (4,)}, 0.25),
        ({"rates[2]": 0.25}, 6.5),
    ],
)
def test_a_list_is_overridden_whole_or_by_a_member(params, want, tmp_path):
    assert value(STAGES, params=params) == pytest.approx(want)
    spn.convert(spn.parse(STAGES), tmp_path / "set.spn", params=params)
    assert spn.solve(spn.load(tmp_path / "set.spn"))["m"] == pytest.approx(want)


def test_lists_of_different_sizes_do_not_share_a_structure():
    net = spn.parse(STAGES)
    assert [spn.solve(net, params={"rates": [1] * k})["m"] for k in (2, 1, 3, 2)] == pytest.approx(
        [2, 1, 3, 2]
    )


def test_the_command_line_sets_a_list(tmp_path):
    (tmp_path / "m.spn").write_text(STAGES)
    done = CliRunner().invoke(
        cli, ["solve", str(tmp_path / "m.spn"), "--set", "rates=[1, 1/4]", "--format", "json"]
    )
    assert json.loads(done.stdout)["measures"]["m"]["value"] == pytest.approx(5)


def test_sweeps_and_sensitivities_take_a_member():
    net = spn.parse(STAGES)
    assert spn.sweep(net, {"rates[1]": [1, 2]})["m"] == pytest.approx([2.5, 2])
    slopes = spn.sensitivity(net, params={"rates": [1, 4]}).to_pandas()
    assert slopes["derivative"].tolist() == pytest.approx([-1, -1 / 16], rel=1e-5)


def test_an_index_that_reads_the_marking_picks_from_rows_and_from_places():
    text = "param r = [[1, 2], [4, 8]]\nplace i = 2, j = 1, q[0..2] = 1, done\n"
    assert (
        value(text + "exp t: !done -> done rate r[i, j] + r[1][i] * q[j]\nmeasure m = time_to(done)") == 1 / 6
    )


def test_an_index_past_its_list_is_a_fault_of_that_marking():
    with pytest.raises(spn.SpnError, match=r"`next` has the rate nan in the marking \{phase=4\}"):
        spn.solve(spn.parse(STAGES.replace("when phase <= size(rates)", "when phase < 5")))


def test_functions_of_a_whole_list():
    net = spn.parse("param a = [3, 1, 2]\nparam s = sum(a) + min(a) * max(a) / size(a)\nplace p")
    assert net.params == {"a[1]": 3, "a[2]": 1, "a[3]": 2, "s": 7}


def test_the_new_words_are_not_reserved():
    text = "param beta = 2\nplace first = 1, each, size\nexp pert: first -> each + size rate beta"
    assert value(text + "\nmeasure m = time_to(size)") == 0.5


def test_each_is_its_items():
    declared = (
        "place a[1..2] = 1, b[1..2]\nexp u[1]: a[1] -> none rate 1\nexp u[2]: a[2] -> none rate 1\nimm t: "
    )
    short = "each(a[i] + !i * b[i] for i in 1..2) + each(a[0] for i in 1..0) -> each(2 * b[i] for i in 1..2)"
    short += " resets each(u[i] for i in 1..2) then each(a[i] = i for i in 1..2)"
    long = "a[1] + a[2] + !b[1] + !2 * b[2] -> 2 * b[1] + 2 * b[2] resets u[1], u[2] then a[1] = 1, a[2] = 2"
    one, other = (vars(flatten(spn.parse(declared + arcs)).transitions[-1]) for arcs in (short, long))
    assert one | {"location": None} == other | {"location": None}


@pytest.mark.parametrize("family", ["lognormal", "weibull", "gamma"])
@pytest.mark.parametrize("cv", [1e-4, 0.05, 0.5, 1, 3])
def test_a_family_by_its_mean_and_cv(family, cv):
    a, b = flatten(spn.parse(f"place p\ngen t: p -> p delay {family}(cv = {cv}, mean = 4)")).delays[0].numbers
    law = {
        "lognormal": lambda: stats.lognorm(b, scale=np.exp(a)),
        "weibull": lambda: stats.weibull_min(a, scale=b),
        "gamma": lambda: stats.gamma(a, scale=1 / b),
    }[family]()
    assert (law.mean(), law.std()) == pytest.approx((4, 4 * cv), rel=1e-11 + 1e-14 / cv**2)


@pytest.mark.parametrize(
    ("delay", "law"),
    [
        ("beta(0.5, 0.3, 1, 3)", stats.beta(0.5, 0.3, 1, 2)),
        ("beta(40, 2, 0, 1)", stats.beta(40, 2)),
        ("pert(1, 2, 9)", stats.beta(1.5, 4.5, 1, 8)),
        ("exponential(mean = 4)", stats.expon(scale=4)),
        ("normal(50, sd = 2)", stats.norm(50, 2)),
    ],
)
def test_the_new_delays_in_both_solvers(delay, law):
    net = spn.parse(
        f"place a = 1\ngen t: a -> none delay {delay}\nmeasure m = prob(a)\nmeasure t = time_to(not a)"
    )
    times = law.ppf([0.01, 0.5, 0.99])
    assert law_of(flatten(net).delays[0]).survival(times) == pytest.approx(law.sf(times), rel=1e-9)
    for options, widening in (({}, 1), ({"method": "simulate", "seed": 1}, 2)):
        found = spn.solve(net, times, **options)
        assert (np.abs(found["m"] - law.sf(times)) <= widening * found.error["m"] + 1e-12).all()
        assert abs(found["t"] - law.mean()) <= widening * found.error["t"] + 1e-12


def test_every_new_form_prints_pickles_draws_and_checks(tmp_path):
    net = spn.parse(EVERYTHING)
    assert spn.parse(str(net)) == net == pickle.loads(pickle.dumps(net))
    spn.draw(net, tmp_path / "net.dot")
    for words in (
        "routes[1][at] + 1",
        "weibull(mean = 2, cv = 0.5)",
        "first empirical(1, 2, 4)",
        "servers 2",
    ):
        assert words in (tmp_path / "net.dot").read_text()
    assert spn.check(net).markings == 24


@pytest.mark.slow
def test_pnml_keeps_every_new_form(tmp_path):
    net = spn.parse(EVERYTHING)
    spn.convert(net, tmp_path / "net.pnml")
    here, there = (spn.solve(n, tol=1e-4) for n in (net, spn.load(tmp_path / "net.pnml")))
    assert dict(there) == pytest.approx(dict(here), abs=2e-4)


@pytest.mark.parametrize(
    ("clause", "ending", "said"),
    [
        ("det(1) servers 2", "pnpro", "GreatSPN has no `servers`"),
        ("exponential(1) first det(1)", "pnpro", "GreatSPN has no `first`"),
        ("pert(1, 2, 3)", "pnpro", "no distribution like pert"),
        ("exponential(1) first det(1)", "xml", "PIPE has no `first`"),
        ("exponential(1) first det(1)", "prism", "a Markov chain has no `first`"),
        ("exponential(1) first det(1)", "drn", "a Markov chain has no `first`"),
    ],
)
def test_what_a_format_lacks_is_refused_by_name(clause, ending, said, tmp_path):
    with pytest.raises(spn.SpnError, match=said):
        spn.convert(spn.parse(f"place a = 2\ngen t: a -> none delay {clause}"), tmp_path / f"net.{ending}")


def test_prism_takes_a_list_and_names_the_measures_that_it_cannot_ask(tmp_path):
    net = spn.parse(STAGES + "\nmeasure v = variance(time_to(phase > 1))")
    assert any("`v`" in note for note in spn.convert(net, tmp_path / "net.prism"))


def test_the_builder_takes_lists_and_named_delays():
    built = spn.NetBuilder().param("data", np.array([1, 3])).let("work", stats.uniform(0, 2)).place("a", 2)
    built.gen("t", "a", None, delay="work", first="empirical(data)").measure("m", "time_to(a == 0)")
    assert spn.solve(built.build())["m"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("param r = [1, 2]\nexp t: a -> a rate r", "`r` is a list, where a number must stand"),
        (
            "param r = [1, 2]\nexp t: a -> a rate r[3]",
            "unknown name `r[3]`; the members run from `r[1]` to `r[2]`",
        ),
        ("param r = [1, a]", "must be constant, but it reads the place `a`"),
        ("param r = [" + "1," * 10_000 + "1]", "10,000 members at most"),
        ("param d = det(1)", "give a distribution its name with `let`"),
        ("let d = det(1)\nexp t: a -> a rate d", "belongs after `delay`"),
        ("gen t: a -> a delay weibull(mean = 1)", "or weibull(mean = M, cv = C)"),
        ("gen t: a -> a delay gamma(mean = 1, cv = 0)", "for a fixed delay write det(d)"),
        ("exp t: every(a for i in 1..2) -> a rate 1", "write each(ITEM for i in A..B)"),
        ("measure m = prob(a = 1)", "compare with `==`"),
        ("measure m = variance(2 * time_to(a))", "takes one of time_to(C)"),
        ("measure m = prob(time_to(a) > a)", "must be constant"),
        ("exp t: a -> a rate 0.1 * time", "let a `gen` with `delay det(...)` move a token"),
        ("if (1 > 0) {\nplace b\n}", "for once in 1..(CONDITION)"),
        ("exp t: a -> a rate 0.5 * #a\nexp u: a -> a rate 1", ":2:26: `#` starts a comment"),
        ("exp t: a -> a rate #a\n", ":2:20: `#` starts a comment"),
        ("det t: a -> a delay 2", "gen t: a -> b delay det(2)"),
        ("gen t: a -> a delay uniform[1, 2]", "round brackets: uniform(a, b)"),
        ("gen t: a -> a delay det(2h)", "numbers have no units"),
        ("measure m = steady(prob(a))", "as in steady(up > 0)"),
        ("exp t: a -> a rate 1 guard a > 0", "`when EXPR`"),
        ("exp t: a, a -> a rate 1", "join arcs with `+`"),
        ("place b c d", "put commas between places"),
        ("exp t: a -> a rate 1 xyz 2", "a clause (rate, servers, weight"),
    ],
    ids=lambda text: text[:40],
)
def test_a_refusal_names_the_way_round(text, said):
    with pytest.raises(spn.SpnError, match=re.escape(said)):
        spn.parse(f"place a\n{text}")


def test_a_loop_of_one_pass_or_none_stands_for_if():
    text = "param spare = 0\nplace a\nfor once in 1..(spare > 0) { place b }"
    assert [flatten(spn.parse(text), {"spare": n}).places for n in (0, 2)] == [("a",), ("a", "b")]
