"""`spn.trace`: simulated runs, firing by firing."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten
from spn.render.origin import reported
from spn.render.report import Plot, Records, Report
from spn.render.tables import Block, Table
from spn.solvers.simulation.inspection import error_for
from spn.solvers.simulation.model import build_model
from spn.solvers.simulation.runs import advance
from spn.solvers.simulation.sample import Runner, Task, key_of, with_room
from spn.solvers.times import checked_times
from spn.support.arrays import Floats, Ints
from spn.support.errors import LimitError, SpnError, listing
from spn.support.numeric import new_seed

if TYPE_CHECKING:
    from spn.render.canvas import Canvas

MAX_FIRINGS, MAX_CELLS = 200_000, 20_000_000
_MOST_PLOTTED, _MOST_RUNS = 12, 10

Firing = tuple[int, float, str, Ints]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trace(Report):
    """From `spn.trace`. The arrays have an entry for each firing, and `markings` the tokens after it."""

    places: tuple[str, ...]
    initial: tuple[int, ...]
    until: float
    seed: int
    runs: Ints
    """Counted from 1."""
    times: Floats
    transitions: tuple[str, ...]
    markings: Ints
    notes: tuple[str, ...]

    def _rows(self) -> Iterator[tuple[int, float, str, list[int]]]:
        return zip(
            self.runs.tolist(), self.times.tolist(), self.transitions, self.markings.tolist(), strict=True
        )

    def _text(self, marking: list[int] | tuple[int, ...]) -> str:
        held = [f"{place}={count}" for place, count in zip(self.places, marking, strict=True) if count]
        return "{" + listing(held, 20) + "}"

    def _blocks(self, most_rows: int | None) -> list[Block]:
        rows = [[str(run), f"{time:.6g}", name, self._text(after)] for run, time, name, after in self._rows()]
        if most_rows is not None and len(rows) > most_rows:
            rows[most_rows // 2 : -(most_rows // 2)] = [["..."] * 4]
        start = f"from {self._text(self.initial)}, to time {self.until:g}"
        return (
            [start, Table(["run", "time", "transition", "marking"], rows, 4)]
            if rows
            else [f"{start}: nothing fires"]
        )

    def _records(self) -> Records:
        return ("run", "time", "transition", *self.places), ((*row[:3], *row[3]) for row in self._rows())

    def _json(self) -> object:
        keys = "run", "time", "transition", "marking"
        firings = [dict(zip(keys, row, strict=True)) for row in self._rows()]
        return {
            "places": self.places,
            "initial": self.initial,
            "until": self.until,
            "seed": self.seed,
            "firings": firings,
        }

    def _plots(self) -> list[Plot]:
        cuts = {
            f"The plot has only the {_MOST_PLOTTED} places that change most.": len(self.places)
            > _MOST_PLOTTED,
            f"Only {_MOST_RUNS} of the runs are drawn.": len(np.unique(np.r_[1, self.runs])) > _MOST_RUNS,
        }
        return [(" ".join(text for text, cut in cuts.items() if cut), self._draw)]

    def _draw(self, canvas: Canvas) -> None:
        """The places that change most, each in a panel."""
        shown = sorted(
            np.argsort(-(self.markings != self.initial).sum(axis=0), kind="stable")[:_MOST_PLOTTED]
        )
        canvas.resize(8.0, 0.8 + 0.9 * max(1, len(shown)))
        panels = canvas.subplots(max(1, len(shown)), count=max(1, len(shown)))
        for axes, place in zip(panels, shown, strict=False):
            for run in np.unique(np.r_[1, self.runs])[:_MOST_RUNS]:
                tokens = np.r_[self.initial[place], self.markings[self.runs == run, place]]
                axes.step(
                    np.r_[0, self.times[self.runs == run], self.until],
                    np.r_[tokens, tokens[-1]],
                    where="post",
                )
            axes.set_ylabel(self.places[place], rotation=0, ha="right")
            axes.locator_params(axis="y", integer=True)
        panels[-1].set_xlabel("time")


@reported("Trace")
def trace(
    net: Net, until: float, *, runs: int = 1, seed: int | None = None, params: Params | None = None
) -> Trace:
    """Simulate `runs` runs to the time `until`, and keep every firing, the immediate ones too.

    `params` overrides parameters by name. Without a `seed` one is drawn, and a note gives it.

    >>> spn.trace(spn.parse("place a = 2\\ngen t: a -> none delay det(3)"), 10, seed=1).times
    array([3., 6.])
    """
    flat, horizon = flatten(net, params).keeping(()), checked_times(until)
    if len(horizon) != 1:
        raise SpnError("a trace needs one time to run until")
    if not (isinstance(runs, Integral) and 1 <= runs <= MAX_FIRINGS):
        raise SpnError(f"runs must be a whole number from 1 to {MAX_FIRINGS:,}, not {runs!r}")
    if not (seed is None or (isinstance(seed, Integral) and 0 <= seed < 2**63)):
        raise SpnError(f"seed must be a whole number from 0 to 2^63 - 1, not {seed!r}")
    drawn = new_seed() if seed is None else int(seed)
    task = Task(
        model=build_model(flat, [], horizon), key=key_of(drawn), effort=1.0, count=int(runs), patience=2**62
    )
    firings = with_room(lambda task: list(_firings(flat, task)), task)
    numbers, times, names, markings = zip(*firings, strict=True) if firings else ((),) * 4
    return Trace(
        places=flat.places,
        initial=flat.initial,
        until=float(horizon[0]),
        seed=drawn,
        runs=np.array(numbers, np.int64),
        times=np.array(times, float),
        transitions=names,
        markings=np.array(markings, np.int64).reshape(len(firings), len(flat.places)),
        notes=(f"the seed was {drawn}; give it with --seed to repeat this result",) if seed is None else (),
    )


def _firings(net: FlatNet, task: Task) -> Iterator[Firing]:
    """The simulator's own kernel, stopped after every step."""
    runner = Runner(task, task.count)
    run, state, now = runner.run, runner.state, runner.state.now[0]
    most, made = min(MAX_FIRINGS, MAX_CELLS // max(1, len(net.places))), 0
    while run["row"] < task.count:
        number = int(run["number"])
        run["rows"], now["last"] = number + 1, -1  # or it would go straight on to the next run
        if stop := runner.attend(advance(runner.net, runner.tables, state, int(run["work"]) + 1)):
            raise error_for(net, [], stop)
        if now["last"] >= 0:
            time = math.fsum(
                float(now[part]) for part in ("origin_high", "origin_low", "high", "low", "late")
            )
            name = net.transitions[now["last"]].name
            if (made := made + 1) > most:
                raise LimitError(
                    f"a trace of this net holds {most:,} firings, and run {number + 1} has come"
                    f" to time {time:.6g} with `{name}`; ask for a shorter time or fewer runs"
                )
            yield number + 1, time, name, state.marking[: len(net.places)].copy()
