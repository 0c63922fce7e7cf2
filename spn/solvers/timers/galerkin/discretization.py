"""The equations of the modes at one resolution.

Each stage gets a mesh, and on it an element with polynomials for the density. A mode's space is the product
of its clocks' elements, and the generator is put together from one factor for each clock.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from spn.jit.kernels import kernel
from spn.solvers.numerics.budget import Budget, OutOfReach
from spn.solvers.timers.galerkin.branches import Lifetime, gauss
from spn.solvers.timers.galerkin.modes import END, NO_AXIS, SPONTANEOUS, Cause, Clock, Move, Stage
from spn.solvers.timers.galerkin.survey import Survey
from spn.support import progress
from spn.support.arrays import Floats, Ints

# Where to cut a stage into cells.
#
# The polynomials carry the density divided by the survival, so they need not follow the law itself, only
# what the rest of the net does to it. Cuts are spread evenly over a count of features, which at each x is
# the densest of: doublings of x from the quickest time scale, normal scores of each law, and x itself.

# What counts as one feature. These and the schedule below were set on benchmarks/true_errors.
_SCORES, _RATIO, _EVEN = 1.7, 4.0, 1.5
_HIGHEST = 9
# Where the ends of stages race, the density has kinks on diagonals, and cells gain more than degrees do.
_HIGHEST_IF_KINKED = {0: 9, 1: 9, 2: 6}
_FARTHEST = 1e100


class Resolution(NamedTuple):
    level: int
    degree: int
    density: float
    """Cells for each feature."""
    extra: int
    """Further cells, so that a level at the same degree as the last has more."""
    grading: float
    """The first cell may be this many times shorter than the stage's median length."""
    onset: float
    """A peak's rise is followed from this many standard deviations before it."""
    depth: float
    """Where the survival is below 10^-depth, one last cell of degree 0 stands for the rest."""
    harmonics: float
    """How many are kept of each rhythm."""

    @classmethod
    def at(cls, level: int, dimension: int, *, kinked: bool) -> Resolution:
        """The more clocks run at once, the smaller the steps, so a level costs about thrice the last."""
        lowest = 3 if dimension <= 1 else 2 if dimension == 2 else 1
        highest = _HIGHEST_IF_KINKED.get(dimension, 4) if kinked else _HIGHEST
        degree, extra = min(lowest + level, highest), max(0, lowest + level - highest)
        if kinked and dimension <= 2:
            extra = max(extra, (level + 1) // 2)
        if dimension <= 1:
            return cls(
                level,
                degree,
                0.6 * 1.35**level,
                extra,
                1e30,
                4.0 + level / 2,
                12.0 + 3 * level,
                1.5 * 1.5**level,
            )
        if dimension == 2:
            return cls(
                level,
                degree,
                0.5 * 1.2**level * 1.1**extra,
                extra,
                3.0**level,
                2.0 + level / 3,
                6.0 + 2 * level,
                1.3**level,
            )
        return cls(
            level,
            degree,
            0.4 * 1.12 ** (level - extra),
            extra,
            1.5**level,
            1.5 + level / 3,
            5.0 + 1.5 * level,
            1.2**level,
        )


class Mesh(NamedTuple):
    cuts: Floats
    deep: bool
    """Whether the last cell is the one of degree 0."""


def mesh_for(
    lifetimes: Sequence[Lifetime],
    guides: Sequence[Lifetime],
    length: float,
    quickest: float,
    widest: float,
    resolution: Resolution,
    budget: Budget,
) -> Mesh:
    """`guides` are the timers whose expiries shape the density; `lifetimes` those that weight it."""
    if length == math.inf:
        length = min(lifetime.landmarks[-1] for lifetime in lifetimes)
        length = max(length, *(2 * lifetime.piece.width for lifetime in lifetimes))
    marks = np.concatenate([[0.0, length], *(guide.landmarks for guide in guides)])
    marks = np.unique(marks[(marks >= 0) & (marks <= length)])
    alive = math.prod((lifetime.survival(marks) for lifetime in lifetimes), start=np.ones(len(marks)))
    hazards = -np.log(np.maximum(alive, 1e-300))

    def outlived_by(share: float) -> float:
        return float(np.interp(-math.log(share), hazards, marks))

    extent = min(outlived_by(10.0**-resolution.depth), _FARTHEST)
    deep = extent < 0.9 * length
    extent = extent if deep else length
    first = max(min(quickest, outlived_by(0.98)), outlived_by(0.5) / resolution.grading)
    steps = np.linspace(0, 1, 33)
    grid = np.r_[
        marks[marks < extent], extent * steps, first * np.expm1(math.log1p(extent / first) * steps[:-1])
    ]
    grid = np.unique(grid)
    counts = [np.log1p(grid / first) / math.log(_RATIO), grid / extent * (0.0 if deep else _EVEN)]
    for guide in guides:
        if guide.peaked:
            early, median = np.interp(
                [-2.0, 0.0], np.clip(guide.score(guide.landmarks), -40, 40), guide.landmarks
            )
            lowest = -resolution.onset if early > median / 2 else 0.0
            counts.append(np.clip(guide.score(grid), lowest, -ndtri(10.0**-resolution.depth)) / _SCORES)
    features = np.r_[0.0, np.diff(counts, axis=1).max(axis=0).cumsum()]
    cells = max(1, round(features[-1] * resolution.density)) + resolution.extra
    cuts = np.unique(np.r_[np.interp(np.arange(cells) / cells * features[-1], features, grid), extent])
    # A rhythm needs even cells for as far as it is carried, which a long tail does not do.
    bulk = min(extent, outlived_by(0.5) + 2 * max((life.piece.width for life in lifetimes), default=0.0))
    parts = np.ceil(np.maximum(np.minimum(cuts[1:], bulk) - cuts[:-1], 0.0) / widest).clip(1)
    budget.spend(30_000 * (parts.sum() + 2))
    budget.hold(1_000 * resolution.degree**2 * parts.sum())
    ends = np.where(cuts[1:] > bulk + widest, np.maximum(cuts[:-1], bulk), cuts[1:])
    inner = [np.linspace(a, b, int(n) + 1) for a, b, n in zip(cuts, ends, parts, strict=False) if n > 1]
    cuts = np.unique(np.concatenate([cuts, *inner]))
    return Mesh(np.r_[cuts, length] if deep else cuts, deep)


# One clock's stage in upwind discontinuous Galerkin form, weighted by the survival S of its timers.
#
# On a cell the density is S(x) / Z * sum_j c_j P_j(x), where Z is the integral of S over the cell and the
# polynomials P_j are orthonormal under the weight S / Z. So c_j is a moment of the density, and c_0 is
# the cell's probability. With f = -S', the moments move by
#
#     Z dc_i/dt = sum_j c_j (integral of (S P_i' - f P_i) P_j - S P_i P_j at the right end) + Z P_i * inflow.
#
# The weight is ours; the rest is the textbook scheme (Reed and Hill; Lesaint and Raviart). It makes a
# timer that nothing disturbs exact at any degree, in its far tail too.


class Factor(NamedTuple):
    """A linear map from one axis, or none, to at most two. Its entries are sorted by their source."""

    starts: Ints
    targets: Ints
    """Two columns."""
    values: Floats

    @classmethod
    def of(cls, size: int, sources: Ints, targets: Sequence[Ints], values: Floats) -> Factor:
        sources, values, *columns = (a.ravel() for a in np.broadcast_arrays(sources, values, *targets))
        kept = np.flatnonzero(values)
        kept = kept[np.argsort(sources[kept], kind="stable")]
        table = np.zeros((len(kept), 2), np.int64)
        for position, column in enumerate(columns):
            table[:, position] = column[kept]
        return cls(np.searchsorted(sources[kept], np.arange(size + 1)), table, values[kept])


class Element:
    """The unknown of degree j on cell c has the index c * order + j."""

    def __init__(self, lifetimes: dict[int, Lifetime], mesh: Mesh, resolution: Resolution) -> None:
        self._lifetimes, self.cuts, self.deep = lifetimes, mesh.cuts, mesh.deep
        self.order, self.cells = resolution.degree + 1, len(mesh.cuts) - 1
        self.size = self.order * self.cells
        self.used = np.ones((self.cells, self.order), np.bool_)
        self.used[-1, 1:] = not mesh.deep
        self._widths = np.diff(self.cuts)
        edges = self._panels(())
        nodes, weights = gauss(edges)
        cell, firsts = self._cell(edges[:-1]), np.searchsorted(edges, self.cuts[:-1])
        alive, densities = self._weights(edges, nodes, weights)
        self._areas = np.add.reduceat(alive.sum(axis=1), firsts)
        alive, expiring = (w / self._areas[cell, None] for w in (alive, sum(densities.values(), 0 * alive)))
        values, slopes = self._orthonormalise(nodes, alive, cell, firsts)
        tested = alive[..., None] * slopes - expiring[..., None] * values
        every = np.arange(self.cells)
        self._left, self._right = (
            self._polynomials(x[:, None], every)[:, 0] for x in (self.cuts[:-1], self.cuts[1:])
        )
        self.survivals = math.prod(
            (life.survival(self.cuts) for life in lifetimes.values()), start=np.ones(self.cells + 1)
        )
        self._outflow = self._right * (self.survivals[1:] / self._areas)[:, None]
        self._within = np.add.reduceat(tested.transpose(0, 2, 1) @ values, firsts)
        self._within -= self._right[:, :, None] * self._outflow[:, None, :]
        self._index = np.arange(self.size).reshape(self.cells, self.order)
        self.blur = float(self._widths[self.survivals[1:] > 0.1].max(initial=0.0)) / self.order
        """About the least difference in x that it can tell, on the way to where most timers expire."""
        self.mean = float(self._areas.sum())

    def transport(self, *, ending: bool, over_time: bool) -> Factor:
        """Where the stage cannot end, what the polynomials leak through its end stays in the last cell.

        At the very end it is nearest to the truth, but it undoes the damping that keeps the scheme stable.
        So over time it is spread over the cell.
        """
        within, index = self._within.copy(), self._index
        if not ending:
            within[-1] += np.outer(np.eye(self.order)[0] if over_time else self._right[-1], self._outflow[-1])
        blocks = np.concatenate([within, self._left[1:, :, None] * self._outflow[:-1, None, :]])
        sources, targets = np.r_[index, index[:-1]], np.r_[index, index[1:]]
        return Factor.of(self.size, sources[:, None, :], [targets[:, :, None]], blocks)

    def start(self) -> Factor:
        return Factor.of(1, np.zeros(1, np.int64), [self._index[0]], self._left[0])

    def outflow(self, cell: int) -> Factor:
        return Factor.of(self.size, self._index[cell], [], self._outflow[cell])

    def at(self, cell: int, x: Floats) -> Floats:
        """The moments of a unit of probability at each x in a cell, with a row for each degree."""
        return self._polynomials(x[None], np.array([cell]))[0].T

    def transfer(self, expiring: int | None, targets: Sequence[Element]) -> Factor:
        """Moments in the targets' bases: of the density, or of the rate at which one timer expires."""
        if expiring is None and not targets:
            return Factor.of(self.size, self._index[:, 0], [], np.ones(1))
        edges = self._panels(targets)
        nodes, weights = gauss(edges)
        alive, densities = self._weights(edges, nodes, weights)
        cells = [element._cell(edges[:-1]) for element in (self, *targets)]
        weight = (alive if expiring is None else densities[expiring]) / self._areas[cells[0], None]
        bases = [
            element._polynomials(nodes, cell) for element, cell in zip((self, *targets), cells, strict=True)
        ]
        axes = "ijk"[: len(bases)]
        blocks = np.einsum(f"pn,{','.join('pn' + axis for axis in axes)}->p{axes}", weight, *bases)
        firsts = np.flatnonzero(np.diff(sum(cells), prepend=-1))
        indices = [
            np.expand_dims(element._index[cell[firsts]], [1 + a for a in range(len(axes)) if a != axis])
            for axis, (element, cell) in enumerate(zip((self, *targets), cells, strict=True))
        ]
        return Factor.of(self.size, indices[0], indices[1:], np.add.reduceat(blocks, firsts))

    def _panels(self, others: Sequence[Element]) -> Floats:
        points = [
            self.cuts,
            *(other.cuts for other in others),
            *(life.landmarks for life in self._lifetimes.values()),
        ]
        edges = np.unique(np.concatenate(points))
        return edges[(edges >= 0) & (edges <= self.cuts[-1])]

    def _cell(self, x: Floats) -> Ints:
        return np.minimum(np.searchsorted(self.cuts, x, "right") - 1, self.cells - 1)

    def _weights(self, edges: Floats, nodes: Floats, weights: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Quadrature weights times the survival, and times the rate at which each timer expires first."""
        survivals = {position: life.survival(nodes) for position, life in self._lifetimes.items()}
        expiring = {
            position: math.prod(
                (survival for other, survival in survivals.items() if other != position),
                start=weights * life.fitted(edges, nodes, weights)[0],
            )
            for position, life in self._lifetimes.items()
        }
        return math.prod(survivals.values(), start=weights), expiring

    def _orthonormalise(
        self, nodes: Floats, weights: Floats, cell: Ints, firsts: Ints
    ) -> tuple[Floats, Floats]:
        """Stieltjes's procedure. Gives the polynomials and their slopes at the nodes."""
        u = (nodes - self.cuts[cell, None]) / self._widths[cell, None]
        self._centres, self._norms = np.zeros((2, self.cells, self.order))
        values, slopes = np.zeros((2, *nodes.shape, self.order))
        values[..., 0] = 1.0
        for j in range(self.order - 1):
            self._centres[:, j] = np.add.reduceat((weights * u * values[..., j] ** 2).sum(axis=1), firsts)
            shifted, last = u - self._centres[cell, j, None], self._norms[cell, j, None]
            new = shifted * values[..., j] - last * values[..., j - 1]
            self._norms[:, j + 1] = np.sqrt(np.add.reduceat((weights * new**2).sum(axis=1), firsts))
            scale = self._scale(cell, j + 1)
            slopes[..., j + 1] = (
                values[..., j] + shifted * slopes[..., j] - last * slopes[..., j - 1]
            ) * scale
            values[..., j + 1] = new * scale
        return values, slopes / self._widths[cell, None, None]

    def _polynomials(self, x: Floats, cell: Ints) -> Floats:
        """Each row of `x` lies in one cell. The degree is the last axis."""
        u = (x - self.cuts[cell, None]) / self._widths[cell, None]
        values = np.zeros((*x.shape, self.order))
        values[..., 0] = 1.0
        for j in range(self.order - 1):
            new = (u - self._centres[cell, j, None]) * values[..., j] - self._norms[cell, j, None] * values[
                ..., j - 1
            ]
            values[..., j + 1] = new * self._scale(cell, j + 1)
        return values

    def _scale(self, cell: Ints, degree: int) -> Floats:
        norms = np.where(self.used[:, degree] & (self._norms[:, degree] > 0), self._norms[:, degree], np.inf)
        return 1 / norms[cell, None]


# The unknowns of a mode: products of its clocks' polynomials, up to a total degree.
#
# The degree falls in cells that few timers live to see. Of clocks that can be swapped, only sorted tuples
# are kept, each standing for the sum over its permutations, just as a chain is lumped.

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
        self, elements: Sequence[Element], groups: Sequence[int], resolution: Resolution, budget: Budget
    ) -> None:
        self.elements, order, count = elements, resolution.degree + 1, len(elements)
        if math.prod(element.size for element in elements) > 2**62:
            raise OutOfReach
        self._before = np.array(
            [max((b for b in range(a) if groups[b] == groups[a]), default=-1) for a in range(count)], np.int64
        )
        tuples, degrees, rarity = np.zeros((1, 0), np.int64), np.zeros(1, np.int64), np.zeros(1)
        for axis, element in enumerate(elements):
            budget.spend(20 * len(tuples) * element.size)
            budget.hold(40 * len(tuples) * element.size)
            own = np.flatnonzero(element.used)
            decades = -np.log10(np.maximum(element.survivals[own // order], 1e-300))
            degree = degrees[:, None] + own % order
            rare = rarity[:, None] + decades * (resolution.degree if count > 1 else 0) / resolution.depth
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

    def mapped(self, target: Space, steps: Sequence[Step], copies: dict[int, int], budget: Budget) -> Block:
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
        budget.spend(60_000 + _PER_CANDIDATE * candidates)
        budget.hold(8 * candidates)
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


# The generator of the moments, put together from one factor for each clock.

_PER_ELEMENT, _PER_TRANSFER, _PER_ENTRY, _PER_BLOCK = 1_000_000, 500_000, 60, 8_000
_BYTES_PER_ENTRY = 70


class Discretization:
    """The modes' spaces at one resolution, and the blocks between them. Modes of one shape share them."""

    def __init__(self, survey: Survey, resolution: Resolution, budget: Budget) -> None:
        self.survey, self.modes, self.resolution, self.budget = survey, survey.modes, resolution, budget
        self.elements: dict[Stage, Element] = {}
        self._factors: dict[Hashable, Factor] = {}
        self._blocks: dict[Hashable, Block] = {}
        self._point = Space((), (), resolution, budget)
        self.unit = self._point.mapped(self._point, [], {}, budget)
        shapes = {((), ()): self._point}
        self.spaces: list[Space] = []
        for mode, groups in zip(self.modes.all, self.modes.groups, strict=True):
            elements = tuple(map(self._element, mode.clocks))
            shape: Any = elements, groups
            if shape not in shapes:
                shapes[shape] = Space(elements, groups, resolution, budget)
            self.spaces.append(shapes[shape])

    def _element(self, clock: Clock) -> Element:
        stage, survey = clock.stage, self.survey
        if stage not in self.elements:
            lifetimes, guides = (
                survey.lifetimes(stage[0]),
                survey.lifetimes(tuple(sorted(survey.guides[stage]))),
            )
            self.budget.spend(_PER_ELEMENT * (1 + 2 * len(lifetimes)))
            # The polynomials smear a front to both sides, so they get room ahead of the oldest age.
            length = self.modes.branches.time(min(clock.width, 1.125 * self.modes.reach(clock)))
            widest = min(self._for_rhythms(stage), self._for_a_front(stage))
            scales = survey.quickest[stage], widest
            mesh = mesh_for(
                [*lifetimes.values()], [*guides.values()], length, *scales, self.resolution, self.budget
            )
            self.elements[stage] = Element(lifetimes, mesh, self.resolution)
        return self.elements[stage]

    def _for_rhythms(self, stage: Stage) -> float:
        rhythms, at = self.survey.rhythms.get(stage, ()), self.resolution
        widest = min((rhythm.widest(at.harmonics, at.degree) for rhythm in rhythms), default=math.inf)
        return widest * min(self.survey.slowest[branch] for branch, _ in stage[0])

    def _for_a_front(self, stage: Stage) -> float:
        """Cells close in on the width of a front that crosses the stage before a timer is due."""
        survey, branches, level = self.survey, self.modes.branches.all, self.resolution.level
        alone = survey.dimension == 1
        fronts = [
            (max(branches[branch].narrowest, survey.tightest[branch]), branches[branch].law.median)
            for branch, _ in stage[0]
            if branches[branch].sharp and (alone or branches[branch].law.high == math.inf)
        ]
        if not fronts or stage not in survey.racing or survey.dimension > 2:
            return math.inf
        width, way = min(fronts)
        growth = 1.8 if alone else 1.4
        return max(width * (self.resolution.degree + 1) / (3 * 1.2**level), way / growth**level)

    def _factor(self, element: Element, name: str, *arguments: Any, **options: Any) -> Factor:
        key = element, name, arguments, *options.values()
        if key not in self._factors:
            self.budget.spend(_PER_TRANSFER if name == "transfer" else 0)
            self._factors[key] = getattr(element, name)(*arguments, **options)
        return self._factors[key]

    def staying(self, number: int) -> Iterator[tuple[Block, float]]:
        """The blocks and weights of a mode's own part: the passing of time, and leaving at a rate."""
        space, events = self.spaces[number], self.modes.events[number]
        axes = range(len(space.elements))
        for axis, clock in enumerate(self.modes.all[number].clocks):
            key = space, axis, (axis, END) in events
            if clock.running:
                if key not in self._blocks:
                    options = {"ending": key[2], "over_time": self.modes.horizon < math.inf}
                    step = Step(self._factor(space.elements[axis], "transport", **options), axis, (axis,))
                    self._blocks[key] = space.mapped(
                        space, [step], {a: a for a in axes if a != axis}, self.budget
                    )
                yield self._blocks[key], self.modes.speed(self.modes.all[number], axis)
        rate = sum(sum(event.moves.values()) for event in events.values() if event.cause == SPONTANEOUS)
        if rate:
            yield self.moving(number, SPONTANEOUS, Move(number, tuple((axis,) for axis in axes), ())), -rate

    def moving(self, number: int | None, cause: Cause, move: Move, parked: int = 0) -> Block:
        """From no mode, this gives a start. A clock that is parked gets its unknown of that index."""
        space, target = self._point if number is None else self.spaces[number], self.spaces[move.target]
        return self._block(space, target, cause if cause.axis >= 0 else SPONTANEOUS, move, parked)

    def rate(self, number: int, cause: Cause) -> Block:
        """A row that gives the rate of an event, or the mode's probability if it is spontaneous."""
        space = self.spaces[number]
        dropping = Move(0, ((),) * len(space.elements), ())
        return self._block(space, self._point, cause if cause.axis >= 0 else SPONTANEOUS, dropping, 0)

    def deepening(self, number: int) -> Iterator[Block]:
        """Rows that give the rate at which clocks pass into their cells of degree 0."""
        for axis, clock in enumerate(self.modes.all[number].clocks):
            if clock.running and self.spaces[number].elements[axis].deep:
                yield self.rate(number, Cause(axis, END - 1))

    def _block(self, space: Space, target: Space, cause: Cause, move: Move, parked: int) -> Block:
        key = space, target, cause, move.routes, move.started, move.parked, parked
        if key not in self._blocks:
            steps = [Step(self._factor(target.elements[axis], "start"), -1, (axis,)) for axis in move.started]
            if move.parked != NO_AXIS:
                unit = Factor.of(1, np.zeros(1, np.int64), [np.array([parked])], np.ones(1))
                steps.append(Step(unit, -1, (move.parked,)))
            copies = {}
            for axis, (element, route) in enumerate(zip(space.elements, move.routes, strict=True)):
                heirs = tuple(target.elements[heir] for heir in route)
                position = cause.position if cause.axis == axis else None
                if position is None and heirs == (element,):
                    copies[route[0]] = axis
                elif position is not None and position < 0:
                    steps.append(Step(self._factor(element, "outflow", position), axis, ()))
                else:
                    steps.append(Step(self._factor(element, "transfer", position, heirs), axis, route))
            self._blocks[key] = space.mapped(target, steps, copies, self.budget)
        return self._blocks[key]


class Layout:
    """Where the unknowns of some modes lie in one vector."""

    def __init__(self, discretization: Discretization, numbers: Sequence[int]) -> None:
        self.numbers = numbers
        spaces = [discretization.spaces[number] for number in numbers]
        self.bounds: Ints = np.cumsum([0, *(space.size for space in spaces)])
        self.size, self.offsets = int(self.bounds[-1]), dict(zip(numbers, self.bounds.tolist(), strict=False))
        discretization.budget.hold(1_000 * self.size)
        pairs = list(zip(spaces, self.bounds, strict=False))
        self.masses: Ints = np.concatenate([space.masses + offset for space, offset in pairs])
        self.deep: Ints = np.concatenate([space.deep + offset for space, offset in pairs])
        self.owners: Ints = np.searchsorted(self.bounds, self.masses, "right") - 1
        """The position of the mode of each of `masses`."""
        self.dimensions = [len(space.elements) for space in spaces]

    @cached_property
    def cells(self) -> Ints:
        """For each unknown, the probability of its cell."""
        return self.masses[np.searchsorted(self.masses, np.arange(self.size), "right") - 1]

    def probabilities(self, vector: Floats) -> Floats:
        return np.bincount(self.owners, vector[self.masses], len(self.numbers)).astype(float)


class Sum:
    """Gathers weighted blocks into a sparse matrix."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._entries = budget, 0
        self._blocks: dict[int, Block] = {}
        self._places: dict[int, list[tuple[int, int, float]]] = defaultdict(list)

    def add(self, block: Block, row: int, column: int, weight: float) -> None:
        self._entries += len(block.values)
        progress.report("assembling the equations", self._entries)
        self._budget.spend(_PER_BLOCK + _PER_ENTRY * len(block.values))
        self._budget.hold(_BYTES_PER_ENTRY * self._entries)
        self._blocks[id(block)] = block
        self._places[id(block)].append((row, column, weight))

    def matrix(self, height: int, width: int) -> csr_array:
        rows, columns = np.empty((2, self._entries), np.int32)
        values, done = np.empty(self._entries), 0
        for key, places in self._places.items():
            block, (down, across, weights) = self._blocks[key], np.array(places).T[:, :, None]
            part = slice(done, done := done + len(places) * len(block.values))
            rows[part] = (down.astype(np.int32) + block.rows).ravel()
            columns[part] = (across.astype(np.int32) + block.columns).ravel()
            values[part] = (weights * block.values).ravel()
        return csr_array((values, (rows, columns)), shape=(height, width))
