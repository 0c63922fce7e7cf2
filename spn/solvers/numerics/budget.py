"""Counting work, so that the solver stops at the same point on every machine."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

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
class Budget:
    """The budget of a solve. `work`, `spent` and `most_held` are those of the turn now running."""

    work: float
    memory_bytes: int
    spent: float = 0.0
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
    line: dict[str, Any] = field(default_factory=dict)
    """The line in the explanation of the method that is now `metered`."""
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
        """Limits the work for a while. Turns nest, and what an inner one spends counts in the outer."""
        outer = self.work, self.earlier, self.most_held
        self.work, self.earlier, self.spent, self.most_held = work, self.used, 0.0, 0.0
        try:
            yield
        finally:
            used = self.used
            self.work, self.earlier, self.most_held = outer
            self.spent = used - self.earlier

    @property
    def left(self) -> float:
        return self.work - self.spent

    def charge(self, work: float) -> None:
        """Counts work. A method that has a result to give whenever it stops watches `left` itself."""
        self.spent += work

    def foresee(self, work: float) -> None:
        if not work <= self.left:
            raise OutOfReach

    def spend(self, work: float) -> None:
        """Foresees and charges it. Call it before the work where that can be predicted."""
        self.foresee(work)
        self.charge(work)

    def hold(self, memory_bytes: float) -> None:
        self.most_held = max(self.most_held, memory_bytes)
        if memory_bytes > self.memory_bytes:
            raise OutOfReach

    @contextmanager
    def metered(self, line: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Adds the work that is spent meanwhile to a line from `explain`, as its last fact."""
        outer, self.line, began = self.line, line, self.used
        try:
            yield line
        finally:
            self.line, line["work"] = outer, float(line.pop("work", 0.0) + self.used - began)

    def count(self, name: str, amount: int = 1) -> None:
        self.line[name] = self.line.get(name, 0) + amount
