"""One-number queries: the time spent in each class of modes, in the order in which they are reached."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from graphlib import TopologicalSorter
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph, csr_array

from spn.jit.kernels import kernel
from spn.net.expressions import Query
from spn.solvers.numerics.budget import Budget, OutOfReach
from spn.solvers.numerics.krylov import gmres
from spn.solvers.timers.galerkin.discretization import Discretization, Layout, Sum
from spn.solvers.timers.galerkin.levels import ROUNDING, Level, Witness
from spn.solvers.timers.galerkin.linear import System, factored, gauss_seidel
from spn.solvers.timers.galerkin.modes import SPONTANEOUS, STOPPED, Event, Modes
from spn.support import progress
from spn.support.arrays import Floats


class _Class(NamedTuple):
    numbers: list[int]
    cyclic: bool
    """If not, these are modes that only lead forward, to one another or on."""
    closed: bool


class LongRun:
    def __init__(self, modes: Modes, queries: Sequence[Query]) -> None:
        self._modes, self._queries, self.start = modes, queries, modes.start()
        self._classes = list(_classes(modes))
        kinds = np.array([query.kind for query in queries])
        self._chances, self._totals = kinds == "eventually", np.isin(kinds, ["time_to", "accumulated_until"])

    def level(self, discretization: Discretization, accuracy: float) -> Level:
        layout = Layout(discretization, [number for part in self._classes for number in part.numbers])
        matrix, rows = self.assembled(discretization, layout)
        rewards, deepening = rows[:-1], rows[[-1]]
        inflow = starting(discretization, layout, self.start)
        passing, lasting, stopped = np.zeros(layout.size), np.zeros(layout.size), 0.0
        slip, witnesses, first = ROUNDING, [], 0
        for part in self._classes:
            last = first + len(part.numbers)
            span = slice(layout.bounds[first], layout.bounds[last])
            cells = (
                layout.masses[slice(*np.searchsorted(layout.masses, [span.start, span.stop]))] - span.start
            )
            discretization.budget.spend(400_000 + layout.size)
            own = matrix if len(self._classes) == 1 else matrix[span, span]
            system = System(
                own, cells, layout.bounds[first : last + 1] - span.start, max(layout.dimensions[first:last])
            )
            first, entering = last, inflow[span] + (matrix[span] @ passing if span.start else 0.0)
            chance = entering[cells].sum()
            if self._modes.all[part.numbers[0]] is STOPPED:
                stopped = chance
            elif part.closed:
                vector, off = self._closed(system, part, accuracy, discretization)
                lasting[span], slip = chance * vector, slip + off
            elif not part.cyclic:
                passing[span] = gauss_seidel(system, 0.0, discretization.budget)(entering, 0 * entering)
            elif chance:
                outside = np.zeros(layout.size)
                outside[layout.masses] = 1.0
                outside[span] = 0.0
                leaving = (outside @ matrix)[span]
                vector, off = stationary(system, entering / chance, leaving, accuracy, discretization.budget)
                rate = leaving @ vector
                passing[span], slip = (
                    vector * (chance / rate),
                    slip + off * np.abs(leaving * vector).sum() / abs(rate),
                )
                witnesses.append((rate, abs(chance)))
        return self._level(
            discretization, layout, rewards, deepening, passing, lasting, stopped, slip, witnesses
        )

    def _closed(
        self, system: System, part: _Class, accuracy: float, discretization: Discretization
    ) -> tuple[Floats, float]:
        first = np.eye(1, system.size)[0]
        if len(part.numbers) == 1 and not any(
            clock.running for clock in self._modes.all[part.numbers[0]].clocks
        ):
            return first, 0.0
        if system.size == 1:
            return first, 0.0
        return stationary(system, first, 0 * first, accuracy, discretization.budget)

    def assembled(self, discretization: Discretization, layout: Layout) -> tuple[csr_array, csr_array]:
        """The generator; and a row for each query's reward, and one for passing into cells of degree 0."""
        matrix, rows = Sum(discretization.budget), Sum(discretization.budget)
        for number, offset in layout.offsets.items():
            if self._modes.all[number] is STOPPED:
                continue
            for block, weight in discretization.staying(number):
                matrix.add(block, offset, offset, weight)
            events = self._modes.events[number].values()
            for cause, moves, _ in events:
                for move, weight in moves.items():
                    matrix.add(
                        discretization.moving(number, cause, move),
                        layout.offsets[move.target],
                        offset,
                        weight,
                    )
            rewards = self._modes.markings.reading(self._modes.all[number].marking)[0]
            for row, query in enumerate(self._queries):
                if query.transition is None and rewards[row]:
                    rows.add(discretization.rate(number, SPONTANEOUS), row, offset, rewards[row])
                for cause, _, firings in events:
                    if query.transition in firings:
                        rows.add(discretization.rate(number, cause), row, offset, firings[query.transition])
            for block in discretization.deepening(number):
                rows.add(block, len(self._queries), offset, 1.0)
        return matrix.matrix(layout.size, layout.size), rows.matrix(len(self._queries) + 1, layout.size)

    def _level(
        self, discretization: Discretization, layout: Layout, rewards: csr_array, deepening: csr_array,
        passing: Floats, lasting: Floats, stopped: float, slip: float, witnesses: list[tuple[float, float]],
    ) -> Level:  # fmt: skip
        chances, totals, sizes = self._chances, self._totals, abs(rewards)
        gathered, rates = rewards @ passing, rewards @ lasting
        value = np.where(chances, stopped, np.where(totals, gathered, rates))
        noise = slip * np.where(
            chances, abs(stopped), np.where(totals, sizes @ np.abs(passing), sizes @ np.abs(lasting))
        )
        largest = np.where(chances, 1.0, sizes.max(axis=1).toarray().ravel())
        # Each entry into a cell of degree 0 may change all that follows: to the end, or for a stage.
        entries, entry_rate = (abs(float((deepening @ vector)[0])) for vector in (passing, lasting))
        longest = max((e.mean for space in set(discretization.spaces) for e in space.elements), default=0.0)
        duration = abs(passing[layout.masses].sum())
        ends = sum(part.closed for part in self._classes)
        tail = largest * np.where(
            totals,
            entries * duration + np.abs(passing[layout.deep]).sum(),
            (entries if ends > 1 else 0.0)
            + np.where(chances, 0.0, entry_rate * longest + np.abs(lasting[layout.deep]).sum()),
        )
        stakes = [np.where(totals, 0.0, largest * chance) for _, chance in witnesses]
        seen = [rate for rate, _ in witnesses]
        stops = any(mode is STOPPED for mode in self._modes.all)
        sure = (largest == 0) | (chances & (not stops or ends == 1))
        value = np.where(chances & sure, float(stops), value)
        if not stops:
            stakes = [np.where(chances, 0.0, stake) for stake in stakes]
        closed = [n for part in self._classes if part.closed for n in part.numbers]
        for column in np.flatnonzero(totals).tolist():
            signs = {np.sign(self._reward(n, column)) for n in (*closed, *self._endless())} - {0.0}
            if signs:
                value[column], sure[column] = signs.pop() * math.inf if len(signs) == 1 else math.nan, True
                if not self._endless():
                    seen.append((sizes @ np.abs(lasting))[column])
                    stakes.append(np.where(np.arange(len(value)) == column, math.inf, 0.0))
        witness = (
            None
            if discretization.survey.exact
            else Witness(np.array(seen), np.array(stakes).reshape(-1, len(value)))
        )
        noise, tail = np.where(sure, 0.0, noise), np.where(sure, 0.0, tail)
        return Level(value[None], noise[None], tail[None], totals, witness)

    def _reward(self, number: int, column: int) -> float:
        mode = self._modes.all[number]
        return 0.0 if mode is STOPPED else self._modes.markings.reading(mode.marking)[0][column]

    def _endless(self) -> list[int]:
        """The modes that only a delay with no mean can end."""
        found = []
        for number, mode in enumerate(self._modes.all):
            running = [clock for clock in mode.clocks if clock.running]
            if len(self._modes.events[number]) == len(running) == 1 and running[0].width == math.inf:
                law = self._modes.branches.all[running[0].ages[0].branch].law
                if law.excess(0.0) == math.inf:
                    found.append(number)
        return found


def starting(discretization: Discretization, layout: Layout, start: Event) -> Floats:
    vector = np.zeros(layout.size)
    for move, probability in start.moves.items():
        rows, _, values = discretization.moving(None, SPONTANEOUS, move)
        np.add.at(vector, rows + layout.offsets[move.target], probability * values)
    return vector


def _classes(modes: Modes) -> Iterator[_Class]:
    count = len(modes.all)
    arcs = {
        (n, move.target) for n in range(count) for event in modes.events[n].values() for move in event.moves
    }
    sources, targets = np.array([*arcs], np.int64).reshape(-1, 2).T
    labels = csgraph.connected_components(
        coo_array((np.ones(len(arcs)), (sources, targets)), (count, count)), connection="strong"
    )[1]
    members: dict[int, list[int]] = {}
    for number, label in enumerate(labels.tolist()):
        members.setdefault(label, []).append(number)
    links = set(zip(labels[sources].tolist(), labels[targets].tolist(), strict=True))
    order = TopologicalSorter[int](dict.fromkeys(members, ()))
    for source, target in sorted(links):
        if source != target:
            order.add(target, source)
    left = {source for source, target in links if source != target}
    parts = [
        _Class(members[label], (label, label) in links, label not in left) for label in order.static_order()
    ]
    for forward, group in groupby(parts, lambda part: not (part.cyclic or part.closed)):
        run = list(group)
        yield from [_Class([part.numbers[0] for part in run], False, False)] if forward else run


# The stationary moments of modes that all reach each other.
#
# A class that can be left is closed by sending what leaves back to where it entered. Its sojourn times are
# then the stationary vector over the rate of leaving, a ratio of small numbers and no difference of large
# ones. The vector is the fixed point of a sweep, found by Newton steps with GMRES (Wielandt's deflation).
# After each, the modes' shares are set from the chain of their flows by GTH (aggregation-disaggregation),
# which mends the slow exchange between clusters that a residual does not show.

_SLACK = 1e-10
_MOST_AGGREGATED = 1_500
_ROUNDS, _PATIENCE = 40, 2


def stationary(
    system: System, entering: Floats, leaving: Floats, accuracy: float, budget: Budget
) -> tuple[Floats, float]:
    """Gives the vector, whose probability is 1, and about how far off it may be, relative to each mode."""
    direct = system.factors_cheaply
    sweep = factored(system, 0.0, _SLACK, budget) if direct else gauss_seidel(system, 0.0, budget)
    owners = np.searchsorted(system.bounds, system.cells, "right") - 1
    totals = csr_array(
        (np.ones(len(owners)), (owners, system.cells)), shape=(len(system.bounds) - 1, system.size)
    )
    flows = totals @ system.matrix if 1 < totals.shape[0] <= _MOST_AGGREGATED else None

    def advanced(vector: Floats) -> Floats:
        return sweep(entering * (leaving @ vector), vector)

    def balanced(vector: Floats) -> Floats:
        if flows is not None:
            vector = _aggregated(system, flows, totals @ entering, leaving, vector, budget)
        return vector / vector[system.cells].sum()

    vector = sweep(entering, np.zeros(system.size))
    for count in range(20):
        vector /= np.abs(vector).sum()
        vector += advanced(vector)
        if count and system.sizes(vector).all():
            break
    change, stalls, vector = np.inf, 0, balanced(vector)
    for count in range(_ROUNDS):
        progress.report("solving for the long run", count)
        before = vector
        scales = system.scales(vector)
        unit = vector / scales / np.linalg.norm(vector / scales)

        def deflated(step: Floats, scales: Floats = scales, unit: Floats = unit) -> Floats:
            return step - advanced(step * scales) / scales + unit * (unit @ step)

        residual = (advanced(vector) - vector) / scales
        residual -= unit * (unit @ residual)
        reduction = float(np.clip(0.02 * accuracy / (np.linalg.norm(residual) + 1e-300), 1e-7, 0.02))
        step, done = gmres(deflated, residual, reduction, budget)
        vector = balanced(advanced(vector + step * scales))
        last, change = change, float((np.abs(vector - before) / system.scales(vector)).max())
        if not np.isfinite(change):
            raise OutOfReach
        if done and (change <= accuracy or last / 2 < change < 1e-6):
            return vector, change if change <= accuracy else change + last
        stalls += not done
        if stalls == _PATIENCE and not direct and system.factorable:
            direct, sweep = True, factored(system, 0.0, _SLACK, budget)
    return vector, 100 * max(change, last)


def _aggregated(
    system: System, flows: csr_array, entering: Floats, leaving: Floats, vector: Floats, budget: Budget
) -> Floats:
    count, lengths, vector = len(entering), np.diff(system.bounds), vector / vector[system.cells].sum()
    budget.spend(200_000 + 20 * count**2 + 10 * flows.nnz)
    spread = csr_array(
        (vector, np.repeat(np.arange(count), lengths), np.arange(system.size + 1)), (system.size, count)
    )
    rates = (flows @ spread).toarray().T + np.outer(leaving @ spread, entering)
    # A flow below 0 is one the other way. Equal flows both ways change no balance, and keep all connected.
    rates = (
        np.maximum(rates, 0)
        + np.maximum(-rates.T, 0)
        + 1e-3 * (np.maximum(-rates, 0) + np.maximum(-rates.T, 0))
    )
    shares = np.ones(count)
    budget.spend(_gth(rates, shares))
    if not (np.isfinite(shares) & (shares > 0)).all():
        return vector
    return vector * np.repeat(shares / shares.max(), lengths)


@kernel
def _gth(rates: Floats, shares: Floats) -> int:
    """Grassmann, Taksar and Heyman's elimination. Gives its work."""
    work = 0
    for last in range(len(shares) - 1, 0, -1):
        total = 0.0
        for column in range(last):
            total += rates[last, column]
        for row in range(last):
            if rates[row, last] != 0:
                rates[row, last] /= total
                work += last
                for column in range(last):
                    rates[row, column] += rates[row, last] * rates[last, column]
    for state in range(1, len(shares)):
        shares[state] = 0.0
        for row in range(state):
            shares[state] += shares[row] * rates[row, state]
    return work
