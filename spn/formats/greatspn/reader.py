"""Reading one net of a GreatSPN project."""

from __future__ import annotations

import re
from functools import cached_property

from spn.formats.densities import value_of
from spn.formats.draft import Draft, Node, by_key, chosen_page, look_up
from spn.formats.formulas import finite_number
from spn.formats.greatspn.delays import delay_of
from spn.formats.greatspn.formulas import Formulas
from spn.formats.greatspn.language import GREATSPN, IN_STORM
from spn.formats.greatspn.measures import read_measures
from spn.formats.names import listed
from spn.formats.settings import Settings
from spn.formats.sparing import spare_timers
from spn.formats.terms import INFINITY, at_least_zero, literal, names_in
from spn.formats.xmltree import Element
from spn.net.expressions import ONE
from spn.net.model import Net

MEASURES_BOX = "spn_measures"

_COMPOSITIONS = ("algebra", "algebra2", "multinet", "unfolding")
_ATTRIBUTES = {
    "place": {"name", "marking", "domain", "type"},
    "transition": {"name", "type", "delay", "nservers", "priority", "weight", "guard"},
    "constant": {"name", "consttype", "value", "domain"},
    "template": {"name", "type", "last-binding"},
    "arc": {"head", "tail", "kind", "type", "mult", "multiplicity"},
}
# With the tags for composing nets and the partition for model checkers, which leave this net as it is.
_LOOKS = {
    "alt-name-fn", "shown-as", "text-size", "rotation", "magnets", "head-magnet", "tail-magnet", "broken",
    "mult-k", "multiplicity-k", "superposition-tags", "partition",
}  # fmt: skip
_NODES = ("place", "transition", "constant", "template", "text-box")
_CODE_POINT = re.compile(r"U\+(0[0-9A-F]{5})")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SERVERS = {"infinite": INFINITY, "single": ONE}


def read(root: Element, settings: Settings) -> tuple[Net, list[str]]:
    settings.check_dialect(("storm",), "a GreatSPN project")
    pages = root.all("gspn", *_COMPOSITIONS)
    page = chosen_page(root, pages, [page.get("name") for page in pages], settings)
    if page.tag != "gspn":
        raise page.fault(
            f"the page `{page.get('name')}` is a composition (<{page.tag}>); save its result as a net"
        )
    page.allow(("nodes", "edges"))
    nodes, edges = (page.first(tag) or Element(tag, {}, page.location) for tag in ("nodes", "edges"))
    _refuse_extensions(page, nodes)
    nodes.allow(_NODES)
    edges.allow(("arc",))
    studies = [study for study in root.all("measures") if study.get("gspn-name") == page.get("name")]
    for element in (*nodes.children, *edges.children):
        if element.tag != "text-box":
            element.allow_attributes(_ATTRIBUTES[element.tag] | _LOOKS)
            element.allow(("point",))
    reader = _Reader(Draft(page.get("name"), page, settings), nodes, edges, studies)
    read_measures(reader.draft, reader.formulas, studies)
    reader.draft.notes += reader.formulas.notes()
    saved = "\n".join(box.text for box in nodes.all("text-box") if box.get("name") == MEASURES_BOX)
    return reader.draft.finished(_CODE_POINT.sub(lambda found: chr(int(found[1], 16)), saved))


def _refuse_extensions(page: Element, nodes: Element) -> None:
    for node in nodes.children:
        culprit = f"{node.tag} `{node.get('name')}`"
        if node.tag in ("color-class", "color-var") or node.get("domain"):
            raise node.fault(
                f"the net `{page.get('name')}` is coloured ({culprit}); unfold it in GreatSPN first"
            )
        if node.get("type") in ("CONTINUOUS", "CONT"):
            raise node.fault(
                f"the {culprit} is continuous, and fluid nets are not supported; make it discrete"
            )


class _Reader:
    def __init__(self, draft: Draft, nodes: Element, edges: Element, studies: list[Element]) -> None:
        self.draft = draft
        places, constants, transitions = (
            by_key(found, (element.need("name") for element in found))
            for found in (nodes.all("place"), nodes.all("constant", "template"), nodes.all("transition"))
        )
        names = draft.value_names([*places, *constants])
        reals = {k for k, c in constants.items() if c.get("consttype", c.get("type", "REAL")) != "INTEGER"}
        self.formulas = formulas = Formulas(
            IN_STORM if draft.settings.dialect == "storm" else GREATSPN,
            dict(zip(places, names, strict=False)),
            dict(zip(constants, names[len(places) :], strict=True)),
            reals,
        )
        for label, place in places.items():
            draft.add_place(formulas.places[label], formulas.integer(place.get("marking", "0"), place), place)
        self.templates = self._define(constants, studies)
        draft.add_transitions(list(transitions.values()), list(transitions))
        for arc in edges.children:
            self._connect(arc)
        self._read_transitions()

    @cached_property
    def _nodes_by_label(self) -> dict[str, Node]:
        return {node.element.get("name"): node for node in self.draft.nodes}

    def _define(self, constants: dict[str, Element], studies: list[Element]) -> dict[str, Element]:
        """Returns the templates that are left without a value."""
        unset = {}
        for label, element in constants.items():
            name, value = self.formulas.constants[label], None
            if element.tag == "constant":
                read = self.formulas.real if label in self.formulas.reals else self.formulas.integer
                value = read(element.need("value"), element)
            elif name in self.draft.settings.params:
                value = literal(self.draft.settings.params[name])
            elif (bound := _binding(label, studies)) is not None:
                value = literal(bound)
                self.draft.notes.append(
                    f"the template `{name}` is {bound:g}, as on the project's measures page"
                )
            if value is None:
                unset[name] = element
            else:
                self.draft.define(name, value, element.location)
        return unset

    def _connect(self, arc: Element) -> None:
        kind = arc.get("kind") or arc.need("type")
        if kind not in ("INPUT", "OUTPUT", "INPUT_OR_OUTPUT", "INHIBITOR"):
            raise arc.fault(f"arcs of kind `{kind[:40]}` are not supported; use INPUT, OUTPUT or INHIBITOR")
        if kind != "INHIBITOR":  # GreatSPN goes by the ends; the kind only settles a doubt
            tail, head, places = arc.need("tail"), arc.need("head"), self.formulas.places
            inward = (tail in places) + (head in self._nodes_by_label)
            outward = (head in places) + (tail in self._nodes_by_label)
            if inward != outward or kind == "INPUT_OR_OUTPUT":
                kind = "INPUT" if inward >= outward else "OUTPUT"
        ends = ("head", "tail") if kind == "OUTPUT" else ("tail", "head")
        place = look_up(arc.need(ends[0]), self.formulas.places, "place", arc)
        node = look_up(arc.need(ends[1]), self._nodes_by_label, "transition", arc)
        count = self.formulas.integer(arc.get("mult", arc.get("multiplicity", "1")), arc)
        {"INPUT": node.add_input, "OUTPUT": node.add_output, "INHIBITOR": node.add_inhibitor}[kind](
            place, count
        )

    def _read_transitions(self) -> None:
        draft = self.draft
        for node in draft.nodes:
            self._read_timing(node)
        if draft.settings.dialect != "storm":
            self._serve_formulas_singly()
        draft.settle_sources()
        self._require_templates()
        if general := [node for node in draft.nodes if node.kind == "gen"]:
            values = self._values()
            for node in general:
                node.clauses["delay"] = delay_of(node.clauses["delay"], values, node, draft.notes)
            spare_timers(draft, "GreatSPN")

    def _read_timing(self, node: Node) -> None:
        element, formulas = node.element, self.formulas
        kind, delay = element.need("type"), element.get("delay", "1")
        node.guards.append(formulas.integer(element.get("guard", "True"), element))
        if kind == "EXP":
            servers = element.get("nservers", "Infinite")
            count = _SERVERS.get(servers.lower()) or formulas.integer(servers, element)
            node.timed("exp", rate=at_least_zero(formulas.real(delay, element)), servers=count)
        elif kind == "IMM":
            weight = at_least_zero(formulas.real(element.get("weight", "1"), element))
            node.timed("imm", weight=weight, priority=formulas.integer(element.get("priority", "1"), element))
        elif kind != "GEN":
            raise element.fault(f"transitions of type `{kind[:40]}` are not supported; use EXP, IMM or GEN")
        elif delay.startswith("FN:"):
            raise element.fault(
                f"the delay `{delay[:40]}` of `{node.name}` is outside code (FN:); write a density"
            )
        else:
            node.timed("gen", delay=formulas.real(element.get("delay", "I[1]"), element, density=True))

    def _serve_formulas_singly(self) -> None:
        """GreatSPN goes by the text, so that even a number in brackets is a formula."""
        served = [node for node in self.draft.nodes if node.clauses.get("servers", ONE) != ONE]
        rates = {node: node.element.get("delay", "1") for node in served}
        single = [
            n for n, rate in rates.items() if not (_NUMBER.fullmatch(rate) or rate in self.formulas.reals)
        ]
        for node in single:
            node.clauses["servers"] = ONE
        self.draft.note_on(
            single,
            "a rate that is a formula has one server in GreatSPN's solvers, and so here: {};"
            " --dialect storm keeps the servers",
        )

    def _require_templates(self) -> None:
        draft = self.draft
        used = names_in(
            *(d.value for d in draft.definitions.values()), *(p.tokens for p in draft.places.values())
        )
        for node in draft.nodes:
            counts = (arc.multiplicity for arc in (*node.inputs, *node.outputs))
            used |= names_in(*counts, *node.guards, *node.clauses.values())
        if missing := {name: element for name, element in self.templates.items() if name in used}:
            options = " ".join(
                f"--set {name}={e.get('last-binding', 'VALUE')}" for name, e in missing.items()
            )
            message = f"no value for the template {listed(missing)}; give one, as in {options}"
            raise next(iter(missing.values())).fault(message)
        if self.templates:
            draft.notes.append(f"templates with no use and no value are left out: {listed(self.templates)}")

    def _values(self) -> dict[str, float]:
        values: dict[str, float] = {}
        for definition in self.draft.ordered_definitions()[0]:
            name = definition.target.name
            values[name] = self.draft.settings.params.get(name, value_of(definition.value, values))
        return values


def _binding(template: str, studies: list[Element]) -> float | None:
    """The value on the measures pages, if they give exactly one."""
    values = set()
    for assignment in (a for study in studies for a in study.below("assignments", "assignment")):
        if assignment.get("varname") == template:
            if assignment.get("bind-model", "SINGLE_VALUE") != "SINGLE_VALUE":
                return None
            if assignment.get("single-val"):
                values.add(finite_number(assignment.get("single-val"), assignment))
    return values.pop() if len(values) == 1 else None
