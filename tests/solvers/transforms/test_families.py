import pytest

import spn
from spn.net.model import flatten
from spn.solvers.transforms.lumping.families import families

SHOP = """
param n = 4
place up[1..n] = 1, down[1..n], shop[1..n], crew = 1
let out = sum(down[i] + shop[i] for i in 1..n)
for i in 1..n {{
  exp fail[i]: up[i] -> down[i] rate {rate} when {guard}
  imm begin[i]: down[i] + ({needs}) * crew -> shop[i] priority {priority} weight {weight}
  gen mend[i]: shop[i] -> up[i] + crew delay {delay} {more}
}}
measure m = {measure}
"""
PLAIN = {
    "rate": "1", "guard": "out < 3", "needs": "1", "priority": "1", "weight": "1", "delay": "det(1)",
    "more": "", "measure": "steady(out)",
}  # fmt: skip


def members(text):
    """Each family as the names of its members' places and transitions."""
    net = flatten(spn.parse(text), None, ())
    return [
        [
            [net.places[p] for p in places] + [net.transitions[t].name for t in transitions]
            for places, transitions in zip(*family, strict=True)
        ]
        for family in families(net, net.queries)
    ]


def shop(*indices):
    return [[f"{name}[{i}]" for name in ("up", "down", "shop", "fail", "begin", "mend")] for i in indices]


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"rate": "1 + out - shop[i]"},
        {"guard": "sum(if(j == i, 0, down[j]) for j in 1..n) < 2"},
        {"measure": "steady(n - up[3] - up[1] - (up[2] + up[4]))"},
        {"measure": "time_to(all(not up[i] for i in 1..n))"},
        {"more": "resets mend[1], mend[2], mend[3], mend[4]"},
        {"more": "then down[1] = 0, down[2] = 0, down[3] = 0, down[4] = 0"},
    ],
)
def test_alike_members_are_one_family(change):
    assert members(SHOP.format(**PLAIN | change)) == [shop(1, 2, 3, 4)]


@pytest.mark.parametrize(
    "change",
    [
        {"rate": "1 + 1e-14 * (i == 2)"},
        {"guard": "out < 3 + (i == 2)"},
        {"needs": "1 + (i == 2)"},
        {"priority": "1 + (i == 2)"},
        {"weight": "1 + (i == 2)"},
        {"delay": "mixture(1, det(1), 1, uniform(0, 1 + (i == 2)))"},
        {"more": "resets mend[2]"},
        {"more": "then down[2] = 0"},
        {"measure": "steady(up[2])"},
        {"measure": "steady(up[1] - up[2] + up[3] + up[4])"},
        {"measure": "throughput(fail[2])"},
    ],
)
def test_a_member_that_differs_is_left_out(change):
    assert members(SHOP.format(**PLAIN | change)) == [shop(1, 3, 4)]


def test_two_members_that_read_each_other_keep_their_own_places():
    text = SHOP.format(**PLAIN | {"rate": "1 + down[3 - i]"}).replace("n = 4", "n = 2")
    assert members(text) == [shop(1, 2)]


def test_a_ring_looks_alike_everywhere_but_is_no_family():
    assert members(SHOP.format(**PLAIN | {"guard": "up[i % n + 1]"})) == []


def test_memory_tells_members_apart_and_names_and_first_tokens_do_not():
    text = """place a = 1, b, c = 1
    gen x: a -> none delay det(1) gen y: b -> none delay det(1) gen z: c -> none delay det(1) memory age
    measure m = steady(a + b + c)"""
    assert members(text) == [[["a", "x"], ["b", "y"]]]


@pytest.mark.parametrize(("sites", "each", "sizes"), [(2, 5, [5, 5]), (6, 2, [6])])
def test_of_nested_families_the_level_with_more_permutations_is_taken(sites, each, sizes):
    text = f"""for s in 1..{sites} {{ place crew[s] = 1
      for i in 1..{each} {{ place up[s, i] = 1, down[s, i]
        exp fail[s, i]: up[s, i] -> down[s, i] rate 1
        exp mend[s, i]: down[s, i] + ?crew[s] -> up[s, i] rate 2 }} }}
    measure m = steady(1)"""
    assert [len(family) for family in members(text)] == sizes


def test_members_may_choose_among_alike_crews():
    text = """place up[1..5] = 1, down[1..5], crew[1..2] = 1
    for i in 1..5 { exp fail[i]: up[i] -> down[i] rate 1
      for c in 1..2 { place shop[i, c]
        imm begin[i, c]: down[i] + crew[c] -> shop[i, c]
        exp mend[i, c]: shop[i, c] -> up[i] + crew[c] rate 2 } }
    measure m = steady(1)"""
    assert [len(family) for family in members(text)] == [5]
