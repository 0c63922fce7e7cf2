import math

import pytest

import spn
from tests.formats.samples import mean_delay, oris, tag, value
from tests.formats.samples import oris_place as place
from tests.formats.samples import oris_transition as transition


def one_step(kind, **timing):
    return oris(place("a", 1), place("b"), place("spare", 3), transition("t", kind, "a", "b", **timing))


@pytest.mark.parametrize(
    ("kind", "timing", "mean"),
    [
        ("exponential", {"lambda_": "4"}, 0.25),
        ("exponential", {"lambda_": "If(spare>2 && !(b==1), 0.5*spare^2, 1)"}, 1 / 4.5),
        ("deterministic", {"value": "3/2"}, 1.5),
        ("uniform", {"eft": 1, "lft": 4}, 2.5),
        ("erlang", {"k": 3, "lambda_": 2}, 1.5),
        ("expolynomial", {"efts": "0", "lfts": "INF", "expressions": "4 * Exp[-2 x] * x^1"}, 1),
        ("expolynomial", {"efts": "0;1", "lfts": "1;3", "expressions": "0.5;0.25"}, 1.25),
        ("expolynomial", {"efts": "0", "lfts": "1", "expressions": "6 x + -6 x^2"}, 0.5),
        ("expolynomial", {"efts": "0;2", "lfts": "1;INF", "expressions": "x;0.5*Exp[2 - x]"}, 1 / 3 + 1.5),
    ],
)
def test_delays(kind, timing, mean, imported):
    net, notes = imported(one_step(kind, **timing))
    assert mean_delay(net) == pytest.approx(mean, rel=1e-4)
    assert not notes
    assert spn.parse(str(net)) == net


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("2^3^2", 64), ("9 + -2^2", 5), ("9 + 2*-3+1", 4), ("pow(2, spare)", 8), ("9 + (0-5) % spare", 7),
        ("5 % -3", 2), ("9 + 5.0 % 2", 10), ("9 + 7.0 % 2", 8), ("9 + floor(5.5) % spare", 8),
        ("9 + ToReal(5) % 3", 8), ("abs(0-5) % 3", 2), ("round(2.5)", 3), ("9 + round(-2.5)", 7),
        ("9 + ToInteger(-2.5)", 7), ("avg(1, 2)", 1.5), ("log10(100)", 2),
    ],
)  # fmt: skip
def test_formulas_have_the_value_that_sirio_gives(rate, expected, imported):
    net, _ = imported(one_step("exponential", lambda_=rate))
    assert -spn.markov_chain(net).generator[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kind", "timing"), [("deterministic", {"value": "spare/2"}), ("exponential", {"lambda_": "2/spare"})]
)
def test_a_place_that_holds_a_parameter_can_be_set(kind, timing, imported):
    net, _ = imported(one_step(kind, **timing))
    assert mean_delay(net) == pytest.approx(1.5, rel=1e-4)
    assert value(net, "time_to(b)", params={"spare": 8}) == pytest.approx(4, rel=1e-4)


def test_a_density_that_rounding_takes_below_0_at_its_ends_is_narrowed(imported):
    parabola = "-2.0000001 + 3 x + -1 x^2"
    net, notes = imported(one_step("expolynomial", efts="1", lfts="2", expressions=parabola))
    assert (mean_delay(net), "cut off" in notes) == (pytest.approx(1.5, rel=1e-6), True)


def test_a_stale_normalisation_is_corrected_and_told(imported):
    net, notes = imported(one_step("expolynomial", efts="0;1", lfts="1;2", expressions="1;3"))
    assert "integrates to 4" in notes
    assert mean_delay(net) == pytest.approx(1.25, rel=1e-4)


def test_an_exponential_transition_has_one_server(imported):
    net, _ = imported(oris(place("a", 2), transition("t", "exponential", "a", lambda_=1)))
    assert value(net, "time_to(a == 0)") == pytest.approx(2)


@pytest.mark.parametrize("update", ["a=max(b,0), b=a", "a=b;b=a;", "a = If(b==6,6,0) , b = min(a, 9),"])
def test_updates_follow_the_arcs_and_are_read_together(update, imported):
    net, _ = imported(
        oris(
            place("a", 2), place("b", 5), transition("t", "immediate", "a", "b", guard="a==2", update=update)
        )
    )
    assert spn.markov_chain(net).markings.tolist() == [[6, 1]]


def test_priorities_and_weights(imported):
    rivals = [("low", 0, 100), ("one", 2, 1), ("three", 2, "1+2*a"), ("never", 5, "0-a")]
    parts = [
        place(name.upper()) + transition(name, "immediate", "a", name.upper(), priority=p, weight=w)
        for name, p, w in rivals
    ]
    net, _ = imported(oris(place("a", 1), *parts))
    assert value(net, "steady(THREE)") == pytest.approx(0.75)


@pytest.mark.parametrize("noise", [{"inputs": "a", "outputs": "a"}, {"resets": "t"}])
def test_self_loops_and_resets_restart_a_timer(noise, imported):
    noisy = transition("noise", "exponential", lambda_=1, **noise)
    net, _ = imported(
        oris(place("a", 1), place("b"), noisy, transition("t", "deterministic", "a", "b", value=1))
    )
    assert value(net, "time_to(b)") == pytest.approx(math.e - 1, rel=1e-4)


def test_arcs_bend_at_joints(imported):
    bends = tag("joint", uuid="j") + tag("joint", uuid="k") + tag("joint", uuid="l")
    arcs = [
        ("arc", "t", "j"),
        ("arc", "j", "k"),
        ("arc", "k", "a"),
        ("arc", "a", "l"),
        ("inhibitor-arc", "l", "t"),
    ]
    segments = [tag(kind, from_=source, to=target) for kind, source, target in arcs]
    net, _ = imported(oris(place("a"), transition("t", "exponential", lambda_=2), bends, *segments))
    assert net == spn.parse("place a  exp t: !a -> a rate 2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (one_step("deterministic", value="a"), "must be constant"),
        (one_step("exponential", lambda_="max(a, 1.0) % 3"), "ToInteger or ToReal"),
        (one_step("exponential", lambda_=1, servers=2), "attribute `servers`"),
        (one_step("exponential", lambda_=1).replace("<arc ", "<arc weight='2' "), "attribute `weight`"),
        (one_step("weibull"), "distribution `weibull`"),
        (one_step("exponential", lambda_="2*spar"), "did you mean `spare`"),
        (one_step("exponential", lambda_="2*"), "ends too soon"),
        (one_step("exponential", lambda_="__import__(a)"), "function `__import__`"),
        (one_step("expolynomial", efts="0", lfts="2", expressions="1 + -1 x"), "below 0"),
        (one_step("expolynomial", efts="0", lfts="INF", expressions="1"), "cannot be integrated"),
        (one_step("expolynomial", efts="0;1", lfts="2", expressions="1"), "one eft and one lft"),
        (
            one_step("uniform", eft=1, lft=2).replace("transition.stochastic", "transition.timed"),
            "firing interval",
        ),
        (oris(place("a"), tag("joint", uuid="j"), tag("arc", from_="a", to="j")), "ends, forks or merges"),
        (oris(place("a"), place("b"), tag("arc", from_="a", to="b")), "from a place to a place"),
        (oris(place("a"), tag("reset-arc")), "<reset-arc>"),
    ],
)
def test_refusals_name_the_cause_and_the_line(text, message, imported):
    with pytest.raises(spn.SpnError, match=message) as caught:
        imported(text)
    assert caught.value.location.line > 0
