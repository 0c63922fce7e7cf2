"""The states within a step that can arise, as a graph from which those that take no time are then removed."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spn.solvers.numerics.budget import PER_SITUATION, Allowance
from spn.solvers.timers.lattice.step_state import EARLY, FREE, LATE, PLAIN, Move, State
from spn.solvers.timers.lattice.within_step import Rules
from spn.statespace.chain import Chain
from spn.statespace.errors import timeless_trap
from spn.statespace.vanishing import Trapped, tangible_chain
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.limits import Limits

_BYTES_PER_STATE = 2_000
_DOOR = State(-1, -1, ())


class Reduced(NamedTuple):
    """The states in which time passes, and the doors and endings of those in which it does not."""

    chain: Chain
    states: Ints
    markings: Ints
    positions: Ints
    firings: Floats
    """Rates by counted transition: first those of moves that use up no position, then of those that do."""
    initial_firings: Floats


class _Arrays(NamedTuple):
    starts: Ints
    targets: Ints
    intensities: Floats
    vanishing: Bools


class StepGraph:
    def __init__(self, rules: Rules, counted: list[int], allowance: Allowance) -> None:
        self.rules, self.counted, self._allowance = rules, counted, allowance
        self.states: list[State] = []
        self._numbers: dict[State, int] = {}
        self._vanishing: list[bool] = []
        self._moves: list[tuple[int, int, float, int, int]] = []

    def enter(self, state: State) -> tuple[int, list[int]]:
        """Add all that follows from a state. Gives its entry, and the new states that are endings.

        An instant is entered by a door, a node of its own that stays when the instant is removed.
        """
        entry = len(self.states)
        if state.stage in (EARLY, FREE):
            entry = self._number(state)
        else:
            self.states.append(_DOOR)
            self._record(entry, False, [Move(1.0, PLAIN, state)])
        endings = []
        while (number := len(self._vanishing)) < len(self.states):
            at = self.states[number]
            instant = self.rules.instant_moves(at)
            self._record(number, bool(instant), instant or list(self.rules.timed_moves(at)))
            if not instant and (at.stage not in (EARLY, LATE) or not at.positions):
                endings.append(number)
            if number % 1024 == 0:
                self._allowance.hold(number * _BYTES_PER_STATE)
                progress.report("planning the timers' moves", number)
        return entry, endings

    def _record(self, source: int, vanishing: bool, moves: list[Move]) -> None:
        self._allowance.spend(PER_SITUATION * (1 + len(moves)) / 3)
        self._vanishing.append(vanishing)
        self._moves += [(source, self._number(m.target), m.weight, m.factor, m.transition) for m in moves]

    def _number(self, state: State) -> int:
        number = self._numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            self.states.append(state)
        return number

    @cached_property
    def _columns(self) -> tuple[Ints, ...]:
        sources, targets, weights, factors, transitions = np.array(self._moves, float).reshape(-1, 5).T
        markings, positions = np.array([(at.marking, at.positions) for at in self.states]).T
        whole = (column.astype(np.int64) for column in (sources, targets, factors, transitions))
        return *whole, weights, markings, positions

    def reduced(self, factor_values: Floats, limits: Limits) -> Reduced:
        """Call it once nothing more is entered."""
        sources, targets, factors, transitions, weights, markings, positions = self._columns
        vanishing, count = np.array(self._vanishing), len(self.counted)
        intensities = weights * factor_values[factors]
        # By the parity of the positions left, which an instant does not change.
        firings = np.zeros((len(vanishing), 2, count))
        for column, transition in enumerate(self.counted):
            own = transitions == transition
            np.add.at(firings[:, :, column], (sources[own], positions[targets[own]] % 2), intensities[own])
        starts = np.searchsorted(sources, np.arange(len(vanishing) + 1))
        arrays = _Arrays(starts, targets.astype(np.int32), intensities, vanishing)
        try:
            chain = tangible_chain(arrays, firings.reshape(len(vanishing), 2 * count), limits)
        except Trapped as trap:
            looping = transitions[np.isin(sources, trap.nodes) & (transitions >= 0)]
            net = self.rules.net
            raise timeless_trap(
                net.net, looping.tolist(), net.graph.marking(markings[trap.nodes[0]])
            ) from None
        kept = np.flatnonzero(~vanishing)
        at_start = firings[0, 0] * vanishing[0]
        firings, odd = firings[kept], positions[kept] % 2 == 1
        firings[odd] = firings[odd, ::-1]
        return Reduced(chain, kept, markings[kept], positions[kept], firings, at_start)
