"""Kernels as plain Python, and the change to compiled ones."""

import math
import os
import subprocess
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest

import spn
from spn.jit import kernels


@pytest.fixture
def meter(monkeypatch):
    """As in a new process."""
    monkeypatch.setattr(kernels, "_meter", kernels._Meter())
    monkeypatch.setattr(kernels, "has_shared_work", lambda: False)
    return kernels._meter


class InTurn(Executor):
    def submit(self, function, /, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def solved(model, times, **options):
    result = spn.solve(spn.load(model), times, **options)
    return {name: [result[name], result.error[name]] for name in result}


WORK = {
    "first passage": lambda: solved("recovery_automation", [0.5, 2]),
    "long run": lambda: solved("philosophers", [0.2]),
    "blocks of vectors": lambda: solved("kanban", [0.2], params={"cards": 1}),
    "simulation": lambda: solved(
        "recovery_storm_general", [1, 4], method="simulate", runs=20, seed=1, executor=InTurn()
    ),
    "check": lambda: spn.check(spn.load("recovery_storm_general")).to_json(),
    "trace": lambda: spn.trace(spn.load("k_out_of_n"), 5000, runs=2, seed=1).to_json(),
    "fixed delay": lambda: solved("md1k", [3]),
}


@pytest.mark.parametrize("name", WORK)
def test_both_ways_agree(name, meter, monkeypatch):
    monkeypatch.setattr(kernels, "_STEPS_BEFORE_LOADING", math.inf)
    monkeypatch.setattr("spn.solvers.simulation.rare._LEAST_SCOUTING", 1e4)
    monkeypatch.setattr("spn.solvers.simulation.forests._FIRST_VISITS", 10)
    plain = WORK[name]()
    assert meter.plain and meter.steps
    kernels.leave_plain_python()
    compiled = WORK[name]()
    if name == "fixed delay":  # Python has an lgamma of its own
        for measure, (value, _) in plain.items():
            np.testing.assert_allclose(value, compiled[measure][0], rtol=1e-12)
    else:
        np.testing.assert_equal(plain, compiled)


@pytest.mark.parametrize("steps", [0, 300, 1500, 4000, 12_000])
def test_the_change_may_come_in_the_middle_of_any_call(steps, meter, monkeypatch):
    monkeypatch.setattr(kernels, "_STEPS_BEFORE_LOADING", steps)
    monkeypatch.setattr(kernels, "_STEPS_BEFORE_COMPILING", steps)
    mixed = WORK["first passage"]()
    assert not meter.plain
    np.testing.assert_equal(mixed, WORK["first passage"]())


def toy(function):
    """A kernel whose compiled form gives back its arguments, as it finds them."""
    made = kernels.lean_kernel(function)
    made._compiled = lambda *arguments: arguments
    return made


def endless(cells):
    for _ in range(10**12):
        cells[0] += 1


def overflowing(cells):
    cells[0] = 2**62
    cells[0] *= 4


def interrupted(cells):
    cells[0] = 1
    raise KeyboardInterrupt


@pytest.mark.parametrize("function", [endless, overflowing])
def test_a_call_that_plain_python_cannot_finish_is_undone(function, meter):
    assert toy(function)(np.zeros(1, np.int64))[0] == [0] and not meter.plain


def test_ctrl_c_leaves_no_call_half_done(meter):
    with pytest.raises(KeyboardInterrupt):
        toy(interrupted)(cells := np.zeros(1))
    assert cells == [0] and meter.plain and not meter.running


def test_narrow_integers_are_widened(meter):
    assert toy(lambda cells: cells[0] << 40)(np.ones(1, np.int32)) == 2**40


def test_large_arrays_are_never_given_to_plain_python(meter):
    assert toy(lambda cells: None)(np.empty(10**7)) is not None


def test_other_threads_never_run_plain_python(meter):
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(toy(lambda x: None), 1).result() == (1,) and not meter.plain


@pytest.mark.parametrize(
    "command",
    [
        "solve recovery_automation --at 1,24",
        "check recovery_automation",
        "trace repair_shop --until 500 --seed 1",
        "draw tmr --graph",
    ],
)
def test_a_small_net_loads_no_compiler(command, tmp_path):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "spn", *command.split()],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "numpy" in loaded and not loaded & {"numba", "llvmlite", "scipy"}
    assert "Warning" not in done.stderr
