"""Entries and discounts, as plain queries of a net with an observer.

**Entries.** A place remembers whether the condition failed in the last marking that measures saw, and a
transition takes its token where the condition holds. Both wait until nothing else is left to happen in the
instant: they go after every immediate transition and, where timers can tie, after every timer that is due. So
a detour through markings in which no time passes is no entry, and neither is the first marking. An `entries`
with a reward counts only the entries that come from where that holds.

**Discounts.** exp(-R t) is the chance that an exponential delay of rate R is not over at t. So a discounted
mean is the plain mean of a net that such a delay stops. That is exact, over an infinite horizon too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from spn.net.expressions import ONE, RESULTS, ZERO, Apply, Expr, Query, once
from spn.net.flat import FlatNet
from spn.solvers.contract import Method, Problem
from spn.solvers.distributions.laws import law_of
from spn.solvers.refinement import Choice, Instead, Planner, Split, Task
from spn.solvers.transforms.ageing import may_have_atoms
from spn.solvers.transforms.editor import Editor, all_of, apply, arcs
from spn.solvers.transforms.parts import FIRST_LOOK, term_name
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore
from spn.statespace.survey import timer_masks
from spn.support.errors import SpnError
from spn.support.limits import Limits

COUNTED_AS = {"entries": "firings", "frequency": "throughput"}


def is_observed(query: Query) -> bool:
    return bool(query.discount) or query.kind in COUNTED_AS


def without_idle_discounts(net: FlatNet) -> FlatNet:
    """A parameter may make a discount 0."""
    idle = [query for query in net.queries if query.discount and not net.value(query.discount)]
    return _asking(Editor(net), lambda q: replace(q, discount=None) if q in idle else q) if idle else net


def observed(problem: Problem, planner: Planner) -> Method:
    """Each rate of discount has a net of its own. So have the entries, if their observer is a timer."""
    net = problem.net
    counting = any(query.kind in COUNTED_AS for query in net.queries)
    timed = counting and may_tie(net)
    groups: dict[tuple[float, bool], list[Query]] = {}
    for query in net.queries:
        rate = net.value(query.discount or ZERO)
        groups.setdefault((rate, timed and query.kind in COUNTED_AS), []).append(query)
    if len(groups) > 1:
        by_measure, tasks = net.structure.queries_by_measure, []
        names = {id(query): name for name in net.measures for query in by_measure[name]}
        for queries in groups.values():
            own = Editor(net).built({term_name(names[id(q)], k): q for k, q in enumerate(queries)})
            tasks.append(Task(planner(replace(problem, net=own)), queries))
        return Split(
            problem, tasks, dict(zip(groups, (task.node for task in tasks), strict=True)).get((0, False))
        )
    ((rate, _),) = groups
    edited = _discounted(net, rate, simulated=problem.method == "simulate") if rate else _counting(net, timed)
    return (Instead if rate or timed else Choice)(planner(replace(problem, net=edited)))


def may_be_instant(net: FlatNet, number: int) -> bool:
    """Whether a timer may expire in the instant in which it starts."""
    t, delay = net.transitions[number], net.delays[number]
    if t.first:
        return True
    return may_have_atoms(net, number) and (delay is None or law_of(delay).atoms[0][0] == 0)


def may_tie(net: FlatNet) -> bool:
    """Whether a timer may be due in a marking that another firing has only just led to."""
    numbers = range(len(net.transitions))
    if any(may_be_instant(net, number) for number in numbers):
        return True
    atomic = [number for number in numbers if may_have_atoms(net, number)]
    if any(net.value(net.transitions[number].servers) != 1 for number in atomic):
        return True
    if len(atomic) < 2:
        return False
    try:
        graph = explore(compile_net(net), Limits(), labelled=True, most=FIRST_LOOK)
        running = timer_masks(graph)[0][:, [graph.program.timers.index(number) for number in atomic]]
    except SpnError:
        return True
    return graph.expanded < graph.size or bool((running[~graph.vanishing].sum(axis=1) > 1).any())


def _asking(editor: Editor, instead: Callable[[Query], Expr]) -> FlatNet:
    queries = {query: instead(query) for query in editor.net.queries}

    @once
    def measure(expression: Expr) -> Expr:
        if isinstance(expression, Apply) and expression.reads & RESULTS:
            return replace(expression, args=tuple(map(measure, expression.args)))
        return queries[expression] if isinstance(expression, Query) else expression

    return editor.built({name: measure(expression) for name, expression in editor.net.measures.items()})


def _counting(net: FlatNet, timed: bool) -> FlatNet:
    editor, counters = Editor(net), dict[tuple[Expr | None, Expr], int]()
    last = editor.outermost_priorities()[0]

    def counted(query: Query) -> Query:
        if query.kind not in COUNTED_AS:
            return query
        before, after = query.reward, query.condition
        assert after is not None

        def observer(name: str, guard: Expr, **fields: object) -> int:
            # Priorities of their own spare the orders in which several observers could fire.
            fields |= {"priority": apply("-", last, len(editor.transitions)), "location": query.location}
            delay = apply("det", 0) if timed else None
            return editor.new(name, "gen" if timed else "imm", guard=guard, delay=delay, **fields)

        if (before, after) not in counters:
            outside, away = arcs(editor.place("outside a condition")), apply("not", after)
            observer("a measure's condition fails", before or away, inhibitors=outside, outputs=outside)
            if before:
                observer(
                    "a measure's condition is missed", all_of(apply("not", before), away), inputs=outside
                )
            counters[before, after] = observer("a measure's condition holds", after, inputs=outside)
        return Query(COUNTED_AS[query.kind], transition=counters[before, after], location=query.location)

    return _asking(editor, counted)


def _discounted(net: FlatNet, rate: float, *, simulated: bool) -> FlatNet:
    editor, numbers = Editor(net), range(len(net.transitions))
    over = editor.place("past the horizon of a discount")
    for number in numbers:
        editor.extend(number, inhibitors=arcs(over))
    paused = tuple(number for number in numbers if net.transitions[number].age_memory)
    ends = {"inhibitors": arcs(over), "outputs": arcs(over), "resets": paused}
    editor.new("the horizon of a discount", "exp", intensity=apply("*", ONE, rate), **ends)

    def stopped(query: Query) -> Query:
        query, counted = replace(query, discount=None), query.transition
        if query.condition is None:
            return replace(query, reward=query.reward and apply("if", over, 0, query.reward))
        query = replace(query, condition=apply("or", over, query.condition))
        if counted is None or simulated or net.transitions[counted].kind == "imm":
            return query
        # These firings are finite, and none is at time 0, so the solvers can count them as they are.
        return (
            query if may_be_instant(net, counted) else replace(query, kind="accumulated_until", reward=ZERO)
        )

    return _asking(editor, stopped)
