"""The Poisson equation r + Qh = g: long-run means g by iteration, with bounds that hold whatever it did.

For any vector h, the reward r + Qh has the same long-run mean as r, so that mean lies between its least
and its largest entry (Odoni, 1969). Iteration finds an h that makes r + Qh nearly constant. The new reward
is computed in twice the working precision and treated in the same way again, so accuracy has no floor.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.solvers.ctmc.linear.bicgstab import VECTORS
from spn.solvers.ctmc.linear.corrector import Corrector, Preconditioners
from spn.solvers.ctmc.linear.policy import MANY_REWARDS, corrections
from spn.solvers.ctmc.queries import Goal
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import SUMMING, UNIT, two_product, two_sum
from spn.solvers.numerics.matrix import Matrices, outflow, row_ranges, row_slices
from spn.support.arrays import Floats, Ints
from spn.support.threads import in_parallel

_MOST_ROUNDS = 100  # a safety stop; most solves take one or two
_NO_CHANGE = np.empty(0)


class PoissonEquation:
    def __init__(self, matrices: Matrices, budget: Allowance) -> None:
        self._chain, self._budget = matrices.chain, budget
        self._exits = outflow(self._chain)
        self._ranges = row_ranges(self._chain.starts)
        self._shared = Preconditioners(matrices, self._exits, budget)
        self._known: tuple[Floats, float] | None = None

    def means(
        self, rewards: Sequence[Floats], goals: Sequence[Goal], reserve: float
    ) -> list[tuple[float, float]]:
        """Values and errors, with `reserve` of the work left over."""
        room = (
            9 * len(self._chain.targets) + 8 * (VECTORS + 7) * self._chain.size <= self._budget.memory_bytes
        )
        if len(rewards) >= MANY_REWARDS and room:
            spans = [float(np.ptp(reward)) or 1.0 for reward in rewards]
            wanted = min(goal.needed(1e-3 * span) / span for goal, span in zip(goals, spans, strict=True))
            self.distribution(1e-3 * wanted, (reserve + self._budget.left) / 2)
        found = [self._from_distribution(reward) for reward in rewards]
        rough = [k for k, (value, error) in enumerate(found) if error > goals[k].desired(value)]
        if len(rough) >= MANY_REWARDS:
            rough = [k for k in rough if found[k][1] > goals[k].needed(found[k][0])]
        for position, k in enumerate(rough):
            # If one strict goal is missed, elimination answers all, so nothing is held back for the others.
            share = (
                0.0 if goals[k].strict else (self._budget.left - reserve) * (1 - 1 / (len(rough) - position))
            )
            found[k] = min(
                found[k], self.mean(rewards[k], goals[k], reserve + share), key=lambda pair: pair[1]
            )
        return found

    def mean(self, reward: Floats, goal: Goal, reserve: float) -> tuple[float, float]:
        return self._flatten(reward, goal, reserve)[:2]

    def distribution(self, wanted: float, reserve: float) -> tuple[Floats, float]:
        """The stationary distribution p and a bound on the sum of its errors.

        That sum is at most twice the sum of |pQ| times the longest mean time to reach any one chosen state.
        """
        if self._known is None or self._known[1] > wanted:
            found = self._balance(wanted, reserve)
            self._known = found if self._known is None or found[1] < self._known[1] else self._known
        return self._known

    def _corrector(self, reserve: float, *, forward: bool) -> Corrector:
        return Corrector(self._shared, corrections(self._shared, reserve), reserve, forward=forward)

    def _balance(self, wanted: float, reserve: float) -> tuple[Floats, float]:
        size, corrector = self._chain.size, self._corrector(reserve, forward=True)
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
                longest = self._longest_way_to(int(mass.argmax()), (reserve + self._budget.left) / 2)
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
            if self._budget.left <= reserve or not corrector.persists(residual):
                break
        return best

    def _from_distribution(self, reward: Floats) -> tuple[float, float]:
        least, most = float(reward.min()), float(reward.max())
        if self._known is None or least == most:
            return (least + most) / 2, (most - least) / 2 * (1 + 4 * UNIT)
        terms = self._known[0] * reward
        error = self._known[1] * max(most, -least) + SUMMING * float(np.abs(terms).sum())
        return float(terms.sum()), error

    def _longest_way_to(self, state: int, reserve: float) -> float:
        """If Qh >= g > 0 elsewhere, no mean time to reach this state is above the span of h over g."""
        reward = np.zeros(self._chain.size)
        reward[state] = 1.0
        value, error, span = self._flatten(reward, Goal(1.0, unit=0.0), reserve)
        return span / (value - error) if value > error else math.inf

    def _flatten(self, reward: Floats, goal: Goal, reserve: float) -> tuple[float, float, float]:
        """The mean, its error, and a bound on the span of the h that proves them."""
        high, low = reward.astype(np.float64), np.zeros(len(reward))
        corrector = self._corrector(reserve, forward=False)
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
            if self._budget.left <= reserve or not corrector.persists(radius):
                break
            offsets.append(middle)
            error_bound += self._add_drift(_NO_CHANGE, -middle, high, low)
            for h in corrector.corrections(high, partial(_enough, goal, value)):
                error_bound += self._add_drift(h, 0.0, high, low)
                span += float(np.ptp(h))
        return best

    def _add_drift(self, h: Floats, offset: float, high: Floats, low: Floats) -> float:
        arrays = (self._chain.starts, self._chain.targets, self._chain.rates, h, offset, high, low)
        self._budget.charge(4 * len(self._chain.targets))
        return UNIT * max(in_parallel(lambda rows: _add_drift(*arrays, *rows), self._ranges))

    def _add_flows(self, mass: Floats, high: Floats, low: Floats) -> float:
        arrays = (self._chain.starts, self._chain.targets, self._chain.rates, mass, high, low)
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
    starts: Ints,
    targets: Ints,
    rates: Floats,
    h: Floats,
    offset: float,
    high: Floats,
    low: Floats,
    first: int,
    last: int,
) -> float:
    """Add offset + Qh to the vector high + low. Gives the most that an entry lost, in units of rounding."""
    worst = 0.0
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
def _add_flows(
    starts: Ints, targets: Ints, rates: Floats, mass: Floats, high: Floats, low: Floats, first: int, last: int
) -> float:
    """Add mass Q to the vector high + low. Gives the sum of what was lost, in units of rounding."""
    error_bound = 0.0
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
