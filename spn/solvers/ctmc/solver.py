"""The solver for Markovian nets: explore, remove vanishing markings, and put the queries to the chain."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import cast

import numpy as np

from spn.net.expressions import ONE, RESULTS, Apply, Expr, Number, Query, once
from spn.net.flat import FlatNet, Structure, quoted
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate, Method, Problem
from spn.solvers.ctmc.long_run import LongRun
from spn.solvers.ctmc.queries import ChainQuery, Goal, Kind
from spn.solvers.ctmc.transient.horizon import pose
from spn.solvers.ctmc.transient.policy import over_time
from spn.solvers.ctmc.transient.timeline import Timeline
from spn.solvers.numerics.budget import PER_MARKING, WORK, Budget
from spn.solvers.numerics.matrix import Matrices
from spn.solvers.refinement import Node, Split, Task, size_of
from spn.statespace.chain import Chain
from spn.statespace.program import Program, compile_net
from spn.statespace.reachability import Graph, explore
from spn.statespace.space import counted_transitions, past_all_conditions, readings, state_space
from spn.statespace.survey import rerated
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError
from spn.support.explanation import explain
from spn.support.limits import Limits

AS_REWARD_RATE = {"firings": "accumulated", "throughput": "steady"}

_GRAPHS_KEPT = 256
_ARCS_KEPT = 5_000_000

# A solve's whole budget buys so much work on a chain, and more in proportion beyond so many arcs.
_CHAIN_WORK, _USUAL_ARCS = 1e11, 1e11 / 3000
# Each level of a plan hands on half of what is left, but a large chain is seldom one of many. So it may take
# so many times its turn, up to the whole budget, and its first turn gets at least this share of that.
_OVERDRAFT, _LEAST_SHARE = 4, 0.03
_MOST_TURNS = 16  # a safety stop; each turn at least halves the errors asked for
_ROUNDING = 1e-13  # the relative error at which the methods end as a rule
_UNDERFLOWS = 1e-140  # an estimate below this is of a value that is likely past every method
_CHEAP = 2e7  # a solve so short is worth repeating even for that
_NEGLECTED = 1e-26  # an error below this share of the reward comes of the tails that were cut off
_LONG_SOLVE = 1e9


# From a net to its chain


def markov_chain(problem: Problem, explorer: Callable[[Problem, Program], Graph] | None = None) -> Method:
    net, limits = problem.net, problem.limits
    program = compile_net(net)
    try:
        graph = (explorer or _graph)(problem, program)
    except LimitError:
        problem.budget.charge(PER_MARKING * limits.markings)
        raise
    problem.budget.charge(PER_MARKING * graph.size / _bulk(len(graph.targets)))
    if halted := graph.halted:
        explain("exploring up to the condition", markings=graph.size)
    space = state_space(graph, counted_transitions(net.queries), limits)
    del graph  # with vanishing markings, it is larger than the chain
    queries = []
    for query, (reward, stop) in zip(net.queries, readings(program, space.layout, space.packed), strict=True):
        if query.transition is not None:
            reward = space.firing_rates[query.transition]
        offset = space.initial_firings[query.transition or 0] if query.kind == "firings" else 0.0
        kind = cast(Kind, AS_REWARD_RATE.get(query.kind, query.kind))
        queries.append(ChainQuery(kind, reward, stop, offset))
    method = measures_of_chain(problem, space.chain, queries)
    method.markings = None if halted else space.chain.size
    return method


def markovian_program(net: FlatNet) -> Program:
    program = compile_net(net)
    if program.timers:
        general = net.written_transitions(program.timers)
        raise SpnError(
            f"the net is no Markov chain, since it has general delays: {quoted(general)};"
            " use --method timers or --method simulate",
            next((t.location for t in general), None),
        )
    return program


def _graph(problem: Problem, program: Program) -> Graph:
    """Reuses an earlier graph where only rates and weights differ. Several are kept: a 0 changes it."""
    halting, kept = past_all_conditions(program), problem.graphs
    if kept is None:
        return explore(program, problem.limits, halting=halting)
    for known in kept:
        if graph := rerated(known, program):
            return graph
    graph = explore(program, problem.limits, labelled=True, halting=halting)
    small = [known for known in kept[:_GRAPHS_KEPT] if len(known.targets) <= _ARCS_KEPT]
    kept[:] = [graph, *small[: sum(np.cumsum([len(known.targets) for known in small]) <= 3 * _ARCS_KEPT)]]
    return graph


def measures_of_chain(problem: Problem, chain: Chain, queries: Sequence[ChainQuery]) -> Method:
    """`queries` follow those of the net."""
    net, queries = _with_arithmetic(problem.net, queries)
    problem = problem if net is problem.net else replace(problem, net=net)
    start = partial(ChainMethod, chain, queries, problem.times, problem.tolerance.figure, problem.limits)
    node = Node("generator", size_of(problem, net.queries), start, states=chain.size, arcs=len(chain.targets))
    return Split(problem, [Task(node, net.queries)])


# `1 - reached(C)` and its like are asked directly, since subtracting loses a small value's digits. So is a
# sum of firings or of throughputs, which then takes one solve.


class _Complement(Query):
    """One minus the query with the same fields."""


@dataclass(frozen=True)
class _Sum(Query):
    terms: tuple[tuple[float, Query], ...] = ()
    """Queries of this kind, with factors that are never negative."""


def _with_arithmetic(net: FlatNet, queries: Sequence[ChainQuery]) -> tuple[FlatNet, Sequence[ChainQuery]]:
    """The same measures over other queries."""
    if (structure := net.structure.derived(_rewritten)) is None:
        return net, queries
    known = dict(zip(map(_fields, net.queries), queries, strict=True))

    def asked(query: Query) -> ChainQuery:
        if not isinstance(query, _Sum):
            return (
                _opposite(known[_fields(query)]) if isinstance(query, _Complement) else known[_fields(query)]
            )
        terms = [(factor, known[_fields(term)]) for factor, term in query.terms]
        reward = sum(factor * np.asarray(term.reward) for factor, term in terms)
        offset = sum(factor * term.offset for factor, term in terms)
        return ChainQuery(terms[0][1].kind, np.asarray(reward), offset=offset, terms=len(terms))

    net = replace(
        net, structure=structure, measures={name: structure.measures[name] for name in net.measures}
    )
    return net, list(map(asked, net.queries))


def _rewritten(structure: Structure) -> Structure | None:
    measures = {name: _asked_directly(measure) for name, measure in structure.measures.items()}
    changed = any(measures[name] is not old for name, old in structure.measures.items())
    return replace(structure, measures=measures) if changed else None


def _fields(query: Query) -> tuple[str, Expr | None, Expr | None, int | None]:
    return query.kind, query.reward, query.condition, query.transition


@once
def _asked_directly(expression: Expr) -> Expr:
    if not (isinstance(expression, Apply) and expression.reads & RESULTS):
        return expression
    match expression:
        case Apply("-", (one, Query(kind="mean" | "steady" | "reached" | "eventually") as query)) if (
            one == ONE
        ):
            return _Complement(*_fields(query), query.location)
    args = tuple(map(_asked_directly, expression.args))
    terms = [_terms(arg) for arg in args] if expression.op == "+" else [()]
    if all(terms) and len(kinds := {term.kind for each in terms for _, term in each}) == 1:
        return _Sum(kinds.pop(), location=expression.location, terms=sum(terms, ()))
    same = all(new is old for new, old in zip(args, expression.args, strict=True))
    return expression if same else replace(expression, args=args)


def _terms(expression: Expr) -> tuple[tuple[float, Query], ...]:
    match expression:
        case _Sum(terms=terms):
            return terms
        case Query(kind="firings" | "throughput"):
            return ((1.0, expression),)
        case Apply("*", (Number(factor), Query() as query)) | Apply("*", (Query() as query, Number(factor))):
            plain = 1e-30 < factor < 1e30 and not isinstance(query, _Sum)
            return ((factor, query),) if plain and _terms(query) else ()
    return ()


def _opposite(query: ChainQuery) -> ChainQuery:
    kind, reward, stop, *_ = query
    if kind == "eventually":
        return ChainQuery("never", stop=stop)
    if kind == "reached":
        assert stop is not None
        return ChainQuery("mean", np.where(stop, 0.0, 1.0), stop if stop.any() else None)
    assert reward is not None
    return ChainQuery(kind, 1 - reward)


# From a chain to its answers


def chain_budget(chain: Chain, limits: Limits) -> Budget:
    """What the whole budget of a solve buys on this chain, and the memory that the chain leaves."""
    arcs, memory = len(chain.targets), limits.memory_bytes
    work = limits.effort * _CHAIN_WORK * _bulk(arcs)
    return Budget(work, max(memory - 12 * arcs - 32 * chain.size, memory // 8), ceiling=work)


def _bulk(arcs: int) -> float:
    return max(1.0, arcs / _USUAL_ARCS)


class ChainMethod(Method):
    """Queries put to one chain. Its estimate has their answers end to end.

    Queries that have the same stop set, and are all over time or all not, share a solver. A turn takes each
    solver that is behind as far as the errors wanted. A solver pauses between turns in the middle of its
    schedule, so it draws on an account of its own, which each turn settles with the budget of the solve.
    """

    proven = True

    def __init__(
        self, chain: Chain, queries: Sequence[ChainQuery], times: Floats, tol: float, limits: Limits
    ) -> None:
        self._chain, self._queries, self._times = chain, queries, np.ascontiguousarray(times, np.float64)
        self._account = chain_budget(chain, limits)
        self._price = WORK * limits.effort / self._account.work
        ends = accumulate((len(times) if query.over_time else 1 for query in queries), initial=0)
        self._slices = [slice(*pair) for pair in pairwise(ends)]
        groups: dict[tuple[bool, bytes | None], list[int]] = {}
        for k, query in enumerate(queries):
            key = query.over_time, None if query.stop is None else query.stop.tobytes()
            groups.setdefault(key, []).append(k)
        self._groups = list(groups.values())
        # On a large chain a solver's arrays are freed after each turn.
        roomy = 1000 * (len(chain.targets) + chain.size) < limits.memory_bytes
        self._matrices = Matrices(chain) if roomy else None
        self._solvers: dict[int, Timeline | LongRun] = {}
        self._goals = [Goal(tol)] * len(queries)
        self._found: dict[int, Estimate] = {}
        self._budget: Budget | None = None
        self._turns_left = _MOST_TURNS

    def forecast(self, wanted: Floats) -> float:
        """Each method forecasts its own work, and stops with a true error where the budget ends."""
        if self._budget is None:
            return 0.0
        hopeful = self._turns_left and any(np.isfinite(need).any() for need in self._needs(wanted))
        return 0.0 if hopeful else math.inf

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        account, spent, turn = self._account, self._account.spent, budget.left / self._price
        if self._budget is None:
            self._budget = budget
            self._first_turn(min(account.work, max(_OVERDRAFT * turn, _LEAST_SHARE * account.work)))
        else:
            self._later_turn(self._needs(wanted), turn if budget.aiming else _OVERDRAFT * turn)
        budget.charge(self._price * (account.spent - spent))
        self.out_of_work = account.refused or account.left <= 0
        found = Estimate(*np.empty((2, len(wanted))))
        for k, (query, at) in enumerate(zip(self._queries, self._slices, strict=True)):
            found.value[at], found.error[at] = self._found[k]
            if query.offset or query.terms > 1:
                found.value[at] += query.offset
                found.error[at] += (3 + query.terms) * EPSILON * np.abs(found.value[at])
        return found

    def _first_turn(self, work: float) -> None:
        self._account.work = work
        for group in self._groups:
            # One hopeless query is not to starve the rest.
            self._account.work = max(self._account.work, self._account.spent + work / (2 * len(self._groups)))
            self._found.update(zip(group, self._solved(group), strict=True))

    def _later_turn(self, needs: list[Floats], work: float) -> None:
        for k, (query, need) in enumerate(zip(self._queries, needs, strict=True)):
            cap = np.fmin(self._goals[k].cap, need / 2)
            self._goals[k] = self._goals[k]._replace(cap=cap if query.over_time else float(cap.min()))
        if work < self._account.left / 2:
            self._solvers.clear()  # they have planned with far more
        gained = False
        with self._account.turn(min(work, self._account.left)):
            for group in self._groups:
                behind = any((self._found[k].error > self._goals[k].cap).any() for k in group)
                if not behind or self._account.left <= 0:
                    continue
                for k, new in zip(group, self._solved(group), strict=True):
                    if (better := new.error < self._found[k].error).any():
                        self._found[k], gained = Estimate(*np.where(better, new, self._found[k])), True
        self._turns_left = self._turns_left - 1 if gained else 0

    def _solved(self, group: list[int]) -> list[Estimate]:
        self._account.ceiling = self._account.used + self._account.left
        if (solver := self._solvers.get(group[0])) is None:
            matrices, asked = self._matrices or Matrices(self._chain), [self._queries[k] for k in group]
            if asked[0].over_time:
                solver = Timeline(matrices, asked, self._times, self._account)
            else:
                solver = LongRun(matrices, asked[0].stop, asked, self._account)
            if self._matrices:
                self._solvers[group[0]] = solver
        return solver.estimates([self._goals[k] for k in group])

    def _needs(self, wanted: Floats) -> list[Floats]:
        needs = [wanted[at] for at in self._slices]
        aiming = self._budget is not None and self._budget.aiming
        return [self._within_reach(k, need) for k, need in enumerate(needs)] if aiming else needs

    def _within_reach(self, k: int, need: Floats) -> Floats:
        """Digits that are only aimed at are not sought where that is plainly in vain."""
        if not np.isfinite(need).any():
            return need
        query, found, spent = self._queries[k], self._found[k], self._account.spent
        gain, loss = (1.0, 0.0) if query.reward is None else (query.reward.max(), -query.reward.min())
        span = self._times if query.kind == "accumulated" else 1.0
        # Where gains and losses cancel, the value may be 0 and has the rounding of its terms.
        noise = _ROUNDING * np.maximum(np.abs(found.value), min(gain, loss) * span)
        hopeful = (found.error > 4 * noise) & ((spent < _CHEAP) | (np.abs(found.value) > _UNDERFLOWS))
        if query.over_time and spent > _LONG_SOLVE:
            # The shortcuts have had their turn, and a surer method costs more than twice as much.
            hopeful &= found.error < _NEGLECTED * max(gain, loss) * span
        return np.where(hopeful, np.maximum(need, noise), np.inf)


def transient_distribution(
    chain: Chain, times: Floats, *, tol: float, limits: Limits
) -> tuple[Floats, float]:
    """The probability of each state at each time, and a bound on the sum of the errors at any one time."""
    times = np.ascontiguousarray(times, np.float64)
    best, errors = np.tile(chain.initial, (len(times), 1)), np.where(times == 0, 0.0, 2.0)
    if not errors.any():
        return best, 0.0
    horizon = pose(chain, None, times, None, 0)
    for values, bounds in filter(None, over_time(horizon, Matrices(chain), chain_budget(chain, limits))):
        better = bounds[:, 0] < errors
        best[better], errors[better] = values[better], bounds[better, 0]
        if errors.max() <= tol:
            break
    return best, float(errors.max())


def long_run_distribution(chain: Chain, *, tol: float, limits: Limits) -> tuple[Floats, float]:
    """The long-run share of time in each state, and a bound on the sum of the errors."""
    return LongRun(Matrices(chain), None, (), chain_budget(chain, limits)).distribution(tol)
