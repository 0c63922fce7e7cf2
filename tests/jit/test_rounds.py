"""Rounds of tasks, shared by threads that come late and leave early."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from spn.jit.rounds import claim, close, ends_round, new_board, open_round

ROUNDS = 3000


@numba.njit(nogil=True)
def add_up(board, table, turn, home, patience):
    """A task adds the whole row before to its own entry, so one that is early, lost or repeated shows."""
    tasks = table.shape[1]
    task = claim(board, home, patience) if home else open_round(board, tasks, home)
    while task >= 0:
        table[turn[0] + 1, task] += (table[turn[0]].sum() + task) % 1_000_003
        if not ends_round(board, tasks):
            task = claim(board, home, patience)
        elif turn[0] + 1 < ROUNDS:
            turn[0] += 1
            task = open_round(board, tasks, home)
        else:
            close(board)
            return


@pytest.mark.parametrize("patience", [1, 30, 100_000])
@pytest.mark.parametrize(("tasks", "threads"), [(1, 1), (2, 2), (16, 1), (16, 2), (16, 8), (62, 3)])
def test_every_task_runs_once_and_after_the_round_before(tasks, threads, patience):
    table, expected = np.zeros((2, ROUNDS + 1, tasks), np.int64)
    shared = new_board(), table, np.zeros(1, np.int64)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda k: add_up(*shared, tasks * k // threads, patience), range(threads)))
    for row in range(ROUNDS):
        expected[row + 1] = (expected[row].sum() + np.arange(tasks)) % 1_000_003
    assert np.array_equal(table, expected)
