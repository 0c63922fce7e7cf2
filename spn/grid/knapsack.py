"""Choosing one option from each row, so that losses are least and costs fit a budget.

This integer program is a multiple-choice knapsack. A price on money gives a lower bound and a first choice;
dynamic programming then tries the switches away from that choice that the bound leaves open.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from spn.support.arrays import Bools, Floats, Ints

_DIGITS = 12
_STATES_IN_ALL = 4_000_000
_FEWEST_STATES = 500


class Choice(NamedTuple):
    options: Ints
    gap: float
    """No choice within the budget loses this much less."""


def best_choice(
    costs: Floats, losses: Floats, amount: float, allowed_gap: float, effort: float = 1.0
) -> Choice:
    """Each row has an option that costs nothing. Of two equally good options, the cheaper is taken."""
    useful = _undominated(costs, losses)
    whole, funds = in_whole_units(costs, amount, useful)
    losses = np.where(useful & (whole <= funds), losses, np.inf)
    price, start = _first_choice(whole, losses, funds)
    rows = np.arange(len(costs))
    extra = whole - whole[rows, start, None]
    regret = losses - losses[rows, start, None] + price * extra
    search = _Search(extra, np.maximum(regret, 0.0), funds - int(whole[rows, start].sum()), price)
    options, gap = search.best(start, allowed_gap, int(_STATES_IN_ALL * effort))
    return Choice(options, gap - float(regret.min(axis=1).sum()))  # near ties leave regrets just below 0


def _undominated(costs: Floats, losses: Floats) -> Bools:
    """An option is of use only if it loses less than all that cost no more."""
    order = np.lexsort((losses, costs), axis=1)
    lowest = np.minimum.accumulate(np.take_along_axis(losses, order, axis=1), axis=1)
    useful = np.empty(costs.shape, bool)
    np.put_along_axis(useful, order, np.diff(lowest, axis=1, prepend=np.inf) < 0, axis=1)
    return useful


def in_whole_units(costs: Floats, amount: float, useful: Bools) -> tuple[Ints, int]:
    """Money is counted to twelve decimal digits of the budget, so that 0.1 + 0.2 fits 0.3."""
    amount = min(amount, float(costs.max(axis=1).sum()))
    if amount < 1e-200:
        return (costs > 0).astype(np.int64), 0
    unit = 10.0 ** (math.floor(math.log10(amount)) - _DIGITS)
    whole = np.floor(np.minimum(costs, 2 * amount) / unit + 0.01).astype(np.int64)
    funds = math.floor(amount / unit + 0.01)
    # What lies below the common divisor of the costs cannot be spent, and would weaken the bound.
    return whole, funds - funds % max(1, int(np.gcd.reduce(whole[useful & (whole <= funds)])))


def _first_choice(costs: Ints, losses: Floats, funds: int) -> tuple[float, Ints]:
    """The lowest price of money, in loss, at which the best options fit; and such options."""
    with np.errstate(invalid="ignore"):
        extra, gain = costs[:, :, None] - costs[:, None, :], losses[:, None, :] - losses[:, :, None]
    trade = (extra > 0) & (gain > 0) & (gain < np.inf)
    prices = np.append(0.0, np.unique(gain[trade] / extra[trade]))
    between = np.concatenate([[0.0], (prices[1:-1] + prices[2:]) / 2, 1e6 * prices[1:][-1:]])
    rows = np.arange(len(costs))

    def just_above(index: int) -> Ints:
        return np.asarray((losses + between[index] * costs).argmin(axis=1))

    index = bisect_left(range(len(prices)), True, key=lambda k: costs[rows, just_above(k)].sum() <= funds)
    cheap, dear = just_above(index), just_above(max(0, index - 1))
    # At this price both are equally good, so as many rows as the money allows take the dearer option.
    spent = costs[rows, cheap].sum() + np.cumsum(costs[rows, dear] - costs[rows, cheap])
    return float(prices[index]), np.where(np.maximum.accumulate(spent) <= funds, dear, cheap)


class _Search:
    """A choice loses the lower bound, plus the regrets of its switches, plus the price of unspent money.

    Rows are opened in order of their regret for each unit of money. A state is a set of switches in
    the open rows, known by the money that it leaves and by its regret.
    """

    def __init__(self, extra: Ints, regret: Floats, left: int, price: float) -> None:
        self._extra, self._regret, self._price = extra, regret, price
        self._left, self._regrets = np.array([left]), np.zeros(1)
        self._rate = np.where(extra != 0, regret / np.maximum(1, np.abs(extra)), np.inf).min(axis=1)

    def best(self, start: Ints, allowed_gap: float, states_left: int) -> Choice:
        order = np.argsort(self._rate, kind="stable")
        least, winner, set_aside = self._price * float(self._left[0]), (0, 0), math.inf
        history: list[tuple[Ints, Ints]] = []
        for row in order[np.isfinite(self._rate[order])]:
            most = max(_FEWEST_STATES, states_left // 50)
            kept, dropped = self._promising(float(self._rate[row]), least - allowed_gap, most)
            set_aside, states_left = min(set_aside, dropped), states_left - len(kept)
            if not len(kept):
                break
            history.append(self._open(row, kept))
            totals = np.where(self._left >= 0, self._regrets + self._price * self._left, np.inf)
            if totals.min() < least:
                least, winner = float(totals.min()), (len(history), int(totals.argmin()))
        options, (steps, state) = start.copy(), winner
        for step in reversed(range(steps)):
            parents, chosen = history[step]
            options[order[step]], state = chosen[state], parents[state]
        return Choice(options, max(0.0, least - set_aside))

    def _promising(self, rate: float, limit: float, most: int) -> tuple[Ints, float]:
        """The states that could still end below `limit`, and the lowest bound of the others."""
        bounds = self._regrets + np.abs(self._left) * np.where(self._left < 0, rate, min(rate, self._price))
        kept = np.flatnonzero(bounds < limit)
        if len(kept) > most:
            nearness = 1e-3 * self._price * np.abs(self._left[kept])  # breaks ties toward spending all
            kept = kept[np.argpartition(bounds[kept] + nearness, most)[:most]]
        return kept, float(np.delete(bounds, kept).min(initial=np.inf))

    def _open(self, row: int, kept: Ints) -> tuple[Ints, Ints]:
        """Tries each option of a row in each state. Gives the parents and options of the new states."""
        options = np.flatnonzero(np.isfinite(self._regret[row]))
        left = (self._left[kept] - self._extra[row, options, None]).ravel()
        regrets = (self._regrets[kept] + self._regret[row, options, None]).ravel()
        losses = regrets + self._price * left
        order = np.lexsort((losses, -left))
        order = order[np.diff(np.minimum.accumulate(losses[order]), prepend=np.inf) < 0]
        self._left, self._regrets = left[order], regrets[order]
        return kept[order % len(kept)].astype(np.int32), options[order // len(kept)].astype(np.int8)


def total_cost(costs: Floats) -> float:
    """To 15 digits, which undoes the rounding of decimal costs."""
    return float(f"{math.fsum(costs):.15g}")
