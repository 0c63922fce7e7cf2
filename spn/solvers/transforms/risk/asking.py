"""Putting plain queries to a net that was edited for them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from spn.net.expressions import Expr
from spn.net.flat import FlatNet
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.editor import Editor
from spn.support.arrays import Floats


@dataclass
class Asker:
    problem: Problem
    solver: Callable[[Problem], Solution]
    name: str = "m"
    """Of the user's measure, for messages."""
    notes: list[str] = field(default_factory=list)

    @property
    def method(self) -> str:
        return self.problem.method

    @property
    def net(self) -> FlatNet:
        return self.problem.net

    def ask(
        self, editor: Editor | None, measure: Expr, tolerance: Tolerance, times: Floats | None = None
    ) -> Estimate:
        """`times` may come in any order; by default they are the problem's."""
        distinct, positions = np.unique(self.problem.times if times is None else times, return_inverse=True)
        net = (editor or Editor(self.net)).built({self.name: measure})
        solution = self.solver(replace(self.problem, net=net, times=distinct, tolerance=tolerance))
        self.notes += solution.notes
        value, error = solution.measures[self.name]
        return Estimate(value, error) if times is None else Estimate(value[positions], error[positions])
