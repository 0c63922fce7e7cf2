"""Choosing one option from each row, so that losses are least and costs fit a budget."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spn.grid.uncertain import EPSILON
from spn.support.arrays import Bools, Floats, Ints

_NODES = 20_000
# The integer solver lets a constraint or a whole number be off by about a millionth.
_MARGINS = (0.0, 1e-9, 1e-7, 2e-6, 2e-5)


class Choice(NamedTuple):
    options: Ints
    gap: float
    """No choice within the budget loses this much less."""


class Knapsack:
    """Each row has an option that costs nothing."""

    def __init__(self, costs: Floats, losses: Floats) -> None:
        self.costs, self.losses = costs, losses
        self._rows = np.arange(len(costs))
        self._useful = _undominated(costs, losses)
        self._prices = _break_even_prices(costs, losses)

    def cost(self, options: Ints) -> float:
        return math.fsum(self.costs[self._rows, options])

    def loss(self, options: Ints) -> float:
        return math.fsum(self.losses[self._rows, options])

    def best(self, amount: float, allowed_gap: float, effort: float = 1.0) -> Choice:
        amount *= 1 + 8 * EPSILON  # 0.1 + 0.2 fits 0.3
        price = self._clearing_price(amount)
        priced = self._priced(price)
        known = self._topped_up(priced.argmin(axis=1), amount)
        # Lagrange's bound: every choice loses at least this, plus the regrets of its options.
        bound = math.fsum(priced.min(axis=1)) - price * amount
        regret, slack = priced - priced.min(axis=1, keepdims=True), self.loss(known) - bound
        if slack > allowed_gap:
            candidates = (regret <= slack) & (self.costs <= amount)
            candidates[self._rows, known] = True
            known, proven = self._searched(candidates, known, amount, allowed_gap / slack, effort)
            bound = max(bound, proven)
        return Choice(known, max(0.0, self.loss(known) - bound))

    def _priced(self, price: float) -> Floats:
        return np.where(self._useful, self.losses + price * self.costs, np.inf)

    def _clearing_price(self, amount: float) -> float:
        """The lowest price of money, in loss, at which the best options fit."""
        low, high = 0, len(self._prices) - 1
        while low < high:
            middle = (low + high) // 2
            if self.cost(self._priced(self._prices[middle]).argmin(axis=1)) <= amount:
                high = middle
            else:
                low = middle + 1
        return float(self._prices[low])

    def _topped_up(self, options: Ints, amount: float) -> Ints:
        """Spends what is left on the largest gains that it can buy."""
        while True:
            extra = self.costs - self.costs[self._rows, options, None]
            gain = self.losses[self._rows, options, None] - self.losses
            gain[~self._useful | (extra > amount - self.cost(options))] = 0.0
            row, option = np.unravel_index(gain.argmax(), gain.shape)
            if gain[row, option] <= 0:
                return options
            options[row] = option

    def _searched(
        self, candidates: Bools, known: Ints, amount: float, relative_gap: float, effort: float
    ) -> tuple[Ints, float]:
        """The best choice that an integer program finds among the candidates, and its lower bound.

        The program minimises the change from `known`, and `relative_gap` is a share of that change.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csr_array

        rows, options = np.nonzero(candidates & (candidates.sum(axis=1) > 1)[:, None])
        if not len(rows):
            return known, self.loss(known)
        extra = self.costs[rows, options] - self.costs[rows, known[rows]]
        change = self.losses[rows, options] - self.losses[rows, known[rows]]
        money, energy = np.abs(extra).max(), np.abs(change).max() * 1e-6
        group = np.unique(rows, return_inverse=True)[1]
        one_each = LinearConstraint(csr_array((np.ones(len(rows)), (group, np.arange(len(rows))))), 1, 1)
        bounds = []
        for margin in _MARGINS:
            left = (amount - self.cost(known)) / money - margin
            found = milp(
                change / energy,
                constraints=[one_each, LinearConstraint(extra[None] / money * 1e3, ub=left * 1e3)],
                integrality=np.ones(len(rows)),
                bounds=Bounds(0, 1),
                options={
                    "mip_rel_gap": relative_gap,
                    "node_limit": math.ceil(_NODES * effort),
                },
            )
            if found.x is None:
                break
            bounds.append(self.loss(known) + (found.mip_dual_bound - 1e-6) * energy)
            chosen, taken = known.copy(), found.x > 0.5
            chosen[rows[taken]] = options[taken]
            if self.cost(chosen) <= amount:
                return min(known, chosen, key=self.loss), bounds[0]
        return known, bounds[0] if bounds else -math.inf


def _undominated(costs: Floats, losses: Floats) -> Bools:
    """An option is of use only if it loses less than all that cost no more."""
    order = np.lexsort((losses, costs), axis=1)
    lowest = np.minimum.accumulate(np.take_along_axis(losses, order, axis=1), axis=1)
    useful = np.empty(costs.shape, bool)
    np.put_along_axis(useful, order, np.diff(lowest, axis=1, prepend=np.inf) < 0, axis=1)
    return useful


def _break_even_prices(costs: Floats, losses: Floats) -> Floats:
    """0, and prices just above those at which two options of a row are equally good."""
    extra, gain = costs[:, :, None] - costs[:, None, :], losses[:, None, :] - losses[:, :, None]
    trade = (extra > 0) & (gain > 0)
    prices = np.unique(gain[trade] / extra[trade]) * (1 + 1e-9)
    return np.concatenate([[0.0], prices, 1e6 * prices[-1:]])
