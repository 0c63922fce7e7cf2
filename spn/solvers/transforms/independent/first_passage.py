"""The mean time until independent parts meet a condition: the integral of the chance that they have not."""

from __future__ import annotations

import math
from fractions import Fraction
from itertools import compress

import numpy as np

from spn.net.expressions import Apply, Query
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.independent.factors import Product
from spn.solvers.transforms.independent.integrals import Integral, Pass
from spn.solvers.transforms.independent.quadrature import Areas, Panels
from spn.solvers.transforms.independent.terms import Inseparable
from spn.support.arrays import Bools, Floats

_MOST_CASES = 2000  # their cost is quadratic, and without them a tail is only bounded less tightly


class FirstPassage(Integral):
    """Of a function that is 0 once all parts, or for events any part, have settled into their last classes.

    A part settles at a time T, so its share of the tail past L is E T less the integral of P(T > t) up to L.
    """

    def __init__(self, product: Product, settled: list[Bools], *, falling: bool) -> None:
        """`falling` says that the function never rises along a run."""
        super().__init__(product)
        self._settled, self._falling, self._queries = settled, falling, []
        self._growth = 4.0  # of the horizon; it rises, for the sake of heavy tails
        for factor, last in zip(product.factors, settled, strict=True):
            conditions = factor.conditions if product.events else list(compress(factor.conditions, last))
            reached = conditions[0] if len(conditions) == 1 else Apply("or", tuple(conditions))
            self._queries.append([Query("time_to", None, reached)])

    def estimate(self, tolerance: Tolerance) -> Estimate:
        self._means = np.array(
            self._product.ask(self._queries, self._product.shared_out(tolerance).scaled(0.25), None)
        )[..., 0, 0]
        typical = (np.min if self._product.events else np.max)(self._means.sum(axis=1))
        if typical == 0:
            return Estimate(np.zeros(1), np.zeros(1))
        if not typical < math.inf:
            raise Inseparable
        if not hasattr(self, "_panels"):
            markovian = not any(
                f.nodes & self._product.parts.dependence.timers for f in self._product.factors
            )
            self._panels = self._up_to(typical * (32 if markovian else 3))
        return super().estimate(tolerance)

    def _up_to(self, horizon: float) -> Panels:
        return self._graded(self._jumps(Fraction(horizon)), np.array([horizon]))

    def _integrate(self) -> Pass:
        panels, product = self._panels, self._product
        marginals = self._marginals(panels.times)
        value, noise, roughness = panels.areas(product.diagram.mean(marginals))
        tails = []
        own = zip(marginals, self._settled, self._means, self._weights(marginals), strict=True)
        for marginal, last, (mean, doubt), weight in own:
            waiting = Estimate(*(array[~last].sum(axis=0) for array in marginal))
            areas, is_open = panels.areas(waiting), weight > 0 and waiting.value[-1] > waiting.error[-1]
            tail = weight * (abs(mean - areas.value.sum()) + doubt) if mean < math.inf else math.inf
            tails.append((tail, weight * areas.noise, weight * areas.roughness, is_open))
        if product.events:
            tails = [min(tails, key=lambda own: own[0] + own[1].sum() + own[2].sum())]
        tail, more_noise, more_roughness, self._open = (sum(column) for column in zip(*tails, strict=True))
        return Pass(Areas(value, noise + more_noise, roughness + more_roughness), panels.edges[-1:], tail)

    def _weights(self, marginals: list[Estimate]) -> Floats:
        """For each part, a bound on the function's mean past the last node, given that it has not settled."""
        diagram = self._product.diagram
        cases = [(k, c) for k, last in enumerate(self._settled) for c in np.flatnonzero(~last)]
        if not (self._falling and 0 < len(cases) <= _MOST_CASES):
            return np.full(len(marginals), np.abs(diagram.values).max())
        given = [Estimate(*(np.repeat(a[:, -1:], len(cases), axis=1) for a in m)) for m in marginals]
        for column, (k, c) in enumerate(cases):
            given[k].value[:, column], given[k].error[:, column] = np.arange(len(self._settled[k])) == c, 0.0
        weights = np.zeros(len(marginals))
        np.maximum.at(weights, [k for k, _ in cases], np.add(*diagram.mean(given)))
        return weights

    def _look_further(self) -> bool:
        if self._open:
            self._panels = self._panels.joined(self._up_to(self._growth * self._panels.edges[-1]))
            self._growth *= 2
        return bool(self._open)
