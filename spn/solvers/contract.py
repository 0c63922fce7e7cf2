"""What every method is given, and what it gives back.

A method never raises for a missed tolerance: it returns its best estimates with their real errors, and
the front door judges them. It raises `SpnError` for a mistake in the net, and `Declined` or `LimitError`
where another method may still do.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from spn.solvers.numerics.budget import Budget
from spn.solvers.tolerance import Tolerance
from spn.support.arrays import Floats
from spn.support.limits import Limits

if TYPE_CHECKING:
    from spn.net.flat import FlatNet
    from spn.statespace.reachability import Graph

_MOST_BYTES = 3 * 2**29  # the methods count their large arrays only


class Estimate(NamedTuple):
    """Arrays of one shape: an entry for each time, or a single entry for a one-number quantity."""

    value: Floats
    error: Floats


class Contest(NamedTuple):
    """The terms on which a simulation runs beside the numerical methods."""

    work: float
    """It spends about so much, however far the tolerance is."""
    thorough: bool
    """Whether it also searches for rare events. If not, its intervals can only raise a suspicion."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    net: FlatNet
    times: Floats
    """Increasing, distinct and not negative. Empty only if no query runs over time."""
    tolerance: Tolerance
    """Wanted of each measure. Its `tol` is infinite where a simulation is to make `runs` runs and no more."""
    limits: Limits = field(default_factory=Limits)
    method: str = "auto"
    """As the user named it."""
    runs: int | None = None
    seed: int | None = None
    executor: Executor | None = None
    timer_step: float | None = None
    contest: Contest | None = None
    graphs: list[Graph] | None = None
    """Where a study keeps reachability graphs, for the same net with other rates."""
    budget: Budget = field(default_factory=lambda: Budget(math.inf, 0))
    """Shared with all the problems that are derived from this one."""

    def __post_init__(self) -> None:
        memory = self.limits.memory_bytes
        self.budget.memory_bytes = min(memory, max(_MOST_BYTES, memory - 3 * 2**30))

    def afresh(self, **changes: Any) -> Problem:
        """One with a budget of its own."""
        return replace(self, budget=Budget(math.inf, 0), **changes)


@dataclass(frozen=True, kw_only=True)
class Solution:
    measures: dict[str, Estimate]
    markings: int | None = None
    """Tangible reachable markings, if the whole net was built."""
    notes: tuple[str, ...] = ()
    out_of_work: bool = False
    """Whether the limit on work stopped it, and not rounding or memory."""
    remedies: tuple[str, ...] = ()
    """What else to try if the tolerance is missed, such as "allow more --runs"."""


Solver = Callable[[Problem], Solution]


class Declined(Exception):
    """A method does not apply, or can do no more. Its argument says why, for `--explain`."""


class Method(ABC):
    """Ever better estimates of some numbers. Each has a true error, which is infinite where none is known.

    `wanted` has the shape of the estimate. It holds the absolute errors that would do, as far as is known,
    and is infinite where any will.
    """

    proven = False
    """Whether its errors are bounds, as far as those of the solves that it makes are."""
    pending = False
    """Whether it has a turn due, although its errors would do."""
    out_of_work = False
    """Whether it has stopped short for want of work."""
    markings: int | None = None
    notes: Sequence[str] = ()
    remedies: Sequence[str] = ()

    @abstractmethod
    def forecast(self, wanted: Floats) -> float:
        """The work of the next `refine`, roughly. Infinite if it would gain nothing."""

    @abstractmethod
    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        """Raises `OutOfReach` if the budget runs out, and may then be called again with a larger one."""
