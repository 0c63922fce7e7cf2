"""Reading a GreatSPN project: its formulas, its general delays, its measures, and then the net."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from itertools import product
from typing import cast

from spn.formats.densities import Piece, distribution_of, mixed, scaling_notes, value_of, weighed_pieces
from spn.formats.draft import Draft, Node, chosen_page
from spn.formats.formulas import Language
from spn.formats.greatspn.colours import ColouredFormulas
from spn.formats.greatspn.formulas import DENSITIES, GREATSPN, IN_STORM, Formulas
from spn.formats.greatspn.unfolding import Family, check_size, declare_place, written_names
from spn.formats.interruptions import spare_timers
from spn.formats.names import SPN_RESERVED, Names, listed, spn_name
from spn.formats.settings import Settings
from spn.formats.terms import INFINITY, at_least_zero, call, joined, literal, names_in, nodes, replaced
from spn.formats.xmltree import Element, by_key
from spn.net.expressions import ONE, ZERO, Apply, Expr, Name
from spn.net.statements import Definition
from spn.support.errors import SpnError

# The delay of a general transition, which GreatSPN writes as a density in `x`.

_MASS_SLACK = 1e-3
_MOST_TERMS = 1000


def _capped_exponential(rate: Expr, cap: Expr) -> Expr:
    """The earlier of an exponential delay and the cap, so with an atom there."""
    late = call("exp", call("neg", call("*", rate, cap)))
    early = call("truncated", call("exponential", rate), 0, cap)
    return call("mixture", call("-", 1, late), early, late, call("det", cap))


_NAMED: dict[str, Callable[..., Expr]] = {
    "I": lambda delay: call("det", delay),
    "Uniform": lambda a, b: call("uniform", a, b),
    "Triangular": lambda a, b: call("triangular", a, call("/", call("+", a, b), 2), b),
    "Erlang": lambda rate, phases: call("erlang", phases, rate),
    "Pareto": lambda scale, shape: call("pareto", shape, scale),
    "TruncatedExp": _capped_exponential,
}


_Term = tuple[Expr, tuple[Apply, ...]]
"""A factor, and the calls in DENSITIES that it is multiplied by."""


def delay_of(density: Expr, values: Mapping[str, float], node: Node, notes: list[str]) -> Expr:
    """`values` are those of the parameters, at which the density has to integrate to 1."""
    if places := names_in(density) - values.keys() - {"x"}:
        raise node.element.error(f"the delay of `{node.name}` must be constant, but it reads `{min(places)}`")
    if isinstance(density, Apply) and density.op == "if" and "x" not in names_in(density.args[0]):
        test, *choices = density.args
        if all(map(_has_shape, choices)):
            return call("if", test, *(delay_of(choice, values, node, notes) for choice in choices))
    named, pieces = [], []
    for factor, shapes in _terms(density, node):
        if len(shapes) == 1 and shapes[0].op != "R" and "x" not in names_in(factor):
            named.append((factor, _NAMED[shapes[0].op](*shapes[0].args)))
        else:
            pieces.append(_piece(factor, shapes, node))
    parts = weighed_pieces(pieces, values, node, notes)
    total = sum(value_of(weight, values) for weight, _ in named) + sum(mass for mass, _ in parts)
    if not abs(total - 1) <= _MASS_SLACK:
        raise node.element.error(
            f"the delay of `{node.name}` is a density that integrates to {total:.6g}, not 1; scale it,"
            " or write I[d] for a fixed delay and Uniform[a,b] for a uniform one"
        )
    notes += scaling_notes(total, node)
    if names_in(*(part for piece in pieces for part in piece)) - {"x", "inf"}:
        rest = call("max", 0, call("-", 1, joined("+", [weight for weight, _ in named])))
        return mixed([*named, (rest, distribution_of(_as_one(pieces)))])
    return mixed([*named, *((literal(mass), part) for mass, part in parts)])


def _as_one(pieces: Sequence[Piece]) -> Piece:
    """Parameters may move the pieces and change their integrals, so these cannot be worked out now."""
    if len({piece[1:] for piece in pieces}) == 1:
        return Piece(joined("+", [piece.height for piece in pieces]), *pieces[0][1:])
    x = Name("x")
    heights = [
        call("if", call("and", call(">=", x, a), call("<", x, b)), height, 0) for height, a, b in pieces
    ]
    _, lows, highs = zip(*pieces, strict=True)
    return Piece(call("+", *heights), call("min", *lows), call("max", *highs))


def _piece(factor: Expr, shapes: Sequence[Apply], node: Node) -> Piece:
    for shape in shapes:
        if shape.op not in ("R", "Uniform"):
            raise node.element.error(f"in `{node.name}`, `{shape.op}` can only be multiplied by a constant")
        if shape.op == "Uniform":
            factor = call("/", factor, call("-", shape.args[1], shape.args[0]))
    if not shapes:
        return Piece(factor, ZERO, INFINITY)
    lows, highs = zip(*(shape.args for shape in shapes), strict=True)
    low, high = joined("max", lows), joined("min", highs)
    return Piece(factor, low, call("max", low, high) if shapes[1:] else high)


def _has_shape(expression: Expr) -> bool:
    return any(isinstance(part, Apply) and part.op in DENSITIES for part in nodes(expression))


def _terms(density: Expr, node: Node) -> list[_Term]:
    """The density multiplied out."""
    if not isinstance(density, Apply) or not _has_shape(density):
        return [(density, ())]
    op, args = density.op, density.args
    if op in DENSITIES and not any(_has_shape(a) or "x" in names_in(a) for a in args):
        return [(ONE, (density,))]
    parts = [_terms(argument, node) for argument in args]
    if op in ("+", "-", "neg"):
        signs = [op == "neg" or (op == "-" and position > 0) for position in range(len(parts))]
        return [
            (call("neg", factor) if negative else factor, shapes)
            for negative, terms in zip(signs, parts, strict=True)
            for factor, shapes in terms
        ]
    if op == "/" and not _has_shape(args[1]):
        return [(call("/", factor, args[1]), shapes) for factor, shapes in parts[0]]
    if op != "*":
        raise node.element.error(f"the delay of `{node.name}` must be a sum of products; rewrite its `{op}`")
    terms = parts[0]
    for others in parts[1:]:
        if len(terms) * len(others) > _MOST_TERMS:
            raise node.element.error(f"the delay of `{node.name}` has over {_MOST_TERMS} terms; simplify it")
        terms = [(joined("*", [a, b]), of_a + of_b) for (a, of_a), (b, of_b) in product(terms, others)]
    return terms


# The formulas on a project's measures pages, which are arithmetic on `E{}`, `P{}` and `X{}`.

_QUERY = re.compile(r"([\w.]?)\s*([EPXep])\{([^{}]*)\}")  # with the end of its factor
_MOST_SLASHES = 50


def read_measures(draft: Draft, formulas: Formulas, studies: Sequence[Element]) -> None:
    """A measure is named after its comment if that is a name, and else `measure_1`, `measure_2` and so on."""
    names, others, told = Names(SPN_RESERVED, spn_name), list[str](), list[str]()
    for study in studies:
        time, before = _time_of(study), len(told)
        for formula in (f for f in study.below("formulas", "formula") if f.get("expr")):
            text, comment = formula.get("expr"), formula.get("comment")
            if formula.get("language", "PERFORMANCE_INDEX") != "PERFORMANCE_INDEX":
                others.append(text)
                continue
            try:
                value = _Measure(draft, formulas, formula, time is None).value()
            except SpnError as error:
                draft.note(f"the formula {listed([text])} is left out: {error.message}")
                continue
            name = names.new(comment if comment.isidentifier() else f"measure_{len(told) + 1}")
            draft.measures[name] = Definition("measure", Name(name, (), formula.location), value)
            told.append(f"{name} = {text}")
        if time is not None and told[before:]:
            draft.note(f"the page `{study.get('name')}` asks for its measures at a time: use --at {time}")
    if told:
        draft.note(f"the project's formulas are the measures {listed(told)}")
        _add_mean_tokens(draft, studies)
    if others:
        draft.note(f"formulas other than E{{}}, P{{}} and X{{}} are left out: {listed(others, 3)}")


def _time_of(study: Element) -> str | None:
    """None for the long run."""
    for solver in study.children:
        if "TRANSIENT" in (solver.get("sol-time"), solver.get("index-time")):
            return solver.get("time-T", "1.0")
    return None


def _add_mean_tokens(draft: Draft, studies: Sequence[Element]) -> None:
    """Where a page also asks for all basic measures. A net without measures reports these anyway."""
    for study in studies:
        if any(formula.get("language") == "ALL" for formula in study.below("formulas", "formula")):
            kind = "steady" if _time_of(study) is None else "mean"
            for name, place in draft.places.items():
                tokens = call("sum", Name(name)) if place.extents else Name(name)
                draft.measures.setdefault(name, Definition("measure", Name(name), call(kind, tokens)))


class _Measure:
    def __init__(self, draft: Draft, formulas: Formulas, element: Element, long_run: bool) -> None:
        self.draft, self.formulas, self.element, self.long_run = draft, formulas, element, long_run
        self._integer = partial(formulas.integer, element=element)
        self._is_test = partial(formulas.is_test, element=element)

    def value(self) -> Expr:
        queries: dict[Expr, Expr] = {}

        def set_aside(found: re.Match[str]) -> str:
            """A number that no file has stands in for the query, while the arithmetic is read."""
            stand_in = f"{len(queries) + 1}.123456789e-300"
            queries[literal(float(stand_in))] = self._query(found[2], found[3])
            return f"{found[1]} * {stand_in}" if found[1] else f" {stand_in}"

        arithmetic = self.formulas.real(_QUERY.sub(set_aside, self.element.get("expr")), self.element)
        if places := names_in(arithmetic) & self.draft.places.keys():
            raise SpnError(f"`#{min(places)}` must stand within E{{}} or P{{}}")
        total = replaced(arithmetic, queries)
        constants = set(self.formulas.constants.values()) - self.draft.definitions.keys()
        if unset := sorted(names_in(total) & constants):
            raise SpnError(f"the template `{unset[0]}` has no value; give one with --set")
        return total

    def _query(self, letter: str, text: str) -> Expr:
        """In a .def file, a small letter asks for the value at a time."""
        long_run, letter = self.long_run and letter.isupper(), letter.upper()
        mean = "steady" if long_run else "mean"
        if letter == "P":
            if not self._is_test(text):
                raise SpnError("P{} takes a condition")
            return call("steady" if long_run else "prob", self._integer(text))
        if letter == "E":
            value, condition = self._divided(text)
            return call(mean, _where([self._integer(condition)], self._integer(value)))
        label, slash, rest = text.partition("/")
        node = self.element.look_up(label.strip(), self.draft.by_label, "transition")
        if long_run and not slash:
            return call("throughput", Name(node.name))
        if node.kind != "exp":
            raise SpnError("with a condition or at a time, X{} is read for exponential transitions only")
        test = self._integer(rest) if slash else ONE
        return call(mean, node.total(_where([test, *node.enabling()], node.served_rate())))

    def _divided(self, text: str) -> tuple[str, str]:
        """In `E{value / condition}` the value takes as much as it can, and only where the condition holds."""
        for slash in [k for k, letter in enumerate(text) if letter == "/"][::-1][:_MOST_SLASHES]:
            with suppress(SpnError):
                if not self._is_test(text[:slash]) and self._is_test(text[slash + 1 :]):
                    return text[:slash], text[slash + 1 :]
        return text, "1"


def _where(tests: Sequence[Expr], value: Expr) -> Expr:
    test = joined("and", tests)
    return value if test == ONE else call("if", test, value, 0)


# Reading one net of a GreatSPN project.

MEASURES_BOX = "spn_measures"

_COMPOSITIONS = ("algebra", "algebra2", "multinet", "unfolding")
_ATTRIBUTES = {
    "place": {"name", "marking", "domain", "type"},
    "transition": {"name", "type", "delay", "nservers", "priority", "weight", "guard"},
    "constant": {"name", "consttype", "value", "domain"},
    "template": {"name", "type", "last-binding"},
    "color-class": {"name", "definition"},
    "color-var": {"name", "domain"},
    "arc": {"head", "tail", "kind", "type", "mult", "multiplicity"},
}
# With the tags for composing nets and the partition for model checkers, which leave this net as it is.
_LOOKS = {
    "alt-name-fn", "shown-as", "text-size", "rotation", "magnets", "head-magnet", "tail-magnet", "broken",
    "mult-k", "multiplicity-k", "superposition-tags", "partition",
}  # fmt: skip
_NODES = ("place", "transition", "constant", "template", "color-class", "color-var", "text-box")
_CODE_POINT = re.compile(r"U\+(0[0-9A-F]{5})")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SERVERS = {"infinite": INFINITY, "single": ONE}


def _checked_parts(page: Element) -> tuple[Element, Element]:
    """Its <nodes> and its <edges>."""
    name = page.get("name")
    if page.tag != "gspn":
        raise page.error(f"the page `{name}` is a composition (<{page.tag}>); save its result as a net")
    page.allow(("nodes", "edges"))
    nodes, edges = (page.first(tag) or Element(tag, {}, page.location) for tag in ("nodes", "edges"))
    for node in nodes.children:
        what = f"{node.tag} `{node.get('name')}`"
        if node.get("type") in ("CONTINUOUS", "CONT"):
            raise node.error(f"the {what} is continuous, and fluid nets are not supported; make it discrete")
    nodes.allow(_NODES)
    edges.allow(("arc",))
    for element in (*nodes.children, *edges.children):
        if element.tag != "text-box":
            element.allow_attributes(_ATTRIBUTES[element.tag] | _LOOKS)
            element.allow(("point",))
    return nodes, edges


class Reader(Draft):
    def __init__(self, root: Element, settings: Settings, language: Language = GREATSPN) -> None:
        settings.check_dialect(("storm",), "a GreatSPN project")
        pages = root.all("gspn", *_COMPOSITIONS)
        page = chosen_page(root, pages, [page.get("name") for page in pages], settings)
        super().__init__(page.get("name"), page, settings)
        nodes, edges = _checked_parts(page)
        studies = [study for study in root.all("measures") if study.get("gspn-name") == page.get("name")]
        places, constants, variables, transitions = (
            by_key(nodes.all(*tags), lambda element: element.need("name"))
            for tags in (["place"], ["constant", "template"], ["color-var"], ["transition"])
        )
        constants = {label: element for label, element in constants.items() if not element.get("domain")}
        names = iter(self.value_names([*places, *constants, *variables]))
        of_places, of_constants, of_variables = (
            {label: next(names) for label in labels} for labels in (places, constants, variables)
        )
        reals = {k for k, c in constants.items() if c.get("consttype", c.get("type", "REAL")) != "INTEGER"}
        given = IN_STORM if settings.dialect == "storm" else language, of_places, of_constants, reals
        self.colours: ColouredFormulas | None = None
        if nodes.all("color-class") or any(node.get("domain") for node in nodes.children):
            self.colours = ColouredFormulas(*given, nodes, of_variables, self._values.new)
        self.formulas = formulas = self.colours or Formulas(*given)
        self.templates = self._define(constants, studies)
        self.values = self._parameter_values()
        if self.colours:
            self.colours.values = self.values
        for label, place in places.items():
            if self.colours and place.get("domain"):
                declare_place(self, of_places[label], self.colours.marking(place), place)
            else:
                self.add_place(of_places[label], formulas.integer(place.get("marking", "0"), place), place)
        self.add_transitions(list(transitions.values()), list(transitions), Family if self.colours else Node)
        for arc in edges.children:
            self._connect(arc)
        self._read_transitions()
        read_measures(self, formulas, studies)
        self.notes += formulas.notes()
        saved = "\n".join(box.text for box in nodes.all("text-box") if box.get("name") == MEASURES_BOX)
        self.saved_measures = _CODE_POINT.sub(lambda found: chr(int(found[1], 16)), saved)

    def _define(self, constants: dict[str, Element], studies: list[Element]) -> dict[str, Element]:
        """Returns the templates that are left without a value."""
        unset = {}
        for label, element in constants.items():
            name, here = self.formulas.constants[label], element.location
            # An unfolding at the file's own size might pass the limits, where the size that is set does not.
            if element.tag == "constant" and not (self.colours and name in self.settings.params):
                read = self.formulas.real if label in self.formulas.reals else self.formulas.integer
                self.define(name, read(element.need("value"), element), here)
            elif name in self.settings.params:
                self.define(name, literal(self.settings.params[name]), here)
            elif (bound := _binding(label, studies)) is not None:
                self.define(name, literal(bound), here)
                self.note(f"the template `{name}` is {bound:g}, as on the project's measures page")
            else:
                unset[name] = element
        return unset

    def _connect(self, arc: Element) -> None:
        kind = arc.get("kind") or arc.need("type")
        if kind not in ("INPUT", "OUTPUT", "INPUT_OR_OUTPUT", "INHIBITOR"):
            raise arc.error(f"arcs of kind `{kind[:40]}` are not supported; use INPUT, OUTPUT or INHIBITOR")
        if kind != "INHIBITOR":  # GreatSPN goes by the ends; the kind only settles a doubt
            tail, head, places = arc.need("tail"), arc.need("head"), self.formulas.places
            inward = (tail in places) + (head in self.by_label)
            outward = (head in places) + (tail in self.by_label)
            if inward != outward or kind == "INPUT_OR_OUTPUT":
                kind = "INPUT" if inward >= outward else "OUTPUT"
        ends = ("head", "tail") if kind == "OUTPUT" else ("tail", "head")
        place = arc.look_up(arc.need(ends[0]), self.formulas.places, "place")
        node = arc.look_up(arc.need(ends[1]), self.by_label, "transition")
        text = arc.get("mult", arc.get("multiplicity", "1"))
        add = {"INPUT": node.add_input, "OUTPUT": node.add_output, "INHIBITOR": node.add_inhibitor}[kind]
        with self._reading(node):
            if self.colours and (domain := self.colours.domains.get(place)):
                cast(Family, node).add_arc(kind, place, self.colours.multiset(text, domain, arc))
            else:
                add(place, self.formulas.integer(text, arc))

    def _reading(self, node: Node) -> AbstractContextManager[None]:
        return self.colours.within(cast(Family, node)) if self.colours else nullcontext()

    def _read_transitions(self) -> None:
        for node in self.nodes:
            with self._reading(node):
                self._read_timing(node)
        if self.settings.dialect != "storm":
            self._serve_formulas_singly()
        self.settle_sources()
        for node in self.nodes if self.colours else ():
            cast(Family, node).settle_servers(self.places)
        self._require_templates()
        # A density that reads colours is checked for the first of them.
        values = self.values | dict.fromkeys(self.colours.variable_names if self.colours else (), 1.0)
        if general := self.of_kind("gen"):
            for node in general:
                node.clauses["delay"] = delay_of(node.clauses["delay"], values, node, self.notes)
            spare_timers(self, "GreatSPN")
        if self.colours:
            self.notes += self.colours.numbering()
            check_size(self, self.values)

    def _read_timing(self, node: Node) -> None:
        element, formulas = node.element, self.formulas
        kind, delay = element.need("type"), element.get("delay", "1")
        if self.colours:
            self.colours.read_guard(element.get("guard", "True"), element)
        else:
            node.guards.append(formulas.integer(element.get("guard", "True"), element))
        if kind == "EXP":
            servers = element.get("nservers", "Infinite")
            count = _SERVERS.get(servers.lower()) or formulas.integer(servers, element)
            node.timed("exp", rate=at_least_zero(formulas.real(delay, element)), servers=count)
        elif kind == "IMM":
            weight = at_least_zero(formulas.real(element.get("weight", "1"), element))
            node.timed("imm", weight=weight, priority=formulas.integer(element.get("priority", "1"), element))
        elif kind != "GEN":
            raise element.error(f"transitions of type `{kind[:40]}` are not supported; use EXP, IMM or GEN")
        elif delay.startswith("FN:"):
            raise element.error(
                f"the delay `{delay[:40]}` of `{node.name}` is outside code (FN:); write a density"
            )
        else:
            node.timed("gen", delay=formulas.real(element.get("delay", "I[1]"), element, density=True))

    def _serve_formulas_singly(self) -> None:
        """GreatSPN goes by the text, so that even a number in brackets is a formula.

        Its unfolding works out what the colours decide, and that may leave a plain rate.
        """
        single, variables = [], self.colours.variable_names if self.colours else set()
        reals = {self.formulas.constants[label] for label in self.formulas.reals}

        def unfolds_plain(rate: Expr) -> bool:
            match rate:
                case Apply("if", (test, *choices)) if names_in(test).isdisjoint(self.places):
                    return all(map(unfolds_plain, choices))
            return names_in(rate) <= variables or (isinstance(rate, Name) and rate.name in reals)

        for node in (node for node in self.nodes if node.clauses.get("servers", ONE) != ONE):
            text, rate = node.element.get("delay", "1"), node.clauses["rate"]
            by_colour = names_in(rate) & variables and unfolds_plain(rate)
            if not (_NUMBER.fullmatch(text) or text in self.formulas.reals or by_colour):
                node.clauses["servers"] = ONE
                single.append(node)
        self.note_on(
            single,
            "a rate that is a formula has one server in GreatSPN's solvers, and so here: {};"
            " --dialect storm keeps the servers",
        )

    def _require_templates(self) -> None:
        used = written_names(self.statements()) if self.templates else set()
        used |= self.colours.size_names() if self.colours else set()
        if missing := {name: element for name, element in self.templates.items() if name in used}:
            options = " ".join(
                f"--set {name}={e.get('last-binding', 'VALUE')}" for name, e in missing.items()
            )
            message = f"no value for the template {listed(missing)}; give one, as in {options}"
            raise next(iter(missing.values())).error(message)
        if self.templates:
            self.note(f"templates with no use and no value are left out: {listed(self.templates)}")

    def _parameter_values(self) -> dict[str, float]:
        """Of those that need no template without a value."""
        values: dict[str, float] = {}
        for definition in self.ordered_definitions()[0]:
            name = definition.target.name
            if names_in(definition.value) <= values.keys() | {"inf"}:
                values[name] = self.settings.params.get(name, value_of(definition.value, values))
        return values


def _binding(template: str, studies: list[Element]) -> float | None:
    """The value on the measures pages, if they give exactly one."""
    values = set()
    for assignment in (a for study in studies for a in study.below("assignments", "assignment")):
        if assignment.get("varname") == template:
            if assignment.get("bind-model", "SINGLE_VALUE") != "SINGLE_VALUE":
                return None
            if assignment.get("single-val"):
                values.add(assignment.number(assignment.get("single-val")))
    return values.pop() if len(values) == 1 else None
