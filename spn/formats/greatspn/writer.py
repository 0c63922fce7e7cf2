"""Writing a GreatSPN project."""

from __future__ import annotations

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from spn.formats.formulas import Syntax
from spn.formats.greatspn.language import GREATSPN
from spn.formats.greatspn.reader import MEASURES_BOX
from spn.formats.interruptions import interruptions
from spn.formats.names import Names, listed, plain_name
from spn.formats.writing import Drawing, Firing, blaming, child, xml_text
from spn.net.distributions import Distribution
from spn.net.expressions import MARKING, ONE, PARAMETERS, Expr, Parameter, leaves
from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten
from spn.support.errors import SpnError
from spn.support.limits import Limits

# Our distributions as GreatSPN's densities.

real_text = GREATSPN.real_text


def density_text(delay: Distribution, syntax: Syntax) -> str:
    return " + ".join(
        text if weight == 1 else f"{real_text(weight)} * {text}" for weight, text in _terms(delay, syntax)
    )


def _terms(delay: Distribution, syntax: Syntax) -> list[tuple[float, str]]:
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
            return [
                (weight * w, text) for weight, part in parts if weight for w, text in _terms(part, syntax)
            ]
        case "truncated", [a, b] if delay.parts[0].kind == "exponential" and a < b < math.inf:
            rate = delay.parts[0].numbers[0]
            curve = f"Exp[-{real_text(rate)} * (x - {real_text(a)})] * {_call('R', a, b)}"
            return [(rate / -math.expm1(-rate * (b - a)), curve)]
        case "density", [a, b] if delay.density is not None:
            return [(1 / _mass(delay), _windowed(delay.density, a, b, syntax))]
    raise SpnError(f"GreatSPN has no distribution like {str(delay)[:60]}")


def _triangle(a: float, mode: float, b: float) -> list[tuple[float, str]]:
    if mode == (a + b) / 2:
        return [(1, _call("Triangular", a, b))]
    sides = (
        (mode - a, f"(x - {real_text(a)}) * {_call('R', a, mode)}"),
        (b - mode, f"({real_text(b)} - x) * {_call('R', mode, b)}"),
    )
    return [(2 / ((b - a) * width), text) for width, text in sides if width]


def _mass(delay: Distribution) -> float:
    from spn.solvers.distributions.densities import segments_of

    mass = sum(segment.mass for segment in segments_of(delay))
    if not mass > 0:
        raise SpnError("its density is 0 everywhere")
    return mass


def _windowed(height: Expr, a: float, b: float, syntax: Syntax) -> str:
    text = syntax.number(height).operand
    if b < math.inf:
        return f"{text} * {_call('R', a, b)}"
    return f"If[x >= {real_text(a)}, {text}, 0.0]" if a else text


def _call(word: str, *numbers: float) -> str:
    return f"{word}[{', '.join(map(real_text, numbers))}]"


# Writing a GreatSPN project.

_ADVICE = "change that, or keep the net as .spn"
_BOX_COLOURS = {"fill-color": "none", "border-color": "none", "text-color": "#000000"}  # all are required


def write(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    _refuse_other_timing(flat)
    name = plain_name(flat.name or "net")
    project = Element("project", name=name, version="121")
    _Page(flat, child(project, "gspn", name=name), notes).fill()
    return xml_text(project)


def _refuse_other_timing(net: FlatNet) -> None:
    timers = [k for k, delay in enumerate(net.delays) if delay and delay.kind != "exponential"]
    ranks = {
        (net.resolved(net.transitions[k].intensity), net.value(net.transitions[k].priority)) for k in timers
    }
    for position, transition in enumerate(net.transitions):
        with blaming(transition, _ADVICE):
            if transition.first:
                raise SpnError("GreatSPN has no `first`")
            if position in timers and net.value(transition.servers) != 1:
                raise SpnError("GreatSPN has no `servers` for general transitions")
            if position in timers and transition.age_memory:
                raise SpnError("GreatSPN has no `memory age`")
            if (
                position in timers
                and len(ranks) > 1
                and (transition.intensity, transition.priority) != (ONE, ONE)
            ):
                raise SpnError("GreatSPN has no `weight` or `priority` for general transitions")
            if set(transition.resets) & set(timers) - {position}:
                raise SpnError("GreatSPN has no `resets`")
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


class _Page:
    def __init__(self, net: FlatNet, page: Element, notes: list[str]) -> None:
        self.net, self.notes, self.types = net, notes, _constants(net)
        self.drawing = drawing = Drawing(net, Names(GREATSPN.reserved), notes, self.types)
        self.priorities = drawing.priorities()
        self.syntax = Syntax(GREATSPN, drawing.places, drawing.likely_bounds, drawing.parameters)
        self.nodes, self.edges = child(page, "nodes"), child(page, "edges")

    def fill(self) -> None:
        net, drawing = self.net, self.drawing
        for row, (name, sort) in enumerate(self.types.items()):
            value = net.parameters[name]
            text = GREATSPN.real_text(value) if sort == "REAL" else round(value)
            child(
                self.nodes,
                "constant",
                name=drawing.parameters[name],
                consttype=sort,
                value=text,
                x=2,
                y=4 + 2 * row,
            )
        for name, place, tokens in zip(drawing.places, net.structure.places, net.initial, strict=True):
            child(
                self.nodes,
                "place",
                name=name,
                marking=self._constant(place.tokens) or tokens,
                **self._at(name),
            )
        for position, transition in enumerate(net.transitions):
            with blaming(transition, _ADVICE):
                self._add_transition(position, Firing(net, transition))
        if measures := drawing.measures():
            box = {"x": 8, "y": 5 * max(row for _, row in drawing.positions.values()) + 9, "width": 40}
            text = "\n".join(f"measure {line}" for line in measures)
            text = "".join(
                c if c.isascii() else f"U+{ord(c):06X}" for c in text
            )  # the editor's LaTeX may fail
            child(
                self.nodes,
                "text-box",
                text,
                name=MEASURES_BOX,
                height=len(measures) + 1,
                **box,
                **_BOX_COLOURS,
            )
        self._warn_of_storm()
        self._warn_of_solvers()

    def _warn_of_storm(self) -> None:
        """It ignores guards, and lets half a batch of tokens keep half a server busy."""
        batches = {
            arc.get("head") for arc in self.edges if arc.get("kind") == "INPUT" and arc.get("mult") != "1"
        }
        misread = [
            node.attrib["name"]
            for node in self.nodes
            if node.get("guard") or (node.get("nservers", "1") != "1" and node.get("name") in batches)
        ]
        if misread:
            self.notes.append(
                f"Storm misreads the guards or servers of {listed(misread)}; give it .prism or .drn"
            )

    def _warn_of_solvers(self) -> None:
        varying = [arc for arc in self.edges if not arc.attrib["mult"].isdigit()]
        ends = (arc.attrib["tail" if arc.get("kind") == "OUTPUT" else "head"] for arc in varying)
        if names := listed(dict.fromkeys(ends)):
            self.notes.append(
                f"the arcs of {names} depend on the marking (as they do for `then`), and GreatSPN's classic"
                " solvers give such arcs the multiplicity 1; choose its MC4CSLTA solver (DSPN-Tool)"
            )

    def _at(self, name: str) -> dict[str, int]:
        column, row = self.drawing.positions[name]
        return {"x": 8 + 6 * column, "y": 4 + 5 * row}

    def _constant(self, expression: Expr) -> str | None:
        return self.drawing.parameters.get(expression.name) if isinstance(expression, Parameter) else None

    def _add_transition(self, position: int, firing: Firing) -> None:
        name, (inputs, outputs) = self.drawing.transitions[position], firing.plain_arcs()
        attributes = self._timing(position, firing, inputs == firing.taken)
        if firing.is_guarded:
            attributes["guard"] = self.syntax.truth(firing.guard).text
        child(self.nodes, "transition", name=name, **attributes, **self._at(name))
        for kind, counts in (("INPUT", inputs), ("OUTPUT", outputs), ("INHIBITOR", firing.inhibiting)):
            for place, count in counts.items():
                head, tail = (self.drawing.places[place], name)[:: 1 if kind == "OUTPUT" else -1]
                child(
                    self.edges, "arc", head=head, tail=tail, kind=kind, mult=self.syntax.integer(count).text
                )

    def _timing(self, position: int, firing: Firing, same_inputs: bool) -> dict[str, str]:
        delay = self.net.delays[position]
        if delay and not firing.timed_by_rate:
            return {"type": "GEN", "delay": density_text(delay, self.syntax)}
        intensity = self._constant(firing.transition.intensity) or self.syntax.number(firing.intensity).text
        if not firing.timed_by_rate:
            return {"type": "IMM", "weight": intensity, "priority": str(self.priorities[position])}
        if firing.servers == 1 or (same_inputs and firing.taken and not firing.intensity.reads & MARKING):
            servers = "Infinite" if firing.servers == math.inf else str(round(firing.servers))
            return {"type": "EXP", "delay": intensity, "nservers": servers}
        # The solvers give a formula one server, and would count the arcs that stand for read arcs.
        return {"type": "EXP", "delay": self.syntax.number(firing.served_rate()).text, "nservers": "1"}
