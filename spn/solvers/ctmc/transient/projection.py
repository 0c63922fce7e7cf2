"""Finite state projection (Munsky and Khammash, 2006), for a deep chain whose first states alone matter.

Every arc beyond those goes to one absorbing state. Paths that stay inside keep their probabilities, so the
error is at most the absorbed mass times the largest value that the quantity can have.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from spn.solvers.ctmc.transient.horizon import Horizon, Schedule
from spn.solvers.ctmc.transient.uniformization import uniformized
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.matrix import Matrices
from spn.statespace.chain import Chain
from spn.support.arrays import Floats

_FEWEST_STATES = 256  # so few are squared in milliseconds
_GROWTH = 4  # of each projection over the last, so that all before it cost a third of it or less
_TRIAL_STEPS = 2000  # a cheap look at whether the mass leaves at once
_OVERFLOWS = 1e10  # times the floor: with more absorbed, a larger projection is tried


def project(
    horizon: Horizon,
    budget: Allowance,
    work: float,
    solve: Callable[[Horizon, Matrices, Allowance], Schedule],
) -> Schedule:
    own = copy.copy(budget)
    own.work, charged = own.spent + work, work
    size = max(_FEWEST_STATES, 2 * int(np.flatnonzero(horizon.start).max(initial=0)) + 2)
    while 2 * _GROWTH * size < horizon.chain.size and own.left > 0:
        projected = _leading(horizon, size)
        matrices = Matrices(projected.chain)
        trial = projected._replace(
            times=np.array([min(projected.times[-1], _TRIAL_STEPS / projected.fastest)])
        )
        found = uniformized(trial, matrices, own)
        for attempt in [None] if _overflows(*found, horizon.floor) else solve(projected, matrices, own):
            budget.charge(charged - own.left)
            charged = own.left
            yield attempt and _restored(horizon, *attempt)
            if attempt and _overflows(*attempt, horizon.floor):
                break
        size *= _GROWTH


def _overflows(values: Floats, errors: Floats, floor: float) -> bool:
    return bool(values[-1, -1] - errors[-1, -1] > _OVERFLOWS * floor)


def _leading(horizon: Horizon, size: int) -> Horizon:
    """The last state takes the overflow, and the last reward measures it."""
    chain, arcs = horizon.chain, horizon.chain.starts[size]
    start, exits = np.append(horizon.start[:size], 0.0), np.append(horizon.exits[:size], 0.0)
    targets = np.minimum(chain.targets[:arcs], np.int32(size))
    projected = Chain(np.append(chain.starts[: size + 1], arcs), targets, chain.rates[:arcs], start)
    rewards, peaks = None, np.ones(size + 1)
    if horizon.rewards is not None:
        rewards = np.zeros((len(horizon.rewards) + 1, size + 1))
        rewards[:-1, :size], rewards[-1, size] = horizon.rewards[:, :size], 1.0
        peaks = rewards.max(axis=1)
    stop, fastest = np.append(horizon.stop[:size], False), float(exits.max()) or horizon.fastest
    return horizon._replace(
        chain=projected, stop=stop, start=start, exits=exits, fastest=fastest, rewards=rewards, peaks=peaks
    )


def _restored(horizon: Horizon, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    overflow = np.minimum(1.0, values[:, -1:] + errors[:, -1:])
    if horizon.rewards is None:
        missing = horizon.chain.size - values.shape[1] + 1
        return np.pad(values[:, :-1], ((0, 0), (0, missing))), errors + overflow
    return values[:, :-1], errors[:, :-1] + overflow * horizon.most()
