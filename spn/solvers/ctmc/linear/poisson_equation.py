"""The Poisson equation r + Qh = g: long-run means g by iteration, with bounds that hold whatever it did.

For any vector h, the reward r + Qh has the same long-run mean as r, so that mean lies between its least
and its largest entry (Odoni, 1969). Iteration finds an h that makes r + Qh nearly constant. The new reward
is computed in twice the working precision and treated in the same way again, so accuracy has no floor.

Each round takes a correction from one of four methods, and `_choices` says which. No error rests on that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from functools import cached_property, partial
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.solvers.ctmc.linear.bicgstab import VECTORS, Stop
from spn.solvers.ctmc.linear.gauss_seidel import GaussSeidel, sweep_cost
from spn.solvers.ctmc.linear.incomplete import IncompleteFactors, factorize
from spn.solvers.ctmc.linear.policy import MULTILEVEL_SWEEPS
from spn.solvers.ctmc.queries import Goal
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import SUMMING, UNIT, two_product, two_sum
from spn.solvers.numerics.matrix import (
    Arcs,
    Matrices,
    arcs_from,
    arcs_of,
    outflow,
    row_ranges,
    row_slices,
    search_shape,
)
from spn.support.arrays import Floats
from spn.support.explanation import explain
from spn.support.threads import in_parallel

if TYPE_CHECKING:
    from spn.solvers.ctmc.linear.multilevel import Aggregation, Hierarchy

_MANY_REWARDS = 4  # so many share a solve for the distribution and one for its bound, and the transposing
_MOST_ROUNDS = 100  # a safety stop; most solves take one or two
_NO_CHANGE = np.empty(0)


class PoissonEquation:
    """Each solve stops where the turn of the budget ends, and gives a value with its error."""

    def __init__(self, matrices: Matrices, budget: Budget) -> None:
        self._chain, self._budget = matrices.chain, budget
        self._exits = outflow(self._chain)
        self._ranges = row_ranges(self._chain.starts)
        self._shared = _Preconditioners(matrices, self._exits, budget)
        self._known: tuple[Floats, float] | None = None

    def means(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> list[tuple[float, float]]:
        chain, budget = self._chain, self._budget
        room = 9 * len(chain.targets) + 8 * (VECTORS + 7) * chain.size <= budget.memory_bytes
        if len(rewards) >= _MANY_REWARDS and room:
            spans = [float(np.ptp(reward)) or 1.0 for reward in rewards]
            wanted = min(goal.needed(1e-3 * span) / span for goal, span in zip(goals, spans, strict=True))
            with budget.turn(budget.left / 2):
                self.distribution(1e-3 * wanted)
        found = [self._from_distribution(reward) for reward in rewards]
        rough = [k for k, (value, error) in enumerate(found) if error > goals[k].desired(value)]
        if len(rough) >= _MANY_REWARDS:
            rough = [k for k in rough if found[k][1] > goals[k].needed(found[k][0])]
        for position, k in enumerate(rough):
            # If one strict goal is missed, elimination answers all, so nothing is held back for the others.
            with budget.turn(budget.left / (1 if goals[k].strict else len(rough) - position)):
                found[k] = min(found[k], self.mean(rewards[k], goals[k]), key=lambda pair: pair[1])
        return found

    def mean(self, reward: Floats, goal: Goal) -> tuple[float, float]:
        return self._flatten(reward, goal)[:2]

    def distribution(self, wanted: float) -> tuple[Floats, float]:
        """The stationary distribution p and a bound on the sum of its errors.

        That sum is at most twice the sum of |pQ| times the longest mean time to reach any one chosen state.
        """
        if self._known is None or self._known[1] > wanted:
            found = self._balance(wanted)
            self._known = found if self._known is None or found[1] < self._known[1] else self._known
        return self._known

    def _balance(self, wanted: float) -> tuple[Floats, float]:
        size, corrector = self._chain.size, _Corrector(self._shared, forward=True)
        mass, high, low = np.full(size, 1 / size), np.zeros(size), np.zeros(size)
        best, moved, error_bound = (mass.copy(), 2.0), 1.0, self._add_flows(mass, high, low)
        longest, enough = math.nan, 0.0
        for _ in range(_MOST_ROUNDS):
            for change in corrector.corrections(high, _constantly(enough)):
                if math.isfinite(longest) and mass.sum() > 0:
                    change -= change.sum() / mass.sum() * mass
                error_bound += self._add_flows(change, high, low)
                mass += change
                moved += float(np.abs(mass).sum())
            if mass.sum() < 0:  # a correction may hold any multiple of the solution
                mass, high, low = -mass, -high, -low
            residual, total = float(np.abs(high).sum()) + error_bound, float(mass.sum())
            if total > 0 and math.isnan(longest) and residual <= 1e-6 * total * self._exits.mean():
                longest = self._longest_way_to(int(mass.argmax()))
                best = _normalised(mass), 2.0
            if total > 0 and longest > 0:
                # Each update of the mass has rounded it once, and scaling to a sum of 1 at most doubles that.
                # The 0.001 covers the rounding of the bound's own factors.
                rounding = 2 * UNIT * moved / total + SUMMING
                error = 2.001 * residual * longest / total + rounding
                best = (_normalised(mass), error) if error < best[1] else best
                if error <= max(wanted, 2 * rounding) or residual <= 2 * error_bound or math.isinf(longest):
                    break
                enough = 0.1 * total * max(wanted, rounding) / longest
            if self._budget.left <= 0 or not corrector.persists(residual):
                break
        return best

    def _from_distribution(self, reward: Floats) -> tuple[float, float]:
        least, most = float(reward.min()), float(reward.max())
        if self._known is None or least == most:
            return (least + most) / 2, (most - least) / 2 * (1 + 4 * UNIT)
        terms = self._known[0] * reward
        error = self._known[1] * max(most, -least) + SUMMING * float(np.abs(terms).sum())
        return float(terms.sum()), error

    def _longest_way_to(self, state: int) -> float:
        """If Qh >= g > 0 elsewhere, no mean time to reach this state is above the span of h over g."""
        reward = np.zeros(self._chain.size)
        reward[state] = 1.0
        with self._budget.turn(self._budget.left / 2):
            value, error, span = self._flatten(reward, Goal(1.0, unit=0.0))
        return span / (value - error) if value > error else math.inf

    def _flatten(self, reward: Floats, goal: Goal) -> tuple[float, float, float]:
        """The mean, its error, and a bound on the span of the h that proves them."""
        high, low = reward.astype(np.float64), np.zeros(len(reward))
        corrector = _Corrector(self._shared, forward=False)
        offsets: list[float] = []
        best, error_bound, span = (0.0, math.inf, math.inf), 0.0, 0.0
        for _ in range(_MOST_ROUNDS):
            least, most = float(high.min()), float(high.max())
            middle, radius = (least + most) / 2, (most - least) / 2
            if not math.isfinite(radius):
                break
            value = math.fsum([*offsets, middle])
            # One unit each for `low`, which is left out, for the middle, for the radius and for this sum.
            rounding = error_bound + UNIT * (abs(value) + 4 * max(most, -least))
            best = min(best, (value, radius + rounding, span), key=lambda found: found[1])
            if radius + rounding <= goal.desired(value) or radius <= rounding:
                break
            if self._budget.left <= 0 or not corrector.persists(radius):
                break
            offsets.append(middle)
            error_bound += self._add_drift(_NO_CHANGE, -middle, high, low)
            for h in corrector.corrections(high, partial(_enough, goal, value)):
                error_bound += self._add_drift(h, 0.0, high, low)
                span += float(np.ptp(h))
        return best

    def _add_drift(self, h: Floats, offset: float, high: Floats, low: Floats) -> float:
        arrays = (arcs_of(self._chain), h, offset, high, low)
        self._budget.charge(4 * len(self._chain.targets))
        return UNIT * max(in_parallel(lambda rows: _add_drift(*arrays, *rows), self._ranges))

    def _add_flows(self, mass: Floats, high: Floats, low: Floats) -> float:
        arrays = (arcs_of(self._chain), mass, high, low)
        self._budget.charge(8 * len(self._chain.targets))
        error_bound = sum(_add_flows(*arrays, *rows) for rows in row_slices(self._chain.starts))
        return UNIT * error_bound + self._add_drift(_NO_CHANGE, 0.0, high, low) * len(mass)


def _normalised(mass: Floats) -> Floats:
    """Negative entries count fully as errors, so moving their mass elsewhere adds none."""
    kept = np.maximum(mass, 0.0)
    return kept / kept.sum()


def _enough(goal: Goal, value: float, offset: float) -> float:
    return 0.4 * float(goal.desired(value + offset))


def _constantly(enough: float) -> Callable[[float], float]:
    return lambda _: enough


@lean_kernel
def _add_drift(
    arcs: Arcs, h: Floats, offset: float, high: Floats, low: Floats, first: int, last: int
) -> float:
    """Add offset + Qh to the vector high + low. Gives the most that an entry lost, in units of rounding."""
    (starts, targets, rates), worst = arcs, 0.0
    for state in range(first, last):
        total, rest = two_sum(high[state], offset)
        rest += low[state]
        error_bound = abs(rest)
        for arc in range(starts[state], starts[state + 1] if len(h) else 0):
            gap, gap_error = two_sum(h[targets[arc]], -h[state])
            term, term_error = two_product(rates[arc], gap)
            total, error = two_sum(total, term)
            gap_error *= rates[arc]
            rest += error + term_error + gap_error
            # `rest` rounds once. Its three terms round in two additions, and one of them in a product.
            error_bound += abs(rest) + 3 * (abs(error) + abs(term_error) + abs(gap_error))
        high[state], low[state] = two_sum(total, rest)
        if error_bound > worst:
            worst = error_bound
    return worst


@lean_kernel
def _add_flows(arcs: Arcs, mass: Floats, high: Floats, low: Floats, first: int, last: int) -> float:
    """Add mass Q to the vector high + low. Gives the sum of what was lost, in units of rounding."""
    (starts, targets, rates), error_bound = arcs, 0.0
    for state in range(first, last):
        for arc in range(starts[state], starts[state + 1]):
            flow, flow_error = two_product(mass[state], rates[arc])
            target = targets[arc]
            high[target], gained = two_sum(high[target], flow)
            low[target] += gained + flow_error
            high[state], lost = two_sum(high[state], -flow)
            low[state] += lost - flow_error
            error_bound += abs(low[target]) + abs(low[state]) + abs(gained) + abs(lost) + 2 * abs(flow_error)
    return error_bound


# Corrections

_PROGRESS = 0.7  # a round that leaves more of the residual has failed; a round number, not tuned
_REDUCTION_PER_ROUND = 1e-3  # within the blocks, between two corrections across them; not tuned
_SAMPLE = 256  # states, which give a mean probability to within 0.03
# BiCGStab's residual stays flat for about as many iterations as the chain has layers, and then falls fast
# (polling, 13 to 16 stations). So its pace says nothing before that, and a shallow chain gets a long trial.
_LONG_TRIAL = MULTILEVEL_SWEEPS // 4  # iterations, of two sweeps each
_SHORT_TRIAL = 24  # in a deeper chain only a drift beats multilevel cycles, and that shows at once
# Where most jumps take a state's fastest arc, as in a queue of repairs, a sweep carries news one layer on.
# From this depth, incomplete elimination is quicker on the cluster.
_FEW_PATHS, _LONG_PATH = 0.5, 36
_LAYERS_PER_ITERATION = 16  # of that method; the cluster takes 18 iterations at depth 250, and 30 at 500
_LOST_IN_ROUNDING = 1e-12  # a multilevel cycle cannot see a jump of less probability
_MOST_SWEEPS = 256  # in half an iteration, which then costs as much as a multilevel solve
_MULTILEVEL_BYTES_PER_ARC, _MULTILEVEL_BYTES_PER_STATE = 60, 200  # at the peak, while coarsening


class _Method(Enum):
    SWEEPS = "BiCGStab with Gauss-Seidel sweeps"
    INCOMPLETE = "BiCGStab with incomplete elimination"
    MULTILEVEL = "BiCGStab with multilevel cycles"
    AGGREGATION = "aggregation-disaggregation"


class _Choice(NamedTuple):
    method: _Method
    sweeps: int = 1
    """In each half of an iteration."""
    trial: float = math.inf
    within: float = math.inf
    """As in `Stop`."""
    spare: float = 0.0
    """The work to leave for the next choice."""


class _Preconditioners:
    """What all solves on one chain share. Each is made when it is first needed."""

    def __init__(self, matrices: Matrices, exits: Floats, budget: Budget) -> None:
        self.matrices, self.exits, self.budget = matrices, exits, budget
        self.last = _Method.SWEEPS

    @cached_property
    def depth(self) -> int:
        return search_shape(self.matrices.chain).depth

    @cached_property
    def rarest_jump(self) -> float:
        chain = self.matrices.chain
        return float((np.minimum.reduceat(chain.rates, chain.starts[:-1]) / self.exits).min())

    @cached_property
    def likeliest_jump(self) -> float:
        """Its probability, as a mean over some of the states."""
        chain, states = self.matrices.chain, np.arange(0, len(self.exits), 1 + len(self.exits) // _SAMPLE)
        sources, arcs = arcs_from(chain, states)
        fastest = np.zeros(len(states))
        np.maximum.at(fastest, sources, chain.rates[arcs])
        return float(np.mean(fastest / self.exits[states]))

    @cached_property
    def incomplete(self) -> IncompleteFactors | None:
        with self.budget.metered(explain("incomplete elimination", states=len(self.exits))):
            return factorize(self.matrices.chain, self.exits, self.budget)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        from spn.solvers.ctmc.linear.multilevel import Hierarchy

        return Hierarchy(self.matrices, self.budget)

    @cached_property
    def aggregation(self) -> Aggregation | None:
        from spn.solvers.ctmc.linear.multilevel import find_blocks

        with self.budget.metered(explain("search for nearly decomposable blocks", states=len(self.exits))):
            return find_blocks(self.matrices, self.exits, self.budget)


def _choices(shared: _Preconditioners) -> Iterator[_Choice]:
    """The next is drawn when one fails. A solve begins with what served the last on the same chain."""
    states, arcs, budget = shared.matrices.chain.size, len(shared.matrices.chain.targets), shared.budget

    def multilevel_fits() -> bool:
        room = _MULTILEVEL_BYTES_PER_ARC * arcs + _MULTILEVEL_BYTES_PER_STATE * states <= budget.memory_bytes
        return room and MULTILEVEL_SWEEPS * sweep_cost(states, arcs) <= budget.left

    # 1. Sweeps and then incomplete elimination, at three times their cost, while they promise to beat
    #    multilevel cycles. A deep chain gets only one of the two. Then cycles, unless they miss rare arcs.
    cycled = shared.last is _Method.MULTILEVEL
    if shared.last in (_Method.MULTILEVEL, _Method.AGGREGATION):
        yield _Choice(shared.last)
    elif not multilevel_fits():
        yield _Choice(_Method.SWEEPS)
    else:
        paths = shared.depth > _LONG_PATH and shared.likeliest_jump > _FEW_PATHS
        deep = paths or shared.depth > _LONG_TRIAL
        if not deep and shared.last is _Method.SWEEPS:
            yield _Choice(_Method.SWEEPS, trial=_LONG_TRIAL, within=MULTILEVEL_SWEEPS / 2)
        if shared.incomplete:
            crossing = _SHORT_TRIAL / 3 + shared.depth / _LAYERS_PER_ITERATION
            trial = min(crossing, _LONG_TRIAL / 3 if paths else _SHORT_TRIAL)
            yield _Choice(
                _Method.INCOMPLETE, trial=trial, within=MULTILEVEL_SWEEPS / 6, spare=budget.left / 2
            )
            shared.incomplete = None  # it has failed on this chain, and the next method needs its memory
        elif deep:
            yield _Choice(_Method.SWEEPS, trial=_SHORT_TRIAL, within=MULTILEVEL_SWEEPS / 2)
        if cycled := not (shared.rarest_jump < _LOST_IN_ROUNDING and shared.aggregation):
            yield _Choice(_Method.MULTILEVEL)

    # 2. By turns: twice a better estimate of the blocks, if there are any, and more sweeps, which tame drift.
    sweeps = 1
    for turn in count(1):
        if turn == 3 and not cycled and multilevel_fits():
            yield _Choice(_Method.MULTILEVEL)
        if turn % 3 and shared.aggregation:
            shared.aggregation.sharpen()
        elif (sweeps := 4 * sweeps) > _MOST_SWEEPS:
            return
        yield _Choice(_Method.AGGREGATION if shared.aggregation else _Method.SWEEPS, sweeps)


class _Corrector:
    """Keeps to one of the `_choices` until it fails or is too slow, and then takes the next."""

    def __init__(self, shared: _Preconditioners, *, forward: bool) -> None:
        matrix = shared.matrices.by_target if forward else shared.matrices.by_source
        self._gauss_seidel = GaussSeidel(matrix, shared.exits, shared.budget, forward=forward)
        self._shared, self._choices, self._forward = shared, _choices(shared), forward
        self._smallest = math.inf
        self._line: dict[str, Any] = {}
        self._take(next(self._choices))

    def persists(self, size: float) -> bool:
        """Takes note of the residual's size. False once there is nothing more to try."""
        failed, self._smallest = not size < _PROGRESS * self._smallest, min(size, self._smallest)
        if failed and self._line:  # a choice has none until it has been tried
            if (choice := next(self._choices, None)) is None:
                return False
            self._take(choice)
        return True

    def corrections(self, residual: Floats, enough: Callable[[float], float]) -> Iterator[Floats]:
        """The caller brings `residual` up to date after each."""
        shared, (method, sweeps, trial, within, spare) = self._shared, self._choice
        stop, too_slow = Stop(enough, trial, within), False
        self._line = self._line or explain(method.value, states=len(residual))
        with shared.budget.metered(self._line), shared.budget.turn(shared.budget.left - spare):
            if method is _Method.MULTILEVEL:
                yield shared.hierarchy.solve(residual, stop, forward=self._forward)
            elif method is _Method.AGGREGATION and shared.aggregation:
                aim = _REDUCTION_PER_ROUND * min(self._smallest, float(np.abs(residual).sum()))
                yield shared.aggregation.correction(residual, forward=self._forward)
                # The residual can be huge where two blocks meet, and one solve goes only so deep.
                for _ in range(2):
                    yield self._gauss_seidel.solve(residual, Stop(_constantly(aim)), sweeps).x
            else:
                factors = shared.incomplete if method is _Method.INCOMPLETE else None
                change, too_slow = self._gauss_seidel.solve(residual, stop, factors or sweeps)
                # What factors leave of a distribution can have a tiny residual, and its slow moves all wrong.
                if not (factors and too_slow and self._forward):
                    yield change
                del factors  # the next method may need their memory
        if too_slow:  # at once, so that a solve which the caller starts meanwhile does not try it too
            self._take(next(self._choices))

    def _take(self, choice: _Choice) -> None:
        self._choice, self._line, self._shared.last = choice, {}, choice.method
