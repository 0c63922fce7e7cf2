"""The laws of a net's timers, as tables.

A delay that reads the marking has a law for each set of values of its arguments. When a run meets new values,
its kernel returns, and the law is added here. So such a delay may be of any family, and is checked as any
other.

Splitting also needs each law's cumulative hazard H(age) = -log P(delay > age), as knots with straight lines
between them. A timer fires when H reaches a standard exponential number, so one table serves to draw a delay
given an age, and to tell the chance of a firing within a span.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from spn.net.distributions import Distribution, is_distribution, is_named
from spn.net.expressions import DENSITY_VARIABLE, MARKING, Apply, Expr
from spn.solvers.distributions.laws import Law, law_of
from spn.solvers.simulation import sampling
from spn.solvers.simulation.layout import END_MARK, LAST_PART
from spn.support.arrays import Floats, Ints

_LEAST_HAZARD, _MOST_HAZARD = 1e-65, 150.0
_BODY_MARKS, _TAIL_MARKS = np.arange(1, 32) / 32, np.arange(2.0, _MOST_HAZARD, 1.5)
_EARLIER = 1 - 1e-9 * math.sqrt(2)  # so that no mark ties with a fixed delay


@dataclass(frozen=True)
class Laws:
    """The arrays of `layout.Tables` with these names. Law 0 is for a delay that is its own argument."""

    laws: Ints
    parts: Floats
    knots: Floats
    known: Floats
    calls: tuple[Expr, ...]
    """The delays that read the marking."""
    parameters: Mapping[str, float]
    accuracy: float
    """Of the cumulative hazards, or 0 for none."""

    @classmethod
    def of(
        cls,
        fixed: Sequence[Distribution],
        calls: Sequence[Expr],
        parameters: Mapping[str, float],
        accuracy: float,
    ) -> Laws:
        width = 2 + max((len(arguments_of(call)) for call in calls), default=0)
        arrays = np.zeros((1, END_MARK + 1), np.int64), np.zeros((1, sampling.D + 1)), np.empty((0, 2))
        return cls(*arrays, np.empty((0, width)), tuple(calls), dict(parameters), accuracy)._with(fixed)

    def learning(self, sought: Floats, marking: Sequence[int]) -> Laws:
        """With the law of a row of `known` that a kernel did not find in this marking."""
        key = sought[:-1].tolist()
        position = bisect_left(self.known, key, key=lambda row: row[:-1].tolist())
        known = np.insert(self.known, position, [*key, len(self.laws)], axis=0)
        law = Distribution.of(self.calls[int(key[0])], self.parameters, marking)
        return replace(self._with([law]), known=known)

    def forgetting(self) -> Laws:
        """Without those that were learnt."""
        laws = self.laws[: len(self.laws) - len(self.known)]
        return replace(self, laws=laws, parts=self.parts[: laws[-1, LAST_PART] + 1], known=self.known[:0])

    def _with(self, distributions: Sequence[Distribution]) -> Laws:
        laws, parts, knots = [self.laws], [self.parts], [self.knots]
        part, knot = len(self.parts), len(self.knots)
        for distribution in distributions:
            parts.append(sampling.mixture_of(distribution))
            tables = hazards_of(distribution, self.accuracy) if self.accuracy else [np.empty((0, 2))] * 3
            ends = knot + np.cumsum([len(table) for table in tables])
            laws.append(np.array([[part, part + len(parts[-1]) - 1, knot, *ends]]))
            knots += tables
            part, knot = part + len(parts[-1]), int(ends[-1])
        return replace(self, laws=np.vstack(laws), parts=np.vstack(parts), knots=np.vstack(knots))


def arguments_of(call: Expr) -> list[Expr]:
    """The largest parts of a delay that are numbers read from the marking."""

    def within(part: Expr) -> Iterator[Expr]:
        if not part.reads & MARKING:
            return
        if isinstance(part, Apply) and (
            is_distribution(part) or is_named(part) or part.reads & DENSITY_VARIABLE
        ):
            for argument in part.args:
                yield from within(argument)
        else:
            yield part

    return list(dict.fromkeys(within(call)))


@lru_cache(maxsize=256)
def hazards_of(distribution: Distribution, accuracy: float) -> list[Floats]:
    """The knots, and the marks at which a timer's age is looked at: up to the median, and in the tail."""
    law = law_of(distribution)
    if law.fixed:
        delay = law.atoms[0][0]
        return [np.empty((0, 2)), np.outer(_BODY_MARKS, [delay * _EARLIER, 0.0]), np.empty((0, 2))]
    ages, hazards = knots = _knots(law, accuracy).T
    body = _BODY_MARKS * _EARLIER * np.interp(math.log(2), hazards, ages)
    tail = _TAIL_MARKS[: np.searchsorted(_TAIL_MARKS, hazards[-2])]
    if law.high < math.inf:  # so close to its end, nothing depends on how long it lasts
        tail = tail[np.interp(tail, hazards, ages) < law.high * (1 - 1e-6)]
    marks = (body, np.interp(body, ages, hazards)), (np.interp(tail, hazards, ages) * _EARLIER, tail)
    return [knots.T, *(np.column_stack(pair)[pair[0] > 0] for pair in marks)]


@np.errstate(all="ignore")
def _knots(law: Law, accuracy: float) -> Floats:
    """Cells are halved until H is true to `accuracy`, relative where it is below 1. An atom has two knots."""

    def hazard(ages: Floats, atoms: Floats | float = 0.0) -> Floats:
        below = np.maximum(law.cdf(ages if np.isscalar(atoms) else np.nextafter(ages, -1.0)), 0.0)
        return np.minimum(np.where(below < 0.5, -np.log1p(-below), -np.log(law.survival(ages) + atoms)), 1e3)

    steps, (atoms, masses) = 16.0 ** np.arange(-250, 240), np.array(law.atoms, float).reshape(-1, 2).T
    edges = [
        np.clip(np.r_[p.low, p.low + steps, min(p.high, 1e290) - steps], p.low, p.high) for p in law.pieces
    ]
    ages = np.unique(np.concatenate([[0.0], atoms, *edges]))
    at = hazard(ages)
    before = at.copy()
    before[np.searchsorted(ages, atoms)] = hazard(atoms, masses)
    found = [np.array([ages, before]), np.array([ages, at])]
    cells = np.array([ages[:-1], ages[1:], at[:-1], before[1:]])
    while cells.size:
        low, high, first, last = cells
        cells = cells[
            :,
            (last > np.maximum(first, _LEAST_HAZARD))
            & (first < _MOST_HAZARD)
            & (high - low > 4 * np.spacing(high)),
        ]
        low, high, first, last = cells
        middle = (low + high) / 2
        inside = hazard(middle)
        scale = np.minimum(inside, 1.0)
        rough = (np.abs(inside - (first + last) / 2) > accuracy * scale) | (
            last - first > 30 * math.sqrt(accuracy) * scale
        )
        found.append(np.array([middle, inside])[:, rough])
        cells = np.hstack(
            [
                np.array(half)[:, rough]
                for half in ([low, middle, first, inside], [middle, high, inside, last])
            ]
        )
    knots = np.hstack(found)
    knots = knots[:, np.lexsort(knots[::-1])]
    knots[1] = np.maximum.accumulate(knots[1])
    knots = knots[:, np.r_[True, (np.diff(knots) != 0).any(axis=0)]]
    first, last = np.searchsorted(knots[1], [0.0, _MOST_HAZARD], "right")
    return knots[:, max(first - 1, 0) : last + 1].T
