"""How accurate to be, how much work that may take, and how the work is shared among cores."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spn.statespace.chain import Chain
from spn.support.explanation import Fact, explain
from spn.support.limits import Limits

Item = TypeVar("Item")


class Work:
    """What a solve may still spend. A unit is about a nanosecond of one core, but is counted, not timed."""

    def __init__(self, chain: Chain, limits: Limits) -> None:
        arcs = len(chain.targets)
        self.left = limits.effort * max(1e11, 3000.0 * arcs)
        self.spent = 0.0
        self.refused = False
        """Whether a surer method was passed over for its cost."""
        self.memory = max(limits.memory_bytes - 12 * arcs - 32 * chain.size, limits.memory_bytes // 8)
        self.roomy = 1000 * (arcs + chain.size) < limits.memory_bytes
        """Whether arrays may be kept in case they are needed again."""
        self.meters: list[Meter] = []
        """Those now running, the innermost last."""

    def spend(self, amount: float) -> None:
        self.left -= amount
        self.spent += amount

    def meter(self, method: str, **facts: Fact) -> Meter:
        return Meter(self, explain(method, **facts))

    def metered(self, method: str, items: Iterator[Item], **facts: Fact) -> Iterator[Item]:
        """The same items, with the work of making them put down to `method`."""
        meter = self.meter(method, **facts)
        while True:
            with meter:
                made = list(islice(items, 1))
            if not made:
                return
            yield made[0]

    def count(self, **amounts: int) -> None:
        """Adds to the explanation of the method now running."""
        for meter in self.meters[-1:]:
            for name, amount in amounts.items():
                meter.facts[name] = meter.facts.get(name, 0) + amount

    @property
    def ran_out(self) -> bool:
        return self.refused or self.left <= 0

    @contextmanager
    def limited(self, allowance: float) -> Iterator[None]:
        withheld = max(0.0, self.left - allowance)
        self.left -= withheld
        try:
            yield
        finally:
            self.left += withheld


class Meter:
    """A method's line in the explanation. The work spent while it is entered is added there."""

    def __init__(self, work: Work, facts: dict[str, Any]) -> None:
        self._work, self.facts, self._spent = work, facts, 0.0

    def __enter__(self) -> dict[str, Any]:
        self._work.meters.append(self)
        self._spent -= self._work.spent
        return self.facts

    def __exit__(self, *_: object) -> None:
        self._work.meters.remove(self)
        self._spent += self._work.spent
        self.facts.pop("work", None)  # so that it comes last
        self.facts["work"] = float(self._spent)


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
