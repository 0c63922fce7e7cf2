"""A Markovian net's chain, for users who want the vectors themselves."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spn.net.model import Net, Params, flatten
from spn.solvers.ctmc.solver import long_run_distribution, markovian_program, transient_distribution
from spn.solvers.times import Times, checked_times
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.rewriting import lowered
from spn.statespace.reachability import explore
from spn.statespace.space import StateSpace, state_space
from spn.support.arrays import Floats, Ints
from spn.support.errors import LimitError, ToleranceError
from spn.support.limits import Limits

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DEFAULT_TOL = 1e-8


class Probabilities(NamedTuple):
    value: Floats
    error: float
    """Bounds the sum of the absolute errors in one distribution."""


class MarkovChain:
    """From `spn.markov_chain`. States are the tangible markings, in the order of `markings`."""

    def __init__(self, places: tuple[str, ...], space: StateSpace, limits: Limits) -> None:
        self.places = places
        self._space, self._limits = space, limits

    @cached_property
    def markings(self) -> Ints:
        """A row for each state, and a column for each of `places`."""
        return self._space.markings()

    @cached_property
    def generator(self) -> csr_array:
        return self._space.chain.generator()

    @property
    def initial(self) -> Floats:
        return self._space.chain.initial.copy()

    def transient(
        self, times: Times, *, tol: float | None = None, rtol: float | None = None
    ) -> Probabilities:
        """A row for each time. A distribution sums to 1, so `rtol` asks what `tol` does: by default 1e-8."""
        tol = Tolerance.asked(tol, rtol, _DEFAULT_TOL).figure
        distinct, positions = np.unique(checked_times(times), return_inverse=True)
        chain, limits = self._space.chain, self._limits
        if 16 * len(positions) * chain.size > limits.memory_bytes:
            raise LimitError(f"these vectors pass the limit of {limits.memory_gb:g} GB; ask for fewer times")
        if not len(distinct):
            return Probabilities(np.empty((0, chain.size)), 0.0)
        value, error = transient_distribution(chain, distinct, tol=tol, limits=limits)
        return _judged(Probabilities(value[positions], error), tol)

    def long_run(self, *, tol: float | None = None, rtol: float | None = None) -> Probabilities:
        """The share of time in each state, from the initial marking."""
        tol = Tolerance.asked(tol, rtol, _DEFAULT_TOL).figure
        found = long_run_distribution(self._space.chain, tol=tol, limits=self._limits)
        return _judged(Probabilities(*found), tol)

    def __repr__(self) -> str:
        return f"<MarkovChain: {self._space.chain.size:,} states>"


def markov_chain(net: Net, *, params: Params | None = None, limits: Limits | None = None) -> MarkovChain:
    """Explore a net without general delays, and remove its vanishing markings.

    `params` overrides parameters by name, and `limits` bounds the markings. The `MarkovChain` has the
    markings, the generator and whole probability vectors.

    >>> chain = spn.markov_chain(spn.load("mm1k"), params={"k": 3})
    >>> chain.generator.shape
    (4, 4)
    """
    limits = limits or Limits()
    flat = lowered(flatten(net, params), limits, wholly=True)
    return MarkovChain(flat.places, state_space(explore(markovian_program(flat), limits), (), limits), limits)


def _judged(found: Probabilities, tol: float) -> Probabilities:
    if not found.error <= tol:
        advice = "ask for a larger one, or allow more effort"
        raise ToleranceError(
            f"the tolerance {tol:g} was not met: the error is {found.error:.2g}; {advice}", found
        )
    return found
