"""What every method for the distribution of a run's quantity gives, and that of a passage time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from spn.net.expressions import Expr, Query
from spn.net.flat import FlatNet
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.editor import Editor, all_of, apply, arcs
from spn.solvers.transforms.risk.paths import Asker, has_atoms, stop_when, with_capped_counters
from spn.statespace.machine import elementwise
from spn.support.arrays import Floats

OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


class Distribution(ABC):
    """Of one quantity. Arrays have a row for each output time, or a single row."""

    low: Floats
    high: Floats
    """No run lies outside these."""

    def chance(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        """P(Y op level). Levels that are NaN are not wanted."""
        low, high = self.low[:, None], self.high[:, None]
        for end in (low, high):
            with np.errstate(invalid="ignore"):
                near = np.isfinite(end) & (np.abs(levels - end) <= SAME_INSTANT * np.abs(end))
            levels = np.where(near, end, levels)
        # With these two, an end counts as lying below the level.
        under = np.less_equal if op in ("<=", ">") else np.less
        all_under, none_under = under(high, levels), ~under(low, levels)
        settled = all_under | none_under
        value = np.where(all_under == (op in ("<", "<=")), 1.0, 0.0)
        if settled.all():
            return Estimate(value, np.zeros(levels.shape))
        found = self.within(op, np.where(settled, np.nan, levels), tolerance)
        return Estimate(np.where(settled, value, found.value.clip(0, 1)), np.where(settled, 0.0, found.error))

    @abstractmethod
    def within(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        """As `chance`, for levels that the ends do not settle."""

    def atoms(self) -> Floats:
        """Values that are likely to have a probability of their own."""
        return np.empty((len(self.low), 0))


def complement(chance: Estimate) -> Estimate:
    return Estimate(1 - chance.value, np.where(chance.error > 0, chance.error + EPSILON, chance.error))


@dataclass
class Fixed(Distribution):
    low: Floats

    def __post_init__(self) -> None:
        self.high = self.low

    def within(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        raise AssertionError("the ends settle every level")


class Scaled(Distribution):
    """shift + factor * Y."""

    def __init__(self, inner: Distribution, factor: float, shift: Floats | float = 0.0) -> None:
        self._inner, self._factor = inner, factor
        self._shift = (shift + np.zeros(len(inner.low)))[:, None]
        self.low, self.high = np.sort(self._outer(np.column_stack([inner.low, inner.high]))).T

    def within(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        # Rounding must not move a level off a fixed instant, such as (10 - 9.7) / 0.1.
        inner = elementwise("/", elementwise("-", levels, self._shift), self._factor)
        return self._inner.chance(op if self._factor > 0 else MIRRORED[op], inner, tolerance)

    def atoms(self) -> Floats:
        return self._outer(self._inner.atoms())

    def _outer(self, inner: Floats) -> Floats:
        return elementwise("+", self._shift, self._factor * inner)


# The distribution of a first passage time T: P(T <= x) is `reached` at time x.


class Passage(Distribution):
    def __init__(self, asker: Asker, condition: Expr, net: FlatNet | None = None) -> None:
        self._asker = with_capped_counters(asker.of(net or asker.net), Query("reached", condition=condition))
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
