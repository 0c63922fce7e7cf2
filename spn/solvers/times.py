"""The times that a user asks for, and those on which a net moves."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from spn.net.flat import FlatNet
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError
from spn.support.numeric import as_number, refuse_durations

MAX_TIMES = 100_000

Times = float | Iterable[float] | None


def checked_times(times: Times) -> Floats:
    refuse_durations(times, "a time")
    try:
        listed: Any = () if times is None else times
        plain = isinstance(listed, str) or (isinstance(listed, np.ndarray) and listed.dtype != object)
        if isinstance(listed, Iterable) and not plain:
            listed = [time if isinstance(time, str) else as_number(time, "a time") for time in listed]
        array = np.array(listed, float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise SpnError("times must be a list of numbers, as in [1, 10]")
    if len(array) > MAX_TIMES:
        raise LimitError(f"there are over {MAX_TIMES:,} times; ask for fewer")
    bad = array[~(np.isfinite(array) & (array >= 0))]
    if len(bad):
        raise SpnError(
            f"a time must be finite and 0 or more, not {bad[0]:g}; for the long run use steady(...)"
        )
    return array


def time_scales(net: FlatNet) -> list[float]:
    """Typical delays. Rates are taken at the start, and with a token in every place."""
    from spn.solvers.distributions.laws import law_of

    rates = [
        net.value(transition.intensity, marking)
        for marking in (net.initial, [max(1, tokens) for tokens in net.initial])
        for transition in net.transitions
        if transition.kind == "exp"
    ]
    scales = [1 / rate for rate in rates if rate] + [law_of(d).median for d in set(net.all_delays)]
    return [scale for scale in scales if 1e-100 < scale < 1e100]
