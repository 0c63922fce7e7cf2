import math

import pytest
from click.testing import CliRunner
from scipy import stats

import spn
from spn.cli.main import cli
from tests.formats.samples import arc, labelled, mean_delay, pnml, tag, value

TOKEN = tag("token", id="Default")


def place(key, tokens=0, **labels):
    return labelled("place", key, initialMarking=tokens, **labels)


def timed(key, rate=1, *children, **labels):
    return labelled("transition", key, *children, rate=rate, timed="true", **labels)


def first_rate(net):
    return -spn.markov_chain(net).generator[0, 0]


@pytest.mark.parametrize(
    ("transition", "rate"),
    [
        (timed("t", 2), 2),
        (timed("t", 2, infiniteServer="true"), 4),
        (timed("t", "#(a) / 2 + ceil(cap(a) / 4)", infiniteServer="true"), 9),
        (timed("t", "#(a,Default)"), 5),
        (timed("t", 1, tag("toolspecific", rateDefinition="mu")), 7),
    ],
)
def test_pipe_rates(transition, rate, imported):
    mu = tag("definition", id="mu", expression="2 + #(a)")
    net, _ = imported(
        pnml(TOKEN, mu, place("a", "Default,5", capacity=6), transition, arc("a", "t", "Default,2"))
    )
    assert first_rate(net) == rate
    assert spn.parse(str(net)) == net


def test_pipe_weights_and_priorities(imported):
    rivals = [("x", 1, 2), ("y", 3, 2), ("z", 50, 1)]
    parts = [
        place(k.upper()) + labelled("transition", k, rate=w, priority=p) + arc("a", k) + arc(k, k.upper())
        for k, w, p in rivals
    ]
    assert value(imported(pnml(TOKEN, place("a", 1), *parts))[0], "steady(Y)") == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("arcs", "most"),
    [
        ([arc("t", "a")], 5),
        ([arc("t", "a", 3)], 4),
        ([arc("a", "t"), arc("t", "a", 2)], 5),
        ([arc("t", "a", 9)], 1),
        ([arc("t", "a", "Default,#(a@Default)")], 4),
    ],
)
def test_a_capacity_limits_the_net_result(arcs, most, imported):
    net, _ = imported(pnml(TOKEN, place("a", 1, capacity=5), timed("t"), *arcs))
    assert value(net, "steady(a)") == pytest.approx(most)


def test_capacity_zero_depends_on_the_dialect(imported):
    parts = [place("a", 1), place("b", capacity=0), timed("t"), arc("a", "t"), arc("t", "b")]
    assert first_rate(imported(pnml(TOKEN, *parts))[0]) == 1
    assert first_rate(imported(pnml(*parts), dialect="storm")[0]) == 0
    with pytest.raises(spn.SpnError, match="--dialect"):
        imported(pnml(*parts))


def test_the_weight_of_an_inhibitor_arc_depends_on_the_dialect(imported):
    def most(kind, *items, dialect=None, **attributes):
        text = pnml(
            *items, place("a"), timed("t"), arc("t", "a"), arc("a", "t", "Default,3", kind), **attributes
        )
        return round(value(imported(text, dialect=dialect)[0], "steady(a)"))

    assert most("inhibition") == most("inhibitor", TOKEN, type="P/T net", dialect="pipe4") == 3
    assert most("inhibitor", TOKEN) == 1
    with pytest.raises(spn.SpnError, match="--dialect pipe4"):
        most("inhibitor", TOKEN, type="P/T net")


def test_an_untimed_net_needs_a_rate_and_may_span_pages(imported):
    start = labelled("place", "p1", wrapper="text", name="on air", initialMarking=2)
    inner = tag(
        "page", tag("referencePlace", id="r", ref="p1"), labelled("transition", "t"), arc("r", "t"), id="q"
    )
    text = pnml(tag("page", start, inner, id="p"), xmlns="http://www.pnml.org/version-2009/grammar/pnml")
    with pytest.raises(spn.SpnError, match="--default-rate"):
        imported(text)
    net, notes = imported(text, default_rate=4)
    assert "`on air` to `on_air`" in notes
    assert value(net, "time_to(on_air == 0)") == pytest.approx(0.5)
    assert value(net, "time_to(on_air == 0)", params={"rate_t": 1}) == pytest.approx(2)


def test_a_reset_arc_empties_its_place(imported):
    reset = tag("arc", tag("arctype", tag("text", "reset")), source="a", target="t")
    net, _ = imported(pnml(place("a", 4), labelled("transition", "t"), reset, arc("a", "t")), default_rate=1)
    assert spn.markov_chain(net).markings.tolist() == [[4], [0]]


def test_names_are_changed_predictably(imported):
    labels = [
        "a b",
        "a_b",
        "a-b",
        "3",
        "none",
        "inf",
        "größe",
        "rate",
        "place",
        "x\n# y",
        "same",
        "same",
        "€",
    ]
    places = [labelled("place", f"p{i}", name=label) for i, label in enumerate(labels)]
    arcs = [arc(f"p{i}", "t") + arc("t", f"p{i}") for i in range(len(labels))]
    net, _ = imported(pnml(*places, timed("t", name="for"), *arcs))
    expected = "a_b_2 a_b a_b_3 _3 none_ inf_ größe rate place x_y same same_2 _"
    assert " ".join(net.places) == expected
    assert spn.parse(str(net)) == net


def block(**properties):
    found = [tag("property", str(text), key=key) for key, text in properties.items()]
    return tag("toolspecific", *found, tool="StochasticPetriNet", version="0.2")


def step(key, kind, numbers="", source="a", target="b", **more):
    timing = block(distributionType=kind, distributionParameters=numbers, **more)
    return tag("transition", timing, id=key) + arc(source, key) + arc(key, target)


def process(*items):
    return pnml(place("a", 1), place("b"), *items)


@pytest.mark.parametrize(
    ("dialect", "kind", "numbers", "mean"),
    [
        ("pm4py", "EXPONENTIAL", "4", 0.25),
        ("prom", "EXPONENTIAL", "4", 4),
        ("pm4py", "UNIFORM", "2;6", 5),
        ("prom", "UNIFORM", "2;6", 4),
        ("pm4py", "GAMMA", "3;1;2", 7),
        ("prom", "GAMMA", "3;2", 6),
        ("pm4py", "LOGNORMAL", "0.5;1;2", 1 + 2 * math.exp(0.125)),
        ("prom", "LOGNORMAL", "1;0.5", math.exp(1.125)),
        ("pm4py", "GAMMA", "3;-1;2", stats.gamma(3, -1, 2).expect(lb=0, conditional=True)),
        ("pm4py", "LOGNORMAL", "0.5;-1;2", stats.lognorm(0.5, -1, 2).expect(lb=0, conditional=True)),
        (None, "NORMAL", "10;1", 10),
        (None, "DETERMINISTIC", "3", 3),
        (None, "WEIBULL", "2;3", 3 * math.gamma(1.5)),
        (None, "HISTOGRAM", "1;2;2;7;-1", 3),
    ],
)
def test_pm4py_and_prom_mean_different_numbers(dialect, kind, numbers, mean, imported):
    net, _ = imported(process(step("t", kind, numbers)), dialect=dialect)
    assert mean_delay(net) == pytest.approx(mean, rel=1e-4)
    assert spn.parse(str(net)) == net


def test_a_kernel_estimate_is_conditioned_as_a_whole(imported):
    values = [0, 1, 1, 2, 4, 10]
    width = 1.06 * (4 - 1) / 1.34 * 6**-0.2
    kernels = [stats.norm(centre, width) for centre in values]
    mean = sum(kernel.expect(lb=0) for kernel in kernels) / sum(kernel.sf(0) for kernel in kernels)
    net, notes = imported(process(step("t", "GAUSSIAN_KERNEL", ";".join(map(str, values)))))
    assert (mean_delay(net), "conditioned" in notes) == (pytest.approx(mean, rel=1e-4), True)


def test_prom_marks_the_sources_of_an_empty_net_which_may_stand_in_a_module(imported):
    text = pnml(block(timeUnit="hours"), place("a"), place("b"), step("t", "EXPONENTIAL", "4"))
    net, notes = imported(text.replace("<net", "<module><net").replace("</net>", "</net></module>"))
    assert (mean_delay(net), "source place" in notes) == (pytest.approx(4), True)
    assert value(imported(text, dialect="pm4py")[0], "steady(b)") == 0


def test_a_self_loop_restarts_no_timer_in_prom(imported):
    noise = step("noise", "EXPONENTIAL", "1", "a", "a")
    net, _ = imported(process(noise, step("t", "DETERMINISTIC", "2")), dialect="prom")
    assert mean_delay(net) == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(("dialect", "share"), [("prom", 1), ("pm4py", 0.25)])
def test_only_pm4py_ignores_priorities(dialect, share, imported):
    rivals = step("t", "IMMEDIATE", priority=2) + step("u", "IMMEDIATE", "", "a", "c", priority=1, weight=3)
    net, notes = imported(process(place("c"), rivals), dialect=dialect)
    assert (value(net, "steady(b)"), "priorities" in notes) == (pytest.approx(share), dialect == "pm4py")


def test_tapaal_keeps_tokens_and_weights_in_attributes(imported):
    text = pnml(
        tag("place", id="p", name="a", initialMarking=5, invariant="< inf", positionX=1, nameOffsetY=0),
        tag("transition", id="t", urgent="false", priority=0, angle=90),
        tag("arc", source="p", target="t", type="timed", inscription="[0,inf)", weight=2),
        type="P/T net",
        active="true",
    )
    assert value(imported(text, default_rate=1)[0], "steady(a)") == pytest.approx(1)


@pytest.mark.parametrize(("dialect", "rate"), [(None, 0), ("pipe4", 1)])
def test_an_empty_place_blocks_an_arc_of_weight_0_in_pipe5(dialect, rate, imported):
    arcs = [arc("a", "t"), arc("b", "t", "Default,#(b)")]
    net, _ = imported(
        pnml(TOKEN, place("a", 1), place("b", tagged="false"), timed("t"), *arcs), dialect=dialect
    )
    assert first_rate(net) == rate


@pytest.mark.parametrize(
    ("rate", "told"), [("1.0E-5", True), ("2 * -1 + 3", True), ("0.5 - #(a) / 4", False)]
)
def test_a_note_tells_what_pipe_misreads(rate, told, imported):
    _, notes = imported(pnml(TOKEN, place("a", 1), timed("t", rate), arc("a", "t"), tag("stategroup")))
    assert ("PIPE 5 misreads" in notes) == told


@pytest.mark.parametrize("timing", [{}, {"timed": "false", "rate": 1, "orientation": 0}])
def test_an_untimed_net_can_be_checked(timing, tmp_path):
    steps = [
        labelled("transition", key, **timing) + arc(a, key) + arc(key, b) for key, a, b in ("tab", "uba")
    ]
    (tmp_path / "net.xml").write_text(process(*steps))
    done = CliRunner().invoke(cli, ["check", str(tmp_path / "net.xml")])
    assert (done.exit_code, "a + b = 1" in done.stdout) == (0, True)


def test_a_time_unit_gives_prom_away(imported):
    net, notes = imported(process(block(timeUnit="hours"), step("t", "EXPONENTIAL", "4")))
    assert (mean_delay(net), "hours" in notes) == (pytest.approx(4), True)


def test_pm4py_weights_are_branching_odds(imported):
    rivals = step("slow", "EXPONENTIAL", "0.5", weight=0.75) + step(
        "skip", "IMMEDIATE", weight=0.25, priority=1
    )
    assert mean_delay(imported(process(rivals), dialect="pm4py")[0]) == pytest.approx(1.5)
    race = step("t", "EXPONENTIAL", "1", weight=1) + step("u", "EXPONENTIAL", "3", weight=1)
    assert mean_delay(imported(process(race), dialect="pm4py")[0]) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("policy", "mean"),
    [("resampling", 2 * (math.e - 1)), ("enabling memory", 2 * (math.e - 1)), ("age memory", 2)],
)
def test_prom_policies_when_interrupted(policy, mean, imported):
    pauses = (
        place("c") + step("away", "EXPONENTIAL", "1", "a", "c") + step("back", "EXPONENTIAL", "1", "c", "a")
    )
    net, _ = imported(
        process(block(executionPolicy=f"race ({policy})"), pauses, step("t", "DETERMINISTIC", "1"))
    )
    assert mean_delay(net) == pytest.approx(mean, rel=1e-4)


def test_resampling_restarts_timers_at_any_firing(imported):
    noise = place("c", 1) + step("noise", "EXPONENTIAL", "1", "c", "c")
    net, _ = imported(
        process(block(executionPolicy="race (resampling)"), noise, step("t", "DETERMINISTIC", "1"))
    )
    assert mean_delay(net) == pytest.approx(math.e - 1, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (process(step("t", "EXPONENTIAL", "4")), {}, "--dialect pm4py or --dialect prom"),
        (process(step("t", "GAMMA", "4;1")), {"dialect": "pm4py"}, "shape; shift; scale"),
        (process(step("t", "LOGSPLINE", "4")), {}, "LOGSPLINE"),
        (process(step("t", "HISTOGRAM", "")), {}, "HISTOGRAM takes values"),
        (pnml(tag("place", id="a", capacity=2)), {}, "attribute `capacity`"),
        (pnml(tag("place", id="a", invariant="<= 5")), {}, "attribute `invariant`"),
        (pnml(place("a"), tag("transition", id="t", guard="x > 1")), {}, "attribute `guard`"),
        (process(timed("t"), tag("arc", source="a", target="t", inscription="[2,5]")), {}, "`inscription`"),
        (pnml(place("a", tagged="true")), {}, "tagged places"),
        (process(timed("t", "2 ^ 3")), {}, "unexpected in PIPE"),
        (process(block(executionPolicy="global preselection"), step("t", "IMMEDIATE")), {}, "preselection"),
        (process(timed("t")), {"dialect": "prom"}, "does not apply"),
        (pnml(TOKEN, place("a", "Default,1,Red,2")), {}, "unknown colour `Red`"),
        (pnml(tag("place", tag("hlinitialMarking"), id="a")), {}, "coloured"),
        (pnml(place("a"), type="http://www.pnml.org/version-2009/grammar/symmetricnet"), {}, "coloured"),
        (process(timed("t"), arc("a", "t", 1, "transport")), {}, "`transport`"),
        (process(timed("t"), arc("t", "a", 1, "inhibitor")), {}, "from a transition to a place"),
        (process(timed("t", delay=3)), {}, "<delay>"),
        (process(timed("t", "1,5")), {}, "cannot read the formula"),
        (pnml(TOKEN, place("a", 3, capacity=2)), {}, "above its capacity"),
        (pnml(tag("referencePlace", id="r", ref="s"), tag("referencePlace", id="s", ref="r")), {}, "circle"),
    ],
)
def test_refusals(text, options, message, imported):
    with pytest.raises(spn.SpnError, match=message):
        imported(text, **options)


@pytest.mark.parametrize(("first", "source"), [("a", "a"), ("", "a"), ("", "")])
def test_empty_ids_and_exported_flags(imported, first, source):
    places = labelled("place", first, name="a", initialMarking=1), labelled("place", "b", exported="true")
    arcs = tag("arc", tag("exported", "true"), id="", source=source, target="t"), arc("t", "b")
    net, _ = imported(pnml(*places, labelled("transition", "t", rate=2, timed="true"), *arcs, type="P/T net"))
    assert mean_delay(net) == pytest.approx(0.5)
