import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn

REFERENCE = Path(__file__).parents[2] / "reference"
CASES = [case for name in ("cases", "edges") for case in json.loads((REFERENCE / f"{name}.json").read_text())]
OUT_OF_REACH = {("stiff_pair", "mttf"), ("nearly_split", "m")}


def wanted(case):
    return {k: v for k, v in case.get("expected", {}).items() if (case["name"], k) not in OUT_OF_REACH}


@pytest.mark.parametrize("case", list(filter(wanted, CASES)), ids=lambda case: case["name"])
def test_reference_values_lie_in_the_intervals(simulated, agrees, case):
    text = case.get("text") or (REFERENCE / case["net"]).read_text()
    result = simulated(text, case["times"], runs=600, params=case.get("params"), measures=list(wanted(case)))
    assert result.markings is None
    agrees(result, **wanted(case))


@pytest.mark.parametrize("case", [c for c in CASES if c["kind"] == "refused"], ids=lambda case: case["name"])
def test_reference_faults_are_named(simulated, case):
    with pytest.raises(spn.SpnError) as caught:
        simulated(case["text"], [9])
    assert all(word in str(caught.value) for word in case["says"])


PLACES = st.sampled_from("abcd")
MOVES = st.tuples(
    PLACES,
    PLACES,
    st.sampled_from(["", "+ !2 * {}", "+ ?{}"]),
    PLACES,
    st.sampled_from(["rate 1", "rate 0.5 servers inf", "rate 1 + b", "rate 2 when c < 2", "rate d"]),
)


@settings(max_examples=25)
@given(st.lists(MOVES, min_size=2, max_size=7))
def test_random_nets_agree_with_the_chain_solver(moves):
    lines = [f"exp t{i}: {a} {arc.format(c)} -> {b} {rate}" for i, (a, b, arc, c, rate) in enumerate(moves)]
    text = """place a = 2, b = 1, c, d  imm spill: 3 * c -> 2 * d + a  imm back: 3 * c -> 3 * b weight 1 + a
        {}  measure m = mean(a * b)  measure area = accumulated(c)  measure count = firings(t0)
        measure ever = eventually(d == 2)  measure long = steady(b)"""
    net = spn.parse(text.format("\n".join(lines)))
    exact, result = spn.solve(net, [2]), spn.solve(net, [2], method="simulate", runs=200, seed=1)
    for name in exact:
        assert abs(result[name] - exact[name]) <= 2.05 * result.error[name] + 1e-7, name
