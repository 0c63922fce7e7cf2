"""Integrals over time of a function of independent parts: to given times, to a first passage, over a period.

The parts are solved at the nodes of a quadrature. Each part's own integral comes from its solver too, and
what the quadrature misses of that goes into the error: an episode between two nodes, the tail of a first
passage, or a curve that has not yet settled into its period.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from spn.solvers.arithmetic import EPSILON, excess
from spn.solvers.contract import Estimate
from spn.solvers.distributions.laws import law_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.independent.clockwork import clockwork_of
from spn.solvers.transforms.independent.factors import Product
from spn.solvers.transforms.independent.quadrature import Areas, Panels
from spn.solvers.transforms.independent.terms import Inseparable
from spn.support.arrays import Floats
from spn.support.explanation import explain

_ROUNDS = 12
SHARE = 1 / 2  # of the effort, for one round
_NOISY = 30  # errors of the samples alone give a roughness of up to so many times their own integral


class Pass(NamedTuple):
    areas: Areas
    ends: Floats
    """Each result is the integral up to one of these edges."""
    missed: Floats | float
    """What the parts' own integrals add to its error."""


class Integral:
    method = "quadrature over time"
    _panels: Panels

    def __init__(self, product: Product) -> None:
        self._product = product
        self._accuracy = Tolerance(math.inf, math.inf)
        self._achieved, self._exhausted = 0.0, False
        self._known, self._samples = np.empty(0), list[Estimate]()

    def _integrate(self) -> Pass:
        raise NotImplementedError

    def _look_further(self) -> bool:
        """Lessens what was missed; False if it cannot."""
        raise NotImplementedError

    def estimate(self, tolerance: Tolerance) -> Estimate:
        first = self._product.shared_out(tolerance).figure / 2
        self._sharpen(Tolerance(min(self._accuracy.tol, first / 10), min(self._accuracy.rtol, first)))
        best = None
        for _ in range(_ROUNDS):
            areas, ends, missed = self._integrate()
            explain("Gauss-Legendre rule", panels=len(areas.value))
            stops = np.searchsorted(self._panels.edges, ends)
            value, error = (np.r_[0.0, array.cumsum()][stops] for array in (areas.value, areas.error))
            new = Estimate(value, error + missed + len(areas.value) * EPSILON * np.abs(value))
            best = new if best is None else Estimate(*np.where(new.error < best.error, new, best))
            if excess(best, tolerance, aiming=True).max() <= 1:
                break
            wanted = np.maximum(tolerance.desired(value), 1e-6 * new.error)
            try:
                refined = self._refine(areas, stops, wanted)
                if not ((np.any(missed > wanted / 3) and self._look_further()) or refined):
                    break
            except Inseparable:
                break
        assert best is not None
        return best

    def _refine(self, areas: Areas, stops: np.ndarray, wanted: Floats) -> bool:
        rough = areas.roughness > _NOISY * areas.noise
        allowed = np.full(len(rough) + 1, np.inf)
        np.minimum.at(allowed, stops, wanted / 3)
        allowed = np.minimum.accumulate(allowed[::-1])[::-1][1:]
        with np.errstate(all="ignore"):
            over = np.nan_to_num(rough * areas.roughness * rough.sum() / allowed)
            noise = np.nanmax(np.r_[0.0, np.where(rough, areas.noise, areas.error).cumsum() / allowed])
        before, self._panels = self._panels, self._panels.divided(1 + (over > 1) + 2 * (over > 1000))
        if noise > 1 and not self._exhausted and 1e-15 < self._achieved <= 1:
            tol, rtol = self._accuracy.tol, self._accuracy.rtol
            self._sharpen(Tolerance(tol / (2 * noise), rtol / min(2 * noise, 10)).scaled(self._achieved))
            return True
        return len(self._panels.edges) > len(before.edges)

    def _marginals(self, times: Floats) -> list[Estimate]:
        """Only the times that are new since the accuracy last rose are solved for."""
        if len(fresh := np.setdiff1d(times, self._known)):
            found = self._product.marginals("mean", self._accuracy, fresh, SHARE)
            used = max(float(excess(marginal, self._accuracy).max()) for marginal in found)
            self._achieved = max(used, self._achieved if len(self._known) else 0.0)
            if 1 < used < math.inf:
                # Asking for more than the parts gave would only use up the effort of each later round.
                self._accuracy, self._exhausted = self._accuracy.scaled(2 * used), True
            if len(self._known):
                found = [
                    Estimate(*np.concatenate(pair, axis=2)) for pair in zip(self._samples, found, strict=True)
                ]
            self._known, self._samples = np.r_[self._known, fresh], found
        order = self._known.argsort()
        positions = order[np.searchsorted(self._known, times, sorter=order)]
        return [Estimate(value[:, positions], error[:, positions]) for value, error in self._samples]

    def _sharpen(self, accuracy: Tolerance) -> None:
        if accuracy != self._accuracy:
            self._accuracy, self._known = accuracy, np.empty(0)

    def _graded(self, jumps: list[Fraction], stops: Floats) -> Panels:
        scale, kinks = _time_scales(self._product)
        return Panels.graded(np.array(jumps, float), kinks, stops, scale)

    def _jumps(self, horizon: Fraction) -> list[Fraction]:
        graphs = {
            factor.graph
            for factor in self._product.factors
            if not factor.graph or factor.graph.program.timers
        }
        if not all(clockworks := [clockwork_of(graph) for graph in graphs]):
            raise Inseparable
        return sorted({instant for c in clockworks if c for instant in c.instants(horizon)})

    def _unexplained(self, areas: list[Areas], own: list[Estimate]) -> float:
        """By how much the integral may be off, where the quadrature and the solvers disagree."""
        gaps = (
            np.abs(a.value.sum(1) - o.value[:, 0]) - a.error.sum(1) - o.error[:, 0]
            for a, o in zip(areas, own, strict=True)
        )
        return float(np.ptp(self._product.diagram.values) * sum(np.maximum(gap, 0.0).sum() for gap in gaps))


class Accumulated(Integral):
    def __init__(self, product: Product, times: Floats) -> None:
        super().__init__(product)
        self._times = times
        self._panels = self._graded(self._jumps(Fraction(times[-1])), times)

    def _integrate(self) -> Pass:
        panels, product = self._panels, self._product
        marginals = self._marginals(panels.times)
        own = product.marginals("accumulated", self._accuracy, self._times[-1:], SHARE)
        missed = self._unexplained([panels.areas(marginal) for marginal in marginals], own)
        return Pass(
            panels.areas(product.diagram.mean(marginals)), self._times, np.where(self._times > 0, missed, 0.0)
        )

    def _look_further(self) -> bool:
        self._panels = self._panels.divided(np.full(len(self._panels.edges) - 1, 4))
        return True


def _time_scales(product: Product) -> tuple[float, Floats]:
    """A time in which no curve changes much but where it jumps, and the edges of the delays' pieces."""
    scales, edges = [math.inf], []
    for graph in {factor.graph for factor in product.factors}:
        if graph is None or graph.labels is None:
            raise Inseparable
        sources = np.repeat(np.arange(graph.size), np.diff(graph.starts))
        timed = ~graph.vanishing[sources] & ~np.isin(graph.labels, graph.program.timers)
        if timed.any():
            scales.append(1 / np.bincount(sources[timed], graph.intensities[timed]).max())
        for delay in filter(None, (graph.program.net.delays[t] for t in graph.program.timers)):
            scales += [piece.width for piece in law_of(delay).pieces]
            scales += [atom for atom, _ in law_of(delay).atoms if atom]
            edges += [edge for piece in law_of(delay).pieces for edge in (piece.low, piece.high)]
    return min(scales), np.setdiff1d(edges, [0.0, math.inf])
