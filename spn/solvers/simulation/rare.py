"""The two uses of splitting: a scout for what plain runs have missed, and the estimate of a rare value."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np

from spn.net.expressions import Query
from spn.solvers.contract import Problem
from spn.solvers.distributions.laws import law_of
from spn.solvers.simulation.forests import Forest, Round
from spn.solvers.simulation.half_widths import Margin, is_share, margin_of_mean
from spn.solvers.simulation.inspection import error_for
from spn.solvers.simulation.layout import BATCHES
from spn.solvers.simulation.model import build_model
from spn.solvers.simulation.sample import Sample, Stopped, Tally, Task, Workers, key_of
from spn.solvers.simulation.splitting import CHECK, COOLING, ENDED, FIRST_HALF, LATE, OTHER, SECOND_HALF
from spn.support.arrays import Bools, Floats
from spn.support.errors import SpnError, listing
from spn.support.explanation import explain

FIRST_LEAD, LONGEST_LEAD = 64, 1 << 16
OVERDUE = 0.5
"""Long runs are too short if one timer outlasts this share of them."""

_SCOUTED_DEPTH, _SCOUTED_TIMES, _SCOUTED_STEPS = 1e40, 64, 50_000
_LEAST_SCOUTING, _SCOUTING_SHARE = 5e7, 0.25
_MEASURED = slice(FIRST_HALF, COOLING)


class Findings(NamedTuple):
    hidden: list[Floats]
    """For each query, what paths add by going beyond all the plain runs."""
    stranded: Floats
    """For each query, the chance in a window of entering, for good, a state with another long-run value."""


class Scout:
    """Trees with no goal, which follow whatever is rare. They score only what lies beyond the plain runs.

    What a path adds beyond the least and the greatest plain value is a bias that their spread cannot show.
    """

    def __init__(
        self, problem: Problem, workers: Workers, queries: Sequence[Query], times: Floats | None
    ) -> None:
        """Without `times`, it is for the long run."""
        self.queries, self._times, self._kept = queries, times, np.empty(0, np.int64)
        self._rounds: list[Round] = []
        self.forest: Forest | None = None
        if times is not None:
            self._kept = np.unique(
                np.linspace(len(times) - 1, 0, min(len(times), _SCOUTED_TIMES)).astype(int)
            )
            times = times[self._kept]
        with suppress(SpnError):  # a normal far below 0 can be drawn from, though its probabilities underflow
            stages = [] if times is None else _just_after(times[-1:])
            self.forest = Forest(problem, workers, queries, times, accuracy=1e-2, stages=stages)
            self.forest.plan["scouting"] = 1

    def from_the_start(
        self, plain: Sample, least: Sequence[Floats], most: Sequence[Floats], *, squared: bool = False
    ) -> Findings:
        """`least` and `most` are those of each query's plain runs. `squared` is for a variance."""
        if not (forest := self.forest):
            return self._nothing()
        assert self._times is not None
        for aim, query, low, high in zip(forest.aims, self.queries, least, most, strict=False):
            at = np.r_[self._kept, 0] if query.over_time else 0
            aim["usual"] = (low[at] + high[at]) / 2 if query.kind == "mean" else 0.0
            aim["low"], aim["high"] = (
                np.minimum(low[at] - aim["usual"], 0.0),
                np.maximum(high[at] - aim["usual"], 0.0),
            )
        forest.plan["squared"], forest.plan["longest"] = squared, _SCOUTED_STEPS + 2 * plain.work_per_run
        forest.importance.steps = max(forest.importance.steps, plain.work_per_run / 20 * (not forest.trees))
        if not self._look(forest, plain):
            return self._nothing()
        found, hidden = _cautious([found.tally for found in self._rounds]).reshape(forest.aims.shape), []
        after = np.searchsorted(self._kept, np.arange(len(self._times)))
        before = np.searchsorted(self._kept, np.arange(len(self._times)), "right") - 1
        for own, query in zip(found, self.queries, strict=False):
            hidden.append(np.maximum(own[after], own[np.maximum(before, 0)]) if query.over_time else own[-1:])
        return Findings(hidden, np.zeros(len(hidden)))

    def in_the_long_run(self, plain: Sample, columns: Sequence[int]) -> Findings:
        if not (forest := self.forest):
            return self._nothing()
        tally = plain.tally
        value, batch = tally.value[columns], 1 / (1.5 * BATCHES * tally.least[-1])
        forest.set_window(batch, plain.task.lead)
        forest.plan["length"] = length = (BATCHES + 1) * batch
        aims, noise = forest.aims[:OTHER], 1e-9 * np.abs(value)
        aims["usual"] = np.nan_to_num(value)[:, None]
        aims["low"] = ((tally.least[columns] - value - noise) * length)[:, None]
        aims["high"] = ((tally.most[columns] - value + noise) * length)[:, None]
        if not self._look(forest, plain):
            return self._nothing()
        scores = [np.vstack(found.rows).reshape(-1, *forest.aims.shape) for found in self._rounds]
        hidden = _cautious(
            [Tally.of(own[:, :OTHER, FIRST_HALF : LATE + 1].sum(axis=2), 0, 0) for own in scores]
        )
        hidden /= np.median(np.concatenate([own[:, OTHER, _MEASURED].sum(axis=1) for own in scores])) or batch
        stranded = np.max([found.doubts[:OTHER] / found.tally.count for found in self._rounds], axis=0)
        return Findings(list(hidden[:, None]), stranded)

    def _look(self, forest: Forest, plain: Sample) -> bool:
        self._rounds, began = [], forest.work
        forest.start_again()
        forest.aims["worth"][:OTHER] = (
            1 / np.maximum(forest.aims["high"] - forest.aims["low"], 1e-100)[:OTHER]
        )
        with suppress(Stopped):
            for found in forest.explore(
                max(_LEAST_SCOUTING, _SCOUTING_SHARE * plain.work), lambda: _SCOUTED_DEPTH
            ):
                self._rounds.append(found)
                if found.doubts.any():
                    break
        explain(
            "search for rare events, by splitting",
            rounds=len(self._rounds),
            rarest=1 / forest.importance.rarest(),
            work=float(forest.work - began),
        )
        return bool(self._rounds)

    def _nothing(self) -> Findings:
        return Findings([np.zeros(1) for _ in self.queries], np.zeros(len(self.queries)))


def _pooled(tallies: Sequence[Tally]) -> Tally:
    return reduce(lambda earlier, later: later.after(earlier), tallies)


@np.errstate(all="ignore")
def _cautious(tallies: Sequence[Tally]) -> Floats:
    """From the last rounds, with room for their own error, unless an earlier one has found more."""
    last = _pooled(tallies[-3:])
    most = np.max(
        [1.5 * np.abs(last.value) + 2 * last.standard_error, *(np.abs(t.value) for t in tallies)], axis=0
    )
    return np.asarray(np.nan_to_num(most, nan=np.inf, posinf=np.inf))


def _just_after(times: Floats) -> list[float]:
    return (times * (1 + 1e-8 * math.sqrt(2))).tolist()


# The estimate of one query.

_ACCURACY = 5e-5
_TABLED = 10 * _ACCURACY  # the relative error from the tables of hazards, of which a path may use several
_DEEPEST = 1e60
_BEYOND_SHARE, _BEYOND_REWARD = 1e3, 1e8  # how much rarer than the scores a path is still followed
_PATIENCE = 7  # rounds that find nothing, each larger than the last
_FEW_HITS, _LEAST_TREES, _FIRST_VISITS = 2.0, 48, 1500
_EXPLORING = 1.5e8
_CLONED, _SMALL_TREE = 4, 1000  # the steps of a tree's clones: so many times the trunk's, or so many
_STAGES, _MOST_SPANS, _FEW_OUTPUTS = 24, 8, 4
_BELIEVED = 0.6  # of the rare part, as the widest half-width
_USUAL_ORDERS = 12
_ALARM = 3.3  # standard errors


class Splitting:
    """Trees that aim at one query. Each is an independent, unbiased replication.

    Rounds that explore come first, and count for nothing. The estimate pools all the later ones, each of
    which has an importance function that was fixed before it began.
    """

    def __init__(
        self,
        problem: Problem,
        workers: Workers,
        query: Query,
        plain: Floats,
        needy: Bools,
        *,
        lead: int = 0,
        depths: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        """It serves the `needy` ones of the `plain` values. With a `lead` its trees are windows.

        `depths` are the rarity at which a scout has scored, and one to which paths are followed at least.
        """
        self.query, self.needy, self.lead = query, needy, lead
        self._problem, self._workers, (self._scouted, self._least_depth) = problem, workers, depths
        self._plain, self._times = np.nan_to_num(plain), problem.times if query.over_time else np.empty(0)
        self._rounds: list[Round] = []
        self._forest: Forest | None = None
        self.failure = ""
        """Why it has no estimate to believe, if it has given up."""
        self.count, self._effort, self._rare = 0, 1.0, np.zeros(len(needy))
        self.margin = Margin.of_trees(np.full(len(needy), np.nan), np.full(len(needy), np.inf))
        self.believed = np.zeros(len(needy), np.bool_)
        self._near_one = (self._plain > 0.5) & (query.kind in ("reached", "eventually"))

    @property
    def work(self) -> int:
        return self._forest.work if self._forest else 0

    @property
    def work_per_run(self) -> float:
        return self._forest.work_per_tree if self._forest else 1.0

    def start(self, work: float) -> None:
        """Learn the importance function, and make a first estimate. It gives up past about this work."""
        problem, query, self._most_work = self._problem, self.query, work
        try:
            for delay in problem.net.all_delays:
                if 0 < law_of(delay).cdf(0.0) < 1e-3:
                    raise SpnError(
                        f"the rare delay of 0 in {str(delay)[:80]} cannot be forced; let an `imm` choose it"
                    )
            stages = _stages(self._times[self.needy], query.kind == "mean") if query.over_time else []
            usual = float(self._plain[self.needy][-1])
            times = None if self.lead else self._times
            self._forest = forest = Forest(
                problem, self._workers, [query], times, accuracy=_ACCURACY, stages=stages, usual=usual
            )
        except SpnError as error:
            self.failure = error.message
            return
        forest.plan["longest"], forest.importance.steps = max(work / 2000, 1e6), 100.0
        if self.lead:
            forest.aims["usual"][0] = 0.0 if query.condition else self._plain[0]
        elif query.kind == "mean":
            forest.aims["usual"][0, :-1] = self._plain
        elif query.kind in ("accumulated", "firings"):
            spans = np.diff(self._times, prepend=0.0)
            forest.aims["usual"][0, :-1] = np.diff(self._plain, prepend=0.0) / np.where(
                spans > 0, spans, np.inf
            )
        self._guarded(self._learn)

    def extend_to(self, count: int) -> None:
        self._guarded(lambda: self._produce(count - self.count))

    def _guarded(self, step: Callable[[], None]) -> None:
        try:
            step()
            while self.lead and not self.failure and (reason := self._too_short()):
                self._lengthen(reason)
        except Stopped as stopped:
            if stopped.stop.reason not in ("costly", "crowded"):
                raise error_for(self._problem.net, [self.query], stopped.stop) from None
            self.failure = "its trees take too much work"
        if self.failure:
            self.believed[:] = False

    def _learn(self) -> None:
        forest = self._forest
        assert forest
        if self.lead:
            forest.set_window(self._batch(), self.lead)
        self._set_worth(np.zeros(len(self.needy)))
        beyond = _BEYOND_SHARE if is_share(self.query) else _BEYOND_REWARD
        for found in forest.explore(
            self._most_work / 4, lambda: self._deepest(beyond, exploring=True), _PATIENCE
        ):
            self._set_worth(self._rare_part(self._estimate([found]).value))
            # It is done when nothing new turns up, and what it was after has been found or is past hope.
            searched = forest.quiet >= 2 or forest.work > _EXPLORING
            wanting = (self._rare[self.needy] == 0).any() and forest.work < _EXPLORING / 4
            if forest.verdicts[0] or (searched and forest.importance.hits >= _FEW_HITS and not wanting):
                break
        if not (forest.importance.hits or forest.verdicts[0]):
            self.failure = "no path has come to it"
            return
        trees = math.ceil(_FIRST_VISITS / forest.importance.steps)
        for _ in range(2):
            self._set_worth(self._rare_part(self._estimate([self._round(max(2, trees // 3))]).value))
        self._produce(max(trees, _LEAST_TREES))

    def _batch(self) -> float:
        """The time in which plain runs make `lead` steps."""
        assert self._forest
        problem = self._problem
        model = build_model(problem.net, [], np.zeros(BATCHES + 2), only=self._forest.features.transitions)
        sample = Sample(
            self._workers,
            Task(
                model=model,
                key=key_of(problem.seed, 2),
                effort=problem.limits.effort,
                lead=self.lead,
                keeping=True,
            ),
        )
        sample.extend_to(4)
        return float(np.median(np.vstack(sample.rows)[:, -1])) / 1.25

    def _deepest(self, beyond: float, *, exploring: bool = False) -> float:
        assert self._forest
        importance, rare = self._forest.importance, self._rare[self.needy]
        if not importance.hits or (exploring and not rare.all()):
            return _DEEPEST
        # The credit of many times may drown that of the rarest.
        spread = rare.max() / rare[rare > 0].min() if len(rare) > _FEW_OUTPUTS and rare.any() else 1.0
        return float(min(max(beyond * importance.depth() * spread, self._least_depth), _DEEPEST))

    def _round(self, trees: int) -> Round:
        forest = self._forest
        assert forest
        importance = forest.importance
        if len(self._rounds) < 2:  # then trees stay alike, so that they can be pooled with equal weights
            clones = max(importance.visits - importance.steps, 1.0) / importance.effort
            self._effort = min(max(max(_CLONED * importance.steps, _SMALL_TREE) / clones, 0.02), 1.0)
        deepest, longest = self._deepest(_BEYOND_SHARE), max(self._most_work / 8, _EXPLORING)
        return forest.round(trees, self._effort, deepest, longest, selective=importance.hits > 0)

    def _produce(self, trees: int) -> None:
        assert self._forest
        self._rounds.append(self._round(trees))
        self.count += trees
        self.margin = margin = self._estimate(self._rounds)
        rare = self._rare_part(margin.value)
        self._set_worth(rare)
        deep_enough = self._forest.importance.rarest() > self._scouted / 10
        # Each order of rarity multiplies a tree's score by a random factor, so deep trees are more skewed.
        orders = max(math.log10(self._forest.importance.depth()), _USUAL_ORDERS)
        self.believed = self.needy & (margin.width < _BELIEVED * _USUAL_ORDERS / orders * rare) & deep_enough
        if verdict := self._forest.verdicts[0]:
            self.margin, self.believed = Margin.of_trees(np.full(1, verdict), np.zeros(1)), self.needy.copy()
        elif not self.lead and any(found.doubts.any() for found in self._rounds):
            self.failure = "some rare paths do not come to an end"

    def _rare_part(self, value: Floats) -> Floats:
        """What only the trees can have found: the distance from 0, or from the value of plain runs."""
        unseen = np.where(self._plain % 1 == 0, np.abs(value - self._plain), np.inf)
        if self.query.kind == "accumulated":
            level = self._problem.net.value(self.query.reward or self.query, self._problem.net.initial)
            unseen = np.abs(value - level * self._times)
        return np.nan_to_num(np.fmin(np.abs(value), unseen), posinf=0.0)

    def _set_worth(self, rare: Floats) -> None:
        """So that each value that is needed gives as much credit."""
        assert self._forest
        rare = self._rare = np.where(rare > 0, rare, self._rare)
        worth, known = self._forest.aims["worth"], rare[self.needy & (rare > 0)]
        each = self.needy / np.where(rare > 0, rare, known.min() if len(known) else 1.0)
        if self.lead:
            worth[ENDED if self.query.condition else 0, CHECK:COOLING] = 1.0
        elif not self.query.over_time:
            worth[OTHER if self._near_one[0] else 0] = 1.0
        elif self.query.kind == "mean":
            worth[0, :-1] = each
        else:
            worth[0, :-1] = np.maximum.accumulate((each * ~self._near_one)[::-1])[::-1]
            worth[OTHER, :-1] = each * self._near_one

    @np.errstate(all="ignore")
    def _estimate(self, rounds: Sequence[Round]) -> Margin:
        assert self._forest
        if self.lead:
            value, width = self._ratio(self._scores(rounds))
        else:
            shape, at = self._forest.aims.shape, slice(0, -1) if self.query.over_time else slice(-1, None)
            found = margin_of_mean(_pooled([found.tally for found in rounds]), slice(None), 0.0, False)
            values, widths = (
                part.reshape(shape)[:, at] for part in (found.value, found.spread + found.extra)
            )
            based = self._plain if self.query.kind in ("mean", "accumulated", "firings") else 0.0
            value = np.where(self._near_one, 1 - values[OTHER], based + values[0])
            width = np.where(self._near_one, widths[OTHER], widths[0])
        tabled = _TABLED * self._rare_part(value) if self._forest.tabled else 0.0
        return Margin.of_trees(value, np.nan_to_num(width + tabled, nan=np.inf, posinf=np.inf))

    def _scores(self, rounds: Sequence[Round]) -> tuple[Floats, Floats]:
        """For each tree and bucket, the reward and what it is divided by: time, or the paths that end."""
        rows = np.vstack([rows for found in rounds for rows in found.rows])
        scores = rows.reshape(len(rows), 3, -1)
        return scores[:, 0], scores[:, ENDED if self.query.condition else OTHER]

    def _ratio(self, scores: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """The long run is reward / time. A first passage is its reward so far, and for the paths that are
        left reward / paths that end: past the warm-up, they end at a steady rate."""
        gained, spent = (part[:, _MEASURED].sum(axis=1) for part in scores)
        ratio = gained.mean() / spent.mean() if gained.any() or not self.query.condition else 0.0
        each = np.nan_to_num((gained - ratio * spent) / spent.mean())
        unsure = float(_half_width(spent) / spent.mean()) if spent.any() else 0.0
        if self.query.condition:
            so_far, ended = (part[:, :COOLING].sum(axis=1) for part in scores)
            left = 1 - ended.mean()
            value, width = so_far.mean() + left * ratio, _half_width(so_far + left * each - ratio * ended)
            unsure *= min(abs(left * ratio / value), 1.0) if value else 0.0
            width = width if spent.any() or left < 1e-9 else np.inf
        else:
            value = self._plain[0] + ratio
            width = _half_width(each) + abs((scores[0] - ratio * scores[1])[:, LATE].mean() / spent.mean())
        return np.array([value]), np.array([width / (1 - unsure) if unsure < 1 else np.inf])

    @np.errstate(all="ignore")
    def _too_short(self) -> str:
        assert self._forest
        if self._forest.verdicts[0]:
            return ""
        if any(found.doubts.any() for found in self._rounds):
            return "some rare paths never come back"
        if np.sum([found.overdue for found in self._rounds], axis=0).max() > OVERDUE * self.count:
            return "a timer outlasts the runs"
        gained, spent = self._scores(self._rounds)
        if not self.believed.all() or (self.query.condition and spent[:, :COOLING].sum(axis=1).mean() > 0.99):
            return ""
        excess = gained - gained[:, _MEASURED].sum() / spent[:, _MEASURED].sum() * spent
        first, second, root = excess[:, FIRST_HALF], excess[:, SECOND_HALF], math.sqrt(self.count)
        spread = max(excess[:, CHECK].std(), (first + second).std() / math.sqrt(BATCHES))
        noise = 1e-9 * np.abs(gained[:, _MEASURED]).mean()
        if (
            abs(excess[:, CHECK].mean()) > _ALARM * spread / root + noise
            or abs((first - second).mean()) > _ALARM * (first - second).std() / root + noise
        ):
            return "the runs do not settle"
        late = 0.0 if self.query.condition else abs(excess[:, LATE].mean())
        if late > (first + second).std() / root + noise:
            return "some rare paths outlast the runs"
        shares = spent[:, _MEASURED] / spent[:, _MEASURED].mean(axis=0) - 1
        together = shares[:, 0] * shares[:, 1]
        return (
            "the runs fall into unlike classes"
            if together.mean() > max(_ALARM * together.std() / root, 0.01)
            else ""
        )

    def _lengthen(self, reason: str) -> None:
        forest = self._forest
        assert forest
        doubt = sum(found.doubts.sum() for found in self._rounds) / self.count
        longest = min(
            LONGEST_LEAD * self._problem.limits.effort,
            self.lead * (self._most_work - self.work) / (_LEAST_TREES * forest.work_per_tree),
        )
        if 4 * self.lead > max(longest, 4 * FIRST_LEAD) or 0 < doubt * longest < self.lead:
            self.failure = reason
            return
        self.lead, self.count, self._rounds = 4 * self.lead, 0, []
        forest.set_window(self._batch(), self.lead)
        self._round(4)
        self._produce(_LEAST_TREES)

    def explain(self, names: str) -> None:
        if not (forest := self._forest):
            explain(f"splitting for {names} declined, since {self.failure}")
            return
        credits = forest.importance.credits(len(forest.features.names))
        leading = [
            forest.features.names[k]
            for k in np.argsort(-credits, kind="stable")
            if credits[k] > 0.05 * credits.max()
        ]
        explain(
            f"splitting for {names}",
            outcome=f"gave up, since {self.failure}" if self.failure else None,
            levels=forest.importance.levels(),
            cells=len(forest.importance.keys),
            by=listing(list(dict.fromkeys(leading)), 6) or None,
            down_to_a_weight_of=1 / forest.importance.depth(),
            replications=self.count,
            steps_in_a_window=11 * self.lead or None,
            work=float(self.work),
        )


def _half_width(values: Floats) -> float:
    margin = margin_of_mean(Tally.of(values[:, None], 0, 0), slice(None), 0.0, False)
    return float(margin.spread[0] + margin.extra[0])


def _stages(times: Floats, closing_in: bool) -> list[float]:
    """Even steps up to the last time, finer ones towards much earlier times, and for a state that is asked
    at an instant ever finer ones just before it."""
    ends = [float(times[-1])]
    while len(ends) < _MOST_SPANS and len(earlier := times[(times > 0) & (times <= ends[-1] / 2)]):
        ends.append(float(earlier[-1]))
    steps = np.arange(1, _STAGES) / _STAGES
    edges = [end * steps[end * steps > start] for end, start in zip(ends, [*ends[1:], 0.0], strict=True)]
    if closing_in and len(times) <= _FEW_OUTPUTS:
        edges.append(np.outer(times, 1 - 0.25 ** np.arange(1, 7) / _STAGES).ravel())
    return _just_after(np.unique(np.concatenate([*edges, ends])))
