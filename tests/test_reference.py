"""The nets with known answers. Each case names the source of its values."""

import json
from pathlib import Path

import numpy as np
import pytest

import spn

FOLDER = Path(__file__).parent / "reference"
FILES = "cases", "edges", "traps", "reach"
SLOW = {"four_fixed_servers"}  # left to benchmarks/reach.py
CASES = [case for name in FILES for case in json.loads((FOLDER / f"{name}.json").read_text())]


def solved(case):
    net = spn.load(FOLDER / case["net"]) if "net" in case else spn.parse(case["text"])
    return spn.solve(
        net, case["times"], params=case.get("params"), tol=case.get("tol"), rtol=case.get("rtol")
    )


@pytest.mark.parametrize(
    "case", [c for c in CASES if "expected" in c and c["name"] not in SLOW], ids=lambda case: case["name"]
)
def test_known_values_lie_within_the_reported_errors(case):
    result = solved(case)
    assert result.markings in (None, case.get("markings", result.markings))
    for name, expected in case["expected"].items():
        for want, value, error in np.broadcast(np.array(expected, float), result[name], result.error[name]):
            scale = abs(want) if "rtol" in case else max(1, abs(want))
            assert value == want or abs(value - want) <= error + case.get("uncertainty", 1e-12) * scale
            assert error <= 1.01 * case.get("rtol", case.get("tol")) * scale
    assert all(word in " ".join(result.notes) for word in case.get("says", ()))


@pytest.mark.parametrize(
    "case", [c for c in CASES if c["kind"] == "traps" and "rtol" in c], ids=lambda case: case["name"]
)
@pytest.mark.slow
def test_the_default_tolerance_gives_small_values_three_digits(case):
    result = solved({key: entry for key, entry in case.items() if key != "rtol"})
    for name, expected in case["expected"].items():
        off = np.abs(result[name] - np.array(expected)) - case.get("uncertainty", 1e-12) * np.abs(expected)
        assert np.all(off <= result.error[name]) and np.all(result.error[name] <= 1e-3 * np.abs(expected))


@pytest.mark.parametrize("case", [c for c in CASES if "expected" not in c], ids=lambda case: case["name"])
def test_bad_nets_are_refused(case):
    with pytest.raises(spn.SpnError) as refusal:
        solved(case)
    assert all(word in str(refusal.value) for word in case["says"])


# Each of these once had a wrong number with a tiny error, or no number. The chain of a million markings
# is left to the ladders of tests/solvers/ctmc.
UNSEEN = [
    case
    for name in ("truth", "answers")
    for case in json.loads((FOLDER / f"{name}.json").read_text())
    if "text" in case and case["name"] != "horizon_at_the_budget"
]


@pytest.mark.parametrize("case", UNSEEN, ids=lambda case: case["name"])
@pytest.mark.slow
def test_the_default_solve_gives_a_true_error(case):
    may_miss = 3 in case["statuses"]
    try:
        result = spn.solve(
            spn.parse(case["text"]), case["times"], limits=spn.Limits(effort=0.1 if may_miss else 1)
        )
    except spn.ToleranceError as missed:
        assert may_miss, missed
        result = missed.result
    for name, expected in case["expected"].items():
        for want, value, error in np.broadcast(expected, result[name], result.error[name]):
            assert error <= (case.get("within") or np.inf) * abs(want)
            assert error == np.inf or abs(value - want) <= error + case.get("uncertainty", 1e-9) * abs(want)
