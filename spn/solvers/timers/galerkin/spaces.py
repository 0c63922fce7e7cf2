"""The unknowns of a mode: products of its clocks' polynomials, up to a total degree.

The degree falls in cells that few timers live to see. Of clocks that can be swapped, only sorted tuples
are kept, each standing for the sum over its permutations, just as a chain is lumped.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import kernel
from spn.solvers.numerics.budget import Allowance, OutOfReach
from spn.solvers.timers.galerkin.elements import Element, Factor
from spn.solvers.timers.galerkin.meshes import Resolution
from spn.support.arrays import Floats, Ints

_PER_CANDIDATE = 30


class Block(NamedTuple):
    """A sparse matrix between two spaces. Entries may repeat."""

    rows: Ints
    columns: Ints
    values: Floats


class Step(NamedTuple):
    factor: Factor
    source: int
    """An axis, or -1."""
    targets: tuple[int, ...]


class Space:
    def __init__(
        self, elements: Sequence[Element], groups: Sequence[int], resolution: Resolution, allowance: Allowance
    ) -> None:
        self.elements, order, count = elements, resolution.degree + 1, len(elements)
        if math.prod(element.size for element in elements) > 2**62:
            raise OutOfReach
        self._before = np.array(
            [max((b for b in range(a) if groups[b] == groups[a]), default=-1) for a in range(count)], np.int64
        )
        tuples, degrees, rarity = np.zeros((1, 0), np.int64), np.zeros(1, np.int64), np.zeros(1)
        for axis, element in enumerate(elements):
            allowance.spend(20 * len(tuples) * element.size)
            allowance.hold(40 * len(tuples) * element.size)
            own = np.flatnonzero(element.used)
            decades = -np.log10(np.maximum(element.survivals[own // order], 1e-300)) * (count > 1)
            degree = degrees[:, None] + own % order
            rare = rarity[:, None] + decades * resolution.degree / resolution.depth
            kept = degree <= np.maximum(resolution.degree - np.floor(rare), 0)
            if self._before[axis] >= 0:
                kept &= own >= tuples[:, self._before[axis], None]
            old, new = np.nonzero(kept)
            tuples, degrees, rarity = np.column_stack([tuples[old], own[new]]), degree[kept], rare[kept]
        # Keys sort by cell and then by degree, so that probability flows to later unknowns.
        self._digits = np.zeros((count, max((element.size for element in elements), default=0)), np.int64)
        stride = order**count
        for axis in reversed(range(count)):
            index = np.arange(elements[axis].size)
            self._digits[axis, index] = index // order * stride + index % order * order**axis
            stride *= elements[axis].cells
        keys = self._digits[np.arange(count), tuples].sum(axis=1)
        ranks = np.argsort(keys)
        self._keys, self._tuples, self.size = keys[ranks], tuples[ranks], len(keys)
        self._order = order
        self.masses = np.flatnonzero(degrees[ranks] == 0)
        """The unknowns that are probabilities. Each is the first of its cell."""
        deepest = [element.size - order if element.deep else -1 for element in elements]
        self.deep = self.masses[(self._tuples[self.masses] == deepest).any(axis=1)]

    def mapped(
        self, target: Space, steps: Sequence[Step], copies: dict[int, int], allowance: Allowance
    ) -> Block:
        """The product of these factors, while `copies` takes each other axis of the target from one here."""
        offsets = np.cumsum([0, *(len(step.factor.values) for step in steps)])
        starts = np.zeros((len(steps), self._digits.shape[1] + 2), np.int64)
        axes = np.full((len(steps), 3), -1)
        for row, (factor, source, targets) in enumerate(steps):
            starts[row, : len(factor.starts)] = factor.starts + offsets[row]
            axes[row, : 1 + len(targets)] = source, *targets
        entries = np.concatenate([np.zeros((0, 2), np.int64), *(step.factor.targets for step in steps)])
        values = np.concatenate([np.zeros(0), *(step.factor.values for step in steps)])
        copied = np.array([copies.get(axis, -1) for axis in range(len(target.elements))], np.int64)
        candidates = _candidates(self._tuples, axes, starts)
        allowance.spend(60_000 + _PER_CANDIDATE * candidates)
        allowance.hold(8 * candidates)
        rows, columns, products = (
            np.empty(candidates, np.int32),
            np.empty(candidates, np.int32),
            np.empty(candidates),
        )
        table = target._before, target._digits, target._keys, target._order
        count = _expand(self._tuples, axes, starts, entries, values, copied, *table, rows, columns, products)
        return Block(rows[:count].copy(), columns[:count].copy(), products[:count].copy())


@kernel
def _candidates(tuples: Ints, axes: Ints, starts: Ints) -> int:
    total = 0
    for column in range(len(tuples)):
        count = 1
        for step in range(len(axes)):
            source = tuples[column, axes[step, 0]] if axes[step, 0] >= 0 else 0
            count *= starts[step, source + 1] - starts[step, source]
        total += count
    return total


@kernel
def _expand(
    tuples: Ints, axes: Ints, starts: Ints, entries: Ints, values: Floats, copied: Ints,
    before: Ints, digits: Ints, keys: Ints, order: int, rows: Ints, columns: Ints, products: Floats,
) -> int:  # fmt: skip
    """Runs through every choice of one entry from each factor, as an odometer does."""
    count, steps, width = 0, len(axes), len(copied)
    first, end, at = np.empty(steps, np.int64), np.empty(steps, np.int64), np.empty(steps, np.int64)
    target = np.empty(width, np.int64)
    for column in range(len(tuples)):
        more = True
        for step in range(steps):
            source = tuples[column, axes[step, 0]] if axes[step, 0] >= 0 else 0
            first[step] = at[step] = starts[step, source]
            end[step] = starts[step, source + 1]
            more &= first[step] < end[step]
        while more:
            product, degree, key = 1.0, 0, 0
            for axis in range(width):
                if copied[axis] >= 0:
                    target[axis] = tuples[column, copied[axis]]
            for step in range(steps):
                product *= values[at[step]]
                for side in range(2):
                    if axes[step, 1 + side] >= 0:
                        target[axes[step, 1 + side]] = entries[at[step], side]
            for axis in range(width):
                degree += int(np.uint32(target[axis]) % np.uint32(order))
                own = axis
                while before[own] >= 0 and target[before[own]] > target[own]:
                    target[own], target[before[own]] = target[before[own]], target[own]
                    own = before[own]
            if degree < order:
                for axis in range(width):
                    key += digits[axis, target[axis]]
                low, high = 0, len(keys) - 1
                while low < high:
                    middle = (low + high) >> 1
                    low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
                if keys[low] == key:
                    rows[count], columns[count], products[count] = low, column, product
                    count += 1
            more = False
            for step in range(steps):
                at[step] += 1
                if at[step] < end[step]:
                    more = True
                    break
                at[step] = first[step]
    return count
