"""The 95% interval of one query, from the tally of its runs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from spn.net.expressions import MARKING, Apply, Expr, Query, Tokens, once
from spn.net.flat import FlatNet
from spn.net.operators import COMPARISONS
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.simulation.sample import Tally
from spn.support.arrays import Bools, Floats

TAIL = 0.025
UNSEEN = -math.log(TAIL)
"""An event that no run showed may be due this many times in as many runs."""

_SKEW = 2.6  # makes the interval of a rare count as wide as the exact Poisson one
_FEW = 4.0
_FAR_LARGER = 4.0  # a step is only a guess, which is seldom off by as much
_LARGEST = 1e150  # beyond it, squares overflow and delays are cut off
_TESTS = COMPARISONS | {"and", "or", "not"}


class Margin(NamedTuple):
    """The half-width of the interval is `spread + extra + apart`."""

    value: Floats
    spread: Floats
    """Student's, which falls as the root of the number of runs."""
    extra: Floats
    """For skew and for what is rare, which falls as the number of runs."""
    unseen: Floats
    """How far something that no run showed may move the value."""
    apart: Floats | float = 0.0
    """For a value that comes from splitting, and not from the plain runs. It falls as `spread` does."""

    @classmethod
    def of_trees(cls, value: Floats, width: Floats) -> Margin:
        return cls(value, np.zeros(len(value)), np.zeros(len(value)), np.zeros(len(value)), width)

    @property
    def width(self) -> Floats:
        return self.spread + self.extra + self.apart

    def grown(self, factor: float) -> Margin:
        """As it would be with so many times the runs."""
        root = math.sqrt(factor)
        return Margin(
            self.value, self.spread / root, self.extra / factor, self.unseen / factor, self.apart / root
        )


def student(count: int, tail: float = TAIL) -> float:
    return -float(special.stdtrit(count - 1, tail))


def margin_of_mean(
    tally: Tally,
    columns: slice,
    scale: Floats | float,
    exact: Bools | bool,
    tail: float = math.inf,
    hidden: Floats | float = 0.0,
) -> Margin:
    """`scale` is what one rare event might add to a run. It counts until several runs stand out.

    `tail` is the least power by which the values' tail may fall. `hidden` bounds, several times over, the
    bias from what is known to be possible and was not seen. So it is enough to add it in squares.
    """
    count, value, squares = tally.count, tally.value[columns], tally.squares[columns]
    with np.errstate(all="ignore"):
        farthest = np.maximum(tally.most[columns] - value, value - tally.least[columns])
        varies = farthest > 1e-9 * np.abs(value)
        standing_out = np.where(varies, squares / farthest**2, 0.0)
        jump = np.where(varies, np.fmin(np.abs(tally.cubes[columns]) / squares, farthest), 0.0)
        unseen = UNSEEN * np.maximum(scale, jump) / count
        spread, skew = student(count) * tally.standard_error[columns], _SKEW * jump / count
        extra = skew + np.maximum(1 - standing_out / _FEW, 0.0) ** 2 * unseen
        if 1 < tail < math.inf:  # such a tail holds this much beyond the largest value seen
            extra += farthest * tail / (tail - 1) / count
        elif tail <= 1:
            extra[varies & (standing_out < 2 * _FEW)] = math.inf
        extra[np.abs(value) > _LARGEST] = math.inf
        parts = spread, np.maximum(extra, np.hypot(spread + skew, hidden) - spread), unseen
    known = exact | ~np.isfinite(value)
    return Margin(value, *(np.where(known, 0.0, np.where(np.isnan(part), np.inf, part)) for part in parts))


def unseen_step(step: float, seen: Floats | float, count: int) -> Floats:
    """For a reward whose form allows a step far larger than any seen, as `hit + 1000 * lost` may."""
    return np.where(step > _FAR_LARGER * np.asarray(seen), UNSEEN * step / count, 0.0)


def clopper_pearson(seen: Floats | int, count: int) -> Floats:
    """The half-width about seen / count that holds the exact binomial interval: its side towards 1/2."""
    fewer = np.minimum(seen, count - seen)
    return np.asarray(special.betaincinv(fewer + 1, count - fewer, 1 - TAIL) - fewer / count)


def margin_of_share(tally: Tally, columns: slice, exact: Bools | bool) -> Margin:
    count = tally.count
    seen = np.round(tally.value[columns] * count)
    width = clopper_pearson(seen, count)
    spread = np.minimum(student(count) * tally.standard_error[columns], width)
    return Margin(
        seen / count, *(np.where(exact, 0.0, part) for part in (spread, width - spread, UNSEEN / count))
    )


def rounding_of(query: Query, value: Floats) -> Floats:
    summed = query.transition is None and not is_share(query) and query.kind != "mean"
    return np.where(np.isfinite(value), SAME_INSTANT * summed, 0.0) * np.abs(np.nan_to_num(value))


def is_test(expression: Expr | None) -> bool:
    return isinstance(expression, Apply) and expression.op in _TESTS and bool(expression.reads & MARKING)


def is_share(query: Query) -> bool:
    return query.kind in ("reached", "eventually") or (query.kind == "mean" and is_test(query.reward))


def step_sizes(net: FlatNet) -> Callable[[Expr | None], float]:
    """A guess, from its form, at how far a firing can move a reward."""
    moved = [1.0] * len(net.initial)
    for t in net.transitions:
        for place, count in (*((arc.place, arc.multiplicity) for arc in (*t.inputs, *t.outputs)), *t.updates):
            if math.isfinite(tokens := net.value(count, net.initial)):
                moved[place] = max(moved[place], tokens)

    def level(expression: Expr) -> float:
        now = abs(net.value(expression, net.initial))
        return max(now if math.isfinite(now) else 1.0, step(expression))

    @once
    def step(expression: Expr | None) -> float:
        if isinstance(expression, Tokens):
            return moved[expression.place]
        if not isinstance(expression, Apply) or not expression.reads & MARKING:
            return 0.0
        op, args = expression.op, expression.args
        if op in _TESTS:
            return 1.0
        if op == "*":
            return math.prod(map(level, args))
        if op == "/":
            return level(args[0]) / (1.0 if args[1].reads & MARKING else level(args[1]) or 1.0)
        if op == "if":
            if not (args[1].reads | args[2].reads) & MARKING:
                return abs(net.value(args[1]) - net.value(args[2]))
            return max(map(level, args[1:]))
        return max(map(step if op in ("+", "-", "neg", "abs", "min", "max") else level, args))

    return step
