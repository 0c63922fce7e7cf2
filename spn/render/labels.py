"""Finding room for a diagram's labels, clear of its arcs, its nodes and each other."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spn.render.curves import Curve, Points, sampled
from spn.support.arrays import Floats

_GAP, _CLEARANCE, _SPACING = 4.0, 2.0, 2.0
_ARC_COST, _OVERLAP_COST, _STRANGER_COST = 4.0, 0.5, 0.4
_STRANGER_DISTANCE = 14.0
_ROUNDS = 3


class Spots(NamedTuple):
    """Where one label could have its centre, and how much each spot is disliked."""

    size: complex
    centres: Points
    costs: Floats
    owner: int = -1


def around_node(
    node: int, centre: complex, size: complex, label: complex, across: complex, round: bool
) -> Spots:
    """Spots touching a node's outline. Those beside the flow, in the direction `across`, are best."""
    turns = np.exp(2j * np.pi * np.arange(48) / 48)
    centres, costs = [], []
    for extra in (0, 5, 10):
        radius = _GAP + extra + size.real / 2 * round
        reach = (label + size * (not round)) / 2
        steps = np.arange(0, abs(reach) + radius + 1, 0.5)[:, None] * turns
        first = np.argmax(_gaps(steps, reach) >= radius, axis=0)
        centres.append(centre + steps[first, np.arange(len(turns))])
        offset = centres[-1] - centre
        askew = np.minimum(np.abs(offset.real) / reach.real, np.abs(offset.imag) / reach.imag)
        along = (turns / across).real
        costs.append(0.4 * extra + 2.5 * askew + 1.5 * (1 - np.abs(along)) + 0.4 * (along < 0))
    return Spots(label, np.concatenate(centres), np.concatenate(costs), node)


def along_curve(curve: Curve, label: complex) -> Spots:
    points = sampled(curve, 4)
    normals = 1j * np.exp(1j * np.angle(np.gradient(points)))
    reach = (np.abs(normals.real) * label.real + np.abs(normals.imag) * label.imag) / 2 + _CLEARANCE + 1
    off_centre = 4 * np.abs(np.linspace(-1, 1, len(points)))
    chosen = np.argsort(off_centre)[:60]
    centres = [(points + side * normals * reach)[chosen] for side in (1, -1)]
    return Spots(label, np.concatenate(centres), np.tile(off_centre[chosen], 2))


def place_labels(
    labels: Sequence[Spots], curves: Sequence[Curve], centres: Points, sizes: Points
) -> tuple[list[complex], float]:
    """A centre for each label, and the total cost. Each label in turn takes its best spot, given the rest."""
    ink = np.concatenate([np.empty(0, complex), *(sampled(curve, _SPACING) for curve in curves)])
    ink = ink[np.argsort(ink.real)]
    fixed = [spots.costs + _obstruction(spots, ink, centres, sizes) for spots in labels]
    chosen = np.array([spots.centres[costs.argmin()] for spots, costs in zip(labels, fixed, strict=True)])
    extents, paid = np.array([spots.size for spots in labels]), np.zeros(len(labels))
    for _ in range(_ROUNDS):
        for k, spots in enumerate(labels):
            others = _near(spots, chosen, extents)
            others[k] = False
            costs = fixed[k] + _OVERLAP_COST * _overlaps(spots, chosen[others], extents[others] + 12 + 4j)
            chosen[k], paid[k] = spots.centres[costs.argmin()], costs.min()
    return chosen.tolist(), float(paid.sum())


def _obstruction(spots: Spots, ink: Points, centres: Points, sizes: Points) -> Floats:
    """`ink` is sorted from left to right."""
    reach = spots.size.real / 2 + _CLEARANCE
    ink = ink[
        bisect(ink.real, spots.centres.real.min() - reach) : bisect(
            ink.real, spots.centres.real.max() + reach
        )
    ]
    ink = ink[_near(spots, ink, np.zeros(1, complex))]
    on_arcs = np.sum(_gaps(spots.centres[:, None] - ink, spots.size / 2) < _CLEARANCE, axis=1)
    strangers = _near(spots, centres, sizes) & (np.arange(len(centres)) != spots.owner)
    centres, sizes = centres[strangers], sizes[strangers]
    # A label close to another node would seem to be that one's.
    closeness = _STRANGER_DISTANCE - _gaps(spots.centres[:, None] - centres, (spots.size + sizes) / 2)
    return (
        _ARC_COST * (on_arcs + 3 * (on_arcs > 0))
        + _OVERLAP_COST * _overlaps(spots, centres, sizes + 4 + 4j)
        + _STRANGER_COST * np.maximum(closeness, 0).sum(axis=1)
    )


def _near(spots: Spots, centres: Points, sizes: Points) -> np.ndarray:
    middle = spots.centres.mean()
    reach = np.abs(spots.centres - middle).max() + abs(spots.size) / 2 + _STRANGER_DISTANCE
    return np.abs(centres - middle) < reach + np.abs(sizes) / 2


def _gaps(offsets: Points, reach: complex | Points) -> Floats:
    """The distance of each point from a box around 0 that has a corner at `reach`."""
    across, up = np.abs(offsets.real) - np.real(reach), np.abs(offsets.imag) - np.imag(reach)
    return np.hypot(np.maximum(across, 0), np.maximum(up, 0))


def _overlaps(spots: Spots, centres: Points, sizes: Points) -> Floats:
    """For each spot, the area that the label would share with these boxes."""
    offsets, reach = spots.centres[:, None] - centres, (spots.size + sizes) / 2
    across, up = reach.real - np.abs(offsets.real), reach.imag - np.abs(offsets.imag)
    return np.sum(np.maximum(across, 0) * np.maximum(up, 0), axis=1)
