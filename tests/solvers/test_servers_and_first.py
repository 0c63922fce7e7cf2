"""`servers` and `first` on a `gen`, against closed forms and against the rules, followed by hand."""

from math import exp, factorial, inf, sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn


def holds(text, want, times=(), **options):
    found = spn.solve(spn.parse(text), times, **options)
    widening = 2 if options.get("method") == "simulate" else 1
    assert (np.abs(found["m"] - np.array(want)) <= widening * found.error["m"] + 1e-12).all(), found
    return found


@pytest.mark.parametrize("delay", ["det(1)", "lognormal(mean = 1, cv = 0.8)", "exponential(1)"])
def test_erlangs_loss_formula_holds_for_any_delay(delay):
    text = f"place q\nexp come: !3 * q -> q rate 2\ngen serve: q -> none delay {delay} servers inf\n"
    terms = [2**k / factorial(k) for k in range(4)]
    holds(text + "measure m = steady(q == 3)", terms[3] / sum(terms), tol=1e-4)
    holds(text + "measure m = throughput(serve)", 2 - 2 * terms[3] / sum(terms), tol=1e-4)


def test_the_slowest_of_several_at_once():
    holds("place q = 3\ngen t: q -> none delay uniform(0, 1) servers inf\nmeasure m = time_to(q == 0)", 0.75)


def test_an_open_net_gets_as_many_servers_as_its_runs_need():
    text = "place q\nexp come: none -> q rate 20\ngen serve: q -> none delay uniform(1, 2) servers inf"
    text += "\nmeasure m = mean(q)"
    holds(text, [20, 30], [1, 3], method="simulate", runs=500, seed=1)
    with pytest.raises(spn.SpnError, match=r"`serve` may have over 4,096 timers.*--method simulate"):
        spn.solve(spn.parse(text), [1], method="timers")


def test_the_youngest_timer_goes_first():
    text = """place q = 1, a = 1, b = 1
        gen come: a -> q delay det(1)
        gen leave: b + q -> none delay det(2)
        gen serve: q -> none delay uniform(3, 4) servers 2
        measure m = time_to(q == 0)"""
    holds(text, 3.5)


def test_a_first_delay_before_exponential_ones():
    text = "place n\ngen t: !2 * n -> n delay exponential(2) first det(1)\nmeasure m = prob(n == 2)"
    assert holds(text, [0, 1 - exp(-2)], [0.9, 2]).method == "timers"
    assert holds(text.replace("det(1)", "exponential(2)"), 1 - 3 * exp(-2), [1]).method == "ctmc"


def arcs(least):
    pairs = st.lists(st.tuples(st.integers(0, 2), st.integers(1, 2)), min_size=least, max_size=2)
    return pairs.map(lambda found: list(dict(found).items()))


TRANSITIONS = st.fixed_dictionaries(
    {
        "inputs": arcs(1),
        "outputs": arcs(0),
        "below": st.none() | st.integers(0, 2),
        "servers": st.sampled_from([1, 2, 3]),
        "first": st.booleans(),
        "age": st.booleans(),
        "resets": st.none() | st.integers(0, 2),
    }
)


def delays_of(k):
    return 1 + sqrt(2 + 5 * k) % 1, sqrt(3 + 8 * k) % 1


def text_of(tokens, transitions, opening):
    lines = [f"place go = {int(opening)}, " + ", ".join(f"p[{p}] = {n}" for p, n in enumerate(tokens))]
    lines.append("imm open: go -> p[0]")
    for k, t in enumerate(transitions):
        inputs, outputs = (" + ".join(f"{n} * p[{p}]" for p, n in t[side]) for side in ("inputs", "outputs"))
        line = f"gen t[{k}]: {inputs} -> {outputs or 'none'} delay det({delays_of(k)[0]!r}) priority {k}"
        line += f" servers {t['servers']}" + f" first det({delays_of(k)[1]!r})" * t["first"]
        line += " memory age" * t["age"] + (f" when p[{t['below']}] < 4" if t["below"] is not None else "")
        lines.append(line + (f" resets t[{t['resets']}]" if t["resets"] is not None else ""))
    return "\n".join([*lines, "measure m = mean(p[0] + 100 * p[1] + 10000 * p[2]) + firings(t) / 64"])


def by_the_rules(tokens, transitions, opening, times):
    """Each transition has a list of remaining delays, the oldest first, of which the first `degree` run."""

    def degree(t, marking):
        allowed = t["below"] is None or marking[t["below"]] < 4
        return min(t["servers"], *(marking[p] // n for p, n in t["inputs"])) * allowed

    marking, now, fired = [tokens[0] + opening, *tokens[1:]], 0.0, 0
    timers = [[delays_of(k)[t["first"]]] * degree(t, marking) for k, t in enumerate(transitions)]
    for time in times:
        while True:
            running = [(k, j) for k, t in enumerate(transitions) for j in range(degree(t, marking))]
            wait = min((timers[k][j] for k, j in running), default=inf)
            for k, j in running:
                timers[k][j] -= min(wait, time - now)
            if now + wait > time:
                now = time
                break
            k, j = max(((k, j) for k, j in running if timers[k][j] < 1e-11), key=lambda pair: pair[0])
            now, fired, t, between = now + wait, fired + 1, transitions[k], list(marking)
            del timers[k][j]
            for p, n in t["inputs"]:
                between[p] -= n
            marking = [n + dict(t["outputs"]).get(p, 0) for p, n in enumerate(between)]
            for other, u in enumerate(transitions):
                if other == t["resets"]:
                    timers[other] = []
                elif not u["age"]:
                    del timers[other][min(degree(u, between), degree(u, marking)) :]
                timers[other] += [delays_of(other)[0]] * (degree(u, marking) - len(timers[other]))
        yield marking[0] + 100 * marking[1] + 10000 * marking[2] + fired / 64


@settings(max_examples=150)
@given(st.tuples(*[st.integers(0, 3)] * 3), st.tuples(*[TRANSITIONS] * 3), st.booleans())
@pytest.mark.slow
def test_random_nets_follow_the_rules(tokens, transitions, opening):
    times, net = [0.8, 1.9, 3.3, 5.0], spn.parse(text_of(tokens, transitions, opening))
    want = list(by_the_rules(tokens, transitions, opening, times))
    assert spn.solve(net, times, method="simulate", runs=4, seed=0)["m"] == pytest.approx(want, abs=1e-9)


@settings(max_examples=12)
@given(st.tuples(*[st.integers(1, 2)] * 3), st.tuples(*[TRANSITIONS] * 3), st.booleans())
def test_the_timer_solver_follows_them_too(tokens, transitions, opening):
    transitions = [t | {"outputs": [(p, 1) for p, _ in t["outputs"][:1]]} for t in transitions]
    found = spn.solve(spn.parse(text_of(tokens, transitions, opening)), [0.8, 2.7])
    want = list(by_the_rules(tokens, transitions, opening, [0.8, 2.7]))
    assert (np.abs(found["m"] - want) <= found.error["m"] + 1e-9).all()


@pytest.mark.parametrize(
    "source",
    [
        "place idle = 2\nexp come: idle -> q rate 2\ngen serve: q -> idle + done",
        "exp come: !2 * q -> q rate 2\ngen serve: q -> done",
    ],
)
def test_servers_are_bounded_by_the_structure_where_the_markings_have_no_end(source):
    text = f"place q, done\n{source} delay det(1) servers inf\nmeasure m = steady(q == 2)"
    holds(text, 2 / 5, tol=1e-4, method="timers")


def test_tokens_that_only_get_fewer_bound_the_servers_too():
    text = "place q = 3, n\nexp count: none -> n rate 1\ngen t: q -> none delay uniform(0, 1) servers inf"
    holds(text + "\nmeasure m = time_to(q == 0)", 0.75, method="timers")
