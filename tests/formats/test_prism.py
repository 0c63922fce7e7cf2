import math
import re
from pathlib import Path

import numpy as np
import pytest

import spn
from spn.formats.prism import structural_bounds
from spn.net.model import flatten

NETS = Path(__file__).parent.parent / "reference" / "nets"
TIME = 1.5


def storm_values(path):
    """The number of states, and Storm's answer to each property in the file's opening comment."""
    stormpy = pytest.importorskip("stormpy", minversion="2")
    found = dict(re.findall(r"^// (\w+): ([PR].*\])$", path.read_text(), re.MULTILINE))
    texts = ";".join(text.replace("=T", f"={TIME}") for text in found.values())
    if path.suffix == ".drn":
        model, properties = stormpy.build_model_from_drn(str(path)), stormpy.parse_properties(texts)
    else:
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
        properties = stormpy.parse_properties(texts, program)
        options = stormpy.BuilderOptions(build_full=True)
        options.set_exploration_checks()
        model = stormpy.build_model(program, options=options)
    starts = list(model.initial_states)
    weights = [model.reward_models["initial"].state_rewards[s] for s in starts] if starts[1:] else [1]
    values = {}
    for name, formula in zip(found, properties, strict=True):
        by_state = stormpy.model_checking(
            model, formula, environment=stormpy.Environment()
        ).get_value_vector()
        values[name] = np.dot(weights, [by_state[state] for state in starts])
    return model.nr_states, values


def assert_storm_agrees(net, path, params=None):
    spn.convert(net, path, params=params)
    states, values = storm_values(path)
    result = spn.solve(net, [TIME], params=params, method="ctmc")
    assert states == result.markings
    assert list(values.values()) == pytest.approx(
        [np.ravel(v)[0] for v in result.values()], rel=1e-4, abs=1e-6
    )


@pytest.mark.parametrize("suffix", ["prism", "drn"])
@pytest.mark.parametrize(
    ("name", "params"), [("kanban", {"cards": 1}), ("tandem", {"c": 7}), ("philosophers", {"n": 3})]
)
def test_storm_agrees_on_the_benchmark_nets(name, params, suffix, tmp_path):
    assert_storm_agrees(spn.load(NETS / f"{name}.spn"), tmp_path / f"out.{suffix}", params)


@pytest.mark.parametrize("suffix", ["prism", "drn"])
def test_a_condition_that_must_hold_meanwhile_becomes_until(suffix, tmp_path):
    net = spn.parse("""
        place a = 3, b, c
        exp go: a -> b  rate 2
        exp on: b -> c  rate 3
        measure soon = reached(c == 2, b < 2)
        measure ever = eventually(c == 3, b < 3)""")
    spn.convert(net, path := tmp_path / f"out.{suffix}")
    expected = {name: np.ravel(value)[0] for name, value in spn.solve(net, [TIME]).items()}
    assert storm_values(path)[1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "rate",
    [
        "a / 2", "1 + a / (b + 1)", "(a + 1) % 3", "(0 - a) % 3 + 0.5", "2 ^ (b - a)", "exp(-a)",
        "log(1 + a)",
        "sqrt(a)", "abs(a - 2)", "floor(a / 2) + ceil(b / 3)", "if(a > b, 2, 1 / 4)", "(a > 1) + (not b)",
        "a and b or a == 4", "min(a, inf, 2.5)", "max(a, b, 2)", "1e-05 + (a < inf)", "-(-a)",
        "a - (b - 5)",
        "(a > 1) == (b > 1)", "a / 2 / 2", "3e10 / (1e10 + a)", "(a + 0) / (1 * b + 1)", "2 * (a / 3)",
        "1 + (0.3 * a < 0.9)", "1 + (0.1 * a == 0.3)", "1 + floor(0.7 * a / 0.1)", "1 + (0.1 * a % 0.3 > 0)",
        "if(0.1 * a - 0.3, 1, 2)",
    ],
)  # fmt: skip
def test_expressions_keep_their_value(rate, tmp_path):
    net = spn.parse(f"""
        place a = 4, b
        exp go: a -> b  rate {rate}
        exp back: b -> a  rate 1
        measure m = mean({rate})
        measure f = firings(go)""")
    assert_storm_agrees(net, tmp_path / "out.prism")


def test_servers_arcs_updates_and_every_kind_of_measure(tmp_path):
    net = spn.parse("""
        place a = 6, b, c
        exp pair: a + a -> 2 * b  rate 1  servers inf
        exp some: b + !(c) * a -> a  rate 0.5  servers 2
        exp flush: (b) * b + ?2 * b -> (b / 2 * 2) * a  rate 0.3  servers 3
        exp mark: a -> b  rate 0.2  then c = min(b, 2)
        exp idle: ?a -> none  rate 2
        gen slow: c -> none  delay exponential(0.7)
        measure m = 1 - prob(a > 2) / 2 + mean(b)
        measure total = accumulated(c)
        measure idled = firings(idle)
        measure seen = reached(c == 2)
        measure ever = eventually(b == 6)
        measure wait = time_to(b == 6)
        measure cost = accumulated_until(a, b == 6)
        measure long = steady(b)
        measure flow = throughput(pair)""")
    assert_storm_agrees(net, tmp_path / "out.prism")


def test_reserved_and_foreign_names(tmp_path):
    places = ["init", "module", "λ", "größe", "队列", "P", "p_1", "p[1]", "p[-1]", "_x", "rate", "pi", "e"]
    places += ["sin", "T", "A", "a", "net"]
    text = f"place {places[0]} = 1, {', '.join(places[1:])}\n"
    for i, place in enumerate(places):
        text += f"exp τ{i}: {place} -> {places[(i + 1) % len(places)]} rate {i + 1}\n"
    net = spn.parse(text + "measure deadlock = reached(λ) measure μ = mean(队列) measure max = steady(a)")
    assert_storm_agrees(net, tmp_path / "out.prism")
    assert (tmp_path / "out.prism").read_text().isascii()
    assert "`λ` to `lambda`" in spn.convert(net, tmp_path / "out.prism")[0]


@pytest.mark.parametrize("suffix", ["prism", "drn"])
def test_immediate_transitions_and_a_random_start(suffix, tmp_path):
    net = spn.parse("""
        place choice = 2, left, right, over
        imm l: choice -> left  weight 1
        imm r: choice -> right  weight 3
        exp again: left -> choice  rate 2  servers inf
        exp end: right -> over  rate 1
        measure lefts = mean(left)
        measure wait = time_to(over == 2)
        measure retries = firings(again)""")
    assert_storm_agrees(net, tmp_path / f"out.{suffix}")


def test_arithmetic_on_queries_has_a_structure_for_each(tmp_path):
    net = spn.parse("place a = 1, b exp t: a -> b rate 1 measure odds = prob(a) / prob(b)")
    spn.convert(net, tmp_path / "out.prism")
    assert "// odds = odds_1 / odds_2" in (tmp_path / "out.prism").read_text()
    _, values = storm_values(tmp_path / "out.prism")
    assert values["odds_1"] / values["odds_2"] == pytest.approx(1 / math.expm1(TIME), rel=1e-5)


@pytest.mark.parametrize("more", ["", "imm u: 3 * b -> 3 * a"])
def test_no_reward_is_negative(more, tmp_path):
    net = spn.parse(f"""place a = 3, b  exp t: a -> b rate 1  {more}
        measure folded = mean(a) - 2 * mean(b)  measure own = mean(a - 2 * b)  measure rest = 3 - mean(a)""")
    spn.convert(net, path := tmp_path / "out.prism")
    text = path.read_text()
    assert "// own = own_1 - own_2" in text and "// folded = folded_1 - 2 * folded_2" in text
    assert 'rewards "rest"' in text and ": -" not in text
    _, values = storm_values(path)
    assert min(values.values()) >= 0
    assert values["own_1"] - values["own_2"] == pytest.approx(spn.solve(net, [TIME])["own"][0], abs=1e-5)


def test_products_that_pass_32_bits_are_real_and_keywords_are_renamed(tmp_path):
    net = spn.parse("place a = 50000, minmax = 1  exp t: minmax -> none rate a * a + a * minmax")
    spn.convert(net, tmp_path / "out.prism")
    assert "((a + 0.0) * (a + 0.0)) + ((a * minmax_) + 0.0)" in (tmp_path / "out.prism").read_text()


def test_bounds_need_no_exploration_of_a_huge_net(tmp_path):
    spn.convert(
        NETS / "kanban.spn", tmp_path / "out.prism", params={"cards": 50}, limits=spn.Limits(markings=100)
    )
    assert (tmp_path / "out.prism").read_text().count("[0..50]") == 16
    assert structural_bounds(flatten(spn.load(NETS / "tandem.spn"), {"c": 999})) == [999, 999, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("place a = 1 gen slow: a -> none delay det(1)", "general delays of `slow`"),
        ("place a exp t: none -> a rate 1", "still grow: `a`"),
        ("place a = 1 exp t: a -> none rate -1", "`t`"),
    ],
)
def test_refusals(text, message, tmp_path):
    with pytest.raises(spn.SpnError, match=message):
        spn.convert(spn.parse(text), tmp_path / "out.prism", limits=spn.Limits(markings=1000))
    assert not list(tmp_path.iterdir())
