"""The cut's share in the error of a query.

The cut net and the whole one run alike until a firing is held back, and that happens only well inside
the rim, the markings above three quarters of the cut. The rim's weight w is its probability by time t,
its long-run share, or the time in it until the query's condition holds. If w is exactly 0, so is the share.

Over time, w times the size of the reward bounds the error (finite state projection; Munsky and Khammash).
The rest is our estimate. Where the reward grows with the tokens, the weight beyond the cut is taken to
fall only as the power of the level that the last two cuts show, which covers heavy tails. In the long run
all of w may also belong to a rare overload, which lasts for the net's longest wait and then has to drain.
Last, the change in the value between the two cuts is extrapolated as a geometric series, with the square
root of the ratio of their bounds. The share is the sum of the bound and that series.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spn.net.expressions import Query
from spn.solvers.contract import Estimate
from spn.solvers.transforms.truncation.stability import Stability
from spn.support.arrays import Floats

_DOUBLINGS = np.arange(40.0)
_UNSEEN = 1e-6  # a share below which an infinite value is believed


class Trial(NamedTuple):
    """One query, as one cut answers it."""

    estimate: Estimate
    weight: Estimate
    size: int
    """Of the largest open place."""
    growth: float
    """Of the sizes, since the cut before."""

    @property
    def most(self) -> Floats:
        return np.abs(self.weight.value) + self.weight.error

    @property
    def resolved(self) -> bool:
        """Whether the weight stands out from its own error."""
        return bool(self.weight.value[-1] > 2 * self.weight.error[-1])


def decay(old: Trial | None, new: Trial) -> float:
    """The ratio of the weights, at most 1. Those lost in their errors have fallen from 1 to that much."""
    if old is None or not np.isfinite(new.most[-1]):
        return 1.0
    least = float(old.weight.value[-1] - old.weight.error[-1])
    ratio = float(new.most[-1]) / least if least > 0 else 1.0
    return min(1.0, ratio, 1.0 if new.resolved else float(new.most[-1]) ** ((1 - 1 / new.growth) / 2))


def power_of(old: Trial | None, new: Trial) -> float:
    """Of the size, by which the weight fell."""
    return -math.log(max(decay(old, new), 1e-300)) / math.log(new.growth)


def share(query: Query, old: Trial | None, new: Trial, stability: Stability, times: Floats) -> Floats:
    if not new.most.any():
        return new.most
    if old is None:
        return np.where(new.most > 0, math.inf, 0.0)
    field, ratio = stability.field, decay(old, new)
    power = 0.0 if field.explodes else power_of(old, new)
    start = 2 * new.size + (0 if query.over_time else field.surge)
    sizes = field.sizes(query, np.r_[old.size, new.size, start * 2**_DOUBLINGS])
    with np.errstate(all="ignore"):
        terms = np.diff(sizes[2:], prepend=0.0) * 2 ** (-power * np.maximum(_DOUBLINGS - 1, 0))
        size = terms.sum() if terms[-1] <= 1e-3 * terms.sum() else math.inf
        if query.over_time:
            span = times if query.kind in ("accumulated", "firings") else 1.0
        else:
            span = min(2 * stability.aftermath(), new.size + (field.surge if power < 1 else 0.0))
        bound = 2 * new.most * size * span
        step = math.sqrt(min(1.0, ratio * sizes[1] / sizes[0]))
        series = step / (1 - step) if step < 1 else math.inf
        (value, error), (earlier, doubt) = new.estimate, old.estimate
        change, noise = np.where(value == earlier, 0.0, np.abs(value - earlier)), error + doubt
        total = bound + np.where(change > noise, (change - noise) * series, 0.0) + noise * min(series, 1.0)
    total = np.where(np.isinf(value), np.where(total < _UNSEEN, 0.0, math.inf), total)
    return np.where(new.most > 0, np.nan_to_num(total, nan=math.inf, posinf=math.inf), 0.0)
