import math

import pytest

import spn
from tests.formats.samples import mean_delay, page, project, tag, value
from tests.formats.storm import gspn_in_storm

MU = tag("constant", name="mu", consttype="REAL", value="2.0")
N = tag("constant", name="N", consttype="INTEGER", value="7")


def place(name, marking=0, **attributes):
    return tag("place", name=name, marking=marking, **attributes)


def transition(name, kind="EXP", **attributes):
    return tag("transition", name=name, type=kind, **attributes)


def one_step(tokens=1, kind="EXP", **attributes):
    return project(
        page([MU, N, place("a", tokens), place("b"), transition("t", kind, **attributes)], "a>t t>b")
    )


@pytest.mark.parametrize(
    ("attributes", "rate"),
    [
        ({}, 3),
        ({"delay": "mu"}, 6),
        ({"delay": "mu", "nservers": "2"}, 4),
        ({"nservers": "Single"}, 1),
        ({"delay": "2*mu"}, 4),
        ({"delay": "0.5*#a"}, 1.5),
        ({"delay": "when #a==1 : 2; when #a>2 : 5; ever 3;"}, 5),
        ({"delay": "Fract[1,4] + If[#a/2 == 1 && !False, 1, 0]"}, 1.25),
        ({"delay": "#a/2"}, 1.5),
        ({"delay": "Binomial[#a,2] + Factorial[3] + Mod[N,4] + Round[2.5]"}, 15),
        ({"delay": "Binomial[9,N] + Factorial[N]"}, 36 + 5040),
        ({"delay": "5 + Mod[0-N,4]"}, 2),
        ({"delay": "1-#a"}, 0),
        ({"delay": "(2.0)"}, 2),
        ({"delay": "(mu)"}, 2),
        ({"delay": "2e0"}, 6),
        ({"delay": "9 + (-#a + 5)"}, 1),
        ({"delay": "9 + ((-#a) + 5)"}, 11),
        ({"guard": "Fract[#a, 2] == 1"}, 3),
        ({"guard": "Fract[#a, 2.0] == 1"}, 0),
        ({"guard": "#a > 1 -> #b > 0"}, 0),
        ({"guard": "#a > 5 <-> #b > 0"}, 3),
        ({"guard": "#a < 3"}, 0),
    ],
)
def test_rates_and_servers(attributes, rate, imported):
    net, _ = imported(one_step(3, **attributes))
    assert -spn.markov_chain(net).generator[0, 0] == pytest.approx(rate)
    assert spn.parse(str(net)) == net


def test_a_formula_has_one_server_unless_storm_is_meant(imported):
    assert "--dialect storm" in imported(one_step(3, delay="2*mu"))[1]
    assert spn.markov_chain(imported(one_step(3, delay="2*mu"), dialect="storm")[0]).generator[0, 0] == -12


@pytest.mark.parametrize(
    ("marking", "tokens"), [("N/2", 3), ("5+(0-N)/2", 2), ("Ceil[N/2]", 4), ("N/2*2", 6)]
)
def test_integer_division_truncates(marking, tokens, imported):
    assert value(imported(one_step(marking))[0], "mean(a)", [0]) == tokens


@pytest.mark.parametrize(
    ("density", "mean"),
    [
        ("I[mu]", 2),
        ("Uniform[1,4]", 2.5),
        ("0.3*I[3]+0.7*I[5]", 4.4),
        ("Erlang[4, 2]", 0.5),
        ("Triangular[1,3]", 2),
        ("TruncatedExp[0.5, 2]", 2 * (1 - math.exp(-1))),
        ("R[1,3]/2", 2),
        ("0.5*(R[0,3]-R[1,2])", 1.5),
        ("2*x*R[0,1]", 2 / 3),
        ("2*Exp[-x]-2*Exp[-2*x]", 1.5),
        ("0.5*I[1] + 0.25*R[0,mu]", 1),
        ("x*R[0,1] + Fract[1,2*mu]*R[1,1+mu]", 1 / 3 + 1),
    ],
)
def test_general_delays(density, mean, imported):
    net, _ = imported(one_step(kind="GEN", delay=density))
    assert mean_delay(net) == pytest.approx(mean, rel=1e-4)
    assert spn.parse(str(net)) == net


def test_pareto_takes_its_scale_first(imported):
    assert "pareto(3, 2)" in str(imported(one_step(kind="GEN", delay="Pareto[2, 3]"))[0])


def test_a_density_follows_its_parameters(imported):
    net, _ = imported(one_step(kind="GEN", delay="x*R[0,1] + Fract[1,2*mu]*R[1,1+mu]"))
    assert value(net, "time_to(b)", params={"mu": 4}) == pytest.approx(1 / 3 + 1.5, rel=1e-4)


@pytest.mark.parametrize(
    ("timer", "arcs"),
    [({}, "a>t a>tn tn>a"), ({}, "a>t a>tn*#a tn>a*#a"), ({"guard": "#a+#c>0 && #b==0"}, "a>tn tn>c")],
)
def test_a_firing_that_leaves_a_timer_enabled_does_not_restart_it(timer, arcs, imported):
    nodes = [
        place("a", 1),
        place("b"),
        place("c"),
        transition("tn", nservers=1),
        transition("t", "GEN", delay="I[1]", **timer),
    ]
    net, notes = imported(project(page(nodes, f"{arcs} t>b")))
    assert value(net, "time_to(b)") == pytest.approx(1, rel=1e-4)
    assert "rewritten" in notes


def test_a_rewritten_self_loop_keeps_its_servers(imported):
    nodes = [place("a", 6), transition("tn", delay="0.5"), transition("t", "GEN", delay="I[1]")]
    net, _ = imported(project(page(nodes, "a>t t>a a>tn*2 tn>a*2")))
    assert value(net, "firings(tn)", [2.5]) == pytest.approx(0.5 * 3 * 2.5, rel=1e-4)


def test_old_spellings_of_arcs(imported):
    text = project(page([place("a", 4), place("b"), transition("t")], "a>t*2 t>b*3 b!t*5"))
    assert imported(text.replace("kind=", "type=").replace("mult=", "multiplicity="))[0] == imported(text)[0]


def test_templates(imported):
    net_page = page([tag("template", name="K", type="INTEGER", last_binding=4), place("a", "K")])
    with pytest.raises(spn.SpnError, match="--set K=4"):
        imported(project(net_page))
    assert imported(project(net_page), params={"K": 3})[0].params == {"K": 3}
    binding = tag("assignment", varname="K", bind_model="SINGLE_VALUE", single_val=2)
    bound = project(net_page, tag("measures", tag("assignments", binding), gspn_name="page"))
    assert imported(bound)[0].params == {"K": 2}
    assert imported(bound, params={"K": 9})[0].params == {"K": 9}
    with pytest.raises(spn.SpnError, match="--set K"):
        imported(bound.replace("SINGLE_VALUE", "RANGE"))


def test_constants_may_come_in_any_order(imported):
    later = tag("constant", name="M", consttype="INTEGER", value="N/2")
    assert imported(project(page([later, N, place("a", "M")])))[0].params == {"N": 7, "M": 3}


def test_pages_are_chosen_and_refused_one_by_one(imported):
    text = project(page([place("a", domain="C")], name="tinted"), page([place("b")], name="plain net"))
    assert imported(text, page="plain net")[0].places == imported(text, page="2")[0].places == ("b",)
    for chosen, message in [
        (None, "--page.*`tinted`, `plain net`"),
        ("tinted", "unknown colour class `C`"),
        ("x", "no single"),
    ]:
        with pytest.raises(spn.SpnError, match=message):
            imported(text, page=chosen)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (one_step(kind="CONT"), "continuous"),
        (one_step(kind="GEN", delay="I[#a]"), "must be constant"),
        (one_step(kind="GEN", delay="R[1,2.3]"), "integrates to 1.3"),
        (one_step(kind="GEN", delay="FN:f(1)"), "FN:"),
        (one_step(kind="GEN", delay="x*I[1]"), "multiplied by a constant"),
        (one_step(delay="FromTable[a]"), "`FromTable`"),
        (one_step(delay="a"), "write `#a`"),
        (one_step(delay="Erlang[1, 2]"), "only stand in the delay"),
        (one_step(delay="Abs[1, 2]"), "takes 1"),
        (one_step(nserver=2), "did you mean `nservers`"),
        (project(page([place("a", capacity=1)])), "attribute `capacity`"),
        (one_step("1.5"), "whole number"),
        (project(page([tag("constant", name="A", value="A+1"), place("a")])), "depend on themselves"),
        (project(page([place("a"), place("a")])), "declared twice"),
        (project(page([place("a")], "a>t")), "unknown transition `t`"),
        (project(tag("algebra", name="both")), "composition"),
    ],
)
def test_refusals(text, message, imported):
    with pytest.raises(spn.SpnError, match=message) as caught:
        imported(text)
    assert caught.value.location.line > 0


@pytest.mark.parametrize(
    ("rate", "word"),
    [("-#a + 5", "minus sign"), ("Fract[1, 2 * #a]", "no brackets"), ("Fract[1, (2 * #a)] * (-1)", "")],
)
def test_a_note_tells_where_greatspn_groups_unexpectedly(rate, word, imported):
    _, notes = imported(one_step(delay=rate, nservers=1))
    assert word in notes and bool(word) == bool(notes)


def asking(*formulas, **solver):
    """Three tokens that each spend a third of the time in `a`, independently."""
    nodes = [MU, place("a", 3), place("b"), transition("t", delay="mu"), transition("tb")]
    study = tag("measures", tag("greatspn", **solver), tag("formulas", *formulas), gspn_name="page")
    return project(page(nodes, "a>t t>b b>tb tb>a"), study)


def formula(text, **attributes):
    return tag("formula", expr=text, **{"language": "PERFORMANCE_INDEX", **attributes})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("E{ #a } ", 1),
        ("P{#a == 0 || #b == 0}", 9 / 27),
        ("X{t}", 2),
        ("0.5 E{#b} - mu P{#a == 3} + 2X{tb}", 1 - 2 / 27 + 4),
        ("E{#a / 2}", 7 / 27),
        ("E{#a / #b > 0}", 24 / 27),
        ("E{#a / 2 / (#b > 0)}", 6 / 27),
        ("X{t / #a > 1}", 2 * 15 / 27),
        ("(1 + E{#b}) / X{t} * mu", 3),
    ],
)
def test_formulas_become_measures(text, expected, imported):
    net, _ = imported(asking(formula(text)))
    assert spn.solve(net)["measure_1"] == pytest.approx(expected)
    assert spn.parse(str(net)) == net


def test_a_transient_page_gives_measures_over_time(imported):
    asked = formula("E{#a}", comment="held"), formula("X{t}"), tag("formula", language="ALL")
    net, notes = imported(asking(*asked, sol_time="TRANSIENT", time_T=0.5))
    held = 1 + 2 * math.exp(-1.5)
    expected = {"held": held, "measure_2": 2 * held, "a": held, "b": 3 - held}
    assert {name: values[0] for name, values in spn.solve(net, [0.5]).items()} == pytest.approx(expected)
    assert "--at 0.5" in notes


@pytest.mark.parametrize(
    "other", [formula("E{#c}"), formula("E{#a} * #b"), formula("P{#a}"), formula("AG #a > 0", language="CTL")]
)
def test_a_formula_that_is_not_read_is_named_and_the_rest_stay(other, imported):
    net, notes = imported(asking(other, formula("E{#a}")))
    assert (net.measures, "left out" in notes) == (("measure_1",), True)


def test_storm_reads_the_defaults_as_we_do(tmp_path):
    nodes = [place("a", 3), place("b"), place("c"), place("d"), MU, transition("t1", delay="mu")]
    nodes += [transition("t2", "IMM", weight=3), transition("t3", "IMM"), transition("t4", nservers=2)]
    nodes += [transition("t5", delay="0.5")]
    text = project(page(nodes, "a>t1 t1>b b>t2 t2>c c!t2*2 b>t3 t3>d c>t4 t4>a d>t5 t5>a"))
    (tmp_path / "net.pnpro").write_text(text)
    markings, means = gspn_in_storm(tmp_path / "net.pnpro", "", "acd")
    result = spn.solve(spn.load(tmp_path / "net.pnpro"), measures={p.upper(): f"steady({p})" for p in "acd"})
    assert (result.markings, list(result.values())) == (markings, pytest.approx(means, rel=1e-4))


@pytest.mark.parametrize("kind", ["INPUT", "OUTPUT"])
def test_the_ends_of_an_arc_decide_its_kind(imported, kind):
    nodes = [
        tag("place", name="a", marking=1),
        tag("place", name="b"),
        tag("transition", name="t", type="EXP", delay=4),
    ]
    text = project(page(nodes, "a>t t>b")).replace("INPUT", kind).replace("OUTPUT", kind)
    assert mean_delay(imported(text)[0]) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("marking", "delay", "line"),
    [("1", "Uniform[3,1]", 3), ("1", "I[-1]", 3), ("1", "x", 3), ("#b", "I[1]", 1)],
)
def test_a_bad_value_names_its_line(imported, marking, delay, line):
    nodes = [
        tag("place", name="a", marking=marking),
        tag("place", name="b"),
        tag("transition", name="t", type="GEN", delay=delay),
    ]
    with pytest.raises(spn.SpnError, match=f"model.dat:{line}: "):
        mean_delay(imported(project(page(nodes, "a>t t>b")))[0])
