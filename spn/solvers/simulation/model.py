"""Preparing a net and some of its queries for the kernels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from spn.net.expressions import MARKING, Expr, Query, Tokens, distinct_terms, leaves
from spn.net.flat import FlatNet, Transition
from spn.solvers.distributions.families import GAMMA, LOGNORMAL, NORMAL, WEIBULL
from spn.solvers.simulation import layout, sampling
from spn.solvers.simulation.layout import Records, State, Tables
from spn.solvers.simulation.sampling import mixture_of
from spn.statespace import firing
from spn.statespace.firing import NetArrays
from spn.statespace.program import Program
from spn.statespace.timed import discarded_by
from spn.support.arrays import Floats, Ints

_KINDS = {
    "accumulated": layout.INTEGRAL,
    "steady": layout.INTEGRAL,
    "time_to": layout.UNTIL,
    "accumulated_until": layout.UNTIL,
    "eventually": layout.EVENTUALLY,
    "reached": layout.REACHED,
    "mean": layout.MEAN,
    "firings": layout.FIRINGS,
    "throughput": layout.FIRINGS,
}
_FROM_ZERO = (GAMMA, WEIBULL, LOGNORMAL, NORMAL)


@dataclass(frozen=True)
class Model:
    """All that a task needs to know of a net. It holds arrays and numbers only, so it pickles."""

    net: NetArrays
    tables: Tables
    items: Records
    watches: Records
    times: Floats
    width: int
    stack_size: int

    def with_verdicts(self, verdicts: ArrayLike) -> Model:
        """A watch whose verdict is not 0 has that value in every run, and keeps none waiting."""
        watches = self.watches.copy()
        watches["verdict"] = verdicts
        return replace(self, watches=watches)

    def new_state(self, rows: int, key: Ints) -> State:
        run = np.zeros(1, layout.RUN)
        run["integrals"] = np.sum(self.watches["kind"] <= layout.UNTIL)
        run["scale"] = max(self.tables.parts[:, sampling.FIXED].max(initial=0.0), self.times.max(initial=0.0))
        run["chance_from"] = math.inf
        watches = self.watches.copy()
        watches["lowest"], watches["highest"] = math.inf, -math.inf
        return State(
            run=run,
            items=self.items.copy(),
            watches=watches,
            marking=self.tables.initial.copy(),
            after=self.tables.initial.copy(),
            stack=np.empty(self.stack_size),
            bits=np.zeros(4, np.uint64),
            key=np.array(key, np.uint64),
            lists=np.zeros((layout.DUE + 1, len(self.items) + 1), np.int64),
            sizes=np.zeros(layout.DUE + 1, np.int64),
            rates=_tree(len(self.tables.exponentials)),
            dues=_tree(len(self.tables.timers)),
            times=self.times.copy(),
            rows=np.zeros((rows, self.width)),
            odds=np.zeros((rows if len(self.tables.targets) else 0, 2)),
        )


def watch_order(queries: Iterable[Query]) -> list[Query]:
    return sorted(queries, key=lambda query: _KINDS[query.kind])


def build_model(program: Program, queries: Sequence[Query], times: Floats) -> Model:
    """`queries` are in `watch_order`."""
    net, kinds = program.net, program.arrays.transitions[:, firing.KIND]
    expressions = [*map(_tested, net.transitions), *((q.reward, q.condition) for q in queries)]
    items = np.zeros(len(expressions), layout.ITEM)
    items["cost"] = [
        1 + sum(distinct_terms(e) for e in parts if e and e.reads & MARKING) // 3 for parts in expressions
    ]
    items["group"], items["first_part"] = layout.WATCHES, -1
    parts, resets = _describe_transitions(program, items[: len(kinds)])
    reads = [
        *(_arc_places(t) | _places_in(e) for t, e in zip(net.transitions, expressions, strict=False)),
        *(set() if q.kind == "mean" else _places_in((q.reward, q.condition)) for q in queries),
    ]
    tables = Tables(
        np.array(net.initial, np.int64),
        *_readers(reads, len(net.initial)),
        resets,
        np.flatnonzero(kinds == firing.EXPONENTIAL),
        np.flatnonzero(kinds == firing.GENERAL),
        parts,
        extremes=np.empty((0, 3)),
        targets=np.empty((0, 3)),
    )
    for members in (tables.exponentials, tables.timers):
        items["leaf"][members] = np.arange(len(members))
    watches, width = _watches(program, queries, len(times))
    return Model(program.arrays, tables, items, watches, np.array(times, float), width, program.stack_size)


def _describe_transitions(program: Program, items: Records) -> tuple[Floats, Ints]:
    net, table = program.net, program.arrays.transitions
    kinds = table[:, firing.KIND]
    items["group"] = np.where(kinds == firing.IMMEDIATE, layout.IMMEDIATES, layout.TIMED)
    items["any_age"] = kinds == firing.EXPONENTIAL
    items["priority"] = program.arrays.constants[table[:, firing.PRIORITY]]
    items["age_memory"] = [t.age_memory for t in net.transitions]
    # A timer that fires draws anew, as if it reset itself.
    resets = [discarded_by(net, index) for index in range(len(net.transitions))]
    items["end_reset"] = np.cumsum([len(reset) for reset in resets])
    items["first_reset"][1:] = items["end_reset"][:-1]
    return _describe_delays(net, program.timers, items), np.array([t for r in resets for t in r], np.int64)


def _describe_delays(net: FlatNet, timers: Sequence[int], items: Records) -> Floats:
    blocks, rows, known = [np.empty((0, sampling.D + 1))], 0, {}
    for t in timers:
        delay = net.delays[t]
        if delay not in known:
            parts = mixture_of(delay)
            any_age = len(parts) == 1 and parts[0, sampling.FAMILY] in _FROM_ZERO
            known[delay] = rows, rows + len(parts) - 1, any_age and parts[0, sampling.FIXED] == 0
            blocks.append(parts)
            rows += len(parts)
        items["first_part"][t], items["last_part"][t], items["any_age"][t] = known[delay]
    return np.vstack(blocks)


def _watches(program: Program, queries: Sequence[Query], times: int) -> tuple[Records, int]:
    watches, column = np.zeros(len(queries), layout.WATCH), 0
    for watch, query in zip(watches, queries, strict=True):
        watch["kind"], watch["transition"], watch["column"] = (
            _KINDS[query.kind],
            query.transition or 0,
            column,
        )
        watch["reward"], watch["condition"] = program.operands(query)
        column += 1 if watch["kind"] in (layout.UNTIL, layout.EVENTUALLY) else times
    return watches, column + 1


def _tested(transition: Transition) -> list[Expr | None]:
    arcs = (*transition.inputs, *transition.reads, *transition.inhibitors)
    return [transition.guard, transition.intensity, *(arc.multiplicity for arc in arcs)]


def _arc_places(transition: Transition) -> set[int]:
    return {arc.place for arc in (*transition.inputs, *transition.reads, *transition.inhibitors)}


def _places_in(expressions: Iterable[Expr | None]) -> set[int]:
    found: Iterator[Expr] = (leaf for e in expressions if e for leaf in leaves(e, MARKING))
    return {leaf.place for leaf in found if isinstance(leaf, Tokens)}


def _readers(reads: Sequence[set[int]], places: int) -> tuple[Ints, Ints]:
    pairs = np.array(sorted((p, item) for item, read in enumerate(reads) for p in read), np.int64).reshape(
        -1, 2
    )
    return np.searchsorted(pairs[:, 0], np.arange(places + 1)), pairs[:, 1].copy()


def _tree(leaves_needed: int) -> Floats:
    return np.zeros(2 << max(leaves_needed - 1, 0).bit_length())
