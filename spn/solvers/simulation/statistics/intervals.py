"""From the intervals of queries to those of measures.

A smooth function of several queries gets its spread from a jackknife over groups of runs, which sees
how they vary together. The other measures take their queries' intervals through the arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from spn.net.expressions import RESULTS, Apply, Expr, Query, leaves, once
from spn.net.flat import FlatNet
from spn.net.operators import Regularity, operators_where
from spn.solvers.arithmetic import measures_from
from spn.solvers.contract import Estimate
from spn.solvers.simulation.statistics.experiments import Experiment
from spn.solvers.simulation.statistics.half_widths import TAIL, Margin, rounding_of, student
from spn.support.arrays import Floats

GROUPS = 64

_SMOOTH = operators_where(lambda row: row.regularity == Regularity.SMOOTH)


class Intervals:
    def __init__(self, net: FlatNet, times: Floats) -> None:
        self._net, self._times = net, times
        by_measure = net.structure.queries_by_measure
        joint = [name for name, e in net.measures.items() if len(by_measure[name]) > 1 and _is_smooth(e)]
        self._joint = net.keeping(joint)
        self.groups = GROUPS if joint else 0
        by_count: dict[int, list[str]] = {}
        for name in net.measures.keys() - set(joint):
            by_count.setdefault(max(1, len(set(map(id, by_measure[name])))), []).append(name)
        self._separate = {count: net.keeping(names) for count, names in by_count.items()}

    def of(self, experiments: Sequence[Experiment]) -> Callable[[float], dict[str, Estimate]]:
        """Gives the measures as they would be with a multiple of the runs; 1 for as they are."""
        found = {id(q): m for e in experiments for q, m in zip(e.queries, e.margins(), strict=True)}
        spreads = self._jackknife(experiments, found)

        def measures(growth: float) -> dict[str, Estimate]:
            margins = {key: margin.grown(growth) for key, margin in found.items()}
            results: dict[str, Estimate] = {}
            for count, net in self._separate.items():
                # Bonferroni: all of a measure's queries lie in their intervals at once.
                widening = float(special.ndtri(TAIL / count) / special.ndtri(TAIL))
                results |= self._through(net, margins, lambda m, w=widening: w * (m.spread + m.extra))
            whole = self._through(self._joint, margins, lambda m: m.spread + m.extra)
            rest = self._through(self._joint, margins, lambda m: np.maximum(m.extra, m.unseen / 2))
            for name, (value, error) in whole.items():
                joint = spreads[name] / np.sqrt(growth) + rest[name].error
                results[name] = Estimate(value, np.where(np.isfinite(error) & (error > 0), joint, error))
            return {name: results[name] for name in self._net.measures}

        return measures

    def _through(
        self, net: FlatNet, margins: dict[int, Margin], width: Callable[..., Floats]
    ) -> dict[str, Estimate]:
        pairs = ((query, margins[id(query)]) for query in net.queries)
        estimates = [Estimate(m.value, width(m) + rounding_of(query, m.value)) for query, m in pairs]
        return measures_from(net, self._times, estimates)

    def _jackknife(self, experiments: Sequence[Experiment], margins: dict[int, Margin]) -> dict[str, Floats]:
        values = {key: margin.value for key, margin in margins.items()}
        centres = self._values(values)
        squares = {name: np.zeros_like(centre) for name, centre in centres.items()}
        for experiment in experiments if centres else ():
            tally = experiment.sample.tally
            sizes = tally.group_sizes[:, None]
            weights = (tally.count - sizes) ** 2 / (sizes * tally.count * (len(sizes) - 1))
            without = dict(values)
            with np.errstate(all="ignore"):
                for query, columns in zip(experiment.queries, experiment.columns, strict=True):
                    sums, value = tally.groups[: len(sizes), columns], values[id(query)]
                    means = (sums.sum(axis=0) - sums) / (tally.count - sizes)
                    without[id(query)] = np.where(margins[id(query)].spread > 0, means, value)
                for name, moved in self._values(without).items():
                    steps = np.where(moved == centres[name], 0.0, moved - centres[name])
                    squares[name] += student(len(sizes)) ** 2 * (weights * steps**2).sum(axis=0)
        return {name: np.where(np.isnan(total), np.inf, np.sqrt(total)) for name, total in squares.items()}

    def _values(self, values: dict[int, Floats]) -> dict[str, Floats]:
        estimates = [Estimate(values[id(q)], np.zeros_like(values[id(q)])) for q in self._joint.queries]
        return {name: m.value for name, m in measures_from(self._joint, self._times, estimates).items()}


@once
def _is_smooth(expression: Expr) -> bool:
    if not isinstance(expression, Apply) or not _is_random(expression):
        return True
    steady = expression.op in _SMOOTH or (expression.op == "if" and not _is_random(expression.args[0]))
    return steady and all(map(_is_smooth, expression.args))


def _is_random(expression: Expr) -> bool:
    return any(isinstance(leaf, Query) for leaf in leaves(expression, RESULTS))
