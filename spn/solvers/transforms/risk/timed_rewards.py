"""The distribution of a reward under general delays."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from spn.net.expressions import ONE, Expr, Query
from spn.solvers.arithmetic import within
from spn.solvers.contract import Declined, Estimate
from spn.solvers.distributions.laws import Law, Piece, law_of
from spn.solvers.numerics.budget import WORK, Allowance, OutOfReach
from spn.solvers.timers.contract import Task
from spn.solvers.timers.galerkin.time_change import TimeChange
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.editor import Editor, all_of, apply
from spn.solvers.transforms.rewriting import lowered
from spn.solvers.transforms.risk.asking import Asker
from spn.solvers.transforms.risk.distribution import Distribution, complement
from spn.solvers.transforms.risk.passage import deadline
from spn.solvers.transforms.risk.paths import has_atoms, stop_when
from spn.statespace.program import compile_net
from spn.support.arrays import Floats

_NARROW = 0.2  # a density's width over its median, below which it may pass for an atom
_AIMING = 0.05  # the share of the work that an aim is worth, once the tolerance is met


class TimeSpent(Distribution):
    """The time in which a test holds. It reaches x when a timer of x, that runs only then, expires.

    It exceeds x if the test holds once more after that, in a marking in which time passes.
    """

    def __init__(self, asker: Asker, test: Expr, condition: Expr | None) -> None:
        self._asker, self._test, self._condition = asker, apply("!=", test, 0), condition
        self.high = asker.problem.times if condition is None else np.full(1, np.inf)
        self.low = np.zeros(len(self.high))

    def within(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        value, error = np.full((2, *levels.shape), np.nan)
        for level in np.unique(levels[~np.isnan(levels)]):
            if level == np.inf:
                raise Declined("it is compared with infinity")
            where, editor = levels == level, Editor(self._asker.net)
            test = (
                self._test if self._condition is None else all_of(apply("not", self._condition), self._test)
            )
            spent = deadline(editor, level, test) if level else ONE
            event = all_of(spent, test) if op in (">", "<=") else spent
            if self._condition is not None:
                stop_when(editor, self._condition)
                value[where], error[where] = self._asked(
                    op, editor, Query("eventually", condition=event), tolerance
                )
            elif op in (">", "<=") and has_atoms(self._asker.net):
                timed = editor.built({})
                for row in np.flatnonzero(where.any(axis=1)):  # what begins at t earns nothing by then
                    late = deadline(editor := Editor(timed), self.high[row])
                    query = Query("reached", condition=all_of(event, apply("not", late)))
                    value[row], error[row] = self._asked(op, editor, query, tolerance, self.high[[row]])
            else:
                times = self.high[np.nonzero(where)[0]]
                value[where], error[where] = self._asked(
                    op, editor, Query("reached", condition=event), tolerance, times
                )
        return Estimate(value, error)

    def _asked(
        self, op: str, editor: Editor, query: Query, tolerance: Tolerance, times: Floats | None = None
    ) -> Estimate:
        return self._asker.ask(editor, query if ">" in op else apply("-", 1, query), tolerance, times)


class TimeChanged(Distribution):
    """Of a reward from 0 on, until a condition; or of one from 0 to 1, until a timer set to each time."""

    def __init__(self, asker: Asker, reward: Expr, condition: Expr | None) -> None:
        self._asker, self._reward, self._condition = asker, reward, condition
        self.high = asker.problem.times if condition is None else np.full(1, np.inf)
        self.low = np.zeros(len(self.high))
        limits = asker.problem.limits
        self._purses = [
            Allowance(WORK * limits.effort / len(self.high), limits.memory_bytes) for _ in self.high
        ]
        self._methods: dict[int, TimeChange] = {}

    def within(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        if (levels == np.inf).any():
            raise Declined("it is compared with infinity")
        value, error = np.full((2, *levels.shape), np.nan)
        for row, wanted in enumerate(~np.isnan(levels)):
            if wanted.any():
                value[row, wanted], error[row, wanted] = self._refined(
                    row, op, levels[row, wanted], tolerance
                )
        if (top := levels == self.high[:, None]).any():  # the most is earned by staying at the highest level
            staying = TimeSpent(self._asker, apply("<", self._reward, 1), None)
            value[top], error[top] = (
                part[top]
                for part in staying.chance("<=" if op == ">=" else ">", np.where(top, 0.0, np.nan), tolerance)
            )
        return Estimate(value, error)

    def _refined(self, row: int, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        method, purse = self._method(row), self._purses[row]
        best = Estimate(np.full(len(levels), np.nan), np.full(len(levels), math.inf))
        try:
            for found in method.survivals(levels, purse):
                best = found if ">" in op else complement(found)
                inside = {"": Estimate(*(part[levels < self.high[row]] for part in best))}
                spent = purse.spent > _AIMING * purse.work
                if not len(inside[""].value) or within(inside, tolerance, aiming=not spent):
                    break
        except OutOfReach:
            pass
        return best

    def _sharp(self) -> bool:
        """Whether some runs that earn have nearly the same history. One that earns at first may just stay."""
        net = self._asker.net
        laws = [law_of(delay) for delay in net.all_delays]
        pieces = (piece for law in laws for piece in law.pieces)
        if has_atoms(net) or any(piece.width < _NARROW * _middle(piece) for piece in pieces):
            return True
        if self._condition is not None:
            return False
        value, error = self._asker.ask(None, Query("mean", self._reward), Tolerance(1e-6), np.zeros(1))
        return bool(value[0] > error[0]) or any(piece.low for law in laws for piece in law.pieces)

    def _method(self, row: int) -> TimeChange:
        if row not in self._methods:
            editor, limits = Editor(self._asker.net), self._asker.problem.limits
            query = Query(
                "accumulated_until", self._reward, self._condition or deadline(editor, self.high[row])
            )
            program = compile_net(lowered(editor.built({self._asker.name: query}), limits))
            task = Task(program=program, members=(0,), times=None, limits=limits, graph=lambda: None)
            self._methods[row] = TimeChange(task, sharp=self._sharp())
        return self._methods[row]


def _middle(piece: Piece) -> float:
    return Law((), (replace(piece, factor=piece.factor / piece.mass),)).median
