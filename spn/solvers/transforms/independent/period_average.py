"""The long run of periodic parts: the average over their common period of the mean at each phase."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction
from itertools import compress

import numpy as np

from spn.solvers.contract import Estimate
from spn.solvers.transforms.independent.clockwork import clockwork_of, common_multiple
from spn.solvers.transforms.independent.factors import Product
from spn.solvers.transforms.independent.integrals import SHARE, Integral, Pass
from spn.solvers.transforms.independent.quadrature import Areas
from spn.solvers.transforms.independent.terms import Inseparable

_SHIFTS = (1, 7, 61, 509)  # periods between two windows; primes, which a longer cycle would not divide


class PeriodAverage(Integral):
    """The long run of parts with clocks, from two windows of their common period that must agree."""

    def __init__(self, whole: Product) -> None:
        self._whole, self._ticks = whole, [not factor.converges for factor in whole.factors]
        super().__init__(replace(whole, factors=list(compress(whole.factors, self._ticks))))
        found = [clockwork_of(graph) for graph in {factor.graph for factor in self._product.factors}]
        clockworks = [c for c in found if c and c.period]
        if len(clockworks) < len(found):
            raise Inseparable
        period = common_multiple(c.period or Fraction(0) for c in clockworks)
        lead = max(c.lead_time for c in clockworks)
        jumps = {instant % period for c in clockworks for instant in c.instants(lead + 2 * period)}
        self._period, self._first, self._shifts = float(period), math.ceil(lead / period), list(_SHIFTS)
        self._panels = self._graded(sorted(jumps), np.array([self._period]))

    def _integrate(self) -> Pass:
        panels, period, diagram = self._panels, self._period, self._whole.diagram
        phases, later = panels.times, self._first + self._shifts[0]
        both = self._marginals(np.r_[self._first * period + phases, later * period + phases])
        limits = self._whole.marginals("steady", self._accuracy, None, SHARE)

        def curve(marginals: list[Estimate]) -> Estimate:
            moving = iter(marginals)
            steady = (Estimate(*np.repeat(limit, len(phases), axis=2)) for limit in limits)
            return diagram.mean([next(moving) if t else s for t, s in zip(self._ticks, steady, strict=True)])

        early, late = ([Estimate(*np.split(np.array(m), 2, axis=2)[k]) for m in both] for k in (0, 1))
        own = [Estimate(*np.multiply(limit, period)) for limit in compress(limits, self._ticks)]
        areas = [panels.areas(marginal) for marginal in late]
        # A slow drift shows in the averages alone, and is taken to scale a class alike at every phase.
        drifting = []
        for (p, doubt), area, (total, total_doubt) in zip(late, areas, own, strict=True):
            found = area.value.sum(axis=1, keepdims=True)
            drift = np.minimum((np.abs(found - total) + total_doubt) / np.maximum(found, 1e-300), 1.0)
            drifting.append(Estimate(p, doubt + drift * np.abs(p)))
        before, after = curve(early), curve(late)
        change = np.maximum(np.abs(after.value - before.value) - after.error - before.error, 0.0)
        unsettled = panels.areas(Estimate(change, curve(drifting).error - after.error))
        missed = unsettled.value.sum() + unsettled.noise.sum() + self._unexplained(areas, own)
        return Pass(Areas(*np.divide(panels.areas(after), period)), panels.edges[-1:], missed / period)

    def _look_further(self) -> bool:
        if len(self._shifts) == 1:
            return False
        self._first = self._shifts.pop(0) * 7
        return True
