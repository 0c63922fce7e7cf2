import pytest

import spn

FAULT = """param masked = 9 place up = 1, fault, down
exp fail: up -> fault rate 1 imm mask: fault -> up weight masked imm crash: fault -> down """
ENDLESS = "place count exp tick: none -> count rate 1 "
PAIR = """place a = 1, b, late exp there: a -> b rate 1 exp back: b -> a rate 1
gen due: !late -> late delay det(2) """


def warnings(text, word, **options):
    return [note for note in spn.solve(spn.parse(text), [1], **options).notes if word in note]


def checked(text, word):
    notes = spn.check(spn.parse(text), limits=spn.Limits(markings=1000)).notes
    return [note for note in notes if word in note]


@pytest.mark.parametrize(
    "measure",
    [
        "eventually(fault)",
        "prob(fault > 0)",
        "mean(fault)",
        "time_to(fault)",
        "1 - reached(not (up or down))",
    ],
)
def test_a_condition_that_holds_only_in_vanishing_markings(measure):
    text = f"{FAULT} measure m = {measure} measure other = prob(down)"
    (note,) = warnings(text, "vanishing")
    assert "`m`" in note and "other" not in note and checked(text, "only in vanishing") == [note]


def test_the_warning_comes_from_a_simulation_of_a_net_with_no_bound():
    text = FAULT + ENDLESS + "measure m = reached(fault >= 1 and count > 1e6)"
    assert warnings(text, "vanishing", method="simulate", runs=10, seed=0) and checked(
        text, "only in vanishing"
    )


@pytest.mark.parametrize(
    "measures",
    ["", "measure m = 2 * steady(fault or up)", "measure m = prob(down == 2)", "measure m = firings(mask)"],
)
def test_no_warning_of_other_measures(measures):
    assert not warnings(FAULT + measures, "vanishing") and not checked(FAULT + measures, "only in vanishing")


def test_no_warning_where_only_a_far_marking_is_tangible():
    text = ENDLESS + "place p exp t: !p -> p rate 1 imm i: p -> none when count < 1e6 measure m = 2 * prob(p)"
    assert not checked(text, "only in vanishing")


def test_the_warning_follows_the_parameters():
    net = spn.parse(FAULT.replace("-> down", "-> down weight masked") + "measure m = 2 * eventually(fault)")
    assert [bool(spn.solve(net, params={"masked": x}).notes) for x in (1, 0, 2)] == [True, False, True]


@pytest.mark.parametrize("method", ["timers", "simulate"])
def test_a_timer_lost_through_its_guard(method):
    (note,) = warnings(PAIR + "when a + b > 0 measure m = prob(b)", "timer is lost", method=method)
    assert "`due` when `there` fires" in note


@pytest.mark.parametrize(
    ("text", "lost"),
    [
        (PAIR + "when a or b " + ENDLESS, True),
        ("place via " + PAIR + "when not via exp blink: none -> via rate 1 imm end: via -> none", True),
        (PAIR + "when a", False),
        (PAIR + "when a + b < 2", False),
        (PAIR + "when a or b memory age", False),
        (PAIR.replace("rate 1", "rate 1 resets due") + "when a or b", False),
        (PAIR.replace("det(2)", "exponential(2)") + "when a or b", False),
        (PAIR.replace("a -> b", "a -> a").replace("!late", "?a + !late") + "when a", False),
    ],
)
def test_only_a_guard_that_fails_in_between_is_a_trap(text, lost):
    assert bool(checked(text, "timer is lost")) == lost


@pytest.mark.parametrize("name", spn.models())
def test_no_warning_of_a_shipped_model(name):
    notes = spn.check(spn.load(name), limits=spn.Limits(markings=20_000)).notes
    assert not [note for note in notes if "only in vanishing" in note or "timer is lost" in note]
