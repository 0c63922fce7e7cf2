"""Writing a GreatSPN project."""

from __future__ import annotations

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from spn.formats.densities import mass_of
from spn.formats.formulas import Syntax
from spn.formats.greatspn.formulas import GREATSPN
from spn.formats.greatspn.reader import MEASURES_BOX
from spn.formats.interruptions import interruptions
from spn.formats.names import Names, listed
from spn.formats.writing import Drawing, Firing, blaming, child, firings_of, refuse_timer_features, xml_text
from spn.net.distributions import Distribution
from spn.net.expressions import MARKING, ONE, PARAMETERS, Expr, Parameter, leaves
from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten
from spn.support.errors import SpnError
from spn.support.limits import Limits

# Our distributions as GreatSPN's densities.

real_text = GREATSPN.real_text


def _terms(delay: Distribution, syntax: Syntax) -> list[tuple[float, str]]:
    """The factor and the text of each."""
    numbers = delay.numbers
    match delay.kind, numbers:
        case kind, (at, *_) if kind == "det" or delay.degenerate:
            return [(1, _call("I", at))]
        case "uniform", [a, b]:
            return [(1, _call("Uniform", a, b))]
        case "exponential", [rate]:
            return [(1, f"Erlang[{real_text(rate)}, 1]")]
        case "erlang" | "gamma", [phases, rate] if delay.kind == "erlang" or phases.is_integer():
            return [(1, f"Erlang[{real_text(rate)}, {round(phases)}]")]
        case "pareto", [shape, scale]:
            return [(1, _call("Pareto", scale, shape))]
        case "triangular", [a, mode, b]:
            return _triangle(a, mode, b)
        case "empirical", _:
            return [(1 / len(numbers), _call("I", at)) for at in numbers]
        case "mixture", _:
            parts = ((weight / sum(numbers), part) for weight, part in zip(numbers, delay.parts, strict=True))
            return [(share * w, text) for share, part in parts if share for w, text in _terms(part, syntax)]
        case "truncated", [a, b] if delay.parts[0].kind == "exponential" and a < b < math.inf:
            rate = delay.parts[0].numbers[0]
            curve = f"Exp[-{real_text(rate)} * (x - {real_text(a)})] * {_call('R', a, b)}"
            return [(rate / -math.expm1(-rate * (b - a)), curve)]
        case "density", [a, b] if delay.density is not None:
            if not (mass := mass_of(delay)) > 0:
                raise SpnError("its density is 0 everywhere")
            text = syntax.number(delay.density).operand
            if b < math.inf:
                return [(1 / mass, f"{text} * {_call('R', a, b)}")]
            return [(1 / mass, f"If[x >= {real_text(a)}, {text}, 0.0]" if a else text)]
    raise SpnError(f"GreatSPN has no distribution like {str(delay)[:60]}")


def _triangle(a: float, mode: float, b: float) -> list[tuple[float, str]]:
    if mode == (a + b) / 2:
        return [(1, _call("Triangular", a, b))]
    sides = (
        (mode - a, f"(x - {real_text(a)}) * {_call('R', a, mode)}"),
        (b - mode, f"({real_text(b)} - x) * {_call('R', mode, b)}"),
    )
    return [(2 / ((b - a) * width), text) for width, text in sides if width]


def _call(word: str, *numbers: float) -> str:
    return f"{word}[{', '.join(map(real_text, numbers))}]"


# The project.

_ADVICE = "change that, or keep the net as .spn"
_BOX_COLOURS = {"fill-color": "none", "border-color": "none", "text-color": "#000000"}  # all are required


def write(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    refuse_timer_features(flat, "GreatSPN")
    _refuse_other_timing(flat)
    firings, types = firings_of(flat), _constants(flat)
    drawing = Drawing(flat, Names(GREATSPN.reserved), notes, types)
    syntax, project = drawing.syntax(GREATSPN), Element("project", name=drawing.name, version="121")
    page = child(project, "gspn", name=drawing.name)
    nodes, edges = child(page, "nodes"), child(page, "edges")

    def add_node(tag: str, name: str, **attributes: object) -> None:
        column, row = drawing.positions[name]
        child(nodes, tag, name=name, **attributes, x=8 + 6 * column, y=4 + 5 * row)

    for row, (name, sort) in enumerate(types.items()):
        value = real_text(flat.parameters[name]) if sort == "REAL" else round(flat.parameters[name])
        child(
            nodes, "constant", name=drawing.parameters[name], consttype=sort, value=value, x=2, y=4 + 2 * row
        )
    for name, place, tokens in zip(drawing.places, flat.structure.places, flat.initial, strict=True):
        add_node("place", name, marking=_constant(place.tokens, syntax) or tokens)
    for position, (name, firing) in enumerate(zip(drawing.transitions, firings, strict=True)):
        with blaming(firing.transition, _ADVICE):
            attributes = _timing(firing, flat.delays[position], drawing.priorities.get(position), syntax)
            if firing.is_guarded:
                attributes["guard"] = syntax.truth(firing.guard).text
            add_node("transition", name, **attributes)
            arcs = {"INPUT": firing.inputs, "OUTPUT": firing.outputs, "INHIBITOR": firing.inhibiting}
            for kind, counts in arcs.items():
                for at, count in counts.items():
                    head, tail = (drawing.places[at], name)[:: 1 if kind == "OUTPUT" else -1]
                    child(edges, "arc", head=head, tail=tail, kind=kind, mult=syntax.integer(count).text)
    if measures := drawing.measures():
        text = "\n".join(f"measure {line}" for line in measures)
        text = "".join(c if c.isascii() else f"U+{ord(c):06X}" for c in text)  # the editor's LaTeX may fail
        box = {"height": len(measures) + 1, "x": 8, "y": 5 * drawing.last_row + 9, "width": 40}
        child(nodes, "text-box", text, name=MEASURES_BOX, **box, **_BOX_COLOURS)
    notes += _misreadings(nodes, edges)
    return xml_text(project)


def _refuse_other_timing(net: FlatNet) -> None:
    timers = [k for k, delay in enumerate(net.delays) if delay and delay.kind != "exponential"]
    ranks = {
        (net.resolved(net.transitions[k].intensity), net.value(net.transitions[k].priority)) for k in timers
    }
    for position, t in enumerate(net.transitions):
        general, ranked = position in timers, len(ranks) > 1 and (t.intensity, t.priority) != (ONE, ONE)
        needs = {
            "`servers` for general transitions": general and net.value(t.servers) != 1,
            "`memory age`": general and t.age_memory,
            "`weight` or `priority` for general transitions": general and ranked,
            "`resets`": set(t.resets) & set(timers) - {position},
        }
        for feature in filter(needs.get, needs):
            with blaming(t, _ADVICE):
                raise SpnError(f"GreatSPN has no {feature}")
    for found in interruptions(net):
        with blaming(net.transitions[found.transition], "use a read arc if that timer should run on"):
            timer = net.transitions[found.timer].name
            raise SpnError(
                f"it may restart `{timer}` by taking tokens and putting some back, which GreatSPN does not"
            )


def _constants(net: FlatNet) -> dict[str, str]:
    """The types of the parameters that can stay: those that only ever stand alone, in one role."""
    roles: dict[str, set[str]] = {}
    for role, expression in _uses(net):
        for leaf in leaves(expression, PARAMETERS):
            assert isinstance(leaf, Parameter)
            roles.setdefault(leaf.name, set()).add(role if leaf is expression else "")
    alone = {name: min(found) for name, found in roles.items() if len(found) == 1 and "" not in found}
    free = alone.keys() - net.structure.sizes.keys() - set(net.places)
    return {name: alone[name] for name in net.parameters if name in free}


def _uses(net: FlatNet) -> Iterator[tuple[str, Expr]]:
    yield from (("", default) for _, default, _ in net.structure.defaults)
    yield from (("INTEGER", place.tokens) for place in net.structure.places)
    for t in net.transitions:
        yield "REAL" if t.kind != "gen" else "", t.intensity
        counts = (arc.multiplicity for arc in (*t.inputs, *t.outputs, *t.inhibitors, *t.reads))
        others = (*counts, *(new for _, new in t.updates), t.guard, t.servers, t.priority, t.delay)
        yield from (("", expression) for expression in others if expression is not None)
        if (t.reads or t.updates or not t.inputs) and t.servers != ONE:
            yield "", t.intensity


def _constant(expression: Expr, syntax: Syntax) -> str | None:
    return syntax.parameters.get(expression.name) if isinstance(expression, Parameter) else None


def _timing(firing: Firing, delay: Distribution | None, rank: int | None, syntax: Syntax) -> dict[str, str]:
    if delay and not firing.timed_by_rate:
        terms = (text if w == 1 else f"{real_text(w)} * {text}" for w, text in _terms(delay, syntax))
        return {"type": "GEN", "delay": " + ".join(terms)}
    intensity = _constant(firing.transition.intensity, syntax) or syntax.number(firing.intensity).text
    if not firing.timed_by_rate:
        return {"type": "IMM", "weight": intensity, "priority": str(rank)}
    same_inputs = firing.taken and firing.inputs == firing.taken
    if firing.servers == 1 or (same_inputs and not firing.intensity.reads & MARKING):
        servers = "Infinite" if firing.servers == math.inf else str(round(firing.servers))
        return {"type": "EXP", "delay": intensity, "nservers": servers}
    # The solvers give a formula one server, and would count the arcs that stand for read arcs.
    return {"type": "EXP", "delay": syntax.number(firing.served_rate()).text, "nservers": "1"}


def _misreadings(nodes: Element, edges: Element) -> Iterator[str]:
    # Storm ignores guards, and lets half a batch of tokens keep half a server busy.
    batches = {arc.get("head") for arc in edges if arc.get("kind") == "INPUT" and arc.get("mult") != "1"}
    misread = (
        n for n in nodes if n.get("guard") or (n.get("nservers", "1") != "1" and n.get("name") in batches)
    )
    if names := listed(node.attrib["name"] for node in misread):
        yield f"Storm misreads the guards or servers of {names}; give it .prism or .drn"
    varying = [arc for arc in edges if not arc.attrib["mult"].isdigit()]
    ends = (arc.attrib["tail" if arc.get("kind") == "OUTPUT" else "head"] for arc in varying)
    if names := listed(dict.fromkeys(ends)):
        yield (
            f"the arcs of {names} depend on the marking (as they do for `then`), and GreatSPN's classic"
            " solvers give such arcs the multiplicity 1; choose its MC4CSLTA solver (DSPN-Tool)"
        )
