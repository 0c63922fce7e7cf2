"""The parts that a plan is built from, and the one loop that refines it.

A plan is a tree of `Node`s, each with a method. Three methods only direct the nodes under them: a `Race`
lets several compete for the same numbers, a `Choice` tries them in order, and a `Split` gives each some
of a problem's queries. A node for a whole problem estimates its measures, end to end in one array.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from spn.net.expressions import OVER_TIME, Expr, Query
from spn.solvers.arithmetic import excess, joined, measures_from
from spn.solvers.contract import Declined, Estimate, Method, Problem, Solution, Solver
from spn.solvers.numerics.budget import WORK, Budget, OutOfReach
from spn.solvers.tolerance import Tolerance
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import LimitError
from spn.support.explanation import Fact, explained

# Once the tolerance is met, the aim at three digits may bring the work to this, or to three times as much.
_AIMING_WORK, _AIMING_FACTOR = 1.5e9, 3
_LEAST_TURN, _PER_TURN, _SETTING_UP = 3e8, 1e5, 3e7
# While it has a rival, the best method may overrun its forecast by this factor, and the others by less.
_OVERRUN = 8
# A method whose error is 16 times the best one's gets half as much work, and so on down to this share.
_LEAST_SHARE, _FIRST_SHARE = 1 / 12, 0.35
_BLIND_STEP = 1e4  # how much to tighten where nothing tells how much would do
_USUAL_TRANSITIONS = 200  # a larger net gets a larger budget


def solved(problem: Problem, plan: Node) -> Solution:
    """Refines a plan until its measures meet the tolerance, or no step that is left fits the budget.

    A method may solve other problems inside its turn. Each of those gets half of what is left, at most.
    """
    budget, tolerance, effort = problem.budget, problem.tolerance, problem.limits.effort
    outer, began = (budget.ceiling, budget.aiming), budget.used
    effort_at_size = effort * max(1.0, len(problem.net.transitions) / _USUAL_TRANSITIONS)
    work = for_aim = min(WORK * effort_at_size, max(budget.unspent / 2, _LEAST_TURN))
    try:
        while True:
            value, error = plan.estimate
            goal = tolerance.allowed(value)
            budget.aiming = plan.turns > 0 and not np.count_nonzero(error > goal)
            if budget.aiming:
                goal = tolerance.desired(value)
                for_aim = min(for_aim, max(_AIMING_WORK * effort, _AIMING_FACTOR * (budget.used - began)))
            budget.ceiling = began + (for_aim if budget.aiming else work)
            wanted = np.where(
                error > goal, np.where(goal > 0, goal / 2, np.minimum(error, 1.0) / _BLIND_STEP), np.inf
            )
            if plan.forecast(wanted) > budget.unspent:
                break
            progress.report("refining", plan.turns)
            plan.refine(wanted, budget, budget.unspent)
        starved = not budget.aiming and any(node.starved for node in plan.below())
    finally:
        budget.ceiling, budget.aiming = outer
    if refusal := plan.refusal():
        raise refusal
    methods = [node.method for node in plan.heeded() if node.method]
    return Solution(
        measures={name: Estimate(value[at], error[at]) for name, at in measure_slices(problem).items()},
        markings=plan.method.markings if plan.method else None,
        notes=tuple(dict.fromkeys(note for method in methods for note in method.notes)),
        out_of_work=starved,
        remedies=tuple(dict.fromkeys(remedy for method in methods for remedy in method.remedies)),
    )


def solver_of(planner: Planner) -> Solver:
    return lambda problem: solved(problem, planner(problem))


def reconciled(estimates: Sequence[Estimate], *, keep_first: bool = False) -> Estimate:
    """The best of each number. Where two contradict, either may be wrong, so the error covers both.

    With `keep_first`, the others only check the first.
    """
    if len(estimates) == 1:
        return estimates[0]
    values, errors = np.array([e.value for e in estimates]), np.array([e.error for e in estimates])
    ranks = np.where(np.isinf(errors), np.where(np.isnan(values), math.inf, 1e308), errors)
    best = ranks[: 1 if keep_first else None].argmin(axis=0)[None]
    value, error = (np.take_along_axis(array, best, axis=0)[0] for array in (values, errors))
    with np.errstate(invalid="ignore"):
        covering = np.abs(values - value) + errors
    clashes = contradict(Estimate(values, errors), Estimate(value, error))
    return Estimate(value, np.maximum(error, np.where(clashes, covering, 0.0).max(axis=0)))


def contradict(one: Estimate, other: Estimate) -> Bools:
    """Where their intervals lie apart by more than rounding."""
    with np.errstate(invalid="ignore"):
        rounding = 1e-14 * np.minimum(np.abs(one.value), np.abs(other.value))
        return np.abs(one.value - other.value) > one.error + other.error + rounding


def unknown(shape: int | tuple[int, ...]) -> Estimate:
    return Estimate(np.full(shape, np.nan), np.full(shape, np.inf))


def measure_slices(problem: Problem) -> dict[str, slice]:
    """Where each measure lies in the estimate of a whole problem."""
    return dict(zip(problem.net.measures, slices(problem, problem.net.measures.values()), strict=True))


def slices(problem: Problem, quantities: Iterable[Expr]) -> list[slice]:
    ends = accumulate((_entries(problem, quantity) for quantity in quantities), initial=0)
    return [slice(*pair) for pair in pairwise(ends)]


def size_of(problem: Problem, quantities: Iterable[Expr]) -> int:
    return sum(_entries(problem, quantity) for quantity in quantities)


def _entries(problem: Problem, quantity: Expr) -> int:
    return len(problem.times) if quantity.reads & OVER_TIME else 1


class Node:
    """A method, what it has found and what that has cost. The method is made when it is first needed."""

    def __init__(
        self, name: str, shape: int | tuple[int, ...], start: Callable[[], Method], **facts: Fact
    ) -> None:
        self.estimate = unknown(shape)
        self.method: Method | None = None
        self.step = explained(name, **facts, outcome="not needed")
        self.turns, self.spent, self.unproven = 0, 0.0, False
        self.declined: Declined | LimitError | None = None
        self.reason = ""
        self._start = start
        self._refused = 0.0  # work that did not suffice for its next refinement
        self.next_cost = math.inf

    @classmethod
    def of(cls, name: str, problem: Problem, start: Callable[[], Method], **facts: Fact) -> Node:
        """For all the measures of a problem."""
        return cls(name, size_of(problem, problem.net.measures.values()), start, **facts)

    def forecast(self, wanted: Floats) -> float:
        self.next_cost = math.inf
        if self.declined:
            return math.inf
        try:
            with self.step:
                method = self.method = self.method or self._start()
                if not self.turns or method.pending or np.count_nonzero(self.estimate.error > wanted):
                    self.next_cost = max(method.forecast(wanted), 2 * self._refused)
        except (Declined, LimitError) as reason:
            self._decline(reason)
        return self.next_cost

    def refine(self, wanted: Floats, budget: Budget, work: float) -> None:
        """After a `forecast` that `work` covers."""
        method, unproven = self.method, budget.unproven
        assert method
        with self.step as facts, budget.turn(work):
            facts["outcome"] = None
            try:
                self.estimate, self._refused = method.refine(wanted, budget), 0.0
            except OutOfReach:
                self._refused, facts["outcome"] = work, "out of work"
                if budget.most_held > budget.memory_bytes:
                    self._decline(Declined("it needs more memory than is allowed"))
            except (Declined, LimitError) as reason:
                self._decline(reason)
            budget.charge(_PER_TURN)
            self.turns, self.spent = self.turns + 1, self.spent + budget.spent
            if not method.proven:
                budget.unproven = unproven + budget.spent
        self.unproven |= budget.unproven > unproven
        if not isinstance(method, Director):
            facts.update(error=float(np.fmax.reduce(self.estimate.error, None, initial=0)), work=self.spent)

    def _decline(self, reason: Declined | LimitError) -> None:
        self.declined = reason
        self.reason = reason.message if isinstance(reason, LimitError) else str(reason)
        self.step.facts["outcome"] = f"declined, since {self.reason}"

    @property
    def empty(self) -> bool:
        """Whether it has no estimate at all of some number."""
        return bool(np.count_nonzero(np.isnan(self.estimate.value) & np.isinf(self.estimate.error)))

    @property
    def starved(self) -> bool:
        """Whether more work might have given a better estimate."""
        if isinstance(self.method, Director) or not self.method:
            return False
        return self.next_cost < math.inf or self.method.out_of_work

    def below(self) -> Iterator[Node]:
        """Itself too."""
        yield self
        for child in self.method.children if isinstance(self.method, Director) else ():
            yield from child.below()

    def heeded(self) -> Iterator[Node]:
        """Those from itself down that its estimate rests on."""
        yield self
        for child in self.method.heeded() if isinstance(self.method, Director) else ():
            yield from child.heeded()

    def refusal(self) -> LimitError | None:
        """The limit that left it without some value."""
        if self.turns and not self.empty:
            return None
        if isinstance(self.declined, LimitError):
            return self.declined
        children = self.method.children if isinstance(self.method, Director) else ()
        return next(filter(None, (child.refusal() for child in reversed(children))), None)

    def estimated(self) -> Bools:
        """The numbers whose errors are not proven."""
        if self.unproven and isinstance(self.method, Director):
            return self.method.estimated()
        return np.full(self.estimate.value.shape, self.unproven)


Planner = Callable[[Problem], Node]


class Director(Method):
    """A method that gives turns to the nodes under it."""

    proven = True
    children: Sequence[Node]

    def heeded(self) -> Sequence[Node]:
        return self.children

    def estimated(self) -> Bools:
        return np.logical_or.reduce([child.estimated() for child in self.children])


class Race(Director):
    """Several methods for the same numbers. The one that has cost least for its error goes next.

    No rule tells beforehand which will be quickest on a net. This way the work is at most a small multiple
    of the best one's, and wherever two have run they check each other.
    """

    def __init__(self, *children: Node) -> None:
        self.children, self.estimate = children, children[0].estimate

    def asked_of(self, child: Node, wanted: Floats) -> Floats:
        """One that is contradicted goes on, although its own error would do."""
        own = child.estimate.error
        if child.estimate is self.estimate:
            return wanted
        return np.where(self.estimate.error > wanted, np.where(own > wanted, wanted, own / 16), np.inf)

    def forecast(self, wanted: Floats) -> float:
        return min(self._costs(wanted).values())

    def _costs(self, wanted: Floats) -> dict[Node, float]:
        """A first turn that is cheaper than setting up the rivals is taken without them."""
        costs = {}
        for child in self.children:
            costs[child] = child.forecast(self.asked_of(child, wanted))
            if not child.turns and costs[child] < _SETTING_UP:
                break
        return costs

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        costs = self._costs(wanted)
        shares = {child: self._share(child, wanted) for child in costs if costs[child] <= budget.left}
        child, work = min(shares, key=lambda one: (one.spent + costs[one]) / shares[one]), budget.left
        if len(shares) > 1 or len(costs) < len(self.children):
            work = min(work, max(max(_OVERRUN * shares[child] ** 2, 1.5) * costs[child], _LEAST_TURN))
        return self.give(child, wanted, budget, work)

    def give(self, child: Node, wanted: Floats, budget: Budget, work: float) -> Estimate:
        child.refine(self.asked_of(child, wanted), budget, work)
        self.estimate = reconciled([one.estimate for one in self.children if one.turns])
        self.markings = self.markings or (child.method.markings if child.method else None)
        return self.estimate

    def _share(self, child: Node, wanted: Floats) -> float:
        if np.isnan(child.estimate.value).all():
            return _FIRST_SHARE
        short = self.estimate.error > wanted
        with np.errstate(all="ignore"):
            behind = np.nan_to_num(child.estimate.error / self.estimate.error, nan=1.0)[short]
        return max(float(behind.max(initial=1.0)) ** -0.25, _LEAST_SHARE)

    def heeded(self) -> Sequence[Node]:
        ran = [child for child in self.children if child.turns]
        return ran if len(ran) < 2 else [c for c in ran if (c.estimate.value == self.estimate.value).any()]


class Choice(Race):
    """Methods for the same numbers, in order. Each gets a turn only when those before it can do no more."""

    def forecast(self, wanted: Floats) -> float:
        for self._next in self.children:  # noqa: B020
            if (cost := self._next.forecast(self.asked_of(self._next, wanted))) < math.inf:
                break
        return cost

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        return self.give(self._next, wanted, budget, budget.left)


class Instead(Choice):
    """The plan for another net, which has the same measures."""

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        found, self.markings = super().refine(wanted, budget), None
        return found


class Task(NamedTuple):
    """A node, and what it answers in order: queries of the problem's net, and whole measures by name.

    Its estimate has them end to end, or in a column each. Several tasks may share a node.
    """

    node: Node
    asked: Sequence[Query | str]


class Split(Director):
    """The measures of a problem, by interval arithmetic on what the nodes of its tasks find."""

    def __init__(self, problem: Problem, tasks: Sequence[Task], whole: Node | None = None) -> None:
        """`whole` is a node that builds the whole net, if one does."""
        self._builder = whole
        net, asked = problem.net, [each for task in tasks for each in task.asked]
        found = slices(problem, (net.measures[each] if isinstance(each, str) else each for each in asked))
        self._found_at = dict(zip(map(_key, asked), found, strict=True))
        self._whole = [each for each in asked if isinstance(each, str)]
        self._times, self._out_at = problem.times, measure_slices(problem)
        rest = [name for name in net.measures if name not in self._found_at]
        self._net = net.keeping(rest) if self._whole else net
        self._found = unknown(found[-1].stop if found else 0)
        self._estimate = unknown(size_of(problem, net.measures.values()))
        self._positions: dict[Node, list[Ints]] = {}
        start = 0
        for node, _ in tasks:
            shape, stop = node.estimate.value.shape, start + node.estimate.value.size
            self._positions.setdefault(node, []).append(np.arange(start, stop).reshape(shape, order="F"))
            start = stop
        self.children = list(self._positions)
        self._due: list[tuple[float, Node, Floats]] = []
        self._settled = False

    def forecast(self, wanted: Floats) -> float:
        needs, self._due = self._needs(wanted), []
        for node, copies in self._positions.items():
            own = needs[copies[0]] if len(copies) == 1 else needs[np.array(copies)].min(axis=0)
            if (cost := node.forecast(own)) < math.inf:
                self._due.append((cost, node, own))
        self._due.sort(key=lambda due: due[0])
        return self._due[0][0] if self._due else math.inf if self._settled else 0.0

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        """Those that will have cost least get a turn each, and none may take what all the others need."""
        costs = (node.spent + cost for cost, node, _ in self._due if cost <= budget.left)
        level = 4 * min(costs, default=0.0) + _LEAST_TURN / 10
        for cost, node, own in self._due:
            if cost <= max(budget.left, 0.0) and node.spent + cost <= level:
                node.refine(own, budget, max(cost, budget.left / min(len(self._due), 2)))
                for positions in self._positions[node]:
                    self._found.value[positions], self._found.error[positions] = node.estimate
        if self._builder and self._builder.method:
            self.markings = self._builder.method.markings
        self._settled, self._estimate = True, Estimate(*np.empty((2, len(wanted))))
        measures = measures_from(self._net, self._times, [self.found(query) for query in self._net.queries])
        for name, at in self._out_at.items():
            self._estimate.value[at], self._estimate.error[at] = measures.get(name) or self.found(name)
        return self._estimate

    def found(self, asked: Query | str) -> Estimate:
        at = self._found_at[_key(asked)]
        return Estimate(self._found.value[at], self._found.error[at])

    def _needs(self, wanted: Floats) -> Floats:
        """Each query's error must shrink as much as its measures' must."""
        if not self._settled:
            return np.full(len(self._found.error), wanted.min(initial=np.inf))
        needs, short = np.full(len(self._found.error), np.inf), self._estimate.error > wanted
        for name in self._whole:
            needs[self._found_at[name]] = wanted[self._out_at[name]]
        for name, places in self._reads.items():
            if not short[at := self._out_at[name]].any():
                continue
            missing = any(np.isinf(self._found.error[place]).any() for place in places)
            with np.errstate(all="ignore"):
                over = self._estimate.error[at] / wanted[at]
                shrink = np.where(np.isfinite(over), np.maximum(over, 1.0), 1.0 if missing else _BLIND_STEP)
            for place in places:
                error = self._found.error[place]
                need = np.where(np.isfinite(error), error / shrink, wanted[at])
                need = np.where(short[at] & (error > 0), need, np.inf)
                needs[place] = np.minimum(needs[place], need if len(need) == len(error) else need.min())
        return needs

    @cached_property
    def _reads(self) -> dict[str, list[slice]]:
        by_measure = self._net.structure.queries_by_measure
        return {name: [self._found_at[id(q)] for q in by_measure[name]] for name in self._net.measures}

    def estimated(self) -> Bools:
        found, out = np.zeros(len(self._found.error), np.bool_), np.zeros(len(self._estimate.error), np.bool_)
        for node, copies in self._positions.items():
            found[np.array(copies)] = node.estimated()
        for name, at in self._out_at.items():
            places = self._reads[name] if name in self._reads else [self._found_at[name]]
            out[at] = any(found[place].any() for place in places)
        return out


def _key(asked: Query | str) -> int | str:
    """A net's equal queries are one object, and hashing one walks its tree."""
    return asked if isinstance(asked, str) else id(asked)


class Repeated(Method):
    """A method that solves to a given tolerance in one go. It is refined by asking for a tighter one."""

    def __init__(self, tolerance: Tolerance, *, proven: bool = False, repeats: int = 3) -> None:
        self._tolerance, self.proven, self._turns_left = tolerance, proven, 1 + repeats
        self._found: Estimate | None = None
        self._scale, self._cost = 1.0, 0.0

    @abstractmethod
    def solve(self, tolerance: Tolerance) -> Estimate: ...

    def forecast(self, wanted: Floats) -> float:
        return self._cost if self._next_scale(wanted) else math.inf

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        self._scale, self._turns_left = self._next_scale(wanted), self._turns_left - 1
        new = self.solve(self._tolerance.scaled(self._scale))
        self._found, self._cost = reconciled([new, self._found] if self._found else [new]), budget.spent
        self.out_of_work |= budget.spent > budget.unspent / 4
        return self._found

    def _next_scale(self, wanted: Floats) -> float:
        """The factor on the tolerance that forces the errors down to those wanted; 0 if that is no use."""
        if self._found is None:
            return 1.0
        error, figure = self._found.error, self._tolerance.figure
        used = excess(self._found, self._tolerance, aiming=True)
        # One that missed what was asked of it would miss more.
        movable = (error > wanted) & (used <= self._scale)
        if not movable.any() or self._scale * figure <= 2e-16 or not self._turns_left:
            return 0.0
        return max(float((used[movable] * wanted[movable] / error[movable]).min()) / 2, 1e-16 / figure)


class Whole(Repeated):
    """A solver of whole problems, as a method."""

    def __init__(self, problem: Problem, solver: Solver, *, proven: bool = False, repeats: int = 3) -> None:
        super().__init__(problem.tolerance, proven=proven, repeats=repeats)
        self._problem, self._solver = problem, solver

    def solve(self, tolerance: Tolerance) -> Estimate:
        found = self._solver(replace(self._problem, tolerance=tolerance))
        self.markings, self.notes, self.remedies = found.markings, found.notes, found.remedies
        self.out_of_work = found.out_of_work
        return joined({name: found.measures[name] for name in self._problem.net.measures})
