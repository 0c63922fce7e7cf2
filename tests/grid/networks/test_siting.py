import json
import random
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.cli.main import cli
from spn.grid import network, site
from tests.grid.networks.by_search import plain_indices, timed_network, written
from tests.grid.networks.test_network import RBTS
from tests.grid.networks.test_pandapower import GIVEN, ring  # noqa: F401

CHANGES = {
    "fuse": {"protection": "fuse"},
    "recloser": {"protection": "recloser"},
    "remote": {"switching_hours": 0.05},
}


def equipped(sections, devices):
    """None if a device cannot stand there."""
    rows = {s["section"]: dict(s) for s in sections}
    for name, kind in sorted(devices, key=lambda device: device[1] == "remote"):
        s = rows[name]
        if kind == "remote":
            if s["switching_hours"] <= 0.05 or not (
                s["switch"] or s["normally_open"] or s["protection"] not in ("", "fuse")
            ):
                return None
        elif s["normally_open"] or s["protection"] or (kind == "switch" and s["switch"] in ("from", "both")):
            return None
        s |= CHANGES.get(kind) or {"switch": "both" if s["switch"] else "from"}
    return list(rows.values())


def check_against_all_choices(seed, most, budget, limited):
    (sections, loads), rng = timed_network(seed, most), random.Random(seed)
    costs = {kind: rng.choice([1, 1, 1.5, 2]) for kind in rng.sample(["switch", *CHANGES], rng.randint(1, 3))}
    minimize, table = rng.choice(["saidi", "saidi", "saifi", "ens"]), pd.DataFrame(loads)
    for s in sections:
        s["capacity_kw"] = rng.choice([60, 120, 250, 999]) if limited else 1e9

    def index(rows):
        if not limited:
            return plain_indices(rows, loads)[minimize]
        return network(pd.DataFrame(rows), table, quantiles=())[minimize.replace("ens", "ens_kwh_per_year")]

    devices = [(s["section"], kind) for s in sections for kind in costs]
    choices = (
        c
        for k in range(int(budget) + 1)
        for c in combinations(devices, k)
        if sum(costs[d] for _, d in c) <= budget
    )
    least = min(map(index, filter(None, (equipped(sections, choice) for choice in choices))))
    for effort in (1, 0):
        plan = site(
            pd.DataFrame(sections), table, costs=costs, budget=budget, minimize=minimize, effort=effort
        )
        bought = [(device["section"], device["kind"]) for device in plan["devices"]]
        after = plan["after"][minimize.replace("ens", "ens_kwh_per_year")]
        assert after == pytest.approx(index(equipped(sections, bought))) == plan["least"][-1]
        assert plan["cost"] == sum(costs[kind] for _, kind in bought) <= budget
        assert after - plan["gap"] <= least * (1 + 1e-9) and not (effort and plan["gap"])
        assert np.all(np.diff(plan["least"]) < 0) and np.all(np.diff(plan["budgets"]) > 0)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_small_networks_get_the_best_of_all_choices(seed):
    check_against_all_choices(seed, 6, 2.5, limited=False)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_so_do_larger_ones_and_those_with_capacities(seed, limited):
    check_against_all_choices(seed, 8, 2 if limited else 3, limited)


def test_reclosers_divide_an_even_chain_evenly():
    """With k equal zones, a failure interrupts (k + 1) / 2k of the customers."""
    rows = [(f"s{k}", k, k + 1, 0.1, 2, "" if k else "breaker") for k in range(60)]
    sections = pd.DataFrame(
        rows, columns=["section", "from", "to", "failures_per_year", "repair_hours", "protection"]
    )
    loads = pd.DataFrame({"node": range(1, 61), "customers": 1, "load_kw": 1})
    plan = site(sections, loads, costs={"recloser": 0.1}, budget=0.3, minimize="saifi", effort=0.05)
    assert plan["lower_bound"] <= 6 * 5 / 8 * (1 + 1e-12) and plan["after"]["saifi"] == pytest.approx(
        6 * 5 / 8, rel=0.002
    )
    assert plan["gap"] < 0.2 * plan["after"]["saifi"] and plan["cost"] == 0.3


def test_the_command_writes_a_table_that_gives_its_indices(tmp_path):
    sections, loads = timed_network(11)
    rows = [
        {name: str(cell).replace(".", ",") for name, cell in s.items()} | {"owner": "us"} for s in sections
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "s.csv", sep=";", index=False)
    files = {"write": "new.csv", "output": "r.json", "plot": "p.svg", "draw": "d.svg"}
    command = [
        "site",
        str(tmp_path / "s.csv"),
        str(written(tmp_path / "l.csv", loads)),
        "--budget=4",
        "--effort=0.02",
    ]
    command += ["--cost=switch=1", "--cost=remote=0.5", "--cost=fuse=2"]
    done = CliRunner().invoke(
        cli, [*command, *(f"--{flag}={tmp_path / name}" for flag, name in files.items())]
    )
    assert done.exit_code == 0, done.output
    plan, new = (
        json.loads((tmp_path / "r.json").read_text()),
        network(tmp_path / "new.csv", tmp_path / "l.csv"),
    )
    assert plan["before"]["saidi"] > plan["after"]["saidi"] == pytest.approx(new["saidi"])
    assert "owner" in new.notes[0] and "new remote" in (tmp_path / "d.svg").read_text()
    assert "would replace the input" in CliRunner().invoke(cli, [*command, f"--write={command[1]}"]).stderr


def test_a_pandapower_file_gets_a_side_table(ring, tmp_path):  # noqa: F811
    (tmp_path / "side.csv").write_text("element,index,repair_hours,switch\nline,4,9,to\nline,,6,")
    plan = site(ring(), tmp_path / "side.csv", costs={"remote": 1, "recloser": 1}, budget=3, **GIVEN)
    plan.write(tmp_path / "new.csv")
    assert [device["section"] for device in plan["devices"]] == ["line 4", "line 9"]
    assert network(ring(), tmp_path / "new.csv", **GIVEN)["saidi"] == pytest.approx(plan["after"]["saidi"])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"costs": {"swich": 1}}, "did you mean `switch`"),
        ({"costs": {}}, "give the cost"),
        ({"costs": {"fuse": -1}}, "0 to"),
        ({"budget": float("nan")}, "the budget"),
        ({"minimize": "caidi"}, "saidi, saifi, ens"),
    ],
)
def test_bad_requests(options, said):
    with pytest.raises(spn.SpnError, match=said):
        site(*RBTS, **{"costs": {"fuse": 1}, "budget": 1} | options)
