"""Counting work, so that the solver stops at the same point on every machine."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

from spn.support.explanation import Fact, explain

Item = TypeVar("Item")

WORK = 4e10
"""What one solve may spend at an effort of 1."""

# A unit is one arc of the lattice followed once, about a nanosecond or two.
PER_ARC_BUILT = 30
PER_MARKING = 300  # explored
PER_SIMULATED = 4  # a unit of the simulator's, which takes about ten for a firing
PER_SITUATION = 25_000


class OutOfReach(Exception):
    """This refinement needs more work or memory than it may have."""


@dataclass
class Allowance:
    """The budget of a solve. `work`, `spent`, `planned` and `most_held` are those of the turn now running."""

    work: float
    memory_bytes: int
    spent: float = 0.0
    planned: float = 0.0
    """The part of `spent` that finer levels need not spend again."""
    most_held: float = 0.0
    earlier: float = 0.0
    """What was spent before this turn."""
    ceiling: float = math.inf
    """What the innermost solve may let `used` come to."""
    aiming: bool = False
    """Whether that solve has met its tolerance, so that work only buys the digits of small values."""
    unproven: float = 0.0
    """The part of `used` that went to methods whose errors are estimates."""
    refused: bool = False
    """Whether a method that was sure to arrive has been passed over for its cost."""
    meters: list[Meter] = field(default_factory=list)
    """Those now running, the innermost last."""
    runs_mislead: bool = False
    """Whether a method has found that runs may miss what decides the answer, as a second mode far away."""

    @property
    def used(self) -> float:
        return self.earlier + self.spent

    @property
    def unspent(self) -> float:
        return max(self.ceiling - self.used, 0.0)

    @contextmanager
    def turn(self, work: float) -> Iterator[None]:
        """Turns nest, and what an inner one spends counts in the outer."""
        outer = self.work, self.earlier, self.planned, self.most_held
        self.work, self.earlier, self.spent, self.planned, self.most_held = work, self.used, 0.0, 0.0, 0.0
        try:
            yield
        finally:
            used = self.used
            self.work, self.earlier, self.planned, self.most_held = outer
            self.spent = used - self.earlier

    @contextmanager
    def limited(self, work: float) -> Iterator[None]:
        """Within a turn, holds back what is left beyond `work`."""
        withheld = max(0.0, self.left - work)
        self.work -= withheld
        try:
            yield
        finally:
            self.work += withheld

    @property
    def left(self) -> float:
        return self.work - self.spent

    def spend(self, work: float) -> None:
        """Call it before the work where that can be predicted."""
        self.foresee(work)
        self.spent += work

    def charge(self, work: float) -> None:
        """For a method that watches `left` itself, since it has a result to give whenever it stops."""
        self.spent += work

    def hold(self, memory_bytes: float) -> None:
        self.most_held = max(self.most_held, memory_bytes)
        if memory_bytes > self.memory_bytes:
            raise OutOfReach

    def foresee(self, work: float) -> None:
        if not work <= self.left:
            raise OutOfReach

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


class Meter:
    """A method's line in the explanation. The work spent while it is entered is added there."""

    def __init__(self, budget: Allowance, facts: dict[str, Any]) -> None:
        self._budget, self.facts, self._spent = budget, facts, 0.0

    def __enter__(self) -> dict[str, Any]:
        self._budget.meters.append(self)
        self._spent -= self._budget.spent
        return self.facts

    def __exit__(self, *_: object) -> None:
        self._budget.meters.remove(self)
        self._spent += self._budget.spent
        self.facts.pop("work", None)  # so that it comes last
        self.facts["work"] = float(self._spent)
