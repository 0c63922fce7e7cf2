"""The repair strategies, and what following one costs."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from spn.grid.restoration.kernels import TIE
from spn.grid.restoration.optimal import cheapest_order
from spn.grid.restoration.outage import Outage, components, partition, sums
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints

Rule = Callable[[Outage, Ints], Bools]
"""Marks the best of the failed nodes. The first of them is repaired next."""


def _highest(values: Floats | Ints) -> Bools:
    return values >= values.max() * (1 - TIE)


def _degree(outage: Outage, failed: Ints) -> Bools:
    return _highest(outage.network.graph.degree[failed])


def _cens(outage: Outage, failed: Ints) -> Bools:
    return _highest(outage.network.cens[failed])


def _best_next_step(outage: Outage, _failed: Ints, *, counting: bool) -> Bools:
    before, after = outage.trials(counting=counting)
    change, scale = after - before, after + before
    best = change.argmin()
    return change <= change[best] + TIE * np.maximum(scale, scale[best])


def _heaviest_component(outage: Outage, failed: Ints, *, counting: bool) -> Bools:
    network = outage.network
    label = components(network, outage.non_alive)
    weight = np.bincount(label) if counting else sums(network, partition(network, label), network.cens)
    return _highest(np.where(_highest(weight[label[failed]]), network.graph.degree[failed], -1))


_RULES: dict[str, Rule] = {
    "degree": _degree,
    "cens": _cens,
    "max-nodes": partial(_best_next_step, counting=True),
    "min-cens": partial(_best_next_step, counting=False),
    "component-size": partial(_heaviest_component, counting=True),
    "component-cens": partial(_heaviest_component, counting=False),
}
STRATEGIES = ("random", *_RULES, "optimal")


class Course(NamedTuple):
    """An order, and the non-alive nodes after 0, 1, ... all of its repairs."""

    order: list[int]
    cens: Floats
    non_alive: Ints

    @property
    def remaining_cost(self) -> Floats:
        return np.append(self.cens[:-1][::-1].cumsum()[::-1], 0.0)


def follow(strategy: str, outage: Outage, shuffled: Iterable[int]) -> Course:
    """Repair every failed node. `shuffled` is the order that the strategy `random` takes."""
    rule = _RULES.get(strategy)
    planned = iter(cheapest_order(outage) if strategy == "optimal" else shuffled)
    steps = int(np.count_nonzero(outage.failed))
    order, cens, non_alive = [], [outage.cens], [np.count_nonzero(outage.non_alive)]
    for step in range(steps):
        progress.report(f"{strategy} order under {outage.measure}", step, steps)
        failed = outage.failed.nonzero()[0]
        order.append(int(failed[rule(outage, failed).argmax()] if rule else next(planned)))
        outage = outage.after(order[-1])
        cens.append(outage.cens)
        non_alive.append(np.count_nonzero(outage.non_alive))
    return Course(order, np.array(cens), np.array(non_alive))
