"""Corrections that shrink a residual, each found by the method that the policy has named last."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from enum import Enum
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spn.solvers.ctmc.linear.bicgstab import Stop
from spn.solvers.ctmc.linear.gauss_seidel import GaussSeidel
from spn.solvers.ctmc.linear.incomplete import IncompleteFactors, factorize
from spn.solvers.numerics.budget import Allowance, Meter
from spn.solvers.numerics.matrix import Matrices, arcs_from, search_shape
from spn.support.arrays import Floats

if TYPE_CHECKING:
    from spn.solvers.ctmc.linear.aggregation import Aggregation
    from spn.solvers.ctmc.linear.multilevel import Hierarchy

_PROGRESS = 0.7  # a round that leaves more of the residual has failed; a round number, not tuned
_REDUCTION_PER_ROUND = 1e-3  # within the blocks, between two corrections across them; not tuned
_SAMPLE = 256  # states, which give a mean probability to within 0.03


class Method(Enum):
    SWEEPS = "BiCGStab with Gauss-Seidel sweeps"
    INCOMPLETE = "BiCGStab with incomplete elimination"
    MULTILEVEL = "BiCGStab with multilevel cycles"
    AGGREGATION = "aggregation-disaggregation"


class Choice(NamedTuple):
    method: Method
    sweeps: int = 1
    """In each half of an iteration."""
    trial: float = math.inf
    within: float = math.inf
    """As in `Stop`."""
    spare: float = 0.0
    """The work to leave for the next choice."""


class Preconditioners:
    """What all solves on one chain share. Each is made when it is first needed."""

    def __init__(self, matrices: Matrices, exits: Floats, budget: Allowance) -> None:
        self.matrices, self.exits, self.budget = matrices, exits, budget
        self.last = Method.SWEEPS

    @cached_property
    def depth(self) -> int:
        return search_shape(self.matrices.chain).depth

    @cached_property
    def rarest_jump(self) -> float:
        chain = self.matrices.chain
        return float((np.minimum.reduceat(chain.rates, chain.starts[:-1]) / self.exits).min())

    @cached_property
    def likeliest_jump(self) -> float:
        """Its probability, as a mean over some of the states."""
        chain, states = self.matrices.chain, np.arange(0, len(self.exits), 1 + len(self.exits) // _SAMPLE)
        sources, arcs = arcs_from(chain, states)
        fastest = np.zeros(len(states))
        np.maximum.at(fastest, sources, chain.rates[arcs])
        return float(np.mean(fastest / self.exits[states]))

    @cached_property
    def incomplete(self) -> IncompleteFactors | None:
        with self.budget.meter("incomplete elimination", states=len(self.exits)):
            return factorize(self.matrices.chain, self.exits, self.budget)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        from spn.solvers.ctmc.linear.multilevel import Hierarchy

        return Hierarchy(self.matrices, self.budget)

    @cached_property
    def aggregation(self) -> Aggregation | None:
        from spn.solvers.ctmc.linear.aggregation import find_blocks

        with self.budget.meter("search for nearly decomposable blocks", states=len(self.exits)):
            return find_blocks(self.matrices, self.exits, self.budget)


class Corrector:
    """Keeps to one of `choices` until it fails or is too slow, and then takes the next."""

    def __init__(
        self, shared: Preconditioners, choices: Iterator[Choice], reserve: float, *, forward: bool
    ) -> None:
        matrix = shared.matrices.by_target if forward else shared.matrices.by_source
        self._gauss_seidel = GaussSeidel(matrix, shared.exits, shared.budget, forward=forward)
        self._shared, self._choices, self._reserve, self._forward = shared, choices, reserve, forward
        self._smallest = math.inf
        self._meter: Meter | None = None
        self._take(next(choices))

    def persists(self, size: float) -> bool:
        """Takes note of the residual's size. False once there is nothing more to try."""
        failed, self._smallest = not size < _PROGRESS * self._smallest, min(size, self._smallest)
        if failed and self._meter:  # a choice has none until it has been tried
            if (choice := next(self._choices, None)) is None:
                return False
            self._take(choice)
        return True

    def corrections(self, residual: Floats, enough: Callable[[float], float]) -> Iterator[Floats]:
        """The caller brings `residual` up to date after each."""
        shared, (method, sweeps, trial, within, spare) = self._shared, self._choice
        stop, too_slow = Stop(enough, self._reserve + spare, trial, within), False
        self._meter = self._meter or shared.budget.meter(method.value, states=len(residual))
        with self._meter:
            if method is Method.MULTILEVEL:
                yield shared.hierarchy.solve(residual, stop, forward=self._forward)
            elif method is Method.AGGREGATION and shared.aggregation:
                aim = _REDUCTION_PER_ROUND * min(self._smallest, float(np.abs(residual).sum()))
                yield shared.aggregation.correction(residual, forward=self._forward)
                # The residual can be huge where two blocks meet, and one solve goes only so deep.
                for _ in range(2):
                    yield self._gauss_seidel.solve(residual, Stop(lambda _: aim, self._reserve), sweeps).x
            elif method is Method.INCOMPLETE and shared.incomplete:
                change, too_slow = self._gauss_seidel.solve_with(shared.incomplete, residual, stop)
                # What it leaves of a distribution can have a tiny residual, and its slow moves all wrong.
                if not (too_slow and self._forward):
                    yield change
            else:
                change, too_slow = self._gauss_seidel.solve(residual, stop, sweeps)
                yield change
        if too_slow:  # at once, so that a solve which the caller starts meanwhile does not try it too
            self._take(next(self._choices))

    def _take(self, choice: Choice) -> None:
        self._choice, self._meter, self._shared.last = choice, None, choice.method
