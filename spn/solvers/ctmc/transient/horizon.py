"""The one problem that every method for finite times solves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spn.solvers.numerics.matrix import outflow
from spn.statespace.chain import Chain
from spn.support.arrays import Bools, Floats

_SLACK = 1.02
"""Uniformized steps come this much faster than the fastest state is left, so that they have no period."""

SHALLOW, DEEP = 1e-40, 1e-200
"""The probabilities that a method may neglect: as a rule, and for the digits of a tinier value."""

FEW_DIGITS = 1e-4
"""A method under way goes on to this relative error, however small the value: a digit past the aim."""


class Horizon(NamedTuple):
    """Expected rewards at given times, in a chain whose mass vanishes on entering a stop state."""

    chain: Chain
    stop: Bools
    start: Floats
    """The mass at time 0, none of it in a stop state."""
    exits: Floats
    """Each state's total rate; 0 in a stop state."""
    fastest: float
    """The largest of `exits`, or any positive rate if that is 0."""
    times: Floats
    rewards: Floats | None
    """One row for each quantity, never negative. None asks for the mass in every state.
    If there are stop states, every quantity is a probability."""
    integrals: int
    """This many leading rewards are integrated over time."""
    peaks: Floats
    """The largest entry of each reward."""
    floor: float = SHALLOW
    aim: float = 0.0
    """The relative error that will do, where a method may trade digits for speed; 0 where it may not."""

    @property
    def rate(self) -> float:
        """Of uniformized steps."""
        return _SLACK * self.fastest

    def most(self) -> Floats:
        """The largest that each quantity can be at each time, from any state."""
        largest = np.tile(self.peaks, (len(self.times), 1))
        with np.errstate(over="ignore"):
            largest[:, : self.integrals] *= self.times[:, None]
        return largest.clip(max=1.0 if self.stop.any() else 1e308)

    def resolution(self) -> Floats:
        """The error that what is neglected may leave in each quantity."""
        steps = min(self.fastest * float(self.times[-1]), 1e12) + 1000
        return 32 * max(self.floor, 1e-150) * steps * self.chain.size * self.most()


def pose(chain: Chain, stop: Bools | None, times: Floats, rewards: Floats | None, integrals: int) -> Horizon:
    start, exits = chain.initial, outflow(chain)
    if stop is None:
        stop = np.zeros(chain.size, np.bool_)
    else:
        if rewards is not None:  # mass may as well vanish where it would stay for ever and earn nothing
            stop = stop | ((exits == 0) & ~rewards.any(axis=0))
        start, exits[stop] = np.where(stop, 0.0, start), 0.0
    peaks = np.ones(chain.size) if rewards is None else np.maximum.reduce(rewards, axis=1)
    fastest = float(np.maximum.reduce(exits)) or 1 / max(float(times[-1]), 1.0)
    return Horizon(chain, stop, start, exits, fastest, times, rewards, integrals, peaks)


Attempts = Iterator[tuple[Floats, Floats]]
"""Ever better values and errors, with a row for each time and a column for each reward.
For the mass in every state there is one column of errors, which bounds the sum over the states."""

Schedule = Iterator[tuple[Floats, Floats] | None]
"""The attempts of one method after another. None says that the next may be costly."""
