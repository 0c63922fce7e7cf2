"""The bias from what the net can do and the plain runs did not show. The method is ours.

Every way in which chance enters a run is a target for forced runs (see `forcing`). A forced run that ends a
distance d beyond all N plain runs shows an event that adds about d times its probability. That probability is
at most about the forced run's weight, and, since no plain run showed it, at most 3.7 / N. The largest such
product in each decade of probability joins the error, since a heavy tail adds a little in each of many
decades.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from spn.net.flat import FlatNet
from spn.solvers.simulation import layout
from spn.solvers.simulation.half_widths import UNSEEN
from spn.solvers.simulation.layout import CHOOSE, DRAW, HASTEN, HOLD
from spn.solvers.simulation.model import Model
from spn.solvers.simulation.sample import Sample, Tally, Task, Workers, perform_forced
from spn.solvers.simulation.sampling import extremes_of
from spn.support.arrays import Floats

_SLACK = 4.0  # a weight is that of one quantile or one path, and others like it add to it
_SELDOM = 30  # times in all plain runs; the interval of a larger count is sound
_TURNS = 8  # of a target that seldom fires, to one of a common target
_RUNS_PER_TURN, _LEAST_RUNS, _MOST_RUNS = 48, 1536, 16_384
_LEAST_WORK, _SHARE_OF_WORK = 4_000_000, 0.3
_TASK_WORK = 500_000
_PATIENCE, _LEAST_PATIENCE = (
    16,
    50_000,
)  # a forced run may take so many times the work of a plain run, and more
_MOST_ENTRIES = 2_000_000
_FAR_OUT = 6.0  # times the spread of plain runs, which chance alone does not pass
_TRUSTED_ROUNDS = 16  # an event counts in full if a forced run shows it once in so many rounds
_WITNESSES = 16  # forced runs that show an event, of which one is then likely to have a fair weight


class ForcedRuns:
    def __init__(self, net: FlatNet, workers: Workers) -> None:
        self._net, self._workers = net, workers
        self._rows: list[Floats] = []
        self._odds: list[Floats] = []
        self._made = self._work = self._kept_up = self._entries = 0
        self._rounds = 0.0
        """How many times the forced runs have been through their targets."""
        self.verdicts = np.zeros(len(net.queries))
        """A forced run is a possible run, so one that shuts a condition out makes a `time_to` infinite."""

    def keep_up_with(self, plain: Sample) -> None:
        """More plain runs get to more targets, and pay for more forced runs."""
        if plain.count < 4 * self._kept_up:
            return
        self._kept_up, model = plain.count, _aimed(self._net, plain)
        wanted = min(
            max(_LEAST_RUNS, _RUNS_PER_TURN * len(model.tables.targets), plain.count // 8), _MOST_RUNS
        )
        if plain.count < 1000:  # so few are only a trial, or a rough look
            wanted //= 8
        wanted = min(wanted, max(_MOST_ENTRIES - self._entries, _MOST_ENTRIES // 4) // model.width + 1)
        allowed = max(_LEAST_WORK, _SHARE_OF_WORK * plain.count * plain.work_per_run - self._work)
        patience = int(_PATIENCE * plain.work_per_run) + _LEAST_PATIENCE
        task = replace(plain.task, model=model, key=~plain.task.key, patience=patience)
        if len(model.tables.targets):
            self._make(task, wanted, int(min(_TASK_WORK / plain.work_per_run, 256)) + 1, allowed)

    def _make(self, task: Task, count: int, size: int, allowed: float) -> None:
        first, limit = self._made, self._work + allowed
        self._made += count
        tasks = (replace(task, first=first + n, count=min(size, count - n)) for n in range(0, count, size))
        with closing(self._workers.outcomes(tasks, perform_forced)) as outcomes:
            for rows, odds, work, verdicts in outcomes:
                if len(rows):
                    self._rows.append(rows)
                    self._odds.append(odds)
                self._rounds += min(size, count) / len(task.model.tables.targets)
                self._work, self._entries = self._work + work, self._entries + rows.size
                self.verdicts[: len(verdicts)] = np.where(verdicts, verdicts, self.verdicts[: len(verdicts)])
                if self._work > limit:
                    break
        if self._rows:
            odds = np.vstack(self._odds)
            order = np.argsort(-odds[:, 0], kind="stable")
            self._rows, self._odds = [np.vstack(self._rows)[order]], [odds[order]]

    @np.errstate(all="ignore")
    def hidden(self, plain: Tally, columns: slice, guess: Floats | float) -> Floats:
        """What unseen events may add to each column's mean. `guess` stands until they have been weighed."""
        low, high = plain.least[columns], plain.most[columns]
        if not self._rows:
            return guess + np.zeros_like(low)
        rows, most = self._rows[0][:, columns], UNSEEN / plain.count
        beyond = np.fmax(np.maximum(rows - high, low - rows), 0.0)
        weights = np.minimum(_SLACK * self._odds[0][:, 0], most)
        decades = np.flatnonzero(np.diff(np.ceil(np.log10(most / weights)), prepend=-1))
        adds = beyond * weights[:, None]
        # Among very many runs some are lucky, and the mean over a target's runs is then nearer the truth.
        pooled = np.add.reduceat(adds, decades) * _TRUSTED_ROUNDS / self._rounds
        found = np.minimum(np.maximum.reduceat(adds, decades), pooled).sum(axis=0)
        weighed = (beyond > _FAR_OUT * (high - low)).sum(axis=0) >= _WITNESSES
        return np.where(weighed, found, np.maximum(found, guess))

    @np.errstate(all="ignore")
    def outlasting(self, plain: Tally, count: int) -> Floats:
        """For each of a long run's `count` values, what a delay adds by going on after the run's end."""
        if not self._rows:
            return np.zeros(count)
        rows, (weights, remaining) = self._rows[0], self._odds[0].T
        away = np.abs(rows[:, :count] - plain.value[:count])
        away[away <= _FAR_OUT * math.sqrt(plain.count) * plain.standard_error[:count]] = 0.0
        share = _SLACK * weights * np.maximum(remaining, 0.0) * rows[:, -1]
        return np.fmax.reduce(away * share[:, None], axis=0, initial=0.0)


def _aimed(net: FlatNet, plain: Sample) -> Model:
    """The model with the targets that the plain runs got to, in an order that serves the rare ones most."""
    model, chances = plain.task.model, plain.chances.copy()
    items, blocks, known = model.items.copy(), [np.empty((0, 3))], {}
    for t in model.tables.timers:
        if (delay := net.delays[t]) not in known:
            first = sum(map(len, blocks))
            blocks.append(extremes_of(delay))
            known[delay] = first, first + len(blocks[-1])
        items["first_extreme"][t], items["end_extreme"][t] = known[delay]
    exponential = np.isin(np.arange(len(items)), model.tables.exponentials)
    seldom = chances[HOLD] < _SELDOM
    items["novel"] = seldom & (chances[HASTEN] * exponential + chances[CHOOSE] + chances[DRAW] < _SELDOM)
    chances[[HASTEN, HOLD]] *= exponential
    chances[DRAW] *= items["end_extreme"] > items["first_extreme"]
    turns = np.where(seldom, _TURNS, 1) * np.ones_like(chances, int)
    turns[HOLD], turns[DRAW] = 1, _TURNS // 2
    manners, targets = np.nonzero(chances)
    # Shuffled, so that a part of the forced runs is not spent on one part of a large net.
    order = np.random.default_rng(plain.task.key).permutation(
        np.repeat(np.arange(len(targets)), turns[manners, targets])
    )
    per_run = chances[manners, targets] / plain.count
    if plain.task.lead:
        per_run *= (layout.BATCHES + 2) / (layout.BATCHES + 4)
    tables = model.tables._replace(
        extremes=np.vstack(blocks), targets=np.column_stack([targets, manners, per_run])[order]
    )
    shares = model.watches["kind"] == layout.EVENTUALLY
    return replace(model, items=items, tables=tables).with_verdicts(
        np.where(shares, math.inf, plain.verdicts)
    )
