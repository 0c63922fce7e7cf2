"""Components, parts, functions and includes, against the same nets written out by hand."""

import os
import pickle
import re
from dataclasses import replace
from math import comb

import pytest
from scipy import stats

import spn
from spn.net.model import flatten

MACHINE = """component machine(fails, crew, repair = det(8)) {
    place up = 1, waiting, shop
    exp fail:  up -> waiting  rate fails
    imm begin: waiting + crew -> shop
    gen mend:  shop -> up + crew  delay repair
}
place free = 1
"""
UNIT = """component unit(fail = 1, mend = 3) {
    param slow = 1
    place up = 1, down
    exp fail: up -> down rate fail
    exp mend: down -> up rate mend / slow
    let out = not up
    measure up = steady(up)
}
"""
UNITS = UNIT + "for i in 1..3 { part u[i] = unit(i) }\n"  # u[i] works 3 / (3 + i) of the time


def shape(text):
    """The flat net but for its names."""
    flat = flatten(spn.parse(text))
    transitions = [replace(t, name="", location=None, delay=None) for t in flat.transitions]
    return flat.initial, flat.delays, re.sub(r"name='[^']*'", "", repr(transitions))


def value(text, measure, **params):
    return spn.solve(spn.parse(text), measures=f"m = {measure}", params=params)["m"]


def test_parts_are_the_net_that_one_would_write_by_hand():
    by_hand = """place free = 1
    for i in 1..3 { place up[i] = 1, waiting[i], shop[i]
        exp fail[i]: up[i] -> waiting[i] rate 0.001 * i
        imm begin[i]: waiting[i] + free -> shop[i]
        gen mend[i]: shop[i] -> up[i] + free delay det(8) }"""
    text = MACHINE + "for i in 1..3 { part pump[i] = machine(0.001 * i, free) }"
    assert shape(text) == shape(by_hand)
    assert spn.parse(text).places[:3] == ("free", "pump[1].up", "pump[1].waiting")


@pytest.mark.parametrize(
    ("parts", "by_hand"),
    [
        (  # a list, a family of places, an expression of the marking, and a default that reads an argument
            "place p[0..1] = 1 component c(r, q, load, k = size(r)) {"
            " exp t: q[0] -> k * q[1] rate r[2] * load }"
            " part x = c([1, 5], load = 1 + p[1], q = p)",
            "place p[0..1] = 1 exp t: p[0] -> 2 * p[1] rate 5 * (1 + p[1])",
        ),
        (  # a place that a constant chooses, and one of another part
            "param n = 2 place source = 1 component c(before) { place out imm t: before -> out }"
            " for i in 1..n { part s[i] = c(if(i > n - 1, s[i - 1].out, source)) }",
            "place source = 1, a, b imm t: source -> a imm u: a -> b",
        ),
        (  # a part, and a family of parts
            "component a { place p = 1 } component b(one, all) { exp t: one.p -> all[2].p rate sum(all.p) }"
            " part x[1..2] = a part y = b(x[1], x)",
            "place p[1..2] = 1 exp t: p[1] -> p[2] rate sum(p)",
        ),
        (  # a transition; a later part's; and `then`
            "place p gen t: p -> p delay det(1) resets y.t"
            " component c(other) { place q gen t: q -> q delay det(2) resets other, t } part y = c(t)"
            " imm u: p -> none then y.q = 2",
            "place p, q gen t: p -> p delay det(1) resets v gen v: q -> q delay det(2) resets t, v"
            " imm u: p -> none then q = 2",
        ),
        (  # functions of distributions and lists, and the names that were in sight where they were defined
            "let k = 2 let life(s, shape = k) = weibull(shape, s) let pair(a) = [a, k * a]"
            " component c(k) { place p = sum(pair(k)) gen t: p -> none delay life(k) } part x = c(5)",
            "place p = 15 gen t: p -> none delay weibull(2, 5)",
        ),
        (  # a function and a component inside a component, and one that is called like a distribution
            "component gamma(k) { let twice(x) = 2 * x * k component in(n) { place p = twice(n) }"
            " part a = in(1) gen t: a.p -> none delay gamma(k, 1) } part x = gamma(3)",
            "place p = 6 gen t: p -> none delay gamma(3, 1)",
        ),
        (  # no new word is reserved
            "component component(part) { place include = part exp part: include -> include rate 1 }"
            " part part = component(2) place component exp include: part.include -> component rate 3",
            "place a = 2 exp t: a -> a rate 1 place b exp u: a -> b rate 3",
        ),
    ],
)
def test_arguments_of_every_kind(parts, by_hand):
    assert shape(parts) == shape(by_hand)
    net = spn.parse(parts)
    assert spn.parse(str(net)) == net == pickle.loads(pickle.dumps(net))


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("u[2].up", 3 / 5),
        ("steady(u[2].up and u[1].out)", 3 / 5 / 4),
        ("steady(sum(u.up))", 3 / 4 + 3 / 5 + 1 / 2),
        ("sum(u.up) / size(u)", (3 / 4 + 3 / 5 + 1 / 2) / 3),
        ("throughput(u.fail)", 3 / 4 + 6 / 5 + 3 / 2),
        ("throughput(u[3].mend) / u[3].mend", 1 / 2),
        ("steady(u[2 + u[1].up].up)", 3 / 5 / 4 + 3 / 8),
        ("cost(u[1].fail, 8) + cost(u.mend, 0)", 6),
        ("yearly(u[1].up) + yearly(down) + ratio(down, 2)", 9 + 3 + 1 / 8),
    ],
)
def test_dotted_names_in_measures(measure, expected):
    functions = """let down = u[1].down  measure down = steady(down)
    let cost(t, each) = each * throughput(t)  let yearly(c) = 12 * steady(c)  let ratio(down, b) = down / b"""
    assert value(UNITS + functions, measure) == pytest.approx(expected)


def test_a_part_or_a_family_stands_for_its_measures():
    net = spn.parse(UNITS)
    assert list(spn.solve(net, measures="u.up")) == list(spn.solve(net, measures="u")) == list(net.measures)
    assert list(spn.solve(net, measures="u[2]")) == ["u[2].up"]


@pytest.mark.parametrize(
    ("params", "expected"), [({"u[2].slow": 3}, 1 / 3), ({"u[2].fail": 1}, 3 / 4), ({"u[2].up": 0}, 0)]
)
def test_a_parts_parameter_argument_or_place_can_be_set(params, expected, tmp_path):
    assert value(UNITS, "u[2].up", **params) == pytest.approx(expected)
    assert value(UNITS, "u[3].up", **params) == pytest.approx(1 / 2)
    (tmp_path / "a.spn").write_text(UNITS)
    spn.convert(tmp_path / "a.spn", tmp_path / "b.spn", params=dict.fromkeys(params, 7))
    assert value(str(spn.load(tmp_path / "b.spn", params=params)), "u[2].up") == pytest.approx(expected)


def test_a_family_of_parts_is_set_at_once_and_a_member_goes_first(tmp_path):
    (tmp_path / "a.spn").write_text(UNITS)
    params = {"u.fail": 1, "u.slow": 3, "u[3].fail": 3}
    written = spn.parse(str(spn.load(tmp_path / "a.spn", params=params)))
    for result in (spn.solve(spn.parse(UNITS), params=params), spn.solve(written)):
        assert list(result.values()) == pytest.approx([1 / 2, 1 / 2, 1 / 4])
    assert sum(spn.parse(UNITS).initial_marking(params={"u.up": 2}).values()) == 6


def test_a_list_in_a_part_can_be_set(tmp_path):
    (tmp_path / "a.spn").write_text(
        "component c(a) { param b = [1, 2] place p = sum(a) + sum(b) } part x = c([4, 8])"
    )
    for params, tokens in [({"x.a[2]": 0}, 7), ({"x.a": [1, 1, 1]}, 6), ({"x.b": [5], "x.a[1]": 0}, 13)]:
        assert spn.load(tmp_path / "a.spn").initial_marking(params=params) == {"x.p": tokens}
        assert spn.parse(str(spn.load(tmp_path / "a.spn", params=params))).initial_marking() == {
            "x.p": tokens
        }


def test_studies_take_dotted_names(tmp_path):
    net = spn.parse(UNITS)
    swept = spn.sweep(net, {"u[1].slow": [1, 3]}, measures="u[1].up")
    assert list(swept["u[1].up"]) == pytest.approx([3 / 4, 1 / 2])
    (tmp_path / "cases.csv").write_text("case,u[1].fail,u[1].up\na,3,1\nb,1,0\n")
    assert list(spn.sweep(net, scenarios=tmp_path / "cases.csv")["u[1].up"]) == pytest.approx([1 / 2, 0])
    assert "u[2].slow" in str(spn.sensitivity(net, wrt="u.slow", measures="u[2].up"))


def test_symmetry_and_independence_are_found_among_parts():
    alone = UNIT + "part u[1..200] = unit(1, 99)"
    expected = sum(comb(200, k) * 0.01**k * 0.99 ** (200 - k) for k in range(6, 201))
    assert value(alone, "steady(sum(u.up) < 195)") == pytest.approx(expected)
    shared = MACHINE + "part p[1..40] = machine(0.01, free, exponential(0.5))"
    weights = [1.0]
    for down in range(40):
        weights.append(weights[-1] * (40 - down) * 0.02)
    assert value(shared, "steady(sum(p.up) < 35)") == pytest.approx(sum(weights[6:]) / sum(weights))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("part p = machin(1, free)", "did you mean `machine`?"),
        ("part p = machine(1)", "needs its argument `crew`; write machine(fails, crew, repair)"),
        ("part p = machine(1, free, det(1), 2)", "takes 3 argument(s), not 4"),
        ("part p = machine(1, free, repar = det(1))", "did you mean `repair`?"),
        ("part p = machine(1, free, fails = 2)", "given twice"),
        ("part p = machine(fails = 1, free)", "come last"),
        ("part p = machine(1, 2)", "`crew` is not a place"),
        ("part p = machine(1, free, 8)", "`repair` is not a distribution"),
        ("part p = machine(1, free) part p = machine(1, free)", "`p` is declared twice"),
        ("part p = machine(1, free) let a = p.upp", "unknown name `p.upp`; did you mean `up`?"),
        ("part p = machine(1, free) let a = p.fail", "`p.fail` is a transition"),
        ("part p = machine(1, free) measure m = prob(p)", "`p` is a part"),
        ("part p[1..2] = machine(1, free) let a = p[3].up", "runs from `p[1]` to `p[2]`"),
        ("part p = machine(1, free) param p.up = 0", "move this line before it"),
        ("param p.upp = 0 part p = machine(1, free)", "no later part has"),
        ("param p.crew = 0 part p = machine(1, free)", "`p.crew` cannot be set"),
        ("part p = machine(1, free) let p.x = 1", "without a dot"),
        ("place p.up = 1", "`param PART.PLACE = 1`"),
        ("let a = free.up", "`free` is not a part"),
        ("let a = machine(1, free)", "write `part NAME = machine(...)`"),
        ("component c { exp t: free -> none rate 1 } part p = c", "pass it as an argument"),
        ("component c { place a = k } param k = 1 part p = c", "declare it before the component"),
        ("let f() = a component c { place a = 1, b = f() } part p = c", "unknown name `a`"),
        ("component c(a) { place a } part p = c(1)", "`a` is declared twice"),
        ("component c(a, a) { }", "`a` is taken"),
        ("component machine { }", "declared twice, also at m.spn:1:11"),
        ("let min(a) = a", "`min` is built in"),
        ("let f(x) = f(x - 1)", "`f` -> `f`"),
        (
            "component a { part x = b } component b { part x = c } component c { part x = a }",
            "`c` -> `a` -> `b` -> `c`",
        ),
        ('include "m.spn"', "itself a file"),
        ('component c { include "m.spn" }', "top of the file"),
        ("include parts.spn", 'write include "FILE.spn"'),
    ],
    ids=lambda text: text[:40],
)
def test_messages(text, says):
    with pytest.raises(spn.SpnError, match=re.escape(says)) as refusal:
        spn.parse(MACHINE + text, file="m.spn")
    assert str(refusal.value).startswith("m.spn:")


def write(folder, **files):
    for name, text in files.items():
        path = folder / f"{name.replace('__', '/')}.spn"
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    return folder / "main.spn"


@pytest.mark.parametrize(
    ("arguments", "line"),
    [("1, 2", 4), ("1, free, uniform(-1, 1)", None), ("-1, free", 3), ("1, free, 3", 5)],
)
def test_a_message_names_the_line_in_the_component_and_the_parts(arguments, line, tmp_path):
    text = f'include "lib.spn"\ncomponent hall(free) {{\npart m[1] = machine({arguments}) }}\n'
    text += "place a = 1\npart east = hall(a)"
    with pytest.raises(spn.SpnError) as refusal:
        spn.check(spn.load(write(tmp_path, main=text, lib=MACHINE)))
    said = str(pickle.loads(pickle.dumps(refusal.value))).replace(f"{tmp_path}{os.sep}", "")
    if line:
        assert said.startswith(f"lib.spn:{line}:") and "`east.m[1]`, made at main.spn:3:6" in said
    assert said.endswith("in the part `east`, made at main.spn:5:6")


def test_an_include_brings_definitions_and_not_the_net(tmp_path):
    library = """net demo  include "../base.spn"
    let mean_repair = 2 * base  let unused = 1  for i in 1..2 { param r[i] = i  place spare[i] }
    component c() { place down = r[2] gen t: down -> none delay det(mean_repair) }
    part own = c()  let down = own.down  let bad(k) = down > k  measure m = prob(bad(1))"""
    main = 'include "lib/parts.spn"  include "base.spn"  let unused = 2  part p = c()'
    net = spn.load(write(tmp_path, main=main, base="param base = 3", lib__parts=library))
    assert (net.name, net.params, net.initial_marking()) == (
        None,
        {"base": 3, "r[1]": 1, "r[2]": 2},
        {"p.down": 2},
    )
    assert str(flatten(net, {"base": 4}).delays[0]) == "det(8)"
    assert "include" not in str(net) and spn.parse(str(net)) == net
    with pytest.raises(spn.SpnError, match="would replace the input"):
        spn.convert(tmp_path / "main.spn", tmp_path / "base.spn")


@pytest.mark.parametrize(
    ("files", "says"),
    [
        ({"a": 'include "b.spn"', "b": 'include "a.spn"'}, "cycle a.spn -> b.spn -> a.spn"),
        ({"a": 'include "./main.spn"'}, "cycle main.spn -> a.spn -> main.spn"),
        ({}, "there is no file"),
        ({"a": 'include "notes.txt"'}, "only a .spn file"),
        ({"a": 'include "link.spn"'}, "only a .spn file"),
        ({"a": 'include "folder.spn"'}, "there is no file"),
        ({"a": "param x = = 1"}, "in the file included at"),
        ({"a": 'include "b.spn" param x = 1', "b": "param x = 2"}, "declared twice, also at"),
        ({"a" + "a" * k: f'include "aa{"a" * k}.spn"' for k in range(40)}, "more than 32 deep"),
        (
            {"a": "".join(f'include "f{k}.spn"' for k in range(101))} | {f"f{k}": "" for k in range(101)},
            "100 files",
        ),
        ({"a": 'include "b.spn"' + "#" * 2**21, "b": "#" * 2**21}, "4 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_includes_that_are_refused(files, says, tmp_path):
    (tmp_path / "notes.txt").write_text("private")
    (tmp_path / "link.spn").symlink_to(tmp_path / "notes.txt")
    (tmp_path / "folder.spn").mkdir()
    with pytest.raises(spn.SpnError, match=re.escape(says)) as refusal:
        spn.load(write(tmp_path, main='include "a.spn" place p', **files))
    assert "private" not in str(refusal.value)


@pytest.mark.parametrize(
    ("first", "step", "last", "count", "says"),
    [
        ("component c0 { }", "component c{1} {{ part a = c{0} }}", "part p = c{}", 40, "more than 32 deep"),
        ("component c0 { }", "component c{1} {{ part a[1..9] = c{0} }}", "part p = c{}", 20, "passes"),
        ("let f0(x) = x", "let f{1}(x) = f{0}(x) + f{0}(x)", "param p = f{}(1)", 30, "passes"),
        (
            "let f0(x) = x",
            "let f{1}(x) = " + "-" * 100 + "f{0}(x)",
            "param p = f{}(1)",
            30,
            "nested too deep",
        ),
    ],
    ids=["depth", "parts", "calls", "brackets"],
)
def test_limits(first, step, last, count, says):
    with pytest.raises(spn.LimitError, match=says) as refusal:
        spn.parse("\n".join([first, *(step.format(k, k + 1) for k in range(count)), last.format(count)]))
    assert len(str(refusal.value)) < 1000


def test_the_builder_has_every_form(tmp_path):
    library = write(tmp_path, main=MACHINE)
    builder = spn.NetBuilder().include(library).let("at_least(k, working)", "working >= k").place("crew", 1)
    with builder.component("hall", "crew", size=2):
        builder.part("m[1..size]", "machine", 0.1, "crew", repair=stats.uniform(0, 2))
        builder.gen("rust", "m[1].up", None, delay="aged(1, det(3))", speed="crew", servers=2, drops="oldest")
    builder.part("east", "hall(crew)").measure("m", "entries(at_least(1, sum(east.m.up)))")
    text = f"""{MACHINE.partition("place free")[0]}
    let at_least(k, working) = working >= k place crew = 1
    component hall(crew, size = 2) {{ part m[1..size] = machine(0.1, crew, repair = uniform(0, 2))
        gen rust: m[1].up -> none delay aged(1, det(3)) speed crew servers 2 drops oldest }}
    part east = hall(crew) measure m = entries(at_least(1, sum(east.m.up)))"""
    assert builder.build() == spn.parse(text)
    with pytest.raises(spn.SpnError, match="itself a file"):
        spn.NetBuilder().place("p", f'1 include "{library}"').build()


@pytest.mark.parametrize(
    ("timer", "says"),
    [("delay uniform(2, n)", "needs 0 <= a <= b"), ("delay det(1) speed n - 1", "has the speed -1")],
)
def test_check_finds_what_a_timer_of_a_part_cannot_read(timer, says):
    text = f"component c(n) {{ place a = 1 gen t: a -> a {timer} }}\n"
    with pytest.raises(spn.SpnError, match=re.escape(says)) as refusal:
        spn.check(spn.parse(text + "place n = 2 exp use: n -> none rate 1 part x = c(n)"))
    assert str(refusal.value).endswith("in the part `x`, made at <text>:2:44")
