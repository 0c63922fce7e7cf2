"""Queries put to a chain, as arrays over its states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from spn.solvers.contract import Estimate
from spn.support.arrays import Bools, Floats

Kind = Literal[
    "mean", "accumulated", "reached", "eventually", "never", "time_to", "accumulated_until", "steady"
]


class Question(NamedTuple):
    """A query of the same name in the language. Firings are a reward rate like any other.

    `never` is 1 - eventually. A `mean` with a condition is 1 - reached, and its reward is 1 outside it.
    """

    kind: Kind
    reward: Floats | None = None
    """Finite, of either sign. For mean, accumulated, accumulated_until and steady."""
    stop: Bools | None = None
    """Where the condition holds. For reached, eventually, time_to and accumulated_until."""


Budget = Callable[[Sequence[Estimate]], list[Floats] | None]
"""Judges an estimate of every question. Gives None if the tolerance is met, and otherwise the
absolute error that would do for each question, in the shape of its estimate (inf where any will)."""
