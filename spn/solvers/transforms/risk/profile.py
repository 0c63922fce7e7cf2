"""The survival function of a run's quantity, well enough to draw."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from spn.net.expressions import Query
from spn.solvers.contract import Declined, Estimate
from spn.solvers.simulation.quantities import runs_of, share
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.editor import Editor
from spn.solvers.transforms.risk.measures import typical_size
from spn.solvers.transforms.risk.paths import Asker
from spn.solvers.transforms.risk.quantiles import even_grid, quantile
from spn.solvers.transforms.risk.rewards import distribution_of
from spn.support.arrays import Floats
from spn.support.errors import LimitError

_POINTS, _RUNS, _PIXEL, _TAIL = 200, 40_000, 2e-3, 0.005


def profile(asker: Asker, quantity: Query, marks: list[float]) -> tuple[Floats, Estimate]:
    """P(Y > y) over y, at the problem's one time. The range holds the `marks`."""
    if asker.method != "simulate":
        with suppress(Declined, LimitError):
            law, size = distribution_of(asker, quantity, one_level=False), typical_size(asker, quantity)
            ends = [law.low[0], law.high[0]]
            for side, p in enumerate((_TAIL, 1 - _TAIL)):
                if 0 < size < math.inf and (side or ends[side]):
                    ends[side] = quantile(law, p, np.array([size]), Tolerance(rtol=0.05), jumps=False).value[
                        0
                    ]
            if np.isfinite(ends).all():
                levels = _levels([*ends, *marks])
                found = law.chance(">", levels[None], Tolerance(_PIXEL))
                if np.median(found.error) < 5 * _PIXEL:
                    return levels, found
    net = Editor(asker.net).built({"": quantity})
    drawn = runs_of(net, _RUNS, asker.problem.seed or 0, asker.problem.times)[:, 0]
    finite = drawn[np.isfinite(drawn)]
    levels = _levels([*(np.quantile(finite, [0, 1 - _TAIL]) if len(finite) else [0.0]), *marks])
    value, error = np.array([share(drawn, ">", level) for level in levels]).T
    return levels, Estimate(value[None], error[None])


def _levels(within: list[float]) -> Floats:
    low, high = min(within), max(within)
    room = 0.05 * (high - low or abs(high) or 1.0)
    return np.array([low, *even_grid(low, high + room, _POINTS)])
