"""Preparing a net and some of its queries for the kernels."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spn.net.expressions import MARKING, ONE, Apply, Expr, Query, Tokens, distinct_terms, leaves
from spn.net.flat import FlatNet, Transition
from spn.solvers.simulation import layout, sampling
from spn.solvers.simulation.delays import Laws, arguments_of
from spn.solvers.simulation.forms import (
    Product,
    Term,
    Totals,
    changes_of,
    counts_of,
    product_of,
    product_of_transition,
)
from spn.solvers.simulation.layout import Records, State, Tables
from spn.statespace import firing
from spn.statespace.firing import GENERAL, IMMEDIATE, NetArrays
from spn.statespace.program import compile_net, exponential_rate
from spn.statespace.timed import MOST_TIMERS, too_many_timers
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
_HUB = 32  # readers of one place
_MOST_LINKS = 1024
_FEW_RATES = 16
_FIRST_SERVERS = 8
_NO_TERM = Term(0, 0.0, 1.0, 1.0)


@dataclass(frozen=True)
class Model:
    """All that a task needs to know of a net. It pickles."""

    net: NetArrays
    tables: Tables
    """`prepared` adds what depends on the laws and on the room for timers."""
    laws: Laws
    room: int
    """For timers. It grows when a run needs more."""
    initial: Ints
    places: int
    """Those of the net as it was given. Totals follow them."""
    stale: Ints
    """The items that take part."""
    watches: Records
    gauges: Ints
    """The operands of further expressions."""
    times: Floats
    width: int
    stack_size: int

    def with_verdicts(self, verdicts: ArrayLike) -> Model:
        """A watch whose verdict is not 0 has that value in every run, and keeps none waiting."""
        watches = self.watches.copy()
        watches["verdict"] = verdicts
        return replace(self, watches=watches)

    def prepared(self, rows: int, key: Ints, spare: int = 0) -> tuple[NetArrays, Tables, State]:
        """The arguments of the kernels. `State.words` ends with `spare` words for the caller."""
        tables, slots = self.tables, 1 << max(self.room - 1, 0).bit_length()
        shapes: list[tuple[Any, int]] = [
            (layout.NOW, 1),
            (layout.STATUS, len(tables.items)),
            (layout.TIMER, self.room),
            (layout.READING, len(self.watches)),
            *[(np.int64, len(self.initial))] * 2,
            (np.int64, int(tables.starts[layout.DUE]) + self.room),
            (np.int64, len(tables.starts)),
            (float, 2 * _leaves(len(tables.exponentials))),
            (float, 2 * slots),
        ]
        ends = np.cumsum([np.dtype(kind).itemsize // 8 * count for kind, count in shapes]).tolist()
        words, watches = np.zeros(ends[-1] + spare, np.int64), self.watches.copy()
        watches["lowest"], watches["highest"] = math.inf, -math.inf
        spans = zip(State._fields[1:], shapes, [0, *ends], ends, strict=False)
        state = State(
            words=words,
            **{name: words[start:end].view(kind) for name, (kind, _), start, end in spans},
            run=np.zeros(1, layout.RUN),
            watches=watches,
            overdue=np.zeros(len(self.net.transitions), np.int64),
            stack=np.empty(self.stack_size),
            sought=np.zeros(self.laws.known.shape[1]),
            lanes=np.zeros((5, tables.shifts.shape[1])),
            bits=np.zeros(4, np.uint64),
            key=np.array(key, np.uint64),
            times=self.times.copy(),
            rows=np.zeros((rows, self.width)),
        )
        self._at_the_start(state)
        return _writable(self.net), with_laws(tables._replace(fresh=words.copy()), self.laws), state

    def _at_the_start(self, state: State) -> None:
        state.run["scale"] = max(self.laws.parts[:, sampling.FIXED].max(), self.times.max(initial=0.0))
        state.run["chance_from"], state.now["opening"], state.now["last"] = math.inf, 1, -1
        state.marking[:] = state.after[:] = self.initial
        state.dues[:] = math.inf
        state.timers["owner"], state.timers["next"] = -1, np.r_[1 : self.room, -1]
        for name, value in (("spot", -1), ("hub_spot", -1), ("head", -1), ("edge", -1), ("speed", 1)):
            state.statuses[name] = value
        state.statuses["stale"][self.stale] = 1
        for group in range(layout.READY):
            members = self.stale[self.tables.items["group"][self.stale] == group][::-1]
            state.lists[self.tables.starts[group] :][: len(members)] = members
            state.sizes[group] = len(members)


def with_laws(tables: Tables, laws: Laws) -> Tables:
    return _writable(tables._replace(laws=laws.laws, parts=laws.parts, knots=laws.knots, known=laws.known))


def _writable(arrays: Any) -> Any:
    """Arrays may arrive read-only, and numba would compile anew for those."""
    return type(arrays)(
        *(np.require(a, requirements=["C", "W"]) if isinstance(a, np.ndarray) else a for a in arrays)
    )


def watch_order(queries: Iterable[Query]) -> list[Query]:
    return sorted(queries, key=lambda query: _KINDS[query.kind])


def is_general(t: Transition) -> bool:
    return bool(t.delay) and not exponential_rate(t)


def places_in(*expressions: Expr | None) -> set[int]:
    return {leaf.place for e in expressions if e for leaf in leaves(e, MARKING) if isinstance(leaf, Tokens)}


def tested_by(t: Transition) -> list[Expr | None]:
    """The expressions that tell whether it is enabled, and how strongly."""
    arcs = (*t.inputs, *t.reads, *t.inhibitors)
    tokens = (Tokens(arc.place, "") for arc in arcs)
    return [t.guard, exponential_rate(t) or t.intensity, *(arc.multiplicity for arc in arcs), *tokens]


def touched_by(t: Transition) -> tuple[set[int], set[int]]:
    """The places that it takes from, and those that it adds to or sets."""
    return {arc.place for arc in t.inputs}, {arc.place for arc in t.outputs} | {
        place for place, _ in t.updates
    }


def build_model(
    net: FlatNet,
    queries: Sequence[Query],
    times: Floats,
    *,
    gauges: Sequence[Expr] = (),
    only: Collection[int] | None = None,
    accuracy: float = 0.0,
) -> Model:
    """`queries` are in `watch_order`. The rest is for splitting, in which `only` some transitions fire."""
    kept = range(len(net.transitions)) if only is None else sorted(only)
    gens = [number for number in kept if is_general(net.transitions[number])]
    paced = [number for number in gens if net.transitions[number].speed]
    delays = [call for n in gens for call in (net.transitions[n].delay, net.transitions[n].first) if call]
    calls = list(dict.fromkeys(call for call in delays if call.reads & MARKING))
    asked = [
        *(part or ONE for query in queries for part in (query.reward, query.condition)),
        *(net.transitions[number].speed or ONE for number in paced),
        *gauges,
        *(argument for call in calls for argument in arguments_of(call)),
    ]
    editor, bare, asked = Totals(net).applied(asked)
    program = compile_net(editor.built({str(k): Query("mean", e) for k, e in enumerate(asked)}))
    operands = iter([program.operands(q)[0] for (q,) in program.net.structure.queries_by_measure.values()])

    builder = _Builder(program.net, bare, program.arrays, kept, len(bare) + len(paced) + len(queries))
    watches, column = np.zeros(len(queries), layout.WATCH), 0
    for index, (watch, query) in enumerate(zip(watches, queries, strict=True)):
        kind, item = _KINDS[query.kind], len(bare) + len(paced) + index
        watch["kind"], watch["transition"], watch["column"] = kind, query.transition or 0, column
        watch["reward"], watch["condition"] = next(operands), next(operands)
        watch["cost"] = builder.add_watch(item, index, kind, *asked[2 * index : 2 * index + 2])
        column += 1 if kind in (layout.UNTIL, layout.EVENTUALLY) else len(times)
    for index, number in enumerate(paced):
        builder.add_speed(len(bare) + index, number, asked[2 * len(queries) + index], next(operands))
    gauged = np.array([next(operands) for _ in gauges], np.int64)
    laws, room = builder.add_delays(gens, calls, accuracy)
    arguments = np.zeros((len(calls), laws.known.shape[1]), np.int64)
    for row, call in zip(arguments, calls, strict=True):
        own = [next(operands) for _ in arguments_of(call)]
        is_fixed = isinstance(call, Apply) and call.op == "det" and not accuracy
        row[: layout.OPERANDS + len(own)] = len(own), is_fixed, *own
    return Model(
        program.arrays,
        builder.tables(arguments, laws),
        laws,
        room,
        np.array(program.net.initial or [0], np.int64),
        len(net.initial),
        np.array(sorted(builder.reads), np.int64),
        watches,
        gauged,
        np.array(times, float),
        column + 1,
        program.stack_size,
    )


class _Builder:
    """Describes the items, and works out which of them each firing disturbs."""

    def __init__(
        self, net: FlatNet, bare: Sequence[Transition], arrays: NetArrays, kept: Sequence[int], items: int
    ) -> None:
        """The `bare` transitions lack the arcs to totals, which never disable them."""
        self._net, self._bare, self._kept = net, bare, kept
        self._kinds = arrays.transitions[:, firing.KIND].tolist()
        self._items: list[dict[str, float]] = [{"partner": -1, "hub": -1} for _ in range(items)]
        self._terms: list[Term] = []
        self.reads: dict[int, set[int]] = {}
        for number in kept:
            t, kind = bare[number], self._kinds[number]
            # Which marking a delay reads, and which timer is the oldest, depend on vanishing markings too.
            at_once = kind == IMMEDIATE or (
                kind == GENERAL and (t.delay_reads_marking or t.drops == "oldest")
            )
            product = product_of_transition(net, t, kind == GENERAL)
            self._add(number, layout.AT_ONCE if at_once else layout.TANGIBLE, tested_by(t), product)
            self._items[number].update(kind=kind, priority=net.value(t.priority))

    def _add(self, index: int, group: int, parts: Sequence[Expr | None], product: Product | None) -> None:
        self.reads[index] = places_in(*parts)
        cost = 1 + sum(distinct_terms(e) for e in parts if isinstance(e, Apply) and e.reads & MARKING) // 3
        self._items[index].update(group=group, cost=1 if product else 2 + cost)
        if product:
            first = len(self._terms)
            self._terms += [*product.terms, _NO_TERM, _NO_TERM][: max(2, len(product.terms))]
            self._items[index].update(
                tabled=1, factor=product.factor, first_term=first, end_term=len(self._terms)
            )

    def add_watch(self, item: int, index: int, kind: int, reward: Expr, condition: Expr) -> float:
        """Gives the work of reading it."""
        test = kind != layout.INTEGRAL
        self._add(
            item,
            layout.WATCHES,
            (reward, condition),
            product_of(self._net, condition if test else reward, test=test),
        )
        self._items[item]["partner"] = index
        if kind > layout.REACHED:  # it is read only at the outputs
            del self.reads[item]
        return self._items[item]["cost"]

    def add_speed(self, item: int, transition: int, speed: Expr, operand: int) -> None:
        self._add(item, layout.SPEEDS, [speed], None)
        self._items[item].update(partner=transition, operand=operand)
        self._items[transition]["partner"] = item

    def add_delays(self, gens: Sequence[int], calls: Sequence[Expr], accuracy: float) -> tuple[Laws, int]:
        """Also gives the room for timers to begin with."""
        net, room, fixed = self._net, 0, dict[Any, int]()
        numbers = {call: ~number for number, call in enumerate(calls)}
        for number in gens:
            t, item = self._bare[number], self._items[number]
            servers = net.value(t.servers)
            if servers > MOST_TIMERS and counts_of(net, t.inputs) == []:
                raise too_many_timers(t)
            for field, call in (("law", t.delay), ("first_law", t.first or t.delay)):
                assert call
                if call.reads & MARKING:
                    item[field] = numbers[call]
                else:
                    law = net.delays[number] if call is t.delay else net.delay_in(call, ())
                    item[field] = fixed.setdefault(law, len(fixed) + 1)
            item.update(age_memory=t.age_memory, drops_oldest=t.drops == "oldest")
            item["weight"] = net.value(t.intensity) if item.get("tabled") else 0.0
            room += int(min(servers, _FIRST_SERVERS))
        return Laws.of(list(fixed), calls, net.parameters, accuracy), max(room, 1)

    def tables(self, arguments: Ints, laws: Laws) -> Tables:
        items, kinds = self._items, self._kinds
        exponentials = [number for number in self._kept if kinds[number] == firing.EXPONENTIAL]
        for leaf, number in enumerate(exponentials, _leaves(len(exponentials))):
            items[number]["leaf"] = leaf
        readers, hubs = self._readers()
        links = [reader for own in readers for reader in own]
        first_reader = np.cumsum([0, *map(len, readers)])
        moves = self._add_firings(readers, links)
        groups = [items[index]["group"] for index in self.reads]
        sizes = [
            *(groups.count(group) + 1 for group in range(layout.READY)),
            kinds.count(IMMEDIATE),
            0,
            *hubs,
        ]
        starts = np.cumsum([0, *sizes])
        starts[layout.DUE] = starts[-1]  # its size is the room for timers
        table = np.zeros(len(items), layout.ITEM)
        for name in {name for item in items for name in item}:
            table[name] = [item.get(name, 0) for item in items]
        table["start"] = starts[table["group"]]
        return Tables(
            np.empty(0, np.int64),
            table,
            np.array([tuple(term) for term in self._terms], layout.TERM),
            np.array(moves, np.int64).reshape(-1, 2),
            np.array(links, np.int64),
            first_reader,
            starts[:-1].copy(),
            np.array(exponentials, np.int64),
            self._shifts(exponentials),
            laws.laws,
            laws.parts,
            laws.knots,
            arguments,
            laws.known,
        )

    def _shifts(self, exponentials: Sequence[int]) -> Floats:
        items = [self._items[number] for number in exponentials]
        if not 0 < len(items) <= _FEW_RATES or not all(
            item.get("quick") and item.get("tabled") for item in items
        ):
            return np.empty((0, 0))
        terms = [self._terms[int(item["first_term"]) : int(item["end_term"])] for item in items]
        lanes = [term for own in terms for term in own + [_NO_TERM] * (max(map(len, terms)) - len(own))]
        changes = [changes_of(self._net, self._net.transitions[number]) or {} for number in exponentials]
        return np.array([[term.sign * own.get(term.place, 0) for term in lanes] for own in (*changes, {})])

    def _readers(self) -> tuple[list[list[int]], list[int]]:
        """Of each place, and the size of each hub's row.

        A hub, such as a shared crew, has many readers. One that waits for an empty place of its own, its
        gate, need not hear of it. So the hub lists only those whose gates are not empty.
        """
        net, counts = self._net, [0] * max(len(self._net.initial), 1)
        for place in (place for read in self.reads.values() for place in read):
            counts[place] += 1
        readers, rows, sizes = [list[int]() for _ in counts], dict[int, int](), list[int]()
        for index, read in self.reads.items():
            hub = max(read, key=counts.__getitem__, default=0)
            if counts[hub] > _HUB and index < len(self._bare) and self._kinds[index] != GENERAL:
                t = self._bare[index]
                needed = (place for place, _ in counts_of(net, (*t.inputs, *t.reads)) or ())
                for gate in [p for p in needed if counts[p] <= _HUB and not net.initial[p]][:1]:
                    if hub not in rows:
                        rows[hub] = len(sizes)
                        sizes.append(0)
                        readers[hub].append(~(layout.DUE + 1 + rows[hub]))
                    sizes[rows[hub]] += 1
                    self._items[index].update(hub=layout.DUE + 1 + rows[hub], gate=gate)
                    read = read - {hub}
            for place in read:
                readers[place].append(index)
        return readers, sizes

    def _add_firings(self, readers: Sequence[Sequence[int]], links: list[int]) -> list[tuple[int, int]]:
        """Gives the moves, and adds to the links."""
        items, net, kept = self._items, self._net, set(self._kept)
        gens = {number for number in kept if self._kinds[number] == GENERAL}
        rates = {n for n in kept if "leaf" in items[n] and items[n].get("tabled") and items[n]["hub"] < 0}
        plans: dict[int, list[list[Any]]] = {}
        for number in self._kept:
            t, item = net.transitions[number], items[number]
            resets = [other for other in t.resets if other in gens]
            item.update(first_reset=len(links), end_reset=len(links) + len(resets))
            links += resets
            changes, (taken, given) = changes_of(net, t), touched_by(t)
            if changes is None or sum(len(readers[place]) for place in changes) > _MOST_LINKS:
                continue
            stale = {reader for place, change in changes.items() if change for reader in readers[place]}
            others = gens.intersection(reader for place in taken for reader in readers[place])
            if net.value(t.servers) == 1:
                others.discard(number)
            # A timer that reads both sides must be tested between them.
            if any(self.reads[other] & given for other in others):
                continue
            item["simple"] = 1
            tests = sorted(gens & stale - ({number} if net.value(t.servers) == 1 else set()))
            moves = [(place, change) for place, change in changes.items() if change]
            nodes: list[int] = []
            if "leaf" in item and stale <= rates and not resets:
                item["quick"], level = 1, {int(items[other]["leaf"]) for other in stale}
                while level := {node // 4 for node in level} - {0}:
                    nodes += sorted(level)
            plans[number] = [moves, sorted(stale), tests, nodes]
        quick = [plan for number, plan in plans.items() if items[number].get("quick")]
        for column in (0, 1, 3) if quick else ():
            # Loops of one length are predictable, which is worth some idle turns.
            lengths = [len(plan[column]) for plan in quick]
            for plan in quick if max(lengths) <= 2 + sum(lengths) / len(lengths) else ():
                idle = [(0, 0)] if column == 0 else plan[column][-1:]
                plan[column] += idle * (max(lengths) - len(plan[column]))
        all_moves: list[tuple[int, int]] = []
        for number, (moves, *spans) in plans.items():
            items[number].update(first_move=len(all_moves), end_move=len(all_moves) + len(moves))
            all_moves += moves
            for field, span in zip(("first_link", "first_test", "first_node"), spans, strict=True):
                items[number][field] = len(links)
                links += span
            items[number]["end_node"] = len(links)
        return all_moves


def _leaves(rates: int) -> int:
    return 4 ** max(1, ((rates - 1).bit_length() + 1) // 2)
