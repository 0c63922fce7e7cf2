"""What `repair_study` returns: means with their standard errors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spn.grid.restoration import plots
from spn.grid.restoration.kernels import TIE
from spn.grid.restoration.mappings import Keyed, Printable
from spn.grid.restoration.sampling import Design
from spn.render.digits import with_error
from spn.render.report import Records
from spn.render.tables import Block, Cell, Table
from spn.support.arrays import Floats

if TYPE_CHECKING:
    from spn.render.canvas import Canvas

# The quantities of the text table, with their headings and scales.
_SHOWN = {
    "cost": ("cost (kNOK)", 1e-3),
    "non_alive_sum": ("non-alive sum", 1),
    "above_min_cens": ("above min-cens (%)", 100),
    "above_optimal": ("above optimal (%)", 100),
}
_SAVINGS = {
    "saved_by_demand_response": "cost saved by demand response: connectivity against balancing (%)",
    "saved_by_sources": "cost saved by more sources: against {fewest} (%)",
}


@dataclass(frozen=True, eq=False)
class Mean:
    """Floats, or arrays over the number of repairs."""

    value: Any
    standard_error: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """One strategy's means. A comparison is a fraction of the other mean cost; None if that is not there."""

    cost: Mean
    non_alive_sum: Mean
    remaining_cost: Mean
    above_min_cens: Mean | None
    above_optimal: Mean | None
    saved_by_demand_response: Mean | None
    """Under balancing: how much lower the cost is under connectivity."""
    saved_by_sources: Mean | None
    """How much lower the cost is than with the fewest sources."""


Summaries = Mapping[str, Mapping[str, Summary]]


def summarize(design: Design, samples: Floats) -> dict[int, Summaries]:
    costs = {}
    for at in np.ndindex(design.shape[:3]):
        key = design.sources[at[0]], design.measures[at[1]], design.strategies[at[2]]
        costs[key] = samples[:, *at]

    def summary(sources: int, measure: str, strategy: str) -> Summary:
        own = costs[sources, measure, strategy]
        flexible = costs.get((sources, "connectivity", strategy)) if measure == "balancing" else None
        fewest = costs[design.sources[0], measure, strategy] if sources != design.sources[0] else None
        return Summary(
            cost=_mean(own[:, 1]),
            non_alive_sum=_mean(own[:, 0]),
            remaining_cost=_mean(own[:, 1:]),
            above_min_cens=_change(own, costs.get((sources, measure, "min-cens")), +1),
            above_optimal=_change(own, costs.get((sources, measure, "optimal")), +1),
            saved_by_demand_response=_change(flexible, own, -1),
            saved_by_sources=_change(own, fewest, -1),
        )

    return {
        n: Keyed({m: Keyed({s: summary(n, m, s) for s in design.strategies}) for m in design.measures})
        for n in design.sources
    }


def _mean(samples: Floats) -> Mean:
    shifted = samples - samples[0]  # so that equal runs have no spread at all
    value, error = samples[0] + shifted.mean(axis=0), shifted.std(axis=0, ddof=1) / math.sqrt(len(samples))
    return Mean(value, error) if samples.ndim > 1 else Mean(float(value), float(error))


def _change(runs: Floats | None, base_runs: Floats | None, sign: int) -> Mean | None:
    """The relative change of the mean cost. Its error is the delta method's, for runs that are paired.

    Close strategies differ only in rare outages. One that n runs have not shown may have a chance of 3 / n
    (the rule of three), so two standard errors also cover that share of the spread of the costs.
    """
    if runs is None or base_runs is None:
        return None
    base = base_runs[:, 1]
    if not base.any():
        return Mean(math.nan, math.nan)
    change = sign * (runs[:, 1] - base)
    change[abs(change) <= TIE * base] = 0
    ratio = float(change.mean() / base.mean())
    seen = _mean(change - ratio * base).standard_error
    unseen = 0.0 if runs is base_runs else 1.5 * _mean(base).standard_error / math.sqrt(len(base))
    return Mean(ratio, float(math.hypot(seen, unseen) / base.mean()))


class RepairStudy(Printable[int, Summaries]):
    """Maps a number of sources, then a measure, then a strategy to a `Summary`."""

    def __init__(
        self, summaries: dict[int, Summaries], *, runs: int, seed: int, failures: int, notes: tuple[str, ...]
    ) -> None:
        super().__init__(summaries, notes)
        self.runs, self.seed, self.failures = runs, seed, failures

    def _json(self) -> object:
        tree: dict[int, Any] = {}
        for sources, measure, strategy, summary in self._rows():
            tree.setdefault(sources, {}).setdefault(measure, {})[strategy] = asdict(summary)
        return {"runs": self.runs, "seed": self.seed, "failures": self.failures, "sources": tree}

    def _records(self) -> Records:
        """A row for each number of sources, measure and strategy, with all but the remaining costs."""
        names = [*_SHOWN, *_SAVINGS]
        header = ["sources", "measure", "strategy"]
        header += [name + end for name in names for end in ("", "_standard_error")]
        rows: list[list[Any]] = []
        for *key, summary in self._rows():
            means = (getattr(summary, name) or Mean(None, None) for name in names)
            rows.append([*key, *(cell for mean in means for cell in (mean.value, mean.standard_error))])
        return header, rows

    def _draw(self, canvas: Canvas) -> None:
        plots.draw_study(canvas, self)

    def _blocks(self, most_rows: int | None) -> Iterator[Block]:
        yield f"{self.runs:,} runs, {self.failures:,} failed, seed {self.seed}; mean ± standard error"
        for sources, by_measure in self.items():
            for measure, summaries in by_measure.items():
                yield _table(summaries, f"{measure}, {_counted(sources)}")
        for name, title in _SAVINGS.items():
            if (table := self._savings(name, title.format(fewest=min(self)))).rows:
                yield table

    def _rows(self) -> Iterator[tuple[int, str, str, Summary]]:
        for sources, by_measure in self.items():
            for measure, summaries in by_measure.items():
                yield from ((sources, measure, *entry) for entry in summaries.items())

    def _savings(self, name: str, title: str) -> Table:
        columns: dict[str, None] = {}
        rows: dict[str, list[Cell]] = {}
        for sources, measure, strategy, summary in self._rows():
            if mean := getattr(summary, name):
                columns[_counted(sources) + f", {measure}" * (name == "saved_by_sources")] = None
                rows.setdefault(strategy, [strategy]).append(_text(mean, 100))
        return Table(["strategy", *columns], list(rows.values()), 1, title)


def _counted(sources: int) -> str:
    return f"{sources:,} source{'s' * (sources != 1)}"


def _table(summaries: Mapping[str, Summary], title: str) -> Table:
    shown = {name: form for name, form in _SHOWN.items() if getattr(next(iter(summaries.values())), name)}
    rows = [
        [strategy, *(_text(getattr(summary, name), scale) for name, (_, scale) in shown.items())]
        for strategy, summary in summaries.items()
    ]
    return Table(["strategy", *(heading for heading, _ in shown.values())], rows, 1, title)


def _text(mean: Mean, scale: float) -> str:
    if mean.standard_error == 0:
        return f"{mean.value * scale:.6g}"
    return " ± ".join(filter(None, with_error(mean.value * scale, mean.standard_error * scale)))
