"""What every method for general delays is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from spn.net.expressions import Query
from spn.solvers.contract import Declined
from spn.solvers.timers.timed_net import TimedNet
from spn.statespace.program import Program
from spn.support.arrays import Floats
from spn.support.limits import Limits


@dataclass(frozen=True, kw_only=True)
class Task:
    """Queries that are solved together: all over time or all one number, with one condition or none."""

    program: Program
    members: tuple[int, ...]
    """Their positions in the net's queries."""
    times: Floats | None
    """None for one-number queries."""
    limits: Limits
    graph: Callable[[], TimedNet | None]
    """The whole reachability graph, explored once for all tasks; None if it is too large."""

    @property
    def queries(self) -> list[Query]:
        return [self.program.net.queries[member] for member in self.members]

    @property
    def shape(self) -> tuple[int, int]:
        """Of an estimate: a row for each time, and a column for each query."""
        return 1 if self.times is None else len(self.times), len(self.members)

    def decline_speeds(self) -> None:
        """For a method in which every age grows as the time does."""
        if any(self.program.net.transitions[timer].speed for timer in self.program.timers):
            raise Declined("a timer changes its speed")
