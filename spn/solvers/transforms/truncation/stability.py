"""Whether a cut can speak for a query that runs without end, and the message where none can.

A run without end reaches every level, however unlikely. So the cut must lie past each threshold in the
transitions, and beyond it the place must drain. Either its mean drift shows that, at each level at which the
rates get worse; or they never do, and the weight near the cut is seen to fall as the cut moves out.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from spn.net.expressions import Query
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.distributions.laws import law_of
from spn.solvers.transforms.truncation.cut import FIRST_SIZE, Cut, changes, volume
from spn.solvers.transforms.truncation.drift import Drift, drift, room_beside
from spn.solvers.transforms.truncation.far_field import FarField
from spn.solvers.transforms.truncation.weights import LONG_RUN, Span, Weights
from spn.support.errors import LimitError

_LEAP = 8.0  # the most that a size grows on its way to a threshold, in case the net stops short of that
# A place whose drift is not negative is given up at these sizes, if its weight has not begun to fall.
_PATIENCE_AMONG_OTHERS = 128  # pinning one place may break its tie to another
_PATIENCE_UNTIL = 2**15  # the condition may end most runs first


class NoCut(LimitError):
    """No cut can answer a query, whatever a smaller one gave."""


class Stability:
    def __init__(
        self, problem: Problem, solver: Callable[[Problem], Solution], cut: Cut, field: FarField, most: float
    ) -> None:
        """`most` is the most markings of a cut net."""
        self.problem, self.solver, self.cut, self.field, self.most = problem, solver, cut, field, most
        # All the places can be past their thresholds at once, at a load below 1.
        self._margin = len(cut.sizes) + 1
        self._needed = {place: self._margin * field.rule_threshold(place) for place in cut.sizes}
        self._drifts: dict[int, Drift | None] = {}
        self._among: dict[int, dict[int, int]] = {}  # the room of the other places when a drift was found
        self._spare: dict[int, float] = {}
        self._worsens: dict[int, bool] = {}
        self._seen: dict[tuple[Span, int], dict[int, Estimate]] = {}
        self._falling: set[tuple[Span, int]] = set()
        ending = [query for query in problem.net.queries if not query.over_time]
        wanted = {p: max(n, field.condition_threshold(p, ending) * 3 // 2) for p, n in cut.sizes.items()}
        if volume(wanted) <= most:
            cut.sizes |= wanted

    def unsettled(self, query: Query, weights: Weights) -> dict[int, float]:
        """The places whose sizes must grow first, and by what factor. Raises where that is hopeless."""
        factors: dict[int, float] = {}
        for place, weight in () if query.over_time else weights.by_place.items():
            if weight.value[0] or weight.error[0]:
                self._check_clocks(query)
                factor = self._factor(query, weights.span, place, weight)
                factors |= {place: factor} if factor > 1 else {}
        return factors

    def aftermath(self) -> float:
        """How many times longer than an overload its draining can last; infinite where that is not known."""
        spare = min(self._spare.get(place, 0.0) for place in self.cut.sizes)
        return 1 + self.field.peak / spare if spare > 0 else math.inf

    def _factor(self, query: Query, span: Span, place: int, weight: Estimate) -> float:
        size, stuck = self.cut.sizes[place], self._stuck(place)
        needed = self._needed[place]
        if span == LONG_RUN:
            needed = max(needed, self._margin * self.field.condition_threshold(place, [query]))
        tried = self._seen.setdefault((span, place), {})
        earlier = [then for at, then in tried.items() if needed <= at < size]
        tried[size] = weight
        value, error = weight.value[0], weight.error[0]
        if earlier and 3 * error < value + error < (earlier[-1].value[0] - earlier[-1].error[0]) / 2:
            self._falling.add((span, place))
        if stuck and (self._worsens[place] or (span, place) not in self._falling):
            alone = 0 if len(self.cut.sizes) == 1 else _PATIENCE_AMONG_OTHERS
            hopeless = (size < needed or earlier) and size >= (alone if span == LONG_RUN else _PATIENCE_UNTIL)
            if self._worsens[place] or (hopeless and math.isfinite(stuck.error)):
                raise self.refusal(self._name(query), endless=True)
            return max(2.0, min(_LEAP, needed / size))
        if size < needed and span == LONG_RUN and volume(self.cut.sizes | {place: needed}) > self.most:
            raise self._too_far(query, place, needed)
        return max(2.0, min(_LEAP, needed / size)) if size < needed else 1.0

    def _stuck(self, place: int) -> Drift | None:
        """The drift from which on the place never drains. The cut must pass any that it recovers from."""
        others = room_beside(self.cut, place)
        if self._among.get(place) != others:
            self._among[place] = others
            start = max(FIRST_SIZE, self._needed[place])
            trend = list(self.field.trend(place, start))
            stuck: Drift | None = None
            for level, worse in [(start, True), *trend]:
                if worse or stuck:
                    found = drift(self.problem, self.solver, self.cut, place, level)
                    if level == start and found.drains and found.outflow:
                        self._spare[place] = found.outflow - found.inflow - found.error
                    if stuck and found.drains:
                        self._needed[place] = level
                    stuck = None if found.drains else stuck or found
            self._drifts[place], self._worsens[place] = stuck, any(worse for _, worse in trend)
        return self._drifts[place]

    def _check_clocks(self, query: Query) -> None:
        """Repeating one of a cycle's several fixed delays would shift it for good against another clock."""
        net, cut = self.cut.net, self.cut
        fixed = {t for t, delay in enumerate(net.delays) if delay and law_of(delay).atoms}
        cyclic = {
            t for t in fixed if not any(n < 0 and place in cut.sizes for place, n in changes(net, t).items())
        }
        for t in cyclic & cut.sources if len(cyclic) > 2 else ():
            if any(count and place not in cut.sizes for place, count in changes(net, t).items()):
                raise NoCut(
                    f"`{net.transitions[t].name}` fills a place that has no bound, and a cut would put it out"
                    f" of step with the other fixed delays; to get measure `{self._name(query)}`, bound the"
                    " place, or use --method simulate",
                    net.transitions[t].location,
                )

    def _name(self, query: Query) -> str:
        net = self.problem.net
        return next(name for name in net.measures if query in net.structure.queries_by_measure[name])

    def _too_far(self, query: Query, place: int, needed: int) -> NoCut:
        return NoCut(
            f"`{self.cut.net.places[place]}` has no bound, and measure `{self._name(query)}` depends on what"
            f" happens at about {needed // self._margin:,} tokens, which is too far out; bound the place"
            " lower with an inhibitor arc, or allow more work with --effort",
            self.cut.net.structure.places[place].location,
        )

    def refusal(self, measure: str, endless: bool) -> NoCut:
        net, remedy = self.cut.net, "bound it with an inhibitor arc"
        stuck = [(p, d) for p, d in self._drifts.items() if endless and d and math.isfinite(d.error)]
        if stuck:
            place, found = max(stuck, key=lambda pair: pair[1].inflow - pair[1].outflow)
            return NoCut(
                f"`{net.places[place]}` has no bound and is not stable, so no cut gives measure `{measure}`:"
                f" holding {found.level:,} tokens, it gains {found.inflow:.6g} in a unit of time and"
                f" loses {found.outflow:.6g}; lower its load, {remedy}, or ask for a measure over time",
                net.structure.places[place].location,
            )
        return NoCut(
            f"the net has no bound, and measure `{measure}` still depends on where the net is cut, at"
            f" {self.cut}; it may be infinite. Bound the places with inhibitor arcs, or allow more with"
            " --effort and --max-markings"
        )
