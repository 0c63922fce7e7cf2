import math
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

import spn
from spn.net.model import flatten


def value(expression):
    return spn.parse(f"param v = {expression}").params["v"]


@pytest.mark.parametrize(
    ("expression", "want"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("10 - 3 - 2", 5),
        ("-2 ^ 2", -4),
        ("2 ^ 3 ^ 2", 512),
        ("2 ^ -1", 0.5),
        ("-1 % 4", 3),
        ("not 1 == 2", 1),
        ("2 and 3", 1),
        ("0 or 0 and 1", 0),
        ("if(0, 0 / 0, 7)", 7),
        ("1 or log(-1)", 1),
        ("min(3, 1, 2) + max(1, 5) + abs(-1) + floor(1.5) + ceil(1.5) + exp(0) + log(1) + sqrt(4)", 13),
        ("sum(sum(i * j for j in i..2) for i in 1..2)", 7),
        ("sum(i for i in 1..0) + all(0 for i in 1..0) + any(1 for i in 1..0)", 1),
        ("max(i % 3 for i in 1..4) + all(i for i in 2..2)", 3),
        (".5 + 1. + 1e-1", 1.6),
        ("1 / 0", math.inf),
    ],
)
def test_expressions(expression, want):
    assert value(expression) == pytest.approx(want)


def test_keywords_and_any_script_serve_as_names():
    net = spn.parse(
        "param lambda = 2 place rate = 1, weight, nothing, nonesuch, मरम्मत, 故障\n"
        "exp delay: rate -> 故障 + मरम्मत rate lambda * rate measure yield = time_to(故障)"
    )
    assert spn.solve(net)["yield"] == pytest.approx(0.5)


def test_sizes_and_later_parameters_follow_an_override():
    net = spn.parse("param n = 2 param m = 2 * n place p[1..n] = m, q[1..n - 2], r[0][1..2]")
    assert net.places == ("p[1]", "p[2]", "r[0,1]", "r[0,2]")
    assert flatten(net, {"n": 3}).initial == (6, 6, 6, 0, 0, 0)
    assert flatten(net, {"m": 1}).initial == (1, 1, 0, 0)


def test_a_branch_that_constants_rule_out_may_index_past_a_family():
    net = spn.parse(
        "param wrap = 0 place p[1..2] = 1 for i in 1..2 {"
        " exp t[i]: p[i] -> (i < 2) * p[i + 1] rate 1 + if(i > 1 or wrap, p[i - 1], 0)"
        " when i == 1 or p[i - 1] < 9 }"
    )
    assert net.transitions == ("t[1]", "t[2]")
    with pytest.raises(spn.SpnError, match=r"`p\[0\]`"):
        flatten(net, {"wrap": 1})


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (
            "place working\nexp f: workng -> none rate 1",
            "2:8: unknown place `workng`; did you mean `working`?",
        ),
        ("place a\nexp t: a -> a rat 1", "2:15: unexpected `rat`; did you mean `rate`?"),
        ("place a\nexp t: a ->\nrate 1", "2:12: `rate` is taken for a place here; write `none`"),
        ("place a\nexp t: a → a rate 1", "write `->`"),
        ("place a\nexp t: -> a rate 1", "write `none`"),
        ("place a\nexp t: a -> !a rate 1", "belong before"),
        ("place a\nexp t: a -> a rate 0,5", "decimals with a point"),
        ("place a\nexp t: a -> a rate 1 rate 2", "twice"),
        ("place a\nimm t: a -> a rate 1", "use `weight`"),
        ("place a\nexp t: a -> a rate 1 servers 0.5", "servers"),
        ("place a\ngen t: a -> a delay 3", "not a distribution"),
        ("place a\ngen t: a -> a delay exp(3)", "did you mean `exponential`?"),
        ("place a\ngen t: a -> a delay det(1) speed -1", "finite one of 0 or more"),
        ("place a\nexp t: a -> a rate 1 speed 2", "multiply its rate"),
        ("place a\ngen t: a -> a delay det(1) drops oldest", "add `servers inf`"),
        ("place a\ngen t: a -> a delay det(1) servers 2 drops eldest", "did you mean `oldest`"),
        ("place a\ngen t: a -> a delay aged(-1, det(2))", "an age of 0 or more"),
        ("place a\nmeasure m = steady(a, discount = 1)", "stands last, and only in"),
        ("place a\nmeasure m = accumulated(a, discount = -1)", "rate of 0 or more"),
        ("place a\nmeasure m = accumulated(a, discount = a)", "must be constant"),
        ("place a\nmeasure m = variance(accumulated(a, discount = 1))", "no discounted quantity"),
        ("place a\ngen t: a -> a delay mixture(1, det(1), 2)", "number of arguments"),
        ("place a\ngen t: a -> a delay det(1) memory ageing", "did you mean `age`?"),
        ("place a\nimm t: a -> a resets u", "unknown transition `u`"),
        ("place a = 1.5", "whole number"),
        ("place a, a", "1:10: `a` is declared twice"),
        ("place p[1..2]\nmeasure m = prob(p[3])", "runs from `p[1]` to `p[2]`"),
        ("place p[1..2]\nmeasure m = prob(p)", "needs an index"),
        ("place a\nmeasure m = a", "put it in prob"),
        ("place a\nmeasure m = mean(time)", "`time` cannot stand"),
        ("place a\nmeasure m = prob(a = 1)", "compare with `==`"),
        ("place a\nmeasure m = prob(0 < a < 2)", "with `and`"),
        ("place a\nmeasure m = prob(a\n", "2:19: unexpected end of input; expected `)`"),
        ("for i in 1..2 { let x = i }\nparam y = x", "unknown name `x`"),
        ("param x = y param y = 1", "before its first use"),
        ("# nothing", "no net"),
    ],
)
def test_messages(text, says):
    with pytest.raises(spn.SpnError) as refusal:
        spn.parse(text, file="m.spn")
    assert str(refusal.value).startswith("m.spn") and says in str(refusal.value)


def test_a_message_shows_the_line_with_a_caret_and_survives_pickling():
    with pytest.raises(spn.SpnError) as refusal:
        spn.parse("place a\n\timm t: b -> a")
    assert str(pickle.loads(pickle.dumps(refusal.value))).endswith("\n     imm t: b -> a\n            ^")


@pytest.mark.parametrize(
    "text",
    [
        "param x = " + "(" * 500 + "1" + ")" * 500,
        "param x = " + "-" * 5000 + "1",
        "place a let x[0] = a for i in 1..20000 { let x[i] = x[i - 1] + a }",
        "let x[0] = 1 for i in 1..60 { let x[i] = [x[i - 1], x[i - 1]] }",
        "let x[0] = det(1) for i in 1..60 { let x[i] = mixture(1, x[i - 1], 1, x[i - 1]) }",
        "place a[1..9000] let s = sum(a) for i in 1..9000 { imm t[i]: a[i] -> none when s > i }",
        "place p[1..1e15]",
        "for i in 1..1e18 { }",
        "for i in 1..1000 { for j in 1..1000 { } }",
        "param x = sum(1 for i in 1..1e9)",
        "#" * (5 * 2**20),
    ],
    ids=range(11),
)
@pytest.mark.slow
def test_limits(text):
    with pytest.raises(spn.LimitError):
        spn.parse(text)


def test_long_sums_and_deep_nesting_within_the_limits_work():
    assert value(" + ".join(["1"] * 20_000)) == 20_000
    net = spn.parse("place a = 1 exp t: a -> none rate " + "if(a, " * 110 + "2" + ", 0)" * 110)
    assert spn.parse(str(net)) == pickle.loads(pickle.dumps(net))
    assert spn.solve(net, measures="m=time_to(not a)")["m"] == pytest.approx(0.5)


ATOMS = st.sampled_from(["a", "b[1]", "k", "0", "1", "2.5", "1e-7"])
OPERATORS = st.sampled_from(["+", "-", "*", "/", "%", "^", "<", "==", ">=", "!=", "and", "or"])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, OPERATORS, inner)
        | st.builds(
            "{}({})".format, st.sampled_from(["-", "abs", "floor", "ceil", "exp", "log", "sqrt"]), inner
        )
        | st.builds("(not {})".format, inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("if({}, {}, {})".format, inner, inner, inner)
        | st.builds("sum({} for k in 1..2)".format, inner)
    ),
    max_leaves=10,
)


@given(EXPRESSIONS, EXPRESSIONS)
def test_written_text_parses_to_an_equal_net(first, second):
    net = spn.parse(
        f"""net n param k = 2 place a = k, b[1..k]
        for i in 1..k {{ let x = {first}
            imm t[i]: (x) * a + !k * b[i] + ?a -> ({second}) * a when x priority 2 }}
        gen g: none -> a delay mixture(1, det(k), 2, density(x, 0, 1)) memory age
            resets g then a = {first}, b[1] = 0
        measure m = mean({second}) / time"""
    )
    assert spn.parse(str(net)) == net


@given(EXPRESSIONS, st.integers(0, 3), st.integers(0, 3))
def test_kernels_evaluate_as_constants_do(expression, a, b):
    net = spn.parse(f"param k = 2 place a = {a}, b[1] = {b} measure m = steady({expression})")
    flat = flatten(net)
    want = flat.value(flat.queries[0].reward, flat.initial)
    if abs(want) <= 1e100:
        assert spn.solve(net)["m"] == pytest.approx(want)
    else:
        with pytest.raises(spn.SpnError, match="measure `m` reads an infinite or undefined"):
            spn.solve(net)


@pytest.mark.parametrize("name", spn.models())
def test_shipped_models_are_written_back(name):
    assert spn.parse(str(spn.load(name))) == spn.load(name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_read_the_same_however_they_were_saved(tmp_path, encoding, line_end):
    text = "# Coût\nplace réparé = 1\nexp t: réparé -> none rate 1\n"
    (tmp_path / "m.spn").write_bytes(
        text.replace("\n", line_end).replace(" = ", "\xa0=\xa0").encode(encoding)
    )
    assert spn.load(tmp_path / "m.spn") == spn.parse(text)


def test_the_builder_gives_the_net_that_text_does():
    builder = spn.NetBuilder("shop").param("n", 2).place("up[1..n]", 1).place("down")
    with builder.loop("i", 1, "n"):
        builder.exp("fail[i]", "up[i]", {"down": 2}, rate=0.5, servers=math.inf)
    builder.gen("fix", ["down", "!up[1]"], None, delay="det(1)", memory="age").measure("m", "steady(down)")
    assert builder.build() == spn.parse(
        """net shop param n = 2 place up[1..n] = 1, down
        for i in 1..n { exp fail[i]: up[i] -> 2 * down rate 0.5 servers inf }
        gen fix: down + !up[1] -> none delay det(1) memory age measure m = steady(down)"""
    )
    with pytest.raises(spn.SpnError, match="did you mean `down`"):
        builder.imm("t", "dwn", None).build()
