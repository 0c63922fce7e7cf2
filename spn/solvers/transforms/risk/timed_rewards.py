"""The distribution of a reward under general delays."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from spn.net.expressions import ONE, Expr, Query
from spn.solvers.contract import Declined, Estimate
from spn.solvers.distributions.instants import common_divisor, exact
from spn.solvers.distributions.laws import Law, law_of
from spn.solvers.timers.contract import Task
from spn.solvers.timers.galerkin.time_change import Tails, TimeChange
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.ageing import has_speed
from spn.solvers.transforms.editor import Editor, all_of, apply
from spn.solvers.transforms.rewriting import lowered
from spn.solvers.transforms.risk.distribution import Distribution, deadline
from spn.solvers.transforms.risk.paths import Asker, has_atoms, stop_when
from spn.statespace.program import compile_net
from spn.statespace.reachability import Graph
from spn.support.arrays import Bools, Floats

_NARROW = 0.2  # a density's width over its median, below which it may pass for an atom
_FEW_TEETH = 8  # three fixed delays in a row, or one of seven observed values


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

    def __init__(self, asker: Asker, reward: Expr, condition: Expr | None, spacing: Floats) -> None:
        """`spacing` is that of its atoms, for each time."""
        self._asker, self._reward, self._condition, self._spacing = asker, reward, condition, spacing
        self.high = asker.problem.times if condition is None else np.full(1, np.inf)
        self.low = np.zeros(len(self.high))
        self._methods: dict[int, TimeChange] = {}

    def within(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        if (levels == np.inf).any():
            raise Declined("it is compared with infinity")
        value, error = np.full((2, *levels.shape), np.nan)
        for row, wanted in enumerate(levels < self.high[:, None]):
            if wanted.any():
                start = partial(Tails, self._method(row), upper=">" in op)
                found = self._asker.curve("change of time", start, levels[row, wanted], tolerance)
                value[row, wanted], error[row, wanted] = found
        if (top := levels == self.high[:, None]).any():  # the most is earned by staying at the highest level
            staying = TimeSpent(self._asker, apply("<", self._reward, 1), None)
            value[top], error[top] = (
                part[top]
                for part in staying.chance("<=" if op == ">=" else ">", np.where(top, 0.0, np.nan), tolerance)
            )
        return Estimate(value, error)

    def _sharp(self) -> bool:
        """Whether some runs that earn have nearly the same history. One that earns at first may just stay."""
        net = self._asker.net
        laws = [law_of(delay) for delay in net.all_delays]
        if any(law.atoms or _peaks(law) for law in laws):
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
            program = compile_net(lowered(editor.built({self._asker.name: query}), limits, wholly=True))
            task = Task(program=program, members=(0,), times=None, limits=limits, graph=lambda: None)
            self._methods[row] = TimeChange(task, sharp=self._sharp(), spacing=self._spacing[row])
        return self._methods[row]


def spacing_of_atoms(graph: Graph, ended: Bools, levels: Floats, times: Floats) -> Floats:
    """For each time, the least distance between the teeth of a comb in Y; infinite if it can have no comb.

    An atom of Y is a sum of whole multiples of a level times a fixed delay or the horizon. So atoms lie on
    the lattice of the two greatest common divisors. A narrow density moves them off it, but gives a tooth no
    less than its own width. A run that meets few such delays makes single teeth, which `TimeChange` sees as
    slopes.
    """
    net, teeth = graph.program.net, np.ones(len(graph.program.net.transitions))
    delays, widths = list[float](), [math.inf]
    for number in graph.program.timers:
        if delay := net.delays[number]:
            atoms, peaks = [d for d, _ in law_of(delay).atoms if d], _peaks(law_of(delay))
            teeth[number] += len(atoms) + len(peaks)
            delays, widths = delays + atoms, widths + peaks
    if (teeth == 1).all() or not _passes(graph, ended, teeth, _FEW_TEETH):
        return np.full(len(times), math.inf)
    step = 0.0 if any(map(has_speed, net.transitions)) else _divisor(levels)
    return np.array([step * min(_divisor([*delays, time]) or math.inf, *widths) for time in times])


def _passes(graph: Graph, ended: Bools, factors: Floats, bound: float) -> bool:
    """Whether the product of the transitions' factors passes the bound on some path before the end."""
    assert graph.labels is not None
    sources = np.repeat(np.arange(graph.size), np.diff(graph.starts))
    gains, most = np.where(ended[sources], 0.0, factors[graph.labels]), np.zeros(graph.size)
    most[0] = 1.0
    while most.max() <= bound and (longer := most[sources] * gains > most[graph.targets]).any():
        np.maximum.at(most, graph.targets[longer], most[sources[longer]] * gains[longer])
    return bool(most.max() > bound)


def _divisor(numbers: Iterable[float]) -> float:
    return float(common_divisor([exact(abs(float(x))) for x in numbers]))


def _peaks(law: Law) -> list[float]:
    """The widths of its narrow pieces."""
    middles = (Law((), (replace(piece, factor=piece.factor / piece.mass),)).median for piece in law.pieces)
    return [p.width for p, middle in zip(law.pieces, middles, strict=True) if p.width < _NARROW * middle]
