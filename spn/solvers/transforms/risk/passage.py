"""The distribution of a first passage time T: P(T <= x) is `reached` at time x."""

from __future__ import annotations

import numpy as np

from spn.net.expressions import Expr, Query
from spn.net.flat import FlatNet
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.editor import Editor, all_of, apply, arcs
from spn.solvers.transforms.risk.asking import Asker
from spn.solvers.transforms.risk.distribution import Distribution
from spn.solvers.transforms.risk.paths import asker_of, has_atoms, stop_when, with_capped_counters
from spn.support.arrays import Floats


class Passage(Distribution):
    def __init__(self, asker: Asker, condition: Expr, net: FlatNet | None = None) -> None:
        self._asker = with_capped_counters(
            asker_of(asker, net or asker.net), Query("reached", condition=condition)
        )
        self._condition = condition
        self.low, self.high = np.zeros(1), np.full(1, np.inf)

    def within(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        value, error = np.full((2, *levels.shape), np.nan)

        def ask(where: np.ndarray, editor: Editor | None, query: Query) -> None:
            measure = query if op in ("<", "<=") else apply("-", 1, query)
            times = levels[where] if query.over_time else None
            value[where], error[where] = self._asker.ask(editor, measure, tolerance, times)

        finite = np.isfinite(levels)
        if (levels == np.inf).any():
            ask(levels == np.inf, None, Query("eventually", condition=self._condition))
        if op in ("<", ">=") and has_atoms(self._asker.net):
            for level in np.unique(levels[finite]):  # a timer hides what holds from that very instant on
                editor = Editor(self._asker.net)
                late = deadline(editor, level)
                ask(
                    levels == level,
                    editor,
                    Query("reached", condition=all_of(apply("not", late), self._condition)),
                )
        elif finite.any():
            ask(finite, None, Query("reached", condition=self._condition))
        return Estimate(value, error)

    def areas(self, times: Floats, tolerance: Tolerance) -> Estimate | None:
        """The integrals of the cdf, where it may have jumps that its values do not place."""
        if not has_atoms(self._asker.net):
            return None
        editor = Editor(self._asker.net)
        return self._asker.ask(
            editor, Query("accumulated", stop_when(editor, self._condition)), tolerance, times
        )


def deadline(editor: Editor, time: float, guard: Expr | None = None) -> Expr:
    """Whether so much time has passed, or so much in which the guard held."""
    passed = editor.place("past a measure's deadline")
    ends = {"inhibitors": arcs(passed), "outputs": arcs(passed)}
    editor.new(
        "a measure's deadline", "gen", delay=apply("det", time), guard=guard, age_memory=bool(guard), **ends
    )
    return passed
