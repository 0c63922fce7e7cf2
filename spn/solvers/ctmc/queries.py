"""Queries put to a chain, as arrays over its states, and the accuracy asked of them."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from spn.support.arrays import Bools, Floats

Kind = Literal[
    "mean", "accumulated", "reached", "eventually", "never", "time_to", "accumulated_until", "steady"
]


class ChainQuery(NamedTuple):
    """A query of the same name in the language. Firings are a reward rate like any other.

    `never` is 1 - eventually. A `mean` with a condition is 1 - reached, and its reward is 1 outside it.
    """

    kind: Kind
    reward: Floats | None = None
    """Finite, of either sign. For mean, accumulated, accumulated_until and steady."""
    stop: Bools | None = None
    """Where the condition holds. For reached, eventually, time_to and accumulated_until."""
    offset: float = 0.0
    """Is added to the answer: the firings at time 0."""
    terms: int = 1
    """The reward and the offset are sums of so many, none negative, and have their rounding."""

    @property
    def over_time(self) -> bool:
        return self.kind in ("mean", "accumulated", "reached")


class Goal(NamedTuple):
    """The accuracy asked of one quantity."""

    tol: float
    cap: Any = np.inf
    """An absolute error not to pass, one for each time."""
    unit: float = 1.0
    """Below this size the tolerance is absolute."""
    strict: bool = False
    """Whether most of the desired digits are needed too, as a surer method could still give them."""

    def needed(self, value: Any) -> Any:
        error = self._allowed(value, self.unit)
        return np.minimum(error, 100 * self.desired(value)) if self.strict else error

    def desired(self, value: Any) -> Any:
        """Tighter than needed, so that a small value has digits too."""
        return self._allowed(value, 1e-14 * self.unit)

    def _allowed(self, value: Any, unit: float) -> Any:
        return np.minimum(self.cap, 0.25 * self.tol * np.maximum(unit, np.abs(value)))
