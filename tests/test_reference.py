"""The nets with known answers. Each case names the source of its values."""

import json
from pathlib import Path

import numpy as np
import pytest

import spn

FOLDER = Path(__file__).parent / "reference"
CASES = [case for name in ("cases", "edges") for case in json.loads((FOLDER / f"{name}.json").read_text())]


def solved(case):
    net = spn.load(FOLDER / case["net"]) if "net" in case else spn.parse(case["text"])
    return spn.solve(net, case["times"], params=case.get("params"), tol=case.get("tol"))


@pytest.mark.parametrize("case", [c for c in CASES if "expected" in c], ids=lambda case: case["name"])
def test_known_values_lie_within_the_reported_errors(case):
    result = solved(case)
    assert result.markings == case.get("markings", result.markings)
    for name, expected in case["expected"].items():
        for want, value, error in np.broadcast(np.array(expected, float), result[name], result.error[name]):
            scale = max(1, abs(want))
            assert value == want or abs(value - want) <= error + case.get("uncertainty", 1e-12) * scale
            assert error <= 1.01 * case["tol"] * scale


@pytest.mark.parametrize("case", [c for c in CASES if "says" in c], ids=lambda case: case["name"])
def test_bad_nets_are_refused(case):
    with pytest.raises(spn.SpnError) as refusal:
        solved(case)
    assert all(word in str(refusal.value) for word in case["says"])
