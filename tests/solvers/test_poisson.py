import numpy as np
import pytest
from scipy import stats

from spn.solvers.numerics import poisson

MEANS = [0.0, 1e-30, 0.5, 1.0, 7.3, 98.0, 745.5, 3e4]


def test_a_table_of_probabilities():
    exact = stats.poisson.pmf(np.arange(900), np.array(MEANS)[:, None])
    found = poisson.table(np.reshape(MEANS, (2, 4)), 900).reshape(8, 900)
    assert found == pytest.approx(exact, rel=1e-11, abs=1e-199)


@pytest.mark.parametrize("tail", [1e-6, 1e-40, 1e-200])
def test_the_edges_leave_out_less_than_the_tail(tail):
    for mean in MEANS:
        assert stats.poisson.sf(poisson.right_edge(mean, tail), mean) < tail
        assert stats.poisson.cdf(np.ceil(poisson.left_edge(mean, tail)) - 1, mean) < tail
    assert poisson.left_edge(poisson.mean_beyond(128, tail), tail) == pytest.approx(128)
