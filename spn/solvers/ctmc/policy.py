"""Every choice among the chain's methods, and the thresholds behind it.

    over_time      measures at finite times
    stages         the long run and first passages: elimination or iteration
    corrections    within iteration: sweeps, incomplete elimination, multilevel cycles or aggregation

Each is a generator, which its caller leaves once the answer is good enough. So each reads from top to bottom
as what is tried first, and what next. No choice can make an error wrong, since each method proves its own.

Costs are in the units of the budget, and each method forecasts its own. Where it is not known which of two
methods is cheaper, the first gets a share of the second's forecast, so a bad guess costs a small factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from spn.jit.vectors import has_wide_vectors
from spn.solvers.ctmc.linear.amd import COST_PER_ARC, amd_order
from spn.solvers.ctmc.linear.corrector import Choice, Method, Preconditioners
from spn.solvers.ctmc.linear.gauss_seidel import sweep_cost
from spn.solvers.ctmc.linear.gth import ENTRY_COST, Factors, eliminate
from spn.solvers.ctmc.transient.following import forward_steps
from spn.solvers.ctmc.transient.horizon import Attempts, Horizon, Schedule
from spn.solvers.ctmc.transient.laguerre import has_room, march, shift_count
from spn.solvers.ctmc.transient.projection import project
from spn.solvers.ctmc.transient.resolvents import ByElimination, BySweeps
from spn.solvers.ctmc.transient.squaring import square, squaring_cost
from spn.solvers.ctmc.transient.stationarity import bound_by_limit, detect_steady_state
from spn.solvers.ctmc.transient.uniformization import Uniformization, uniformization_cost
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.diagonals import entries_in_order
from spn.solvers.numerics.matrix import Matrices, search_shape
from spn.solvers.numerics.uniformization import step_cost
from spn.statespace.chain import Chain
from spn.support.arrays import Ints
from spn.support.explanation import explain

# Measures over time

TRIVIAL = 3e5  # a third of a millisecond, which weighing the other methods would take too
_BRIEF = 2e8  # a fifth of a second, which nobody waits for
_FEW_STEPS = 5000  # of uniformization; no method for long horizons costs less
_AGAIN = 4  # where one sure method rounds too much, the other may cost so many times as much
_COUNTLESS_STEPS = 1e18  # from here on, what squaring drops from each step may add up
# Sorted markings make the products on polling and kanban twice as fast, and cost some 100 of them.
# In a narrower chain the first states may be all that matter, as on tandem, unless its layers are few.
_STEPS_WORTH_SORTING, _WIDTH_WORTH_SORTING, _SORTED_BYTES_PER_ARC = 600, 5000, 40
_SHALLOW = 64  # width over depth; polling has over 80 from ten stations on, and the cluster under 20


def over_time(horizon: Horizon, matrices: Matrices, budget: Allowance) -> Schedule:
    stepping = uniformization_cost(horizon)
    if stepping <= TRIVIAL:
        yield from _Stepping(horizon, matrices, budget).run(inf)
        if squaring_cost(horizon, budget) < _BRIEF:  # it rounds less often
            yield from _squaring(horizon, budget)
        return
    if horizon.fastest * float(horizon.times[-1]) > 4 * _FEW_STEPS:
        projections = project(horizon, budget, min(stepping, budget.left) / 4, _whole_chain)
        yield from budget.metered("finite state projection", projections, states=horizon.chain.size)
    yield from _whole_chain(horizon, matrices, budget)


def _whole_chain(horizon: Horizon, matrices: Matrices, budget: Allowance) -> Schedule:
    """No method ends the schedule: only the caller knows whether an error will do.

    Uniformization and squaring are sure to arrive. Once either has, only its rounding can fall short, and
    the other methods get a few times its work, since the tolerance may be beyond them all.
    """
    stepping, squaring = uniformization_cost(horizon), squaring_cost(horizon, budget)
    series, began = _Stepping(horizon, matrices, budget), budget.spent
    steps = horizon.rate * float(horizon.times[-1])

    # 1. A brief uniformization. Where the mass stays in a few states, steps cost far less than forecast.
    if squaring > min(stepping, _BRIEF / 20):
        brief = max(_BRIEF, _FEW_STEPS * step_cost(horizon.chain.size, len(horizon.chain.targets), 1))
        yield from series.run(min(brief, squaring, budget.left))
    left, arrived = budget.left, series.done
    if arrived:  # the more steps it rounded, the more there is to gain
        stepping, left = inf, min(left, (budget.spent - began) * steps / _FEW_STEPS)

    # 2. Two shortcuts that may fail, each with a share of what a sure method would cost.
    direct, affordable = min(stepping, squaring, left), max(left, _BRIEF)
    sure = min(stepping, squaring) < affordable
    if direct > _BRIEF:
        yield from _steady_state(horizon, matrices, budget, direct / 8)
        share = direct / 2 if sure else 0.9 * min(left, budget.left)
        yield from _implicit_steps(horizon, matrices, budget, share)

    # 3. The sure methods, the cheaper first, whatever the shortcuts have wasted.
    if squaring < min(stepping, affordable):
        yield from _squaring(horizon, budget)
        arrived, affordable, squaring = steps < _COUNTLESS_STEPS, max(_BRIEF, _AGAIN * squaring), inf
    if not series.done and (stepping < affordable or not arrived):
        yield from series.run(inf if stepping < affordable else left)
        arrived, affordable = series.done, min(affordable, max(_BRIEF, _AGAIN * stepping))
    if squaring < affordable:
        yield from _squaring(horizon, budget)

    # 4. On the chance that the chain forgets its start: all the work that is left, if nothing has arrived.
    budget.refused |= not arrived
    spare = min(budget.left, budget.spent - began) if arrived else budget.left
    reserve = budget.left - spare
    yield from _steady_state(horizon, matrices, budget, 0.7 * spare)
    if horizon.rewards is not None:
        yield from _steady_state(horizon, matrices, budget, budget.left - reserve, by_limit=True)


class _Stepping:
    """Uniformization, which goes on from where it paused."""

    def __init__(self, horizon: Horizon, matrices: Matrices, budget: Allowance) -> None:
        self._horizon, self._matrices, self._budget = horizon, matrices, budget
        self._series: Uniformization | None = None

    @property
    def done(self) -> bool:
        return self._series is not None and self._series.done

    def run(self, work: float) -> Schedule:
        horizon, budget, chain = self._horizon, self._budget, self._horizon.chain
        # Sorting starts the series again, which pays only if little of it is behind.
        if (
            chain.other_orders
            and (self._series is None or self._series.spent < uniformization_cost(horizon) / 4)
            and _repays_sorting(horizon, budget, work)
        ):
            found = np.arange(chain.size, dtype=np.int32)
            order = min(found, *chain.other_orders(), key=partial(entries_in_order, chain))
            if order is not found:
                explain("sorting the markings", states=chain.size)
                self._series, self._horizon = None, horizon.reordered(order)
                self._matrices = Matrices(self._horizon.chain)
        if self._series is None:
            self._series = Uniformization(self._horizon, forward_steps(self._horizon, self._matrices))
        return _turn("uniformization", self._series.run(budget, work), budget, chain.size)


def _turn(method: str, attempts: Attempts, budget: Allowance, states: int) -> Schedule:
    yield from budget.metered(method, attempts, states=states)
    yield None


def _repays_sorting(horizon: Horizon, budget: Allowance, work: float) -> bool:
    """Whether many steps will cover most of a wide chain, and there is room for a copy of it."""
    chain = horizon.chain
    return (
        horizon.fastest * float(horizon.times[-1]) >= _STEPS_WORTH_SORTING
        and horizon.rewards is not None
        and has_wide_vectors()
        and uniformization_cost(horizon) <= work
        and _SORTED_BYTES_PER_ARC * len(chain.targets) <= budget.memory_bytes
        and 2 * int(horizon.stop.sum()) <= chain.size
        and chain.size >= _WIDTH_WORTH_SORTING
        and (shape := search_shape(chain)).width >= min(_WIDTH_WORTH_SORTING, _SHALLOW * shape.depth)
    )


def _squaring(horizon: Horizon, budget: Allowance) -> Schedule:
    return _turn("scaling and squaring", square(horizon, budget), budget, horizon.chain.size)


def _steady_state(
    horizon: Horizon, matrices: Matrices, budget: Allowance, work: float, *, by_limit: bool = False
) -> Schedule:
    """Ratios bound rewards only. A whole distribution, or several closed classes, need the limit itself."""
    name, method = "steady-state detection by ratios", detect_steady_state
    if by_limit or horizon.rewards is None:
        name, method = "steady-state detection by the limit", bound_by_limit
    return _turn(name, method(horizon, matrices, budget, work), budget, horizon.chain.size)


def _implicit_steps(horizon: Horizon, matrices: Matrices, budget: Allowance, work: float) -> Schedule:
    """Sweeps need no room for fill, but fail where fast transitions form cycles."""
    states = np.flatnonzero(~horizon.stop).astype(np.int32)
    if not has_room(horizon, len(states), budget):
        return
    reserve = budget.left - work
    swept = march(horizon, BySweeps(horizon, matrices, budget), budget, reserve + work * 0.4)
    yield from _turn("implicit Laguerre steps by Gauss-Seidel", swept, budget, len(states))
    each = (budget.left - reserve) / shift_count(horizon)
    chain = horizon.chain
    if found := _if_narrow(chain, states[::-1].copy(), budget, _NARROW) or amd_order(
        chain, states, budget, 2 * each
    ):
        eliminated = march(horizon, ByElimination(horizon, found.order, budget), budget, reserve)
        yield from _turn("implicit Laguerre steps by elimination", eliminated, budget, len(states))


# The long run and first passages

SMALL = 200  # so few states take a few milliseconds to eliminate, in any order
MANY_REWARDS = 4  # so many share a solve for the distribution and one for its bound, and the transposing
_FEWEST_SWEEPS = 100  # kanban, polling and the philosophers take 80 to 100
_MULTILEVEL_SWEEPS = 500  # about what a multilevel solve costs on the ring and the three queues
_DEARER = 2  # a unit of work takes so much longer in large factors than in sweeps
_FORECAST_EXCESS = 8  # one-way arcs often make elimination this much cheaper than its forecast
# Past both, the forecast always chose iteration on tandem, the ring and the three queues, and took up to a
# quarter of the time to say so.
_WIDE, _LARGE = 128, 30_000
_NARROW = 8  # entries of the factors for each arc and state; so few cost what ordering the states would
_TREE = 3  # as above; a wide component that has no fill stays under it, and others soon pass it


class Eliminated(NamedTuple):
    order: Ints
    factors: Factors


class Iterate(NamedTuple):
    work: float
    strict: bool = False
    """Elimination is affordable too, so iteration may not stop at fewer digits of a small value."""


def stages(
    chain: Chain, states: Ints, labels: Ints, budget: Allowance, solves: int
) -> Iterator[Iterate | Eliminated]:
    """`solves` is about how many iteration would need, or 0 if these states cannot be iterated."""
    # 1. Elimination with no ordering, of a small, narrow or acyclic chain.
    if len(states) <= SMALL and (factors := _eliminate(chain, states, budget, 1e8)):
        yield Eliminated(states, factors)
        return
    width = min(search_shape(chain).width, len(states))
    wide = solves and width >= _WIDE and len(states) >= _LARGE
    order, whole = states[::-1].copy(), bool((labels[states] == labels[states[0]]).all())
    order = order if whole else order[np.argsort(labels[order], kind="stable")]
    if done := _if_narrow(chain, order, budget, _TREE if wide and whole else _NARROW):
        yield done
        return

    arcs = _arcs(chain, states)
    sweep = sweep_cost(len(states), arcs) if solves else inf
    worthwhile, ample = _FEWEST_SWEEPS * sweep, _MULTILEVEL_SWEEPS * sweep * (solves + 1)

    def at_most(amount: float) -> float:
        """A third of the work left, or more where the multilevel solves need it."""
        return min(amount, max(budget.left / 3, min(ample, 0.9 * budget.left)))

    # 2. Iteration, for as long as an ordering, and eliminating the widest layer of states alone, would take.
    #    A large, wide chain gets enough for multilevel cycles, and is spared an ordering if they succeed.
    widest = width**3 / 4
    given = max(COST_PER_ARC * arcs + widest, ample if wide else 0)
    if given > worthwhile:
        yield Iterate(at_most(given), strict=widest <= worthwhile)

    # 3. An ordering forecasts elimination's cost. Iteration gets that long, and then elimination runs.
    if found := amd_order(chain, states, budget, _FORECAST_EXCESS * budget.left):
        as_long = _DEARER * found.cost
        work = as_long if as_long > ample else found.cost / 4
        if work > max(worthwhile, 2 * given):
            yield Iterate(at_most(work), strict=found.cost < budget.left)
        if factors := _eliminate(
            chain, found.order, budget, budget.left * (1 if found.cost < budget.left else 0.6)
        ):
            yield Eliminated(found.order, factors)
            return

    # 4. Iteration with all the work that is left.
    budget.refused = True
    if solves:
        yield Iterate(budget.left)


def polishing(chain: Chain, budget: Allowance) -> float:
    """The work for iteration after an elimination whose bound, which grows with the states, is too wide."""
    return min(budget.left / 4, 2 * _MULTILEVEL_SWEEPS * sweep_cost(chain.size, len(chain.targets)))


def _if_narrow(chain: Chain, order: Ints, budget: Allowance, fill: float) -> Eliminated | None:
    """Last found, first out, one component after another, is all that a narrow or an acyclic chain needs."""
    work = fill * ENTRY_COST * (_arcs(chain, order) + len(order))
    factors = _eliminate(chain, order, budget, work, evenly=True)
    return factors and Eliminated(order, factors)


def _eliminate(
    chain: Chain, order: Ints, budget: Allowance, work: float, evenly: bool = False
) -> Factors | None:
    with budget.meter("GTH elimination", states=len(order)) as facts:
        factors = eliminate(chain, order, budget, work, evenly=evenly)
        facts.update({"given_up": "for its fill"} if factors is None else {"nonzeros": factors.entries})
    return factors


def _arcs(chain: Chain, states: Ints) -> int:
    if len(states) == chain.size:
        return len(chain.targets)
    return int(chain.starts[states + 1].sum() - chain.starts[states].sum())


# Within iteration

# BiCGStab's residual stays flat for about as many iterations as the chain has layers, and then falls fast
# (polling, 13 to 16 stations). So its pace says nothing before that, and a shallow chain gets a long trial.
_LONG_TRIAL = _MULTILEVEL_SWEEPS // 4  # iterations, of two sweeps each
_SHORT_TRIAL = 24  # in a deeper chain only a drift beats multilevel cycles, and that shows at once
# Where most jumps take a state's fastest arc, as in a queue of repairs, a sweep carries news one layer on.
# From this depth, incomplete elimination is quicker on the cluster.
_FEW_PATHS, _LONG_PATH = 0.5, 36
_LAYERS_PER_ITERATION = 16  # of that method; the cluster takes 18 iterations at depth 250, and 30 at 500
_LOST_IN_ROUNDING = 1e-12  # a multilevel cycle cannot see a jump of less probability
_MOST_SWEEPS = 256  # in half an iteration, which then costs as much as a multilevel solve
_MULTILEVEL_BYTES_PER_ARC, _MULTILEVEL_BYTES_PER_STATE = 60, 200  # at the peak, while coarsening


def corrections(shared: Preconditioners, reserve: float) -> Iterator[Choice]:
    """The next is drawn when one fails. A solve begins with what served the last on the same chain."""
    states, arcs, budget = shared.matrices.chain.size, len(shared.matrices.chain.targets), shared.budget

    def multilevel_fits() -> bool:
        room = _MULTILEVEL_BYTES_PER_ARC * arcs + _MULTILEVEL_BYTES_PER_STATE * states <= budget.memory_bytes
        return room and _MULTILEVEL_SWEEPS * sweep_cost(states, arcs) <= budget.left - reserve

    # 1. Sweeps and then incomplete elimination, at three times their cost, while they promise to beat
    #    multilevel cycles. A deep chain gets only one of the two. Then cycles, unless they miss rare arcs.
    cycled = shared.last is Method.MULTILEVEL
    if shared.last in (Method.MULTILEVEL, Method.AGGREGATION):
        yield Choice(shared.last)
    elif not multilevel_fits():
        yield Choice(Method.SWEEPS)
    else:
        paths = shared.depth > _LONG_PATH and shared.likeliest_jump > _FEW_PATHS
        deep = paths or shared.depth > _LONG_TRIAL
        if not deep and shared.last is Method.SWEEPS:
            yield Choice(Method.SWEEPS, trial=_LONG_TRIAL, within=_MULTILEVEL_SWEEPS / 2)
        if shared.incomplete:
            crossing = _SHORT_TRIAL / 3 + shared.depth / _LAYERS_PER_ITERATION
            trial = min(crossing, _LONG_TRIAL / 3 if paths else _SHORT_TRIAL)
            spare = (budget.left - reserve) / 2
            yield Choice(Method.INCOMPLETE, trial=trial, within=_MULTILEVEL_SWEEPS / 6, spare=spare)
            shared.incomplete = None  # it has failed on this chain, and the next method needs its memory
        elif deep:
            yield Choice(Method.SWEEPS, trial=_SHORT_TRIAL, within=_MULTILEVEL_SWEEPS / 2)
        if cycled := not (shared.rarest_jump < _LOST_IN_ROUNDING and shared.aggregation):
            yield Choice(Method.MULTILEVEL)

    # 2. By turns: twice a better estimate of the blocks, if there are any, and more sweeps, which tame drift.
    sweeps = 1
    for turn in count(1):
        if turn == 3 and not cycled and multilevel_fits():
            yield Choice(Method.MULTILEVEL)
        if turn % 3 and shared.aggregation:
            shared.aggregation.sharpen()
        elif (sweeps := 4 * sweeps) > _MOST_SWEEPS:
            return
        yield Choice(Method.AGGREGATION if shared.aggregation else Method.SWEEPS, sweeps)
