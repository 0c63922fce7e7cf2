"""What a net's expressions do where its open places hold more tokens than any cut allows.

They are evaluated in a sample of reachable markings, with an open place set to levels that grow
geometrically. No state space is needed for that, so it reaches as far as tokens can be counted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce

import numpy as np

from spn.net.expressions import MARKING, Apply, Expr, Number, Query, Tokens
from spn.net.flat import FlatNet
from spn.net.operators import COMPARISONS, UNARY
from spn.solvers.arithmetic import ARRAY_OPERATIONS
from spn.solvers.distributions.laws import law_of
from spn.solvers.transforms.subnets import places_in
from spn.solvers.transforms.truncation.cut import changes
from spn.statespace.packing import layout_for
from spn.statespace.program import compile_net
from spn.statespace.pumps import FAR
from spn.statespace.reachability import Graph
from spn.statespace.survey import intensities_in
from spn.support.arrays import Floats, Ints

_LEVELS = np.unique(np.ceil(2 ** np.arange(0, 53.1, 0.25)))
_SLOWEST = 1e-100  # so that a wait times any rate stays finite
_SAMPLE_ENTRIES = 4096  # markings times nodes, so that the tables stay at a few megabytes


class FarField:
    def __init__(self, net: FlatNet, places: Sequence[int], graph: Graph) -> None:
        """`graph` is some of a cut net's."""
        self.net, self.places = net, list(places)
        markings = graph.markings()[:, : len(net.places)]
        markings[:, self.places] = np.minimum(markings[:, self.places], 2)
        distinct = np.array(list({row.tobytes(): row for row in markings}.values()))
        most = max(16, _SAMPLE_ENTRIES // (len(net.places) + len(net.transitions)))
        self._sample = distinct[:: -(-len(distinct) // most)]
        exponential = np.array([t.kind == "exp" for t in net.transitions])[graph.labels]
        laws = [law_of(delay) for delay in net.delays if delay]
        rates = np.r_[graph.intensities[exponential], [1 / law.median for law in laws if law.median]]
        self.pace = float(rates.max()) if len(rates) else 1.0
        """The highest rate."""
        spans = [max(law.last_breakpoint, *(piece.width for piece in law.pieces), 0) for law in laws]
        gains = [sum((+changes(net, t)).values()) for t in range(len(net.transitions))]
        self.peak = self.pace * max(gains)
        """The most tokens that arrive in a unit of time, roughly."""
        self.surge = self.peak * max([1 / max(_SLOWEST, rates.min(initial=np.inf)), *spans])
        """The tokens that can arrive during the net's longest wait."""

    def rule_threshold(self, place: int) -> int:
        """The level from which no test in a transition changes its outcome, and no arc is as large."""
        return self._threshold(self._rules, place)

    def condition_threshold(self, place: int, queries: Iterable[Query]) -> int:
        return self._threshold([query.condition for query in queries if query.condition], place)

    @cached_property
    def _rules(self) -> list[Expr]:
        rules = []
        for t in self.net.transitions:
            rules += [t.intensity, *filter(None, [t.guard]), *(tokens for _, tokens in t.updates)]
            for arc in (*t.inputs, *t.reads, *t.inhibitors, *t.outputs):
                servers = t.servers if arc in t.inputs and self.net.value(t.servers) < np.inf else Number(1)
                rules.append(Apply(">=", (Tokens(arc.place, ""), Apply("*", (arc.multiplicity, servers)))))
        return rules

    def _threshold(self, expressions: Sequence[Expr], place: int) -> int:
        signs: list[Floats] = []
        for expression in expressions:
            if place in places_in(expression):
                self._values(expression, [place], _LEVELS, signs)
        moving = [np.diff(np.nan_to_num(sign, nan=2), axis=0).any(axis=1) for sign in signs if len(sign) > 1]
        last = np.flatnonzero(np.any(moving, axis=0))
        return int(_LEVELS[last[-1] + 1]) if len(last) else 0

    def sizes(self, query: Query, levels: Floats) -> Floats:
        """For each of these increasing levels, the most that a query gains in a unit of time up to it."""
        if query.transition is not None:
            totals = [self._rates(place, np.minimum(levels, FAR)).sum(axis=2) for place in self.places]
            return np.maximum.accumulate(np.max(totals, axis=(0, 2))) + self.pace
        if query.reward is None:
            return np.full(len(levels), self.pace if query.kind == "eventually" else 1.0)
        every = np.union1d(_LEVELS, levels)
        rays = [[place] for place in self.places] + [self.places]
        table = np.hstack([self._values(query.reward, ray, every) + 0 * every[:, None] for ray in rays])
        # A marking in which the reward is never finite is one that the net passes over.
        table = np.nan_to_num(np.abs(table[:, np.isfinite(table).any(axis=0)]), posinf=np.inf)
        return np.maximum.accumulate(table.max(axis=1, initial=1.0))[np.searchsorted(every, levels)]

    def trend(self, place: int, start: int) -> Iterator[tuple[int, bool]]:
        """The levels past `start` at which the net acts otherwise, and whether that may slow the draining."""
        levels = start * 4 ** np.arange(max(1, int(np.log2(FAR / start) / 2) + 1))
        rates, transitions = self._rates(place, levels), self.net.transitions
        gains = self._gains(place)
        amounts = [arc.multiplicity for t in transitions for arc in (*t.inputs, *t.outputs)]
        varies = place in places_in(*amounts, *(tokens for t in transitions for _, tokens in t.updates))
        # Where the sample has only vanishing markings at such levels, it shows no rate.
        varies |= not rates[:, :, [t.kind != "imm" for t in transitions]].any()
        for level, before, after in zip(levels[1:].tolist(), rates, rates[1:], strict=False):
            if varies or (after != before).any():
                yield level, varies or bool((np.sign(after - before) * gains >= 0)[after != before].any())

    @cached_property
    def explodes(self) -> bool:
        """Whether a place gains more than in proportion to its tokens, and so overflows in a finite time."""
        drifts = (self._rates(p, np.array([FAR // 16, FAR])) @ self._gains(p) for p in self.places)
        return any(((before > 0) & (after > 20 * before)).any() for before, after in drifts)

    def _gains(self, place: int) -> Floats:
        """By each exponential transition."""
        kinds = enumerate(t.kind for t in self.net.transitions)
        return np.array([changes(self.net, t)[place] * (kind == "exp") for t, kind in kinds], float)

    def _rates(self, place: int, levels: Floats | Ints) -> Floats:
        """By level, marking and transition."""
        markings = np.tile(self._sample, (len(levels), 1))
        markings[:, place] = np.repeat(levels, len(self._sample))
        layout, _ = layout_for([54] * markings.shape[1])  # a word for each place
        rates = intensities_in(compile_net(self.net), layout, markings, range(len(self.net.transitions)))
        return rates.reshape(len(levels), len(self._sample), -1)

    def _values(self, e: Expr, ray: list[int], levels: Floats, signs: list[Floats] | None = None) -> Floats:
        """A row for each level of the ray's places and a column for each marking, where those matter.

        `signs` gathers the outcome of every test on the way.
        """
        if not e.reads & MARKING:
            return np.full((1, 1), self.net.value(e))
        if isinstance(e, Tokens):
            return levels[:, None] if e.place in ray else self._sample[None, :, e.place].astype(float)
        assert isinstance(e, Apply)
        args = [self._values(argument, ray, levels, signs) for argument in e.args]
        # A remainder has shown all its values once it reaches the divisor.
        op = "min" if e.op == "%" else e.op
        with np.errstate(all="ignore"):
            if op in _LOGIC:
                value = np.asarray(_LOGIC[op](*args), float)
            else:
                apply = ARRAY_OPERATIONS[op]
                value = np.asarray(apply(*args) if op in UNARY else reduce(apply, args), float)
            if signs is not None:
                signs.append(np.sign(value))
                if op in COMPARISONS or op in ("min", "max"):
                    signs += [np.sign(a - (args[1] if op in COMPARISONS else value)) for a in args]
        return value


_LOGIC: dict[str, Callable[..., Floats]] = {
    "if": np.where,
    "not": np.logical_not,
    "and": lambda *args: reduce(np.logical_and, args),
    "or": lambda *args: reduce(np.logical_or, args),
}
