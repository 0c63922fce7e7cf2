"""Reading one net of a GreatSPN project."""

from __future__ import annotations

from functools import cached_property

from spn.formats.densities import value_of
from spn.formats.draft import Draft, Node, by_key, chosen_page, look_up
from spn.formats.formulas import finite_number
from spn.formats.greatspn.delays import delay_of
from spn.formats.greatspn.formulas import Formulas
from spn.formats.interruptions import interruptions
from spn.formats.names import listed
from spn.formats.settings import Settings
from spn.formats.terms import INFINITY, at_least_zero, call, degree, joined, literal, names_in
from spn.formats.xmltree import Element
from spn.net.expressions import ONE, ZERO, Expr, Name, Number
from spn.net.model import Net, flatten

MEASURES_BOX = "spn_measures"

_COMPOSITIONS = ("algebra", "algebra2", "multinet", "unfolding")
_NODES = ("place", "transition", "constant", "template", "text-box")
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
    draft = _Reader(Draft(page.get("name"), page, settings), nodes, edges, studies).draft
    if formulas := [f.get("expr") for s in studies for f in s.below("formulas", "formula") if f.get("expr")]:
        draft.notes.append(f"the project's formulas are not imported ({listed(formulas, 3)}); use --measure")
    return draft.finished(
        "\n".join(box.text for box in nodes.all("text-box") if box.get("name") == MEASURES_BOX)
    )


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
        if kind not in ("INPUT", "OUTPUT", "INHIBITOR"):
            raise arc.fault(f"arcs of kind `{kind[:40]}` are not supported; use INPUT, OUTPUT or INHIBITOR")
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
            self._spare_timers()
        if divided := [element.get("name") for element in dict.fromkeys(self.formulas.real_divisions)]:
            draft.notes.append(
                f"in {listed(divided)}, dividing integers gives a real number and is not truncated"
            )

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
        reals = {Name(self.formulas.constants[label]) for label in self.formulas.reals}
        served = [node for node in self.draft.nodes if node.clauses.get("servers", ONE) != ONE]
        single = [
            n for n in served if not (isinstance(n.clauses["rate"], Number) or n.clauses["rate"] in reals)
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

    def _spare_timers(self) -> None:
        """GreatSPN compares only the markings before and after a firing, so tokens must not leave between."""
        by_loop: dict[Node, bool] = {}
        for found in interruptions(flatten(self.draft.build())):
            node = self.draft.nodes[found.transition]
            by_loop[node] = by_loop.get(node, True) and found.by_loop
        for node, loops_only in by_loop.items():
            _fire_in_one_step(node, loops_only)
        self.draft.note_on(
            by_loop, "the arcs of {} are rewritten, since a self-loop restarts no timer in GreatSPN"
        )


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


def _fire_in_one_step(node: Node, loops_only: bool) -> None:
    """Self-loops become read arcs and a net change. Failing that, all tokens move by updates."""
    taken, given = node.taken(), node.given()
    servers = node.clauses.pop("servers", ONE)
    if servers != ONE:
        degrees = [degree(Name(place), count, INFINITY) for place, count in taken.items()]
        limits = degrees if servers == INFINITY else [servers, *degrees]
        node.clauses["rate"] = joined("*", [node.clauses["rate"], joined("min", limits)])
    node.inputs, node.outputs, updates = [arc for arc in node.inputs if arc.mark], [], []
    for place in taken | given:
        out, back = taken.get(place, ZERO), given.get(place, ZERO)
        if out != ZERO and (back != ZERO or not loops_only):
            node.add_input(place, out, "?")
        if out == back:
            continue
        if not loops_only:
            left = Name(place) if out == ZERO else call("-", Name(place), out)
            updates.append((Name(place), joined("+", [left, back])))
            continue
        for add, count in ((node.add_input, _excess(out, back)), (node.add_output, _excess(back, out))):
            if count != ZERO:
                add(place, count)
    node.clauses["then"] = tuple(updates)


def _excess(a: Expr, b: Expr) -> Expr:
    if isinstance(a, Number) and isinstance(b, Number):
        return Number(max(0.0, a.value - b.value))
    return a if ZERO in (a, b) else call("max", 0, call("-", a, b))
