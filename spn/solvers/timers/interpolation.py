"""Reading a curve between lattice points.

Curves have kinks and jumps. Of the windows of points around a time, the smoothest is used, and its
highest difference is the error: a jump anywhere in the window shows there at its full size or more.
"""

from __future__ import annotations

import math

import numpy as np

from spn.solvers.laws import SAME_INSTANT
from spn.support.arrays import Floats, Ints

_WIDEST = 8
_AROUND = np.arange(2 - _WIDEST, _WIDEST)
_FURTHEST_AHEAD = 2


class Sampling:
    """Between multiples of `smooth_steps`, if that is not 0, curves are smooth; they may jump at the end."""

    def __init__(self, times: Floats, step: float, smooth_steps: int) -> None:
        position = times / step
        self._on_point = np.abs(position - position.round()) <= 4 * SAME_INSTANT * position
        self._below = np.where(self._on_point, position.round(), np.floor(position)).astype(np.int64)
        self._offsets, self._smooth_steps = position - self._below, smooth_steps
        self.last = int(self._below[-1]) + (0 if self._on_point.all() else _FURTHEST_AHEAD)
        between = np.clip(self._below[~self._on_point, None] + _AROUND, 0, self.last)
        self.steps: Ints = np.union1d(self._below, between)

    def read(self, readings: Floats) -> tuple[Floats, Floats]:
        """Values and errors by time, from `readings` at `steps`."""
        values = readings[np.searchsorted(self.steps, self._below)]
        errors = np.zeros(values.shape)
        between = ~self._on_point
        if between.any():
            values[between], errors[between] = self._between(
                readings, self._below[between], self._offsets[between]
            )
        return values, errors

    def _between(self, readings: Floats, below: Ints, offsets: Floats) -> tuple[Floats, Floats]:
        values, errors = np.zeros((2, len(below), readings.shape[1]))
        errors += math.inf
        windows = [(size, below - behind) for size in (_WIDEST, 5, 3) for behind in range(size - 1)]
        if self._smooth_steps >= 3:
            size, opening = min(_WIDEST, self._smooth_steps), below - below % self._smooth_steps
            latest = np.minimum(opening + self._smooth_steps - 1, self.last) - (size - 1)
            windows.append(
                (size, np.where(latest >= opening, np.clip(below - size // 2 + 1, opening, latest), -1))
            )
        for size, first in windows:
            usable = (first >= 0) & (first + size - 1 <= self.last)
            steps = np.clip(first[:, None] + np.arange(size), 0, self.last)
            points = readings[np.minimum(np.searchsorted(self.steps, steps), len(self.steps) - 1)]
            value, highest = _newton(points, (below - first + offsets)[:, None])
            prominence = np.array([math.comb(size - 2, k) for k in range(size - 1)])
            error = np.abs(highest) / prominence[np.clip(below - first, 0, size - 2), None]
            better = usable[:, None] & (error < errors)
            values[better], errors[better] = value[better], error[better]
        return values, errors


def _newton(points: Floats, position: Floats) -> tuple[Floats, Floats]:
    """The polynomial through equally spaced points, at a position among them, and its highest difference."""
    value, factor = points[:, 0].copy(), np.ones(position.shape)
    for order in range(1, points.shape[1]):
        points = np.diff(points, axis=1)
        factor = factor * (position - order + 1) / order
        value += factor * points[:, 0]
    return value, points[:, 0]
