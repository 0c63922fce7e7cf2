"""Piecewise densities as mixtures, so that the solvers know where the pieces meet."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from spn.formats.draft import Node
from spn.formats.terms import call, joined, literal, located, names_in
from spn.net.distributions import Distribution
from spn.net.evaluation import evaluate
from spn.net.expressions import Expr, Parameter
from spn.net.resolution import Resolver

_ROUNDING = 1e-3  # how far below 0, relative to its peak, rounded coefficients may take a density
_SCALES = range(-40, 61)


class Piece(NamedTuple):
    """A function of `x` on an interval."""

    height: Expr
    low: Expr
    high: Expr


def _resolver(values: Mapping[str, float]) -> Resolver:
    resolver = Resolver()
    resolver.parameters.update(values)
    for name in values:
        resolver.declare(resolver.announce(name), Parameter(name))
    return resolver


def value_of(constant: Expr, values: Mapping[str, float]) -> float:
    needed = {name: values[name] for name in names_in(constant) if name in values}
    return evaluate(_resolver(needed).resolve(constant), needed)


def mixed(parts: Sequence[tuple[Expr, Expr]]) -> Expr:
    """From weights and distributions."""
    return parts[0][1] if len(parts) == 1 else call("mixture", *(item for part in parts for item in part))


def distribution_of(piece: Piece) -> Expr:
    if "x" in names_in(piece.height):
        return call("density", *piece)
    return call("uniform", piece.low, piece.high)


def weighed_pieces(
    pieces: Sequence[Piece], values: Mapping[str, float], node: Node, notes: list[str]
) -> list[tuple[float, Expr]]:
    """The integral and the distribution between each two breakpoints. Pieces that overlap add up."""
    density = f"the density of `{node.name}`"
    spans = [(value_of(piece.low, values), value_of(piece.high, values)) for piece in pieces]
    for low, high in spans:
        if not 0 <= low <= high:
            raise node.element.error(f"a piece of {density} runs from {low:g} to {high:g}; correct it")
    parts = []
    for low, high in pairwise(sorted({end for span in spans for end in span})):
        height = joined("+", [p.height for p, (a, b) in zip(pieces, spans, strict=True) if a <= low < b])
        piece = _not_negative(height, low, high, values, node, notes)
        mass = _integral(piece, values, node)
        if not mass < math.inf:
            raise node.element.error(f"{density} cannot be integrated from {low:g} to {high:g}; correct it")
        if mass > 0:
            parts.append((mass, distribution_of(piece)))
    return parts


def _slices(low: float, high: float) -> list[float]:
    """Edges at every scale, since the density's own is unknown."""
    steps = (low + 2.0**k for k in _SCALES if 2.0**k > 1e-9 * low)
    return [low, *(x for x in steps if x < high), *([high] if math.isfinite(high) else [])]


def _not_negative(
    height: Expr, low: float, high: float, values: Mapping[str, float], node: Node, notes: list[str]
) -> Piece:
    """A dip at an end narrows the piece, which is easier to integrate than a kink beside that end."""
    flat = _resolver({**values, "x": 0.0}).resolve(height)

    def at(x: float) -> float:
        return evaluate(flat, {**values, "x": x})

    points = (a + (b - a) * k / 16 for a, b in pairwise(_slices(low, high)) for k in range(17))
    samples = [(x, y) for x in points if math.isfinite(y := at(x))]
    lowest, peak = min((y for _, y in samples), default=0.0), max((y for _, y in samples), default=0.0)
    if lowest >= -1e-13 * peak:
        return Piece(height, literal(low), literal(high))
    if lowest < -_ROUNDING * peak:
        raise node.element.error(f"the density of `{node.name}` falls to {lowest:.3g}, below 0; correct it")
    notes.append(f"the density of `{node.name}` dips to {lowest:.2g}, and is cut off at 0")
    from scipy.optimize import bisect

    positive = [k for k, (_, y) in enumerate(samples) if y > 0]
    ends = [low, high]
    for side, (inner, outer) in enumerate([(positive[0], positive[0] - 1), (positive[-1], positive[-1] + 1)]):
        if 0 <= outer < len(samples) and samples[outer][1] < 0:
            ends[side] = bisect(at, samples[outer][0], samples[inner][0], xtol=1e-300, maxiter=1100)
    return Piece(call("max", 0, height), *map(literal, ends))


def _integral(piece: Piece, values: Mapping[str, float], node: Node) -> float:
    low, high = value_of(piece.low, values), value_of(piece.high, values)
    if "x" not in names_in(piece.height):
        level = value_of(piece.height, values)
        return level and level * (high - low)
    here = node.element.location
    flat = _resolver(values).distribution(located(call("density", *piece), here), here)
    return mass_of(Distribution.of(flat, values))


def mass_of(density: Distribution) -> float:
    from spn.solvers.distributions.densities import segments_of

    return sum(segment.mass for segment in segments_of(density))


def scaling_notes(total: float, node: Node) -> list[str]:
    note = f"the density of `{node.name}` integrates to {total:.10g}, and is scaled to 1"
    return [note] if abs(total - 1) > 1e-9 else []
