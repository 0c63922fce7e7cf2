"""The method for a net with no bound: each turn solves one larger truncation of it.

The truncated net and the whole one run alike until a firing is held back. The error of a query is the
solver's own, plus the firings that are held back times the price of one, which `beyond` proves. There are
three cases.

- Over time that is all (finite state projection; Munsky and Khammash).
- For `eventually`, and for a long run that leaves the boundary for good, the truncated net stops at the
  boundary. The chance of that takes the place of the count, and the price is the range of what may follow.
- In the long run and until a condition, the price covers the way out and back. The net may also remember
  where it came back. So the boundary lies past every marking where something new can happen, and the change
  since the truncation before is added in full.

Without a proof the error is infinite, unless no firing is held back at all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from spn.net.expressions import ONE, ZERO, Expr, Number, Query
from spn.net.flat import FlatNet, quoted
from spn.solvers.arithmetic import excess
from spn.solvers.contract import Estimate, Method, Problem, Solver
from spn.solvers.numerics.budget import Budget
from spn.solvers.refinement import Node, Split, Task, reconciled, slices, unknown
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.parts import measure_of, term_name
from spn.solvers.transforms.truncation.beyond import Afterwards, Beyond
from spn.solvers.transforms.truncation.boundary import FIRST_SIZE, Boundary, volume
from spn.solvers.transforms.truncation.lyapunov import Proof
from spn.solvers.transforms.truncation.regions import Unproved, any_of, call
from spn.statespace.covering import QUICK, Covering, thorough
from spn.statespace.program import compile_net
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError
from spn.support.explanation import explained

_CHAIN_MARKINGS, _TIMED_MARKINGS = 2_000_000, 50_000  # of a truncated net, at an effort of 1
_MODEST = 0.05  # the part of those that is spent where it may well be in vain
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 2.0
_COUNT_RTOL = 0.05  # a count is only a factor in an error
_LIKELY = 0.01
_DRIFT_RTOL = 1e-4
_NEGLIGIBLE = 1e-290
_FEW_MARKINGS = 2000
_HEAVY_FROM = 256  # below this size, a sum of geometric tails can pass for a heavy one
_UNKNOWN = Afterwards(0.0, math.inf)
_PER_BOX = 1000  # the work of one transition over one box


def truncated(problem: Problem, covering: Covering, solver: Solver) -> Method:
    queries = problem.net.queries
    size = sum(at.stop - at.start for at in slices(problem, queries))
    return Split(
        problem, [Task(Node("boundaries", size, partial(Truncation, problem, covering, solver)), queries)]
    )


@dataclass(eq=False)
class _Trial:
    """One query, as one truncation answers it."""

    query: Query
    sizes: dict[int, int]
    earlier: _Trial | None
    held: Estimate = field(init=False)
    """A row for each open place: the firings that were held back, or the chance of stopping."""
    stopped: bool = False
    """Whether it is answered by the net that stops at the boundary."""
    escaping: bool = False
    """Whether so many runs stopped that they may be leaving for good."""
    spent: Expr | None = None
    """Holds where nothing is left to happen to a run until a condition."""
    afterwards: Afterwards = _UNKNOWN
    price: Floats | float = math.inf
    needed: dict[int, float] = field(default_factory=dict)
    own: Estimate = field(init=False)
    unproved: str = ""

    @property
    def long_run(self) -> bool:
        return not (self.query.over_time or self.query.condition)

    @property
    def until(self) -> Expr | None:
        ends = None if self.query.over_time else self.query.condition
        return ends and any_of(filter(None, (ends, self.spent)))

    @property
    def at_stake(self) -> Expr:
        """The chance, at most, that a run which was stopped in a marking would have gone on to matter."""
        return call("if", self.spent or ZERO, ZERO, self.afterwards.back or ONE)

    @property
    def remembers(self) -> bool:
        """Whether it may matter where a run comes back from beyond the boundary."""
        exempt = self.query.over_time or self.stopped or np.isinf(self.own.value[0])
        return bool(self.most.any()) and not exempt

    @property
    def most(self) -> Floats:
        """What was held back at all places, from above."""
        rows = np.abs(self.held.value) + self.held.error
        return np.where(np.isnan(rows), math.inf, rows).sum(axis=0)

    @property
    def bound(self) -> Floats:
        with np.errstate(invalid="ignore"):
            product = np.fmin(self.most * self.price, math.inf)
        return np.where(self.most > 0, product, 0.0)

    @property
    def size(self) -> float:
        return max(self.sizes.values())

    @property
    def growth(self) -> float:
        before = (self.earlier or self).sizes
        return max(size / before[place] for place, size in self.sizes.items())

    @property
    def ratio(self) -> float:
        """Of what was held back, to that of the truncation before; at most 1."""
        if not self.earlier or self.earlier.stopped != self.stopped:
            return 1.0
        before = float(self.earlier.most[-1])
        return min(1.0, max(float(self.most[-1]), _NEGLIGIBLE) / before) if 0 < before < math.inf else 1.0

    @property
    def power(self) -> float:
        """Of the size, by which that fell. It keeps rising in a geometric tail, but not in a heavy one."""
        return -math.log(self.ratio) / math.log(self.growth) if self.ratio < 1 else 0.0

    @property
    def resolved(self) -> bool:
        """Whether what was held back stands out from the solver's error."""
        return bool(self.held.value[:, -1].sum() > 2 * self.held.error[:, -1].sum())

    @property
    def change(self) -> float:
        """Of a single number since the truncation before, beyond the solver's errors."""
        assert self.earlier
        value, error, before, doubt = (float(part[0]) for part in (*self.own, *self.earlier.own))
        return abs(value - before) - error - doubt

    @property
    def remembered(self) -> float:
        """That change in full; its geometric series, if the count has not even halved."""
        if not self.remembers or (self.earlier and self.change <= 0):
            return 0.0
        if not (self.earlier and self.ratio < 1 and self.change < math.inf):
            return math.inf
        return self.change * max(1.0, self.ratio / (1 - self.ratio))

    @property
    def surprising(self) -> bool:
        """Whether it has found a mode that the firings held back before gave no sign of."""
        if not (self.earlier and self.remembers):
            return False
        return self.change > float(self.earlier.most[0]) * float(np.max(self.price))

    @property
    def estimate(self) -> Estimate:
        """Of the whole net."""
        share = math.inf if self.short else self.bound + self.remembered
        return Estimate(self.own.value, self.own.error + share)

    @property
    def short(self) -> bool:
        return any(self.sizes[place] < size for place, size in self.needed.items())


class Truncation(Method):
    """Estimates the net's queries, end to end."""

    proven = True

    def __init__(self, problem: Problem, covering: Covering, solver: Solver) -> None:
        self._problem, self._solver, self._net = problem, solver, problem.net
        self._timed = timed = bool(compile_net(self._net).timers)
        if timed and problem.limits.markings < _FEW_MARKINGS:  # the timing may keep it within the limit
            self._problem = replace(self._problem, limits=replace(problem.limits, markings=_FEW_MARKINGS))
        most = problem.limits.effort * (_TIMED_MARKINGS if timed else _CHAIN_MARKINGS)
        self._most = min(most, self._problem.limits.markings)
        self._boundary = Boundary(self._net)
        self._boundary.hold(covering)
        self._boundary.close(QUICK)
        self._beyond = self._fresh_beyond()
        self._at = dict(zip(self._net.queries, slices(problem, self._net.queries), strict=True))
        self._estimate = unknown(sum(at.stop - at.start for at in self._at.values()))
        self._trials: dict[Query, _Trial] = {}
        self._due, self._sizes = list(self._net.queries), dict(self._boundary.sizes)
        self._scale, self._cost, self._crowding = 0.5, 0.0, 1.0

    def forecast(self, wanted: Floats) -> float:
        if not self._trials:
            return 0.0
        sizes, self._due = self._boundary.sizes, []
        self._sizes, self.out_of_work = dict(sizes), False
        for query, trial in self._trials.items():
            at = self._at[query]
            if (self._estimate.error[at] > wanted[at]).any() and (larger := self._larger(trial, wanted[at])):
                self._due.append(query)
                self._sizes = {
                    place: max(size, math.ceil(larger[place])) for place, size in self._sizes.items()
                }
        return self._cost * volume(self._sizes) / volume(sizes) if self._due else math.inf

    def _fits(self, sizes: Mapping[int, float], share: float = 1.0) -> bool:
        return self._crowding * volume(sizes) <= share * self._most

    def _larger(self, trial: _Trial, wanted: Floats) -> dict[int, float] | None:
        """The sizes that a query needs next; None if no truncation within reach would do better."""
        sizes, earlier = self._boundary.sizes, trial.earlier
        if trial.short and not trial.unproved:
            return {place: max(size, trial.needed[place]) for place, size in sizes.items()}
        with np.errstate(all="ignore"):
            # Without a proof, the value should still be that of the markings which a run sees first.
            bound = trial.most * trial.size**2 if trial.unproved else trial.bound
            over = float(np.nan_to_num(bound / wanted, posinf=1e300).max())
        if over <= 0.25 and (
            trial.unproved or (self._tighter(trial, wanted) is None and trial.remembered <= wanted[0] / 4)
        ):
            return None
        # A count that does not fall, or that the solver cannot tell from its own error, would stay so.
        if trial.unproved and trial.size >= _HEAVY_FROM and trial.ratio > 0.5:
            return None
        floored = earlier and not (earlier.resolved or trial.resolved) and trial.ratio > 0.5 and over > 0.25
        if floored or (0 < trial.most.max() <= _NEGLIGIBLE and over > 1):
            return None
        return self._grown(trial, over)

    def _grown(self, trial: _Trial, over: float) -> dict[int, float] | None:
        """Sizes at which the count should be `over` times smaller, as far as there is room."""
        sizes, earlier = self._boundary.sizes, trial.earlier
        # A geometric tail loses `fall` for each share 1 - 1 / growth of the size.
        fall, factor = -math.log(trial.ratio), _MOST_GROWTH if over > 1 else _LEAST_GROWTH
        if fall and over > 1:
            factor = min(max(1 + (1 - 1 / trial.growth) * math.log(10 * over) / fall, _LEAST_GROWTH), factor)
        rows = (np.abs(trial.held.value) + trial.held.error)[:, -1]
        heavy = {place for place, row in zip(sizes, rows, strict=True) if not row < 0.02 * rows.max()}
        doubtful = trial.unproved or self._problem.budget.aiming or (earlier and trial.ratio > 0.9)
        room = (_MODEST if doubtful else 1.0) * self._most / (self._crowding * volume(sizes))
        steady = earlier and trial.size >= _HEAVY_FROM and abs(trial.power - earlier.power) < trial.power / 10
        if steady and trial.power > 0.15 and math.log(max(over, 1)) > trial.power * math.log(max(room, 1)):
            room = 0.0  # a heavy tail, at whose power the largest truncation would not do either
        factor = min(factor, room ** (1 / len(heavy)))
        if factor < 1.15:
            self.out_of_work |= not trial.unproved
            return None
        return {place: size * factor if place in heavy else size for place, size in sizes.items()}

    def _tighter(self, trial: _Trial, wanted: Floats) -> float | None:
        """The scale of the tolerance at which the solver's own error would do, if it has met the last one."""
        used, error = excess(trial.own, self._problem.tolerance, aiming=True), trial.own.error
        movable = (error > wanted) & (used > 0) & (used <= self._scale)
        if not movable.any() or self._scale * self._problem.tolerance.figure <= 1e-15:
            return None
        return float((used[movable] * wanted[movable] / error[movable]).min()) / 2

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        boundary, proving = self._boundary, self._beyond.work
        for query in self._due if self._trials else ():
            self._scale = min(self._scale, self._tighter(self._trials[query], wanted[self._at[query]]) or 1)
        boundary.sizes, self._crowding = boundary.sizes | self._sizes, 1.0
        found_more = bool(self._trials) and boundary.close(QUICK)
        while True:
            if found_more:
                self._beyond, self._trials, self._due, proving = self._fresh_beyond(), {}, list(self._at), 0.0
            try:
                with explained(f"boundary at {boundary}"):
                    trials = self._tried(wanted)
                break
            except LimitError:
                if not (found_more := boundary.close(thorough(self._problem.limits))):
                    raise
        self._cost = budget.spent
        budget.spent += _PER_BOX * (self._beyond.work - proving)
        for trial in trials:
            self._trials[trial.query], at = trial, self._at[trial.query]
            best = reconciled([trial.estimate, Estimate(self._estimate.value[at], self._estimate.error[at])])
            self._estimate.value[at], self._estimate.error[at] = best
        self._report()
        return Estimate(self._estimate.value.copy(), self._estimate.error.copy())

    def _fresh_beyond(self) -> Beyond:
        return Beyond(self._boundary, partial(self._solved, tolerance=Tolerance(rtol=_DRIFT_RTOL)))

    def _solved(self, net: FlatNet, tolerance: Tolerance) -> list[Estimate]:
        solution = self._solver(replace(self._problem, net=net, tolerance=tolerance, graphs=None))
        self._crowding = max(self._crowding, (solution.markings or 0) / volume(self._boundary.sizes))
        return [solution.measures[name] for name in net.measures]

    def _tried(self, wanted: Floats) -> list[_Trial]:
        boundary = self._boundary
        trials = [_Trial(query, dict(boundary.sizes), self._trials.get(query)) for query in self._due]
        accuracy = min(self._accuracy(trial, wanted[self._at[trial.query]]) for trial in trials)
        for trial in trials:  # what lies beyond is worth a look only once a firing has been held back
            if (earlier := trial.earlier) and not trial.query.over_time:
                trial.spent = trial.query.condition and self._beyond.spent(trial.query)
                trial.escaping = earlier.escaping or (earlier.stopped and earlier.most[0] > _LIKELY)
        going = [trial for trial in trials if trial.query.kind != "eventually"]
        self._count(going, boundary.holding, lambda p, t: boundary.held_back(p, t.query, t.until), accuracy)
        # What is held back at time 0, or before the long run sets in, is in none of those counts.
        rest = [
            trial for trial in trials if trial not in going or not (trial.query.over_time or trial.most.any())
        ]
        recurring = [t for t in rest if t.long_run and t.earlier and not (t.earlier.stopped or self._timed)]
        rest = [trial for trial in rest if trial not in recurring]
        for trial in rest:
            trial.stopped = trial.long_run or trial.query.kind == "eventually"
            if trial.stopped and (not trial.long_run or (trial.earlier and trial.earlier.most[0])):
                self._attempt(trial, self._price_stop)
        self._count(rest, boundary.stopping, lambda p, t: boundary.stops(p, t.until, t.at_stake), accuracy)
        # Where every run meets the boundary, a rate of 0 may be one that is too small for floats.
        for trial in recurring + [t for t in rest if t.long_run and t.most[0] > 1 - 1e-9]:
            trial.stopped, trial.price, trial.unproved = False, math.inf, ""
            trial.held = Estimate(*np.full((2, len(trial.sizes), 1), 1e-10 * _NEGLIGIBLE))
        for make, stopped in ((boundary.holding, False), (boundary.stopping, True)):
            if some := [trial for trial in trials if trial.stopped == stopped]:
                net = make({self._name(trial.query, k): self._asked(trial) for k, trial in enumerate(some)})
                found = self._solved(net, self._problem.tolerance.scaled(self._scale))
                for trial, own in zip(some, found, strict=True):
                    trial.own = own
        for trial in trials:
            if not trial.stopped and trial.most.any():
                self._attempt(trial, self._price)
        return trials

    def _count(
        self,
        trials: Sequence[_Trial],
        make: Callable[[Mapping[str, Expr]], FlatNet],
        asked: Callable[[int, _Trial], Expr],
        accuracy: float,
    ) -> None:
        rows = [[asked(place, trial) for place in self._boundary.sizes] for trial in trials]
        if distinct := list(dict.fromkeys(count for row in rows for count in row)):
            with explained("firings held back"):
                net = make({f"held back {k}": count for k, count in enumerate(distinct)})
                found = dict(zip(distinct, self._solved(net, Tolerance(accuracy, _COUNT_RTOL)), strict=True))
        for trial, row in zip(trials, rows, strict=True):
            trial.held = Estimate(*np.swapaxes([found[count] for count in row], 0, 1))

    def _accuracy(self, trial: _Trial, wanted: Floats) -> float:
        """To which the firings must be counted."""
        accuracy = 1e-3 * self._problem.tolerance.figure
        if earlier := trial.earlier:
            price = np.where(np.isfinite(earlier.price), earlier.price, earlier.size**2) * trial.growth**2
            accuracy = min(accuracy, float((wanted / np.maximum(price, 1)).min()) / 5)
        return max(accuracy, _NEGLIGIBLE)

    def _asked(self, trial: _Trial) -> Query:
        query, flag = trial.query, self._boundary.flag
        if trial.stopped and query.condition:
            return replace(query, condition=call("and", call("not", flag), query.condition))
        if trial.stopped and query.reward:
            return replace(query, reward=call("if", flag, Number(trial.afterwards.guess), query.reward))
        return query

    def _attempt(self, trial: _Trial, pricing: Callable[[_Trial], None]) -> None:
        try:
            pricing(trial)
        except Unproved as reason:
            trial.price, trial.unproved = math.inf, str(reason)
            if not trial.query.over_time and (escape := self._beyond.escape(trial.query)):
                self._unstable(trial, escape)

    def _price_stop(self, trial: _Trial) -> None:
        trial.afterwards = self._beyond.afterwards(trial.query, escaping=trial.escaping)
        trial.price = trial.afterwards.spread

    def _price(self, trial: _Trial) -> None:
        query, value = trial.query, np.abs(trial.own.value)
        proof: Proof | None
        if query.over_time:
            trial.price, proof = self._beyond.price_by(query, self._problem.times, value)
        else:
            trial.price, proof = self._beyond.price(query, 0.0 if query.condition else float(value[0]))
        if proof:
            trial.needed = self._beyond.needed(query, proof)
            telling = {
                place: max(size, trial.needed[place]) for place, size in self._beyond.telling(query).items()
            }
            if not query.over_time and self._fits(_widest(telling, trial.sizes), _MODEST):
                trial.needed = telling
            if trial.short and not self._fits(_widest(trial.needed, trial.sizes)):
                place = max(trial.needed, key=lambda p: trial.needed[p] / trial.sizes[p])
                self.out_of_work = True
                raise Unproved(
                    f"the boundary would have to lie past {trial.needed[place]:,.0f} tokens"
                    f" in {self._quoted([place])}"
                )

    def _unstable(self, trial: _Trial, escape: Proof) -> None:
        """A mean time to a condition is then infinite, once a run is seen to get past the proof's radius."""
        held = (trial.earlier if trial.stopped and trial.earlier else trial).held
        far, rows = self._beyond.escaped(escape), dict(zip(trial.sizes, held.value[:, 0], strict=True))
        place = max(far or rows, key=rows.__getitem__)
        needed = dict.fromkeys(rows, 0.0) | {p: 1 + len(rows) * tokens for p, tokens in far.items()}
        if trial.query.kind == "time_to" and self._fits(_widest(needed, trial.sizes), _MODEST):
            trial.needed = needed
            seen = place in far and rows[place] > 2 * held.error.max()
            if trial.short or seen:
                trial.unproved = ""
                if not trial.short:
                    trial.own, trial.price = Estimate(np.full(1, math.inf), np.zeros(1)), 0.0
                return
        level = escape.radius[list(rows).index(place)]
        where = f"from about {level:,.0f} tokens on" if FIRST_SIZE < level < math.inf else "when it is long"
        raise SpnError(
            f"{self._quoted([place])} has no bound and is not stable, so measure `{self._name(trial.query)}`"
            f" cannot be solved: {where}, it gains at least as many tokens as it loses; lower its load, bound"
            " it with an inhibitor arc, or ask for a measure over time",
            self._net.structure.places[place].location,
        )

    def _name(self, query: Query, number: int | None = None) -> str:
        """Of a measure that asks it, for the messages of the solvers."""
        name = next(n for n in self._net.measures if query in self._net.structure.queries_by_measure[n])
        return measure_of(name) if number is None else term_name(name, number)

    def _quoted(self, places: Iterable[int]) -> str:
        return quoted(self._net.written_places(places)) or "a count that a measure needs"

    def _report(self) -> None:
        places = self._quoted(self._boundary.sizes)
        open_ended = [
            t for t in self._trials.values() if np.isinf(self._estimate.error[self._at[t.query]]).any()
        ]
        reasons = {self._name(trial.query): trial.unproved for trial in open_ended if trial.unproved}
        self.notes = [
            f"the net has no bound in {places}, and the error of `{name}` is not known, since {reason}"
            for name, reason in reasons.items()
        ]
        self.remedies = [f"bound {places} with inhibitor arcs"] if open_ended else []
        hidden = (t.unproved and not t.query.over_time for t in open_ended)
        self._problem.budget.runs_mislead |= any(hidden) or any(t.surprising for t in self._trials.values())


def _widest(some: Mapping[int, float], others: Mapping[int, float]) -> dict[int, float]:
    return {place: max(size, others[place]) for place, size in some.items()}
