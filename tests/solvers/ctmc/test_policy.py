"""What the policy chooses, as the explanation tells it."""

import re
from pathlib import Path

import pytest
from click.testing import CliRunner

import spn
from spn.cli.main import cli
from spn.solvers.numerics.matrix import search_shape
from spn.support.threads import in_parallel
from tests.solvers.ctmc.chains import product, queue

POLLING = Path(__file__).parents[3] / "benchmarks" / "nets" / "polling.spn"
SWITCH = """
place up = 1, down
exp fail: up -> down  rate 1
exp mend: down -> up  rate 3
measure now = prob(up)
measure share = steady(up)
"""


def counted(result, word):
    return sum(int(n.replace(",", "")) for n in re.findall(rf"([\d,]+) {word}", result.explanation))


def test_the_explanation_names_the_methods_and_counts_their_work():
    brief, long = (spn.solve(spn.parse(SWITCH), [time]) for time in (100, 1e9))
    assert "uniformization: 2 states" in brief.explanation
    assert "GTH elimination: 2 states" in brief.explanation
    assert 300 < counted(brief, "products") < 1000
    assert "scaling and squaring" in long.explanation
    assert "uniformization" not in long.explanation


def test_the_command_explains_on_standard_error_alone():
    plain, told = (
        CliRunner().invoke(cli, ["solve", "mm1k", "--at", "1", *more]) for more in ([], ["--explain"])
    )
    assert told.stdout == plain.stdout
    assert told.stderr == spn.solve(spn.load("mm1k"), [1]).explanation + "\n"


def test_a_flat_stretch_of_the_residual_does_not_end_the_sweeps_of_a_shallow_chain():
    results = [spn.solve(spn.load(POLLING), params={"n": n}, measures="waiting") for n in (11, 14)]
    assert not any("multilevel" in result.explanation for result in results)
    assert 0 < counted(results[1], "sweeps") < 2 * counted(results[0], "sweeps")


def test_the_shape_of_a_queue_and_of_a_square():
    assert search_shape(product(queue(30, 1, 2))[0]) == (1, 31)
    assert search_shape(product(queue(30, 1, 2), queue(30, 1, 2))[0]).width == 31


def test_threads_keep_the_order_of_their_results_and_pass_faults_on(monkeypatch):
    monkeypatch.setenv("SPN_THREADS", "3")
    assert in_parallel(lambda k: sum(range(k)), range(0, 50_000, 1000)) == [
        k * (k - 1) // 2 for k in range(0, 50_000, 1000)
    ]
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda k: 1 / (k - 17), range(40))


def test_a_chain_that_runs_out_of_work_asks_for_more_effort():
    asked = {"params": {"n": 8}, "measures": "waited", "method": "ctmc"}
    with pytest.raises(spn.ToleranceError, match="--effort"):
        spn.solve(spn.load(POLLING), [500], limits=spn.Limits(effort=1e-5), **asked)
    assert spn.solve(spn.load(POLLING), [50], limits=spn.Limits(effort=0.1), **asked).error["waited"] < 1e-7
