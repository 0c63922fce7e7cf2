"""The lattice as a method of the timer solver: when it applies, and its results extrapolated to step 0."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from spn.solvers.contract import Declined, Estimate, Method
from spn.solvers.numerics.budget import WORK, Allowance, OutOfReach
from spn.solvers.numerics.richardson import FEWEST_RESULTS, error_powers, extrapolate
from spn.solvers.timers.contract import Task
from spn.solvers.timers.lattice.discretization import Discretization, Results, Unexplored
from spn.solvers.timers.lattice.forecast import planning_work, solving_work
from spn.solvers.timers.lattice.offsets import Drifting
from spn.solvers.timers.lattice.resolution import step_for_rates, step_for_shape
from spn.solvers.timers.lattice.step_sequences import breakpoints, divisions, first_step
from spn.solvers.timers.timed_net import TimedNet
from spn.statespace.reachability import explore
from spn.support.arrays import Bools, Floats
from spn.support.errors import LimitError, SpnError

_MOST_STEPS, _MOST_FORCED_STEPS = 40, 4
# A net may be bounded by its timing alone. These parts of it are tried, to see whether it stays in them.
_PARTS = (16, 128, 1024)
_AMPLIFIED = 30  # an error within so many times the noise of one result falls no further


def _attempts(task: Task, forced: float | None) -> Iterator[tuple[Discretization, float]]:
    """A first step for the whole graph, or else for each of its growing parts."""
    whole = task.graph()
    parts = (TimedNet(explore(task.program, task.limits, labelled=True, most=most)) for most in _PARTS)
    with suppress(LimitError):  # a part may pass a small limit on markings
        for net in parts if whole is None else [whole]:
            lattice = Discretization(task, net)
            yield lattice, _first_step(lattice, forced)
    raise Declined("the timers reach too many markings")


def _first_step(lattice: Discretization, forced: float | None) -> float:
    timers, times = lattice.net.timers, lattice.task.times
    if forced is not None:
        _check_forced(lattice, forced)
    instants = [] if times is None else times[times > 0].tolist()
    longest = min(forced or math.inf, step_for_rates(lattice.net, lattice.phases, lattice.stop))
    for timer, span in lattice.spans.items():
        instants += breakpoints(timers[timer].law, span)
        longest = min(longest, step_for_shape(timers[timer], span))
    if math.inf in lattice.spans.values():
        raise Declined("a delay's tail is too heavy for a table of ages")
    if not longest:
        raise Declined("a density has a spike that no step shows")
    step = first_step(instants, longest)
    if step is None:
        raise Declined("no step divides all the fixed delays, edges and output times")
    if _first_work(lattice, step)[1] > WORK * lattice.task.limits.effort:
        raise Declined(f"the step would be {step:.3g}, which is too short for these delays and times")
    return step


def _check_forced(lattice: Discretization, step: float) -> None:
    laws = [lattice.net.timers[timer].law for timer in lattice.spans]
    scales = [delay for law in laws for delay, _ in law.atoms if delay]
    longest = min(scales + [piece.width / 2 for law in laws for piece in law.pieces], default=math.inf)
    if step > longest * (1 + 1e-9):
        raise SpnError(f"a timer step of {step:g} hides the shape of a delay; use {longest:.3g} or less")


def _first_work(lattice: Discretization, step: float) -> tuple[float, float]:
    """Up to the first estimate: a likely figure, and a low one."""
    likely, low = np.sum([solving_work(lattice, step / divisions(k)) for k in range(FEWEST_RESULTS)], axis=0)
    return likely + planning_work(lattice), low


class LatticeMethod(Method):
    def __init__(self, task: Task, step: float | None = None) -> None:
        """Declines unless an affordable step divides all atoms, edges and output times, and shows the rest.

        With a `step`, the first one is no longer than that, and at most three finer ones follow.
        """
        self._attempts, self._most = (
            _attempts(task, step),
            _MOST_STEPS if step is None else _MOST_FORCED_STEPS,
        )
        self._lattice, self._step = next(self._attempts)
        self._results: list[Results] = []
        self._costs: list[tuple[float, float]] = []
        """The work and the memory of each step."""
        self._refused = 0.0
        """The next refinement needs more work than this."""
        shape = self._lattice.task.shape
        self._estimate = Estimate(np.full(shape, math.nan), np.full(shape, math.inf))

    def forecast(self, wanted: Floats) -> float:
        count, limits = len(self._costs), self._lattice.task.limits
        if count >= self._most or self._refused == math.inf:
            return math.inf
        if count < FEWEST_RESULTS:
            # Ages are often tied in ways that the guess misses, so it must not rule out a try.
            likely, low = _first_work(self._lattice, self._step)
            return max(min(likely, WORK * limits.effort / 4), low, 2 * self._refused)
        # Costs grow as a power of the step, which the last two show.
        power = math.log(divisions(count) / divisions(count - 1), divisions(count - 1) / divisions(count - 2))
        work, memory = (now * (now / then) ** power for then, now in zip(*self._costs[-2:], strict=True))
        return (
            math.inf
            if memory > limits.memory_bytes or self._settled().all()
            else max(work, 2 * self._refused)
        )

    def refine(self, wanted: Floats, allowance: Allowance) -> Estimate:
        short = self._estimate.error > wanted
        if self._results and short.any() and self._settled()[short].all():
            self._refused = math.inf
            return self._estimate
        self._add_result(wanted, allowance)
        while len(self._results) < FEWEST_RESULTS:
            self._add_result(wanted, allowance)
        self._estimate = self._confined(self._extrapolated())
        return self._estimate

    def _settled(self) -> Bools:
        """Where no finer step could lower the error."""
        return (self._estimate.error <= _AMPLIFIED * self._results[-1].noise) & (
            len(self._results) >= FEWEST_RESULTS
        )

    def _add_result(self, wanted: Floats, allowance: Allowance) -> None:
        own = Allowance(allowance.left, allowance.memory_bytes)
        try:
            self._results.append(self._lattice.solve(self._step / divisions(len(self._results)), wanted, own))
            self._costs.append((own.spent - own.planned, 1 + own.most_held))
            self._refused = 0.0
        except Unexplored:
            self._results, self._costs = [], []
            self._lattice, self._step = next(self._attempts)
        except Drifting:
            raise Declined("one free-running clock pauses a timer and another resumes it") from None
        except OutOfReach:
            self._refused = own.work
            raise
        finally:
            allowance.spent += own.spent
            allowance.most_held = max(allowance.most_held, own.most_held)

    def _extrapolated(self) -> Estimate:
        net = self._lattice.net
        pieces = {timer: net.timers[timer].law.pieces for timer in self._lattice.spans}
        edges = [power for own in pieces.values() for piece in own for power in piece.powers]
        least = {timer: min(min(piece.powers) for piece in own) for timer, own in pieces.items() if own}
        racing = [least[one] + least[other] for one in least for other in least if net.together[one, other]]
        return extrapolate(
            [1 / divisions(index) for index in range(len(self._results))],
            np.array([results.values for results in self._results]),
            np.array([results.noise for results in self._results]),
            error_powers(edges, racing),
        )

    def _confined(self, found: Estimate) -> Estimate:
        """Extrapolation may overshoot what a query can be, as a probability below 0."""
        least, most = np.zeros(found.value.shape), np.full(found.value.shape, math.inf)
        lattice = self._lattice
        for column, (query, reward) in enumerate(zip(lattice.queries, lattice.rewards, strict=True)):
            if query.kind in ("reached", "eventually"):
                most[:, column] = 1.0
            elif query.kind in ("mean", "steady"):
                least[:, column], most[:, column] = reward.min(), reward.max()
            elif reward.min() < 0:
                least[:, column] = -math.inf
        return Estimate(np.clip(found.value, least, most), found.error)
