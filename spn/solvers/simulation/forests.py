"""Rounds of independent trees (see `splitting`), each of which teaches the next its importance function."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import NamedTuple

import numpy as np

from spn.net.expressions import Query, distinct_terms
from spn.solvers.contract import Problem
from spn.solvers.simulation import layout, splitting
from spn.solvers.simulation.importance import Importance, features_of
from spn.solvers.simulation.inspection import Inspector, Stop, stop_of
from spn.solvers.simulation.layout import Records
from spn.solvers.simulation.model import build_model
from spn.solvers.simulation.sample import (
    BUFFERED,
    SLICE,
    Learnt,
    Runner,
    Tally,
    Task,
    Workers,
    key_of,
    shared_out,
    widened,
    with_room,
)
from spn.solvers.simulation.splitting import LATE, Tree, grow, store_cells
from spn.support.arrays import Floats, Ints

_FIRST_VISITS = 150.0  # steps for each order of rarity, in a round that explores
_CROWDED = 3.0  # times the work of the last such round, from which one makes fewer clones
_UNFAMILIAR = 0.4  # such a round counts for so much as a quiet one, while some cells have had few visits
_SELDOM = 0.05  # the share of its timers that expire, below which a transition's are watched as they age
_IDLE_PROBING = 0.1
_MOST_WORDS = 1 << 24
_LEAST_ALLOWED, _ALLOWED = 3_000_000, 50  # the work of a tree, and times the usual, from which it is thinned


@dataclass(frozen=True, kw_only=True)
class Planting(Task):
    """Its `count` is that of its trees. The arrays are those of `splitting.Tree`."""

    plan: Records
    features: Ints
    stages: Floats
    aims: Records
    steering: Records
    summed: Ints
    """The tallies that add up over the buckets."""
    keys: Ints
    importances: Floats


class Harvest(NamedTuple):
    tally: Tally
    work: int
    learnt: Learnt
    rows: list[Floats]
    cells: Records
    tree: tuple[Floats, Records, Floats, Records]
    """Its `passing`, `steering`, `doubts` and `plan`."""
    overdue: Ints


def plant(task: Task, cancelled: Event | None = None) -> Harvest | Stop | None:
    return with_room(partial(_plant, cancelled), task)


def _plant(cancelled: Event | None, task: Task) -> Harvest | Stop | None:
    assert isinstance(task, Planting)
    tallies, size = len(task.aims), splitting.PATH.itemsize // 8
    runner = Runner(task, min(task.count, max(1, BUFFERED // task.model.width)), size + 2 * tallies)
    run, state, tally, kept = runner.run, runner.state, None, []
    tree, inspector = _tree(task, state.words, size), Inspector(task.model, state, task.effort)
    while not (cancelled and cancelled.is_set()):
        reason = grow(runner.net, runner.tables, state, tree, int(run["work"]) + SLICE)
        if tree.plan["depth"][0] + 2 > len(tree.frames) or run["work"] - run["began"] > task.longest:
            return stop_of(task.model, state, "costly", [])
        if reason == layout.INSPECT:
            state.now["inspect_at"] = 40 * tree.path["steps"]
            inspector.settle(10 * int(tree.path["steps"][0]))
        elif stop := runner.attend(reason):
            if not task.plan["scouting"][0]:
                return stop
            tree.path["phase"] = splitting.OVER  # so far out, a sound model's rates may overflow
        elif reason == layout.FULL:
            rows = runner.finished_rows()
            scores = rows.reshape(len(rows), tallies, -1)
            scores[:, task.summed] = scores[:, task.summed].cumsum(axis=2)
            kept += [rows] if task.keeping else []
            tally = Tally.of(rows, 0, 0).after(tally)
            if not run["rows"]:
                cells = tree.cells[
                    (tree.cells["flux"] > 0) | (tree.cells["hint"] > 0) | (tree.cells["credit"] > 0)
                ]
                found = tree.passing, tree.steering, tree.doubts, tree.plan
                return Harvest(tally, int(run["work"]), runner.learnt(), kept, cells, found, state.overdue)
    return None


def _tree(task: Planting, words: Ints, size: int) -> Tree:
    tallies, frames = len(task.aims), min(max(_MOST_WORDS // len(words), 128), 1024)
    cells, plan = (
        np.zeros(2 << (3 * len(task.keys) // 2 + 1000).bit_length(), splitting.CELL),
        task.plan.copy(),
    )
    cells["key"], plan["crowded"] = -1, plan["crowded"] * task.count
    store_cells(cells, plan, task.keys.copy(), task.importances.copy())
    spare = words[len(words) - size - 2 * tallies :]
    return Tree(
        path=spare[:size].view(splitting.PATH),
        sums=spare[size : size + tallies].view(float),
        counted=spare[size + tallies :].view(float),
        plan=plan,
        frames=np.zeros(frames, splitting.FRAME),
        saved=np.empty(frames * len(words), np.int64),
        features=task.features.copy(),
        cells=cells,
        found=np.zeros(len(task.features), np.int64),
        stages=task.stages.copy(),
        passing=np.zeros(len(task.stages) + 2),
        aims=task.aims.copy(),
        steering=task.steering.copy(),
        doubts=np.zeros(tallies),
    )


class Round(NamedTuple):
    tally: Tally
    rows: list[Floats]
    doubts: Floats
    """Like `overdue`, summed over the trees."""
    overdue: Floats


class Forest:
    """`aims` and `plan` are the caller's to fill."""

    def __init__(
        self,
        problem: Problem,
        workers: Workers,
        queries: Sequence[Query],
        times: Floats | None,
        *,
        accuracy: float,
        stages: Sequence[float] = (),
        usual: float | None = None,
    ) -> None:
        """Without `times`, its trees are windows. `usual` is as for `features_of`."""
        self.features = features = features_of(problem.net, queries, usual)
        edges = np.zeros(LATE + 1) if times is None else times
        model = build_model(
            problem.net, queries, edges, gauges=features.gauges, only=features.transitions, accuracy=accuracy
        )
        rows = np.array(features.rows, np.int64)
        gauged = rows[:, 0] == splitting.GAUGE
        rows[gauged, 1] = model.gauges[rows[gauged, 1]]
        self.aims = np.zeros((len(queries) + 2, len(edges) + 1), splitting.AIM)
        self.plan = np.zeros(1, splitting.PLAN)
        self.plan["level"] = model.gauges[0]
        self.plan["cost"] = 16 + len(rows) + sum(map(distinct_terms, features.gauges))
        kinds = [*(query.kind for query in queries), "mean" if queries[0].over_time else "", ""]
        self._steering = np.zeros(len(problem.net.transitions), splitting.STEERING)
        self.importance = Importance(len(stages))
        self._task: Task = Planting(
            model=replace(model, width=self.aims.size),
            key=key_of(problem.seed, 1, *map(problem.net.queries.index, queries), usual is None),
            effort=problem.limits.effort,
            keeping=times is None,
            plan=self.plan,
            features=rows,
            stages=np.array(stages, float),
            aims=self.aims,
            steering=self._steering,
            summed=np.flatnonzero([kind != "mean" and times is not None for kind in kinds]),
            keys=self.importance.keys,
            importances=self.importance.values,
        )
        self.tabled = bool(model.laws.calls) or any(
            model.laws.laws[:, layout.FIRST_KNOT] < model.laws.laws[:, layout.FIRST_MARK]
        )
        """Whether some delay is drawn from a table of hazards."""
        self._workers, self._known, self._familiar = workers, set[int](), set[int]()
        self.trees = self.work = 0
        self.quiet = 0.0
        """The rounds in a row that have found nothing new."""
        self.work_per_tree, self._visits, self._spent = 0.0, _FIRST_VISITS, 0.0
        self.levels = np.outer([np.inf, -np.inf], np.ones(len(queries)))
        """The lowest and the highest reward of each watch."""
        self.verdicts = np.zeros(len(queries))
        """A path is a possible run, so one that shuts a condition out makes a `time_to` infinite."""

    def start_again(self) -> None:
        """With small rounds, for other aims."""
        self._visits, self._spent = _FIRST_VISITS, 0.0

    def set_window(self, batch: float, lead: int) -> None:
        self.plan["batch"], self.plan["least_pace"], self.plan["longest"] = batch, batch / (8 * lead), 2**40
        self.importance.steps, self.work_per_tree = 11.0 * lead, 0.0

    def explore(self, work: float, deepest: Callable[[], float], patience: int = 2) -> Iterator[Round]:
        """Small rounds, until so many in a row have found nothing new above the rarity `deepest`."""
        self.quiet, limit = 0.0, self.work + work
        while self.quiet < patience and self.work < limit:
            visits, steps = self._visits, self.importance.steps
            trees = max(2, math.ceil(visits / steps))
            crowded = _CROWDED * (self._spent + (20 * visits + 2 * trees * steps) * self.plan["cost"][0])
            crowded = min(crowded, work / 8)
            found = self.round(
                trees, min(1.0, visits / (trees * steps)), deepest(), 20 * work, crowded=crowded
            )
            seen, familiar = self.importance.extent(deepest())
            new, self._known = not seen <= self._known, self._known | seen
            self._familiar |= familiar
            self.quiet = 0 if new else self.quiet + (1 if seen <= self._familiar else _UNFAMILIAR)
            growth = 1.03 if new else 2.5
            self._visits, self._spent = visits * growth, self.work_per_tree * trees * growth
            yield found

    def round(
        self,
        trees: int,
        effort: float,
        deepest: float,
        longest: float,
        *,
        selective: bool = False,
        crowded: float = math.inf,
    ) -> Round:
        """`longest` is the work at which a tree is given up. Past `crowded`, the round makes fewer clones."""
        importance, seen, steering = self.importance, self._steering, np.zeros_like(self._steering)
        importance.weigh(effort, deepest, selective=selective)
        steering["body"] = seen["expired"] < _SELDOM * seen["started"]
        yields = 4 * (seen["clones"] + 3) / (seen["probes"] + 1)
        steering["probing"] = np.clip(np.sqrt(yields), _IDLE_PROBING, 1.0) if selective else 1.0
        seen["clones"], seen["probes"] = seen["clones"] / 2, seen["probes"] / 2
        self.plan["crowded"] = crowded / trees
        self.plan["trunk"] = max(importance.steps, 32.0)
        usual = max(self.work_per_tree, 4 * importance.steps * self.plan["cost"][0])
        self.plan["allowed"] = max(min(max(_LEAST_ALLOWED, _ALLOWED * usual), longest / 10), 4 * usual)
        assert isinstance(self._task, Planting)
        task = replace(
            self._task,
            plan=self.plan.copy(),
            aims=self.aims.copy(),
            steering=steering,
            keys=importance.keys,
            importances=importance.values,
            longest=int(longest),
        )
        tally, rows, cells, began = None, [], [], self.work
        passing, doubts, overdue, score, squares = (
            np.zeros(len(task.stages) + 2),
            np.zeros(len(self.aims)),
            np.zeros(len(seen)),
            0.0,
            0.0,
        )
        # A task builds the table of cells anew, so it must not be too short.
        least = 300 * len(importance.keys) + 2_000_000
        tasks = shared_out(
            task, self.trees, self.trees + trees, self.work_per_tree or 50 * importance.steps, least
        )
        for harvest in self._workers.outcomes(tasks, plant):
            tally, self.work = harvest.tally.after(tally), self.work + harvest.work
            rows += harvest.rows
            cells.append(harvest.cells)
            own_passing, own_steering, own_doubts, (plan,) = harvest.tree
            passing, doubts, overdue = passing + own_passing, doubts + own_doubts, overdue + harvest.overdue
            score, squares = score + plan["score"], squares + plan["score_squares"]
            for name in ("started", "expired", "probes", "clones"):
                seen[name] += own_steering[name]
            watches = harvest.learnt.watches
            self.levels = widened(self.levels, watches)
            self.verdicts = np.where(watches["verdict"], watches["verdict"], self.verdicts)
            self._task = harvest.learnt._replace(watches=task.model.watches).taught(self._task)
        assert tally
        importance.learn(
            np.concatenate(cells), trees, passing, score, score * (score / squares) if squares else 0.0
        )
        self.trees, self.work_per_tree = self.trees + trees, (self.work - began) / trees
        return Round(tally, rows, doubts, overdue)
