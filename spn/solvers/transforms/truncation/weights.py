"""How much of what a query sees lies near the cut."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spn.net.expressions import Expr, Query
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.subnets import net_with
from spn.solvers.transforms.truncation.cut import Cut
from spn.support.explanation import explained

_RTOL = 0.05  # a weight is only a term of an error
_EFFORT = 0.25


class Span(NamedTuple):
    """The part of a run that a query sees."""

    kind: str
    condition: Expr | None = None

    def weight(self, rim: Expr) -> Query:
        return Query("reached", condition=rim) if self == OVER_TIME else Query(self.kind, rim, self.condition)


OVER_TIME, LONG_RUN = Span("reached"), Span("steady")


class Weights(NamedTuple):
    span: Span
    by_place: dict[int, Estimate]

    @property
    def total(self) -> Estimate:
        return Estimate(*np.sum(list(self.by_place.values()), axis=0))

    def heaviest(self) -> list[int]:
        most = {place: abs(value[-1]) + error[-1] for place, (value, error) in self.by_place.items()}
        return [place for place in most if not most[place] < 0.02 * max(most.values())]


def rim_weights(
    problem: Problem, solver: Callable[[Problem], Solution], cut: Cut, accuracy: float
) -> list[Weights]:
    """For each query. One whose condition may never hold sees the long run."""

    def solved(spans: Collection[Span]) -> dict[Span, Weights]:
        names = {(span, p): f"rim {k} {p}" for k, span in enumerate(spans) for p in cut.sizes}
        net = net_with(cut.net, cut.structure({n: span.weight(cut.rim(p)) for (span, p), n in names.items()}))
        limits = replace(problem.limits, effort=problem.limits.effort * _EFFORT)
        asked = replace(problem, net=net, tolerance=Tolerance(accuracy, _RTOL), limits=limits)
        with explained("weight near the cut"):
            measures = solver(asked).measures
        return {span: Weights(span, {p: measures[names[span, p]] for p in cut.sizes}) for span in spans}

    spans = [
        OVER_TIME
        if q.over_time
        else LONG_RUN
        if q.condition is None
        else Span("accumulated_until", q.condition)
        for q in problem.net.queries
    ]
    found = solved(dict.fromkeys(spans))
    endless = [span for span, weights in found.items() if np.isinf(weights.total.value).any()]
    if endless:
        found |= dict.fromkeys(endless, found.get(LONG_RUN) or solved([LONG_RUN])[LONG_RUN])
    return [found[span] for span in spans]
