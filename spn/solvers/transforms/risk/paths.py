"""Until and `firings_until`, as plain queries of a net that notes what has happened."""

from __future__ import annotations

from dataclasses import replace

from spn.net.expressions import ONE, ZERO, Expr, Query, Tokens
from spn.net.flat import FlatNet
from spn.solvers.contract import Estimate
from spn.solvers.distributions.laws import law_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.counters import capped, caps_for
from spn.solvers.transforms.dependence import dependence_of
from spn.solvers.transforms.editor import Editor, all_of, apply, arcs
from spn.solvers.transforms.rewriting import lowered
from spn.solvers.transforms.risk.asking import Asker
from spn.solvers.transforms.subnets import net_with


def has_atoms(net: FlatNet) -> bool:
    return any(law_of(delay).atoms for delay in net.all_delays)


def stop_when(editor: Editor, condition: Expr) -> Tokens:
    """Stops the net in the first marking with this condition that a measure would see.

    That is one in which time passes. So the transition that stops it goes after every immediate one, and,
    where timers can tie, after every timer that is due.
    """
    stopped, last = editor.place("stopped by a measure"), editor.outermost_priorities()[0]
    for number in range(len(editor.transitions)):
        editor.extend(number, inhibitors=arcs(stopped))
    delay = apply("det", 0) if has_atoms(editor.net) else None
    ends = {"inhibitors": arcs(stopped), "outputs": arcs(stopped)}
    editor.new(
        "stop for a measure", "gen" if delay else "imm", guard=condition, delay=delay, priority=last, **ends
    )
    return stopped


def with_capped_counters(asker: Asker, *queries: Query) -> Asker:
    """A place that only counts no longer does once an edit reads it, so it must get its cap before."""
    net = asker.net
    caps = {} if asker.method == "simulate" else caps_for(net, dependence_of(net.structure), queries)
    return asker_of(asker, net_with(net, capped(net.structure, caps))) if caps else asker


def asker_of(asker: Asker, net: FlatNet) -> Asker:
    return replace(asker, problem=replace(asker.problem, net=net))


def until(asker: Asker, query: Query, tolerance: Tolerance) -> Estimate:
    """Once the net has stopped where neither holds, the condition never will."""
    assert query.condition and query.holding
    decided = apply("or", query.condition, apply("not", query.holding))
    asker = with_capped_counters(asker, Query("reached", condition=decided))
    editor = Editor(asker.net)
    stop_when(editor, all_of(apply("not", query.condition), apply("not", query.holding)))
    return asker.ask(editor, replace(query, holding=None), tolerance)


def firings_until(asker: Asker, query: Query, tolerance: Tolerance) -> Estimate:
    assert query.condition and query.transition is not None
    asker = with_capped_counters(asker, query)
    editor = Editor(asker.net)
    stopped = stop_when(editor, query.condition)
    if asker.method == "simulate":
        # Each firing leaves a token that takes one unit of time to go.
        tally = editor.place("firings to count")
        editor.extend(query.transition, outputs=arcs(tally))
        editor.new("count a firing", "gen", inputs=arcs(tally), delay=apply("det", 1))
        counted = Query("accumulated_until", apply(">", tally, 0), all_of(stopped, apply("not", tally)))
        return asker.ask(editor, counted, tolerance)
    rate = asker.ask(editor, Query("throughput", transition=query.transition), Tolerance(rtol=0.1))
    if rate.value[0] > rate.error[0]:
        return Estimate(rate.value * float("inf"), 0 * rate.value)
    # The solvers count firings as a reward rate, which leaves out those of time 0. So the net starts later.
    counted = Query("accumulated_until", ZERO, stopped, query.transition, query.location)
    editor = Editor(
        lowered(editor.built({asker.name: counted}), asker.problem.limits)
    )  # `first` needs time 0
    waiting = editor.place("before the start", 1)
    for number in range(len(editor.transitions)):
        editor.extend(number, inhibitors=arcs(waiting))
    editor.new("the start", "exp", inputs=arcs(waiting), intensity=ONE)
    value, error = asker.ask(editor, editor.net.measures[asker.name], tolerance)
    return Estimate(value, error + float("inf") if rate.value[0] or rate.error[0] else error)
