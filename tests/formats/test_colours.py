"""Coloured nets of GreatSPN and PIPE."""

import math
import random
import re
from collections import Counter
from itertools import product

import pytest

import spn
from spn.net.model import flatten
from tests.formats.samples import arc, labelled, pnml, project, tag, value

CLASSES = {"C": "circular a{1..2} is A + {u, v} is B", "D": "enum d{0..2}", "CD": "C * D", "CC": "C*C"}
VARIABLES = {"x": "C", "y": "C", "z": "D"}


def net(places, transitions, *arcs, more=(), classes=CLASSES, formulas=()):
    """A place has a domain and a marking. An arc is `tail head multiset`, with `!` first if it inhibits."""
    nodes = [tag("color-class", name=name, definition=text) for name, text in classes.items()]
    nodes += [tag("color-var", name=name, domain=of) for name, of in VARIABLES.items() if of in classes]
    nodes += [tag("place", name=name, domain=of, marking=tokens) for name, (of, tokens) in places.items()]
    nodes += [tag("transition", name=name, **{"type": "EXP", **given}) for name, given in transitions.items()]
    edges = []
    for text in arcs:
        tail, head, count = text.lstrip("!").split(None, 2)
        edges.append(
            tag("arc", tail=tail, head=head, mult=count, kind="INHIBITOR" if text[0] == "!" else "INPUT")
        )
    study = tag("measures", tag("formulas", *(tag("formula", expr=text) for text in formulas)), gspn_name="n")
    return project(tag("gspn", tag("nodes", *nodes, *more), tag("edges", *edges), name="n"), study)


def constant(name, text, domain=""):
    return tag("constant", name=name, consttype="INTEGER", value=text, domain=domain)


def counts(flat, arcs):
    found = Counter()
    for one in arcs:
        found[flat.places[one.place]] += flat.value(one.multiplicity, flat.initial)
    return +found


# Each multiset, with the count of the colour i (and j) in it at the binding x, y.
MULTISETS = {
    "<x>": lambda x, y, i: i == x,
    "2<x> + (1+2)<y++>": lambda x, y, i: 2 * (i == x) + 3 * (i == y % 4 + 1),
    "<x----> + <v++>": lambda x, y, i: ((i - x) % 4 == 2) + (i == 1),
    "<All - x>": lambda x, y, i: i != x,
    "<x + y + A - a2>": lambda x, y, i: i in (x, y, 1) and i != 2,
    "<C> - <x> - <y> + <B>": lambda x, y, i: max(0, 1 - (i == x) - (i == y) + (i > 2)),
    "<x> + <y> - (<A> - <a1>)": lambda x, y, i: max(0, (i == x) + (i == y) - (i == 2)),
    "<Subclass[x++]>": lambda x, y, i: (i > 2) == (x in (2, 3)),
    "K[x in A && x != y]<u> + [y !in A]<y>": lambda x, y, i: 5 * (i == 3 and y != x < 3) + (i == y > 2),
    "<All>[@[0] > x || @C == a1]": lambda x, y, i: i > x or i == 1,
    "CN[y]<x> + m": lambda x, y, i: y * (i == x) + 2 * (i > 2),
    "#P + Card[#P - <A>]<x>": lambda x, y, i: 2 * (i > 2) + 4 * (i == x),
    "<x, All - x>": lambda x, y, i, j: i == x != j,
    "<A, y> + <y, C>[@C[1] != @[0]++]": lambda x, y, i, j: (i < 3 and j == y) + (i == y and j != i % 4 + 1),
}


@pytest.mark.parametrize("text", MULTISETS)
def test_a_multiset_on_an_arc(text, imported):
    count = MULTISETS[text]
    colours = list(product(range(1, 5), repeat=count.__code__.co_argcount - 2))
    places = {"P": ("C", "m"), "Q": ("C" * len(colours[0]), "")}
    more = [constant("K", "5"), constant("m", "2<B>", "C")]
    found, _ = imported(net(places, {"t": {}}, "P t <x>+<y>", f"t Q {text}", f"!Q t {text}", more=more))
    flat = flatten(found)
    for t, (x, y) in zip(flat.transitions, product(range(1, 5), repeat=2), strict=True):
        expected = +Counter({f"Q[{','.join(map(str, c))}]": count(x, y, *c) for c in colours})
        assert (t.name, counts(flat, t.outputs)) == (f"t[{x},{y}]", expected)
        # Inhibitor arcs do not add up, so each must have the whole count.
        stops = {pair for one in t.inhibitors for pair in counts(flat, [one]).items()}
        assert stops == set(expected.items())
    assert spn.parse(str(found)) == found


@pytest.mark.parametrize(
    ("guard", "allows"),
    [
        ("x in B && z != d0", lambda x, z: x > 2 and z > 1),
        ("x in A && x in B || x++ == a1", lambda x, z: x == 4),
        ("x in A && x !in A", lambda x, z: False),
        ("x != x", lambda x, z: False),
        ("x in Subclass[u] -> z < d2", lambda x, z: x < 3 or z < 3),
        ("CN[x] / 2 == CN[z] && #p > 0", lambda x, z: x // 2 == z),
        ("z++ != d1", lambda x, z: z == 2),  # the last colour of D has no successor
    ],
)
def test_a_member_for_each_binding_that_the_guard_allows(guard, allows, imported):
    found, _ = imported(net({"P": ("CD", "<All,All>"), "p": ("", 1)}, {"t": {"guard": guard}}, "P t <x,z>"))
    bindings = product(range(1, 5), range(1, 4))
    assert found.transitions == tuple(f"t[{x},{z}]" for x, z in bindings if allows(x, z))


def test_no_binding_steps_off_the_end_of_a_class(imported):
    text = net(
        {"P": ("D", "<d0>")}, {"t": {}, "s": {}}, "P t <z>", "t P <z++>", "P s <z>", "s P [z != d0]<z-->"
    )
    assert sorted(imported(text)[0].transitions) == ["s[1]", "s[2]", "s[3]", "t[1]", "t[2]"]


def machines(size="N", formulas=(), **repair):
    return net(
        {"Up": ("C", "<All>"), "Down": ("C", "")},
        {"fail": {"delay": "If[x in Old, 2.0, 1.0]"}, "mend": {"delay": "3", **repair}},
        *("Up fail <x>", "fail Down <x>", "Down mend <x>", "mend Up <x>"),
        classes={"C": f"o{{1..2}} is Old + m{{1..{size}}}"},
        more=[tag("template", name="N", type="INTEGER", last_binding=3)],
        formulas=formulas,
    )


def test_the_size_of_a_class_stays_a_parameter(imported):
    with pytest.raises(spn.SpnError, match="--set N=3"):
        imported(machines())
    found, notes = imported(machines(), params={"N": 1})
    assert "`C` has o1 to o2 (Old), m1 to mN" in notes
    assert "place Up[1..N + 2] = 1" in str(found)
    assert value(found, "steady(sum(Up))", params={"N": 4}) == pytest.approx(2 * 3 / 5 + 4 * 3 / 4)


def test_formulas_on_colours_become_measures(imported):
    asked = ["E{Card[#Up]}", "X{mend}", "X{fail / Card[#Down] == 0}", "E{#Down}", "E{CN[x]}"]
    found, notes = imported(machines(1, asked))
    expected = [1.95, 3.15, 5 * 0.6**2 * 0.75, 1.05]
    assert list(spn.solve(found).values()) == pytest.approx(expected)
    assert "the variable `x` can only stand in a transition" in notes


def test_a_delay_may_depend_on_the_colour(imported):
    found, _ = imported(machines(1, type="GEN", delay="I[0.5]"))
    by_colour = net(
        {"P": ("C", "<a2> + <v>")},
        {"t": {"type": "GEN", "delay": "If[y in A, I[CN[y]], Uniform[0, 6]]"}},
        "P t <y>",
    )
    assert [str(delay) for delay in flatten(imported(by_colour)[0]).delays][1:3] == [
        "det(2)",
        "uniform(0, 6)",
    ]
    assert len(found.transitions) == 6


@pytest.mark.parametrize(("guard", "size"), [("True", 1), ("True", 2), ("Card[#P] == 2", 2)])
def test_a_self_loop_restarts_no_timer_at_any_size(guard, size, imported):
    """The members of `touch` take the timers' tokens and put them back, but a class of one has none."""
    text = net(
        {"P": ("C", "<All>"), "Done": ("C", ""), "Free": ("C", "<All>")},
        {"t": {"type": "GEN", "delay": "I[1]", "guard": guard}, "touch": {"guard": "x != y", "delay": "5"}},
        *("P t <x>", "t Done <x>", "P touch <x> + <y>", "Free touch <x>", "touch P <y> + <x>"),
        classes={"C": "c{1..N}"},
        more=[constant("N", size)],
    )
    assert value(imported(text)[0], "time_to(sum(Done) > 0)", params={"N": 2}) == pytest.approx(1)


def test_a_member_without_an_input_has_one_server(imported):
    found, _ = imported(
        net({"P": ("C", "3<All>"), "q": ("", "")}, {"t": {}}, "P t [x in A]<x>", "t q 1", "!q t 1")
    )
    assert value(found, "time_to(q)") == pytest.approx(1 / (3 + 3 + 1 + 1))


@pytest.mark.parametrize(
    ("size", "count", "message"),
    [
        (10**9, "<x>", "1,000,000,000 places and 1,000,000,000 bindings"),
        (400, "<x> + <y>", "400 places and 160,000 bindings"),
        (500, "<All - x>", "500 places and 500 bindings .* 500,500 passes"),
    ],
)
def test_an_unfolding_past_the_limits_is_refused_with_its_size(size, count, message, imported):
    text = net(
        {"P": ("C", "<All>")}, {"t": {}}, f"P t {count}", classes={"C": "c{1..N}"}, more=[constant("N", size)]
    )
    with pytest.raises(spn.LimitError, match=message):
        imported(text)
    assert len(imported(text, params={"N": 3})[0].places) == 3


@pytest.mark.parametrize(
    ("count", "message"),
    [
        ("1", "needs a tuple, as in 2<x>"),
        ("<x, y>", "2 colour.*`C`"),
        ("<z>", "`z` is of the class `D`, where `C` must stand"),
        ("<a3>", "`a3` is no colour"),
        ("x<x>", r"write CN\[x\]"),
        ("[x == 1]<x>", "is no colour"),
        ("[@[0] == x]<x>", "only stand in a tuple's filter"),
        ("<x>[@[1] == x]", "no position"),
        ("Card[<All>]<x>", "name of the class"),
        ("#R", "domain `D`"),
        ("m", "depends on itself"),
        ("<x", "ends too soon"),
        ("(" * 300 + "<x>" + ")" * 300, "nested"),
    ],
    ids=lambda text: text[:16],
)
def test_slips_are_named(count, message, imported):
    text = net(
        {"P": ("C", ""), "R": ("D", "")}, {"t": {}}, f"P t {count}", more=[constant("m", "<u> + m", "C")]
    )
    with pytest.raises(spn.SpnError, match=rf"model.dat:\d+: .*{message}"):
        imported(text)


@pytest.mark.parametrize(
    ("definition", "message"),
    [("c{3..1}", "run from 3 to 1"), ("c{1-3}", "cannot read"), ("c{1..M}", "unknown constant `M`")],
)
def test_slips_in_a_class_are_named(definition, message, imported):
    with pytest.raises(spn.SpnError, match=message):
        imported(net({"P": ("C", "")}, {}, classes={"C": definition}))


# PIPE.


def pipe(*items):
    return pnml(*(tag("token", id=colour, enabled="true") for colour in ("Default", "Red", "Blue")), *items)


def place(name, tokens="", **labels):
    return labelled("place", name, initialMarking=tokens, **labels)


def timed(name, rate=1, **labels):
    return labelled("transition", name, rate=rate, timed="true", **labels)


def test_pipe_s_colours_are_indices_in_the_order_of_the_tokens(imported):
    text = pipe(
        place("a", "Blue,4,Red,1"),
        place("b"),
        timed("t", "#(a) + 10 * #(a,Red)", infiniteServer="true"),
        arc("a", "t", "Blue,2,Red,0"),
        arc("t", "b", "Red,#(a@Blue),Default,1"),
    )
    found, notes = imported(text)
    assert +Counter(found.fire("t")) == {"a[2]": 1, "a[3]": 2, "b[1]": 1, "b[2]": 4}
    assert value(found, "time_to(sum(b))") == pytest.approx(1 / 30)
    assert "2 for `Red`" in notes and "in PIPE 5 it stops them all" in notes
    assert spn.parse(str(found)) == found


def test_pipe_s_capacity_counts_all_colours(imported):
    arrivals = [item for c in ("Red", "Blue") for item in (timed(c), arc(c, "q", f"{c},1"))]
    services = [
        item for c in ("Red", "Blue") for item in (timed(f"s{c}", f"#(q,{c})"), arc("q", f"s{c}", f"{c},1"))
    ]
    found, _ = imported(pipe(place("q", capacity=3), *arrivals, *services))
    weights = [2**k / math.factorial(k) for k in range(4)]  # Erlang's loss system
    assert value(found, "steady(sum(q) == 3)") == pytest.approx(weights[3] / sum(weights))


@pytest.mark.parametrize(
    ("weights", "dialect", "enabled"),
    [("", None, False), ("Red,1", None, False), ("Red,1", "pipe4", True), ("Red,1,Blue,2", "pipe4", False)],
)
def test_pipe_s_inhibitor_arcs(weights, dialect, enabled, imported):
    text = pipe(place("a", "Blue,2"), place("b", "Red,1"), timed("t"), arc("a", "t", weights, "inhibitor"))
    assert bool(imported(text, dialect=dialect)[0].enabled()) == enabled


def test_a_damaged_multiset_is_read_or_refused(imported):
    rng, texts = random.Random(1), [re.findall(r"\w+|\S", text) for text in MULTISETS]
    pieces = [*(piece for text in texts for piece in text), "++", "!in", "1.5", "1e400", "when", "If", "z"]
    more, outcomes = [constant("K", "5"), constant("m", "2<B>", "C")], Counter()
    for _ in range(150):
        text = list(rng.choice(texts))
        at = rng.randrange(len(text))
        text[at : at + rng.randrange(3)] = rng.sample(pieces, rng.randrange(3))
        try:
            imported(
                net({"P": ("C", "m")}, {"t": {}}, f"P t {rng.choice(['', ' ']).join(text) or 0}", more=more)
            )
            outcomes["read"] += 1
        except spn.SpnError as error:
            outcomes[error.location.file[-9:]] += 1
    assert outcomes.keys() == {"read", "model.dat"}
