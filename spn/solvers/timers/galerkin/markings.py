"""Markings met one at a time, so that only those that the timing allows are ever seen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.net.expressions import Query
from spn.statespace import firing
from spn.statespace.errors import firing_error, query_error
from spn.statespace.firing import NetArrays
from spn.statespace.program import Program
from spn.statespace.timed import discarded_by, keeps_age
from spn.support.arrays import Floats, Ints


class Choices(NamedTuple):
    immediate: list[tuple[int, float]]
    """Transitions and weights. If there is any, no time passes."""
    exponential: list[tuple[int, float]]
    timers: dict[int, float]
    """The enabled general transitions and their weights."""


class Markings:
    """Markings go by their numbers, and timers by those of their transitions."""

    def __init__(self, program: Program, queries: Sequence[Query]) -> None:
        self.program, self.net, self._queries = program, program.net, queries
        self.tokens: list[tuple[int, ...]] = []
        self._numbers: dict[tuple[int, ...], int] = {}
        self._choices: dict[int, Choices] = {}
        self._firings: dict[tuple[int, int], tuple[int, frozenset[int]]] = {}
        self._readings: dict[int, tuple[list[float], bool]] = {}
        self._timers, self._stack = np.array(program.timers, np.int64), program.new_stack()
        self._kinds = program.arrays.transitions[:, firing.KIND].tolist()
        self._operands = np.array([program.operands(query) for query in queries], np.int64).ravel()
        self._found, self._intensities = np.empty(len(self._kinds), np.int64), np.empty(len(self._kinds))
        self._weights = np.empty(len(self._timers))

    def number(self, tokens: tuple[int, ...]) -> int:
        number = self._numbers.setdefault(tokens, len(self.tokens))
        if number == len(self.tokens):
            self.tokens.append(tokens)
        return number

    def choices(self, marking: int) -> Choices:
        if marking not in self._choices:
            tokens, found = np.array(self.tokens[marking], np.int64), self._found
            count = _survey(
                self.program.arrays,
                tokens,
                self._stack,
                found,
                self._intensities,
                self._timers,
                self._weights,
            )
            if count < 0:
                raise firing_error(self.net, ~count, self.tokens[marking])
            listed = list(zip(found[:count].tolist(), self._intensities[:count].tolist(), strict=True))
            self._choices[marking] = Choices(
                [pair for pair in listed if self._kinds[pair[0]] == firing.IMMEDIATE],
                [pair for pair in listed if self._kinds[pair[0]] == firing.EXPONENTIAL],
                self._enabled(),
            )
        return self._choices[marking]

    def _enabled(self) -> dict[int, float]:
        weights = zip(self.program.timers, self._weights.tolist(), strict=True)
        return {timer: weight for timer, weight in weights if weight != firing.DISABLED}

    def fire(self, marking: int, transition: int) -> tuple[int, frozenset[int]]:
        """The next marking, and the timers that the firing discards."""
        if (marking, transition) not in self._firings:
            before = np.array(self.tokens[marking], np.int64)
            after, transitions = before.copy(), self.net.transitions
            if not _fire(
                self.program.arrays, transition, before, after, self._stack, self._timers, self._weights
            ):
                raise firing_error(self.net, transition, self.tokens[marking])
            midway, target = self._enabled(), self.number(tuple(after.tolist()))
            later = self.choices(target).timers
            interrupted = [
                timer
                for timer in self.choices(marking).timers
                if not keeps_age(timer in midway and timer in later, transitions[timer].age_memory)
            ]
            lost = frozenset([*discarded_by(self.net, transition), *interrupted])
            self._firings[marking, transition] = target, lost
        return self._firings[marking, transition]

    def reading(self, marking: int) -> tuple[list[float], bool]:
        """Each query's reward, and whether their condition holds."""
        if marking not in self._readings:
            values = np.empty(len(self._operands))
            tokens = np.array(self.tokens[marking], np.int64)
            _evaluate(self.program.arrays, self._operands, tokens, self._stack, values)
            for position in np.flatnonzero(~(np.abs(values) <= firing.LARGEST)).tolist():
                if position % 2 == 0 or np.isnan(values[position]):
                    raise query_error(self.net, self._queries[position // 2], self.tokens[marking])
            stops = self._queries[0].condition is not None and bool(values[1])
            self._readings[marking] = values[::2].tolist(), stops
        return self._readings[marking]


@lean_kernel
def _survey(
    net: NetArrays,
    marking: Ints,
    stack: Floats,
    found: Ints,
    intensities: Floats,
    timers: Ints,
    weights: Floats,
) -> int:
    for position in range(len(timers)):
        weights[position] = firing.intensity(net, timers[position], marking, stack)
    return firing.competitors(net, marking, stack, found, intensities, None)


@lean_kernel
def _fire(
    net: NetArrays, transition: int, marking: Ints, after: Ints, stack: Floats, timers: Ints, midway: Floats
) -> bool:
    firing.take(net, transition, marking, after, stack)
    for position in range(len(timers)):
        midway[position] = firing.intensity(net, timers[position], after, stack)
    return firing.put(net, transition, marking, after, stack)


@lean_kernel
def _evaluate(net: NetArrays, operands: Ints, marking: Ints, stack: Floats, values: Floats) -> None:
    for position in range(len(operands)):
        values[position] = firing.value(net, operands[position], marking, stack)
