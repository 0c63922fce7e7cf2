"""Whatever a solver makes of a net, its messages speak of the net as written, with a line."""

import re

import pytest

import spn

UNITS = """for i in 1..14 {{ place up[i] = 1, down[i] }}
for i in 1..14 {{ exp fail[i]: up[i] -> down[i] rate {failing}
  exp mend[i]: down[i] -> up[i] rate 1 / max(1, sum(down)) }}
measure m = {measure}"""
ONE = "place a = 2, b\ngen t: a -> b delay uniform(1, 2) {}\nexp back: b -> a rate 1\nmeasure m = {}"
DIES = "place a = 2\nexp t: a -> none rate 1\nmeasure m = {}"

CASES = [
    ("place a = 2\ngen t: a -> a delay det(0) servers 2\nmeasure m = mean(a)", 2, r"\{a=2\}: `t` "),
    (ONE.format("servers 2", "mean(a)").replace("t: a -> b", "t: (a - 1.5) * a -> b"), 2, "0.5 on `a`"),
    (ONE.format("first det(1) when 0 / (1 - b) < 1", "mean(a)"), 2, r"`t` has an undefined.*\{a=1, b=1\}"),
    (ONE.format("servers inf", "mean(1 / a)"), 4, r"measure `m` .*\{b=2\}"),
    (DIES.format("variance(accumulated(1 / a))"), 3, r"measure `m` .*\{\}"),
    (DIES.format("reached(a == 5, 0 / a < 1)"), 3, r"measure `m` .*\{\}"),
    (
        UNITS.format(failing="1.5 - sum(down)", measure="mean(sum(up))"),
        2,
        r"`fail\[\d+\]` has the rate -0.5 ",
    ),
    (UNITS.format(failing="1", measure="mean(1 / (sum(up) - 6))"), 4, r"measure `m` .*\{(up|down)\[1\]=1"),
]


@pytest.mark.parametrize("method", ["auto", "simulate"])
@pytest.mark.parametrize(("text", "line", "words"), CASES, ids=range(len(CASES)))
def test_an_error_names_only_what_was_written(text, line, words, method):
    net = spn.parse(text)
    with pytest.raises(spn.SpnError, match=words) as caught:
        spn.solve(net, [0.3, 0.6, 0.9, 20], method=method, seed=1, limits=spn.Limits(effort=0.05))
    message = caught.value.message
    assert caught.value.location.line == line
    assert set(re.findall(r"[{,] ?([^{},=]+)=\d", message)) <= set(net.places)
    assert set(re.findall(r"`([^`]+)`", message)) <= {*net.places, *net.transitions, "m", "when"}


def test_a_query_that_a_solver_made_has_the_line_of_its_measure():
    net = spn.parse("place a = 1, b\nexp t: a -> a rate 1\nmeasure m = firings_until(t, b)")
    with pytest.raises(spn.LimitError, match=r"<text>:3:.*`m`"):
        spn.solve(net, method="simulate", limits=spn.Limits(effort=0.01))


def test_a_limit_names_places_as_written():
    net = spn.parse(UNITS.format(failing="1", measure="mean(sum(up))"))
    with pytest.raises(spn.LimitError, match=r"`(up|down)\[\d+\]`") as caught:
        spn.solve(net, [1], method="ctmc", limits=spn.Limits(markings=5))
    assert caught.value.location.line == 1
    assert "like" not in caught.value.message
