"""The generator of the moments, put together from one factor for each clock."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from spn.solvers.numerics.budget import Allowance
from spn.solvers.timers.galerkin.clocks import END, NO_AXIS, SPONTANEOUS, Cause, Clock, Move, Stage
from spn.solvers.timers.galerkin.elements import Element, Factor
from spn.solvers.timers.galerkin.meshes import Resolution, mesh_for
from spn.solvers.timers.galerkin.spaces import Block, Space, Step
from spn.solvers.timers.galerkin.survey import Survey
from spn.support import progress
from spn.support.arrays import Floats, Ints

_PER_ELEMENT, _PER_TRANSFER, _PER_ENTRY, _PER_BLOCK = 1_000_000, 500_000, 60, 8_000
_BYTES_PER_ENTRY = 70


class Discretization:
    """The modes' spaces at one resolution, and the blocks between them. Modes of one shape share them."""

    def __init__(self, survey: Survey, resolution: Resolution, allowance: Allowance) -> None:
        self.survey, self.modes, self.resolution, self.allowance = survey, survey.modes, resolution, allowance
        self._elements: dict[Stage, Element] = {}
        self._factors: dict[Hashable, Factor] = {}
        self._blocks: dict[Hashable, Block] = {}
        self._point = Space((), (), resolution, allowance)
        self.unit = self._point.mapped(self._point, [], {}, allowance)
        shapes = {((), ()): self._point}
        self.spaces: list[Space] = []
        for mode, groups in zip(self.modes.all, self.modes.groups, strict=True):
            elements = tuple(map(self._element, mode.clocks))
            shape: Any = elements, groups
            if shape not in shapes:
                shapes[shape] = Space(elements, groups, resolution, allowance)
            self.spaces.append(shapes[shape])

    def _element(self, clock: Clock) -> Element:
        stage, survey = clock.stage, self.survey
        if stage not in self._elements:
            lifetimes, guides = (
                survey.lifetimes(stage[0]),
                survey.lifetimes(tuple(sorted(survey.guides[stage]))),
            )
            self.allowance.spend(_PER_ELEMENT * (1 + 2 * len(lifetimes)))
            # The polynomials smear a front to both sides, so they get room ahead of the oldest age.
            length = self.modes.branches.time(min(clock.width, 1.125 * self.modes.reach(clock)))
            widest = min(self.widest(stage, self.resolution.degree), self._for_a_front(stage))
            scales = survey.quickest[stage], widest
            mesh = mesh_for(
                [*lifetimes.values()], [*guides.values()], length, *scales, self.resolution, self.allowance
            )
            self._elements[stage] = Element(lifetimes, mesh, self.resolution)
        return self._elements[stage]

    def widest(self, stage: Stage, degree: int) -> float:
        """The widest cell, or step, of this degree that keeps the rhythms that pass through a stage."""
        rhythms = self.survey.rhythms.get(stage, ())
        return min((rhythm.widest(self.resolution.harmonics, degree) for rhythm in rhythms), default=math.inf)

    def _for_a_front(self, stage: Stage) -> float:
        """Over time, cells close in on the width of a front that crosses the stage before a timer is due."""
        if self.modes.horizon == math.inf or self.survey.dimension > 1:
            return math.inf
        branches, level = self.modes.branches.all, self.resolution.level
        width, way = min(
            (max(branches[b].narrowest, self.survey.tightest[b]), branches[b].law.median) for b, _ in stage[0]
        )
        return max(width * (self.resolution.degree + 1) / (3 * 1.2**level), way / 1.8**level)

    def _factor(self, element: Element, name: str, *arguments: Any, **options: Any) -> Factor:
        key = element, name, arguments, *options.values()
        if key not in self._factors:
            self.allowance.spend(_PER_TRANSFER if name == "transfer" else 0)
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
                        space, [step], {a: a for a in axes if a != axis}, self.allowance
                    )
                yield self._blocks[key], 1.0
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
            self._blocks[key] = space.mapped(target, steps, copies, self.allowance)
        return self._blocks[key]


class Layout:
    """Where the unknowns of some modes lie in one vector."""

    def __init__(self, discretization: Discretization, numbers: Sequence[int]) -> None:
        self.numbers = numbers
        spaces = [discretization.spaces[number] for number in numbers]
        self.bounds: Ints = np.cumsum([0, *(space.size for space in spaces)])
        self.size, self.offsets = int(self.bounds[-1]), dict(zip(numbers, self.bounds.tolist(), strict=False))
        discretization.allowance.hold(1_000 * self.size)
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

    def __init__(self, allowance: Allowance) -> None:
        self._allowance, self._entries = allowance, 0
        self._blocks: dict[int, Block] = {}
        self._places: dict[int, list[tuple[int, int, float]]] = defaultdict(list)

    def add(self, block: Block, row: int, column: int, weight: float) -> None:
        self._entries += len(block.values)
        progress.report("assembling the equations", self._entries)
        self._allowance.spend(_PER_BLOCK + _PER_ENTRY * len(block.values))
        self._allowance.hold(_BYTES_PER_ENTRY * self._entries)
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
