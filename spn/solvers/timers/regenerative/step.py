"""One step of the embedded chain, applied to a vector by following each subordinated chain."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from spn.solvers.distributions.laws import Law
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.timers.regenerative.process import Process
from spn.solvers.timers.regenerative.quadrature import jumps_within
from spn.solvers.timers.regenerative.tails import Resolvents, exponentials, sweeping_order, tail_jumps
from spn.solvers.timers.regenerative.uniformization import Uniformized, jumps_needed, poisson_jumps
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Floats, Ints

_LEAST_TAIL = 1e-50  # the Poisson weights leave out less


class _Subordinated:
    """How to follow one subordinated chain until no more than `tail` is left."""

    def __init__(self, process: Process, law: Law, states: Ints, tail: float) -> None:
        self.law, self.states, self.tail = law, states, tail
        self.moves, self.exits = process.keep[states][:, states], process.exits[states]
        self.rate = max(float(self.exits.max()), 1e-6 / law.median)
        self.leak = float(process.leave.sum(axis=1)[states].min())
        longest = min(law.outlasted_by(tail), -math.log(tail) / self.leak if self.leak else math.inf)
        self.jumps = jumps_needed(self.rate * longest, tail)
        starts = max(2 * law.last_breakpoint, 2 * law.median, 8 / self.rate) * 4.0 ** np.arange(4)
        self.starts = [start for start in starts.tolist() if 2 * self._with_tail(start) < self.jumps]
        """Times from which it would pay to take the delay as a sum of exponentials."""
        if self.starts and sweeping_order(self.moves) is None:
            self.starts = []

    def _with_tail(self, start: float) -> float:
        return 2 * jumps_needed(self.rate * start, self.tail) + 2 * tail_jumps(self.law, start, self.tail)

    def cost(self, jumps: float | None = None) -> float:
        jumps = jumps or (self._with_tail(self.starts[0]) if self.starts else self.jumps)
        return jumps * (1.5 * self.moves.nnz + 4.5 * len(self.states) + 20) + 3e4


def step_cost(process: Process, tail: float) -> float:
    timed = sum(_Subordinated(process, law, states, tail).cost() for law, states in process.blocks)
    return timed + 2e5 + 30.0 * process.size + 6 * process.leave.nnz


class _Block:
    """A timer that outlasts all the jumps that are followed fires then, so that no mass is lost."""

    def __init__(self, chain: _Subordinated, allowance: Allowance) -> None:
        law, rate, tail, count = chain.law, chain.rate, chain.tail, chain.jumps
        self.states, self._uniformized = chain.states, Uniformized(chain.moves, chain.exits, rate, allowance)
        self._late, self.error, self.left_out = None, 0.0, np.full(2, _LEAST_TAIL)
        for start in chain.starts:
            allowance.spend(3e7)
            if fitted := exponentials(law, start, tail):
                count, first = jumps_needed(rate * start, tail), poisson_jumps(rate * start, tail)
                resolvents = Resolvents(chain.moves, chain.exits, fitted, allowance)
                self._late = resolvents, first.chances, float(law.survival(start)) * first.above / rate
                self.error = resolvents.error + first.error
                self.left_out += fitted.left_out + tail * np.array([1.0, start + law.excess(start)])
                law = Law(law.atoms, tuple(replace(p, high=min(p.high, start)) for p in law.pieces))
                break
        allowance.foresee(chain.cost(count))
        allowance.hold(200 * count)
        allowance.spend(4e6 * len(law.pieces) + 1000 * count)
        self._jumps = jumps = jumps_within(law, rate, int(count) + 1).cut(tail)
        self.error += jumps.error + (count if self._late else len(jumps.chances)) * self._uniformized.rounding
        still = (1 - min(1.0, chain.leak / rate)) ** (len(jumps.chances) - 1)
        overrun = min(jumps.excess / rate, jumps.chances[-1] / chain.leak if chain.leak else math.inf)
        self.left_out += still * np.array([jumps.chances[-1], overrun])
        self.left_out[1] += _LEAST_TAIL * count / rate

    @property
    def cost(self) -> float:
        late = self._late[0].cost + len(self._late[1]) * self._uniformized.cost if self._late else 0.0
        return len(self._jumps.chances) * self._uniformized.cost + late

    def shortened(self, tail: float) -> _Block:
        other = copy.copy(self)
        other._jumps = self._jumps.cut(tail)
        return other

    def forward(self, entering: Floats) -> Floats:
        """Where the mass is when the timer fires, and how long it stays in each state."""
        sums = self._uniformized.forward(
            entering, self._jumps.chances, self._jumps.above / self._uniformized.rate
        )
        if self._late:
            resolvents, chances, stays = self._late
            reached, stayed = self._uniformized.forward(entering, chances, stays)
            sums += resolvents.forward(reached)
            sums[1] += stayed
        return sums

    def earned(self, rates: Floats, impulses: Floats) -> Floats:
        earned = self._uniformized.backward(
            impulses, self._jumps.chances, rates, self._jumps.above / self._uniformized.rate
        )
        if self._late:
            resolvents, chances, stays = self._late
            earned += self._uniformized.backward(resolvents.backward(impulses, rates), chances, rates, stays)
        return earned


class Step:
    def __init__(self, process: Process, tail: float, allowance: Allowance) -> None:
        self._process = process
        self._blocks = [_Block(_Subordinated(process, *block, tail), allowance) for block in process.blocks]
        self._stays = np.where(process.timers == NO_TIMER, 1 / process.exits.clip(1e-300), 0.0)
        self.left_out = np.zeros((2, process.size))
        """By marking, bounds on the chance that a delay is not followed to its end, and on the time lost."""
        for block in self._blocks:
            self.left_out[:, block.states] = block.left_out[:, None]
        degree = np.bincount(np.r_[process.leave.indices, process.fire.indices]).max()
        self.error = max((block.error for block in self._blocks), default=0.0) + UNIT * (16 + degree)
        """Relative, of a step of a vector with no negative entry."""

    def shortened(self, tail: float) -> Step:
        """The same, if leaving out this tail saves little."""
        other = copy.copy(self)
        other._blocks = [block.shortened(tail) for block in self._blocks]
        short, long = (sum(block.cost for block in step._blocks) for step in (other, self))
        return other if 3 * short < long else self

    def forward(self, entering: Floats) -> Floats:
        fired, stayed = np.zeros(len(entering)), self._stays * entering
        for block in self._blocks:
            fired[block.states], stayed[block.states] = block.forward(entering[block.states])
        return np.asarray(fired @ self._process.fire + stayed @ self._process.leave)

    def backward(self, worth: Floats) -> Floats:
        return self.earned(self._process.leave @ worth, self._process.fire @ worth)

    def earned(self, rates: Floats, impulses: Floats) -> Floats:
        """Until the next regeneration, from each marking."""
        earned = self._stays * rates
        for block in self._blocks:
            earned[block.states] = block.earned(rates[block.states], impulses[block.states])
        return earned
