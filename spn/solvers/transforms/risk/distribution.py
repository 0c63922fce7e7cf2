"""What every method for the distribution of a run's quantity gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.tolerance import Tolerance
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
    return Estimate(1 - chance.value, chance.error + EPSILON * (chance.error > 0))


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
