"""Geometry of arcs. A point is a complex number, and a curve is a chain of cubic Bézier pieces."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Curve = list[complex]
Points = NDArray[np.complex128]

_MOST_SEGMENTS = 1500  # crossings are sought among all pairs
_STEEPEST = math.radians(40)


def read_points(text: str) -> list[complex]:
    return [complex(*map(float, pair.split(","))) for pair in text.split()]


def point_text(point: complex) -> str:
    return f"{point.real:.2f},{point.imag:.2f}"


def sampled(curve: Curve, spacing: float, most: int = 100_000) -> Points:
    """Points along the curve, equally far apart: about `spacing`, unless that makes too many."""
    t = np.linspace(0, 1, 12)[:, None]
    weights = np.array([1, 3, 3, 1]) * t ** np.arange(4) * (1 - t) ** np.arange(3, -1, -1)
    rough = np.concatenate([weights @ np.array(curve[k : k + 4]) for k in range(0, len(curve) - 1, 3)])
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(rough)))])
    return np.interp(np.linspace(0, along[-1], min(most, 2 + int(along[-1] / spacing))), along, rough)


def started_at(curve: Curve, start: complex, normal: complex) -> Curve:
    """Bent to leave from `start`, steeply enough that an arrowhead there stands clear of a bar."""
    curve = _without_short_start(curve)
    shift = start - curve[0]
    lead = (curve[1] + curve[2] + shift) / 2 - start
    angle = max(-_STEEPEST, min(_STEEPEST, cmath.phase(lead / normal)))
    reach = abs(curve[3] - start) / 3
    if angle != cmath.phase(lead / normal):
        reach = min(reach, 22)
    second = curve[2] + shift / 3 if len(curve) == 4 else curve[2]
    return [start, start + normal * cmath.rect(reach, angle), second, *curve[3:]]


def trimmed(curve: Curve, length: float) -> Curve:
    """Without the part within `length` of its start, where an arrowhead goes."""
    curve = _without_short_start(curve)
    for t in np.linspace(0, 0.9, 181).tolist():
        rest = _tail_of(curve[:4], t)
        if abs(rest[0] - curve[0]) >= length:
            break
    return rest + curve[4:]


def _tail_of(piece: Curve, t: float) -> Curve:
    """De Casteljau's subdivision."""
    tail = []
    while piece:
        tail.append(piece[-1])
        piece = [a + t * (b - a) for a, b in pairwise(piece)]
    return tail[::-1]


def _without_short_start(curve: Curve) -> Curve:
    while len(curve) > 4 and abs(curve[3] - curve[0]) < 25:
        curve = [curve[0], curve[3], *curve[5:]]
    return curve


def crossings(curves: Sequence[Curve]) -> int:
    lines = [sampled(curve, 12, max(4, _MOST_SEGMENTS // len(curves))) for curve in curves]
    if not lines:
        return 0
    a, b = np.concatenate([line[:-1] for line in lines]), np.concatenate([line[1:] for line in lines])
    count = 0
    for line in lines:
        a, b = a[len(line) - 1 :], b[len(line) - 1 :]
        c, d = line[:-1, None], line[1:, None]
        count += int(
            np.sum((_left_of(a, b, c) != _left_of(a, b, d)) & (_left_of(c, d, a) != _left_of(c, d, b)))
        )
    return count


def _left_of(a: Points, b: Points, point: Points) -> NDArray[np.bool_]:
    return ((point - a) * np.conj(b - a)).imag > 0
