"""Adaptive Gauss-Legendre quadrature of curves that are sampled many times at once.

The error of a panel is its width times its last Legendre coefficients. That is the error of the
interpolant, which the rule's own is far below for a smooth curve and below for a kink or a jump. What
lies between the outer nodes of two panels shows as a gap between their polynomials, and is added.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.solvers.transforms.independent.terms import Inseparable
from spn.support.arrays import Bools, Floats, Ints

_ORDER, _LAST = 16, 4
_NODES = legendre.leggauss(_ORDER)[0]
_GRID = 64  # the nodes move to a lattice of so many steps or more, on which they are still distinct
_BLIND = 1.25 / _GRID  # the share of a panel beyond its outer node
_GROWTH = 3.0  # a decaying exponential has 1e-10 of its integral in the last coefficients of such panels
_MOST_PANELS, _MOST_KINKS = 6000, 64
_SLIVER = 1e-11  # of its end: the nodes of a narrower panel are one instant by the tie rule


class Areas(NamedTuple):
    """The last axis runs over the panels."""

    value: Floats
    noise: Floats
    """From the errors of the samples."""
    roughness: Floats
    """The error of the rule."""

    @property
    def error(self) -> Floats:
        return self.noise + self.roughness


@dataclass(frozen=True)
class Panels:
    edges: Floats
    jumps: Floats
    """The edges at which a curve may jump."""

    @classmethod
    def graded(cls, jumps: Floats, kinks: Floats, stops: Floats, scale: float) -> Panels:
        """From 0 to the last stop. They start at `scale` after 0 and each jump, and widen from there.

        `kinks` are likely so long after 0 or a jump.
        """
        end = stops.max()
        starts = np.union1d([0.0], jumps[jumps < end])
        if len(starts) > _MOST_PANELS:
            raise Inseparable
        likely = np.add.outer(starts, kinks).ravel() if len(starts) * len(kinks) <= _MOST_KINKS else starts
        fixed = np.unique(np.r_[starts, stops, likely[likely < end]])
        scale = float(round_step(np.clip(scale, 1e-15 * end, end)))
        steps = scale * _GROWTH ** np.arange(1 + math.log(end / scale, _GROWTH))
        inner = starts[:, None] + steps
        within = (steps < np.diff(starts, append=end)[:, None]) & (steps > _SLIVER * inner)
        clear = np.searchsorted(fixed, inner - steps / 3) == np.searchsorted(fixed, inner + steps / 3)
        return cls(np.union1d(fixed, inner[within & clear]), jumps)

    def __post_init__(self) -> None:
        if len(self.edges) > _MOST_PANELS:
            raise Inseparable

    @cached_property
    def times(self) -> Floats:
        """The nodes of each panel in turn."""
        low, high = self.edges[:-1, None], self.edges[1:, None]
        step = round_step((high - low) / _GRID)
        nodes = np.rint((low + (high - low) * (_NODES + 1) / 2) / step)
        return np.ravel(step * np.clip(nodes, np.ceil(low / step + 0.25), np.floor(high / step - 0.25)))

    @cached_property
    def _to_coefficients(self) -> Floats:
        """For each panel, from the values at its nodes to those of the Legendre polynomials."""
        low, widths = self.edges[:-1, None], np.diff(self.edges)[:, None]
        inner = np.where(
            self._slivers[:, None], _NODES, 2 * (self.times.reshape(-1, _ORDER) - low) / widths - 1
        )
        return np.asarray(np.linalg.inv(legendre.legvander(inner, _ORDER - 1)), float)

    @cached_property
    def _slivers(self) -> Bools:
        """The panels whose nodes rounding would blur."""
        return np.diff(self.edges) < _SLIVER * self.edges[1:]

    def areas(self, samples: Estimate) -> Areas:
        widths = np.diff(self.edges)
        value, error = (array.reshape(*array.shape[:-1], len(widths), _ORDER) for array in samples)
        coefficients = (self._to_coefficients @ value[..., None])[..., 0]
        roughness = widths * np.abs(coefficients[..., -_LAST:]).sum(axis=-1)
        left, right = coefficients @ (-1.0) ** np.arange(_ORDER), coefficients.sum(axis=-1)
        may_jump = np.isin(self.edges[1:-1], self.jumps) | self._slivers[:-1] | self._slivers[1:]
        gaps = np.abs(right[..., :-1] - left[..., 1:]) * ~may_jump
        roughness[..., :-1] += gaps * _BLIND * widths[:-1]
        roughness[..., 1:] += gaps * _BLIND * widths[1:]
        noise = ((error + _ORDER * EPSILON * np.abs(value)) * np.abs(self._to_coefficients[:, 0])).sum(
            axis=-1
        )
        return Areas(coefficients[..., 0] * widths, noise * widths, roughness)

    def divided(self, pieces: Ints) -> Panels:
        """Each panel into so many, but for those that rounding would blur."""
        widths = np.diff(self.edges)
        pieces = np.where(widths > 10 * _SLIVER * self.edges[1:], pieces, 1)
        inner = [
            self.edges[k] + widths[k] * np.arange(1, pieces[k]) / pieces[k]
            for k in np.flatnonzero(pieces > 1)
        ]
        return Panels(np.unique(np.concatenate([self.edges, *inner])), self.jumps)

    def joined(self, longer: Panels) -> Panels:
        return Panels(np.r_[self.edges, longer.edges[longer.edges > self.edges[-1]]], longer.jumps)


def round_step(step: ArrayLike) -> Floats:
    """A power of two, at most the step. The timer solver does best at times that share a coarse lattice."""
    return np.asarray(2.0 ** np.floor(np.log2(step)))
