"""Looking in on a run that has gone on for long: to settle what it will never reach, or to stop it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spn.solvers.simulation.engine.closure import Foresight
from spn.solvers.simulation.engine.layout import (
    EVENTUALLY,
    FIRINGS,
    INTEGRAL,
    RUNNING,
    TIMED,
    UNTIL,
    WAITING,
    State,
)
from spn.solvers.simulation.engine.model import Model
from spn.support.arrays import Floats

Reason = Literal["firing", "watch", "trap", "timeless", "crowded", "unreached", "costly"]

# Limits on the work of one run, at an effort of 1.
_TRUSTED = 100_000_000
_MOST_WAITING = 200_000_000
_MOST_FORESEEN = 10_000_000_000
_MOST_PER_LEAD_STEP = 20_000
_MOST_MARKINGS = 20_000
_CUT_WORK = 50_000  # about what the interpreter takes to cut a probe short


@dataclass(frozen=True)
class Stop:
    """Why a run cannot go on. It travels back from a worker, and becomes a message where the net is."""

    reason: Reason
    culprits: list[int]
    """Transitions, or for `watch` and `unreached` watches."""
    marking: list[int]
    time: float
    firings: int


def stop_of(state: State, reason: Reason, culprits: list[int]) -> Stop:
    time = _time(state) + float(state.run[0]["lead_time"])
    return Stop(reason, culprits, state.marking.tolist(), time, int(state.items["fired"].sum()))


def _time(state: State) -> float:
    run = state.run[0]
    return float(run["origin_high"] + run["high"] + run["late"])


class Inspector:
    def __init__(self, model: Model, state: State, effort: float) -> None:
        self._state, self._run, self._effort = state, state.run[0], effort
        self._foresight = Foresight(model)
        self._forget(-1)

    def _forget(self, number: int) -> None:
        """What follows is as it was at the last inspection of the run with this number."""
        self._number, self._spent, self._time, self._waiting_from = number, 0, 0.0, 0
        self._fired = np.zeros(len(self._state.items), np.int64)
        self._totals: Floats | None = None

    def inspect(self) -> Stop | None:
        state, run = self._state, self._run
        if run["number"] != self._number:
            self._forget(int(run["number"]))
        spent = int(run["work"] - run["began"])
        run["inspect_at"] = spent * (4 if spent < _TRUSTED / 4 else 2)
        most = min(32 + spent // 2000, _MOST_MARKINGS)
        if 2 * run["still"] >= (state.items["fired"] - self._fired).sum():
            stop = self._check_instant(spent, most)
        elif run["output"] < len(state.times):
            stop = self._check_pace(spent)
        else:
            stop = self._settle(spent, most)
        self._spent, self._time, self._fired = spent, _time(state), state.items["fired"].copy()
        return stop

    def cut_short(self) -> None:
        """End a probe that is taking too long, with the least that it would have come to.

        A first passage is taken to wait for the forced delay, or for a transition that plain runs never see.
        """
        state, run, watches, items = self._state, self._run, self._state.watches, self._state.items
        self.inspect()  # which may prove that it never comes
        running, now = items["status"] == RUNNING, _time(state)
        forced = (
            running & (np.arange(len(items)) == run["forced_timer"]) & (items["armed_at"] == run["forced_at"])
        )
        novel = (items["novel"] > 0) & (items["fired"] <= 1)
        rate = items["strength"][novel & (items["group"] == TIMED) & (items["first_part"] < 0)].clip(0).sum()
        waits = [*(items["high"][forced if forced.any() else novel & running] - run["high"])]
        wait = min([*waits, 1 / rate] if rate and not forced.any() else waits, default=0.0)
        row, done = state.rows[run["row"]], int(run["output"])
        for watch in watches:
            column, rest = watch["column"], state.times[done:] - now
            if watch["kind"] in (UNTIL, EVENTUALLY):
                row[column] = watch["total"] * (1 + wait / now if watch["open"] and now else 1)
            else:
                known = {
                    INTEGRAL: watch["total"] + watch["level"] * rest,
                    FIRINGS: items["fired"][watch["transition"]],
                }
                row[column + done : column + len(state.times)] = known.get(watch["kind"], math.nan)
        run["work"] += _CUT_WORK
        self.drop(0.0 if run["forcing"] == WAITING or run["lead"] else run["weight"])

    def drop(self, weight: float = 0.0) -> None:
        run = self._run
        self._state.odds[run["row"]] = weight, 0.0
        run["row"], run["number"], run["active"] = run["row"] + 1, run["number"] + 1, 0

    def _busiest(self) -> list[int]:
        recent = self._state.items["fired"] - self._fired
        return np.flatnonzero(recent * 100 >= recent.max()).tolist()

    def _check_instant(self, spent: int, most: int) -> Stop | None:
        state = self._state
        closed = self._foresight.closed_set(state.marking, most)
        if closed and not any(closed.tangible):
            return stop_of(state, "trap", sorted(closed.transitions))
        if spent >= _TRUSTED * self._effort and self._run["still"] > 1:
            return stop_of(state, "timeless", self._busiest())
        return None

    def _check_pace(self, spent: int) -> Stop | None:
        """Stop a run that at its latest pace would not reach its last output."""
        run, now = self._run, _time(self._state)
        self._waiting_from = spent
        if run["leading"] or spent < _TRUSTED * self._effort:
            return None
        allowed = _MOST_PER_LEAD_STEP * int(run["lead"]) or _MOST_FORESEEN * self._effort
        if (self._state.times[-1] - now) * (spent - self._spent) > allowed * abs(now - self._time):
            return stop_of(self._state, "crowded", self._busiest())
        return None

    def _settle(self, spent: int, most: int) -> Stop | None:
        state, run, watches = self._state, self._run, self._state.watches
        closed = self._foresight.closed_set(state.marking, most)
        unsettled = []
        for index in np.flatnonzero(watches["open"] & np.isin(watches["kind"], (UNTIL, EVENTUALLY))).tolist():
            watch = watches[index]
            earning = self._totals is not None and watch["total"] != self._totals[index]
            remainder = self._foresight.remainder(watch, state.marking, closed, earning=earning)
            if math.isnan(remainder):
                unsettled.append(index)
                continue
            watch["open"], watch["level"], watch["total"] = 0, 0.0, watch["total"] + remainder
            if watch["reward"] >= 0:
                watch["verdict"] = remainder
            run["open"], run["aided"] = run["open"] - 1, 1
        self._totals = watches["total"].copy()
        if unsettled and spent - self._waiting_from >= _MOST_WAITING * self._effort:
            return stop_of(state, "unreached", unsettled)
        return None
