"""Choosing the devices that a budget best buys, with a proven bound on what any other choice could give.

The index is a sum over pairs of a failure and a load. A load can be back at time t only if a link on the
tree's path between the two can be cut by then. Toward the supply that takes a protection or a switch. Away
from the supply it takes a switch, and a tie that leaves the part behind it. The *relaxed* index takes that to
be enough. So it is never too high, and it is exact where ties lead to other feeders and carry any load.

Time is cut into levels at the switching times, and two passes over the tree give the relaxed index and the
mass of the pairs that pass each link uncut. A device gains at most the masses that it cuts, whatever else is
bought. So each choice S gives a linear bound for all choices D: index(D) >= relaxed(S) - the sum over D of
their gains at S (Nemhauser and Wolsey's cut for a submodular function). A switch that only helps beside a
quick tie is credited as if the tie were quick; a quick tie is credited with the switches that S has. A mean
of such bounds is a bound too.

A local search finds a good choice. Branch and bound then proves it best, or stops when its work is spent.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from spn.grid.networks.indices import Effects, fixed_hours
from spn.grid.networks.model import Wiring, sums_by
from spn.jit.kernels import kernel
from spn.net.intervals import Uncertain
from spn.support import progress
from spn.support.arrays import Floats, Ints

OPTIONS = [
    (*device, *remote)
    for remote in ((), ("remote",))
    for device in ((), ("switch",), ("fuse",), ("recloser",))
]
_STRENGTH, _REMOTE = np.array([0, 1, 2, 2, 0, 1, 2, 2]), np.arange(8) >= 4
_COVERS = (_STRENGTH[:, None] <= _STRENGTH) & (_REMOTE[:, None] <= _REMOTE)

UNAFFORDABLE = 2**60
_CLOSE = 1e-10  # of the index before; choices that differ by less are equally good
_FEW = 60  # things to buy; with so few, a proof is likely to arrive if it is given the work
_LEVEL_CELLS, _FEWEST_LEVELS, _DEEPEST = 50_000, 8, 300


class Problem(NamedTuple):
    """A choice gives one of `OPTIONS` to each site: a section or tie, as `Wiring.source` counts them."""

    wiring: Wiring
    """With a link at the near end of every section."""
    failures: Floats
    repair_hours: Floats
    weights: Floats
    """By load."""
    counted: Callable[[Floats], Floats]
    """What an interruption of so many hours adds to the index; it never falls."""
    hours: Floats
    """By site, of a new device."""
    remote_hours: float
    costs: Ints
    """By site and option; `UNAFFORDABLE` where it cannot be had."""

    def equipped(self, choice: Ints) -> Wiring:
        w, new = self.wiring, _STRENGTH[choice[: len(self.failures)]]
        hours, protects = w.hours.copy(), w.protects.copy()
        hours[w.of_section[new > 0]], protects[w.of_section[new > 1]] = self.hours[: len(new)][new > 0], True
        hours[_REMOTE[choice][w.source] & (hours < np.inf)] = self.remote_hours
        return w._replace(hours=hours, protects=protects)


@kernel
def _masses(
    parent: Ints, up: Ints, down: Ints, rates: Floats, weights: Floats
) -> tuple[float, Floats, Floats]:
    """The relaxed index, and by level and link the mass that passes up, and down, at that level or later.

    A link is cut upward from the level `up` on, and downward from `down`.
    """
    levels, count = rates.shape
    upward, downward, total = np.zeros((levels + 1, count)), np.zeros((levels + 1, count)), 0.0
    risen, below, fallen, above = np.zeros((4, count))  # failures from behind and outside; loads likewise
    for level in range(levels - 1, -1, -1):
        for v in range(count):
            risen[v], below[v] = rates[level, v], weights[v]
        for v in range(count - 1, 0, -1):
            risen[parent[v]] += risen[v] if level < up[v] else 0.0
            below[parent[v]] += below[v] if level < down[v] else 0.0
        for v in range(1, count):
            p, rises, falls = parent[v], level < up[v], level < down[v]
            above[v] = below[p] - (below[v] if falls else 0.0) + above[p] if rises else 0.0
            fallen[v] = risen[p] - (risen[v] if rises else 0.0) + fallen[p] if falls else 0.0
            upward[level, v] = upward[level + 1, v] + risen[v] * above[v]
            downward[level, v] = downward[level + 1, v] + fallen[v] * below[v]
            total += rates[level, v] * (below[v] + above[v])
    return total, upward, downward


class _Relaxation:
    def __init__(self, problem: Problem) -> None:
        self.problem, w = problem, problem.wiring
        count, times = len(w.parent), np.concatenate([[0, problem.remote_hours], w.hours, problem.hours])
        times = np.unique(times[times < np.inf])
        most = max(_FEWEST_LEVELS, _LEVEL_CELLS // count)  # past that, times are rounded down
        self.times = np.union1d(
            times[:2], times[np.linspace(0, len(times), most, endpoint=False).astype(int)]
        )
        lasting = np.minimum(np.append(self.times, np.inf)[:, None], np.nan_to_num(problem.repair_hours))
        added = np.diff(problem.counted(lasting), axis=0) * problem.failures
        self.rates = np.array([sums_by(w.of_section, level, count) for level in added], float)
        self.weights = sums_by(w.of_load, problem.weights, count)
        # A tie leaves the parts behind the vertices from each of its ends up to where their ways meet.
        self.ends = w.ends[2 * count :].reshape(-1, 2).T
        self.meeting, other = self.ends.min(axis=0, initial=count), self.ends.max(axis=0, initial=0)
        while (apart := (w.end[self.meeting] <= other) & (self.meeting > 0)).any():
            self.meeting[apart] = w.parent[self.meeting[apart]]
        self.remote, self.new = (
            self._level(problem.remote_hours),
            self._level(problem.hours[: len(problem.failures)]),
        )
        self._tied: dict[bytes, Ints] = {}
        self.remotes = np.where(problem.costs[:, 4] < UNAFFORDABLE, 4, 0).astype(np.int8)
        self.quickest = self._tie_levels(problem.equipped(self.remotes))
        self.work = 150 + count * (0.2 + 0.012 * len(self.times))

    def _level(self, hours: Floats | float) -> Ints:
        return np.append(self.times, np.inf).searchsorted(np.atleast_1d(hours), "right") - 1

    def _tie_levels(self, w: Wiring) -> Ints:
        """For each link, the first level at which a tie leaves the part behind it."""
        count = len(w.parent)
        levels = self._level(np.where(w.chance[count:] > 0, w.hours[count:], np.inf))
        if (key := levels.tobytes()) not in self._tied:
            self._tied = {key: (first := np.full(count, len(self.times)))}
            for level in np.unique(levels)[::-1]:
                marks = np.bincount(self.ends[:, levels == level].ravel(), minlength=count).astype(float)
                first[
                    w.behind(marks - 2 * np.bincount(self.meeting[levels == level], minlength=count)) > 0
                ] = level
        return self._tied[key]

    def __call__(self, choice: Ints, trust: float | None = None) -> tuple[float, Floats]:
        """The relaxed index, and by site and option the most that it may gain.

        With `trust` the gains are only a guide: ties count as they are, and by that factor.
        """
        w = self.problem.equipped(choice)
        count, sites, near = len(w.parent), len(choice), w.of_section
        switch, tied, links = self._level(w.hours[:count]), self._tie_levels(w), np.arange(count)
        up, down = np.where(w.protects, 0, switch), np.maximum(switch, tied)
        total, upward, downward = _masses(w.parent, up, down, self.rates, self.weights)
        tied, trust = (self.quickest, 1.0) if trust is None else (tied, trust)
        quick = trust * downward[np.maximum(self.remote, tied), links]
        remote = (upward[self.remote[0]] + quick) * (switch < len(self.times))
        gains = np.zeros((len(OPTIONS), sites))
        if (self.problem.costs[:, 4:] < UNAFFORDABLE).any():
            waiting = downward[np.maximum(self.remote, switch), links]
            sums = np.cumsum(waiting - sums_by(w.end, waiting, count + 1)[:count])  # from the supply on
            of_ties = trust * np.maximum(sums[self.ends].sum(axis=0) - 2 * sums[self.meeting], 0.0)
            gains[4:] = sums_by(w.source + 1, np.concatenate([remote, of_ties]), sites + 1)[1:]
            gains[5:, : len(near)] += quick[near] - remote[near]
            gains[5, : len(near)] += upward[self.remote[0], near]
            gains[6:, : len(near)] += upward[0, near]
        switched = trust * downward[np.maximum(self.new, tied[near]), near]
        gains[1, : len(near)], gains[2:4, : len(near)] = (
            switched + upward[self.new, near],
            switched + upward[0, near],
        )
        return float(total), gains.T


class _Spent(Exception):
    pass


class Search:
    """`found` holds the cost, the index and the choice of all that were worked out exactly."""

    def __init__(self, problem: Problem, work: float) -> None:
        """`work` is about microseconds, but is counted so that the result is the same everywhere."""
        self.problem, self._relaxation, self._random = problem, _Relaxation(problem), np.random.default_rng(0)
        self._work, self._done, self._limit = work, 0.0, np.inf
        self._sites, self._options = np.nonzero(problem.costs[:, 1:] < UNAFFORDABLE)
        self._options += 1
        self._costs = problem.costs[self._sites, self._options]
        self.found: dict[bytes, tuple[int, float, Ints]] = {}
        self._nothing = np.zeros(len(problem.costs), np.int8)
        self._best, self._least, self._close = self._nothing, np.inf, 0.0
        self._close = _CLOSE * self._exact(self._nothing)

    def _spend(self, work: float) -> None:
        self._done += work
        progress.report("siting devices", min(self._done, self._work), self._work)

    def _allow(self, share: float) -> suppress:
        self._limit = self._done + share * self._work
        return suppress(_Spent)

    def _check(self, ahead: float = 0.0) -> None:
        if self._done + ahead > self._limit:
            raise _Spent

    def _cost(self, choice: Ints) -> int:
        return int(self.problem.costs[np.arange(len(choice)), choice].sum())

    def _relaxed(self, choice: Ints, trust: float | None = None) -> tuple[float, Floats]:
        self._spend(self._relaxation.work + 0.02 * len(self._costs))
        total, gains = self._relaxation(choice, trust)
        return total, np.maximum(gains[self._sites, self._options], 0.0)

    def _exact(self, choice: Ints) -> float:
        if (key := choice.tobytes()) not in self.found:
            p = self.problem
            with progress.listening(None):
                effects = Effects(p.equipped(choice), p.failures, p.repair_hours)
            each = Uncertain.rounded(p.counted(fixed_hours(effects)))
            index = float(p.failures @ effects.of_sections(effects.in_rows(p.weights) * each).value)
            self._exact_work = 600 + 0.4 * len(choice) + effects.work
            self._spend(self._exact_work)
            self.found[key] = self._cost(choice), index, choice
        if (index := self.found[key][1]) < self._least - self._close:
            self._best, self._least = choice, index
        return index

    def best(self, funds: int, share: float) -> tuple[Ints, float]:
        """The best choice that this share of the work finds, and a bound below every choice."""
        _, self._least, self._best = min(
            (e for e in self.found.values() if e[0] <= funds), key=lambda e: e[1]
        )
        self._exact(self._improved(self._nothing, funds, 0.2 * share, exactly=False))
        self._improved(self._best, funds, 0.3 * share, exactly=True)
        mean = self._mean_bound(funds, 0.2 * share)
        self._allow((2.0 if len(self._costs) <= _FEW else 0.3) * share)
        bound = self._branch(self._nothing, np.flatnonzero(self._costs <= funds), funds, mean)
        with self._allow(0.1 * share):  # A device that gains nothing is not worth its money.
            for site in np.flatnonzero(self._best):
                for option in np.flatnonzero(_COVERS[:, self._best[site]]):
                    self._check(self._exact_work)
                    other = self._best.copy()
                    other[site] = option
                    cheaper = (
                        self.problem.costs[site, option] < self.problem.costs[site, self._best[site]]
                        or not option
                    )
                    if cheaper and self._relaxed(other)[0] <= (
                        enough := self._least + self._close
                    ) >= self._exact(other):
                        self._best, self._least = other, min(self._least, enough)
        least = self._exact(self._best)
        return self._best, least if bound >= least - 2 * self._close else max(bound - self._close, 0.0)

    def front(self, chosen: Ints, smaller: list[int]) -> list[tuple[float, Ints]]:
        """The index and the choice wherever more money does better, up to the `chosen` one.

        The `smaller` budgets are searched for it, as far as a part of the work allows.
        """
        stop, step = self._done + self._work, max(1, int(np.gcd.reduce(self._costs)))
        for money in dict.fromkeys(each - each % step for each in smaller):
            if self._done + self._exact_work < stop and money >= self._costs.min(initial=UNAFFORDABLE):
                self.best(money, 0.04)
        last, points = self.found[chosen.tobytes()], list[tuple[float, Ints]]()
        for cost, index, choice in sorted(self.found.values(), key=lambda each: (each[2].any(), *each[:2])):
            better = not points or index < points[-1][0] - self._close
            if better and (not choice.any() or (cost < last[0] and index > last[1])):
                points.append((index, choice))
        return [*points, last[1:]] if chosen.any() else points[:1]

    def _improved(self, choice: Ints, funds: int, share: float, *, exactly: bool) -> Ints:
        """Take a few devices away, and spend the money again greedily, with some chance in it."""
        random, least, stalled = self._random, self._least if exactly else np.inf, 0
        with self._allow(share):
            while stalled < 20 + min(len(self._costs), 1000) * (1 + exactly):
                self._check(exactly * self._exact_work)
                other, bought = choice.copy(), np.flatnonzero(choice)
                other[random.permutation(bought)[: random.choice([1, 1, 1, 2, 2, 3, 5])]] = 0
                thrift, trust, noise = (1.0, 1.0, 0.0) if least == np.inf else random.random(3)
                luck = np.exp(exactly * noise**2 * random.normal(size=len(self._costs)))
                while True:
                    total, gains = self._relaxed(other, min(1.0, 2 * trust) if exactly else 1.0)
                    now = other[self._sites]
                    extra = self._costs - self.problem.costs[self._sites, now]
                    useful = (
                        _COVERS[now, self._options]
                        & (extra <= funds - self._cost(other))
                        & (gains > self._close)
                    )
                    if not useful.any():
                        break
                    k = np.argmax(useful * gains * luck / np.maximum(extra, 0.5) ** min(1.0, 1.5 * thrift))
                    other[self._sites[k]] = self._options[k]
                total = self._exact(other) if exactly and total < least else total
                choice, least, stalled = (
                    (other, total, 0) if total < least - self._close else (choice, least, stalled + 1)
                )
        return choice

    def _knapsack(self, gains: Floats, among: Ints, funds: int) -> tuple[Ints, Floats]:
        """Ranked by gain for cost; and from each on, the most that the funds gain with fractions."""
        self._spend(30 + 0.08 * len(among))
        among = among[np.argsort(-gains[among] / np.maximum(self._costs[among], 1e-9), kind="stable")]
        costs, sums = (
            np.concatenate([[0.0], np.cumsum(x[among], dtype=float)]) for x in (self._costs, gains)
        )
        return among, np.interp(costs + funds + (1e-3 + 1e-15 * costs[-1]), costs, sums) - sums

    def _mean_bound(self, funds: int, share: float) -> tuple[float, Floats]:
        """The best running mean of bounds, by fictitious play.

        Each next choice is drawn from the purchases that did best against the means so far. They are spaced
        evenly along each way from the supply, since devices side by side cut the same pairs. All ties are
        quick in it, or a switch and a tie would both be credited with what they gain together.
        """
        choice, w, among = self._best, self.problem.wiring, np.flatnonzero(self._costs <= funds)
        total, gains = 0.0, np.zeros(len(self._costs))
        best, wanted = (-np.inf, total, gains), 1.0 * (choice[self._sites] == self._options)
        ties = np.isin(np.arange(len(choice)), w.source[len(w.parent) :]) * self._relaxation.remotes
        link = np.append(w.of_section, np.zeros(len(choice) - len(w.of_section), int))[self._sites]
        with self._allow(share):
            for turn in range(10 + 4 * len(among)):
                (index, more), step = self._relaxed(choice | ties), 2 / (turn + 2)
                total, gains = total + step * (index - total), gains + step * (more - gains)
                ranked, most = self._knapsack(gains, among, funds)
                best = max(best, (total - most[0], total, gains), key=lambda each: each[0])
                if best[0] >= self._least - self._close:
                    break
                self._check()
                wanted *= 1 - 2 / (turn + 4)
                wanted[ranked[np.cumsum(self._costs[ranked], dtype=float) <= funds]] += 1.5 / (turn + 4)
                depth, before = (
                    w.along(sums_by(link, wanted * (link > 0), len(w.end))),
                    np.cumsum(wanted) - wanted,
                )
                ends = depth[w.parent[link]] + self._random.random(len(w.end))[w.tripped[link]]
                ends += before - before[self._sites.searchsorted(self._sites)]
                drawn, choice = np.floor(ends + wanted) > np.floor(ends), self._nothing.copy()
                choice[self._sites[drawn]] = self._options[drawn]
        return best[1:]

    def _branch(self, choice: Ints, among: Ints, funds: int, mean: tuple[float, Floats]) -> float:
        """Try this choice with any more of `among`. Gives a bound on those left untried."""
        floor = mean[0] - self._knapsack(mean[1], among, funds)[1][0]
        if floor >= self._least - self._close:
            return np.inf
        total, gains = self._relaxed(choice)
        if total < self._least - self._close and choice.tobytes() not in self.found:
            if self._done + self._exact_work > self._limit:
                return floor
            self._exact(choice)
        ranked, most = self._knapsack(gains, among, funds)
        bounds, left = np.maximum(total - most, floor), np.inf
        for k, next_one in enumerate(ranked):
            if bounds[k] >= self._least - self._close:
                break
            if self._done > self._limit or np.count_nonzero(choice) > _DEEPEST:
                return min(left, bounds[k])
            other, rest, money = choice.copy(), ranked[k + 1 :], funds - self._costs[next_one]
            other[self._sites[next_one]] = self._options[next_one]
            rest = rest[(self._costs[rest] <= money) & (self._sites[rest] != self._sites[next_one])]
            left = min(
                left, max(bounds[k], self._branch(other, rest, money, (mean[0] - mean[1][next_one], mean[1])))
            )
        return left
