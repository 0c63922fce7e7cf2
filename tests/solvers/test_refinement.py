from math import inf

import numpy as np

from spn.solvers.contract import Estimate, Method
from spn.solvers.numerics.budget import Budget
from spn.solvers.refinement import Node, Race, reconciled


def estimate(value, error):
    return Estimate(np.array([[value]], float), np.array([[error]], float))


class Halving(Method):
    """Its error falls by `gain` each time that its work doubles."""

    def __init__(self, gain, forecast=1e8, truly=1e8):
        self.gain, self.error, self.guess, self.cost, self.spent = gain, 1.0, forecast, truly, 0.0

    def forecast(self, wanted):
        return self.guess

    def refine(self, wanted, budget):
        budget.spend(self.cost)
        self.spent, self.error = self.spent + self.cost, self.error / self.gain
        self.cost, self.guess = 2 * self.cost, 2 * self.guess
        return estimate(1.0, self.error)


def raced(methods, wanted):
    budget, wanted = Budget(1e12, 2**30), np.array([[wanted]])
    race = Race(*(Node("method", (1, 1), lambda method=method: method) for method in methods))
    while race.estimate.error > wanted:
        race.refine(wanted, budget)
    return budget.spent


def test_the_method_that_gains_most_gets_most_of_the_work():
    slow, quick = Halving(1.5), Halving(8)
    assert raced([slow, quick], 1e-8) < 1.3 * quick.spent


def test_a_method_that_overruns_its_forecast_cannot_take_all_the_work():
    honest = Halving(8)
    assert raced([Halving(8, forecast=1e6, truly=9e11), honest], 1e-4) < 2 * honest.spent


def test_the_least_error_wins():
    value, error = reconciled([estimate(np.nan, inf), estimate(1.0, 0.1), estimate(1.05, 0.01)])
    assert (value, error) == (1.05, 0.01)


def test_the_error_covers_both_of_two_that_contradict_each_other():
    value, error = reconciled([estimate(1.0, 0.1), estimate(2.0, 0.01)])
    assert value - error <= 0.9 and value + error >= 2.01
    assert reconciled([estimate(inf, 0), estimate(5.0, 1)]).error == inf
