"""PIPE's dialect of PNML, and Storm's variant of it."""

from __future__ import annotations

import re

from spn.formats.draft import Draft, Node, look_up
from spn.formats.formulas import PRODUCTS, SIGN, SUMS, Function, Language, finite_number, parse_formula
from spn.formats.names import SPN_RESERVED, listed, plain_name
from spn.formats.pnml.graph import Graph, label, name_of
from spn.formats.pnml.own import is_ours
from spn.formats.terms import INFINITY, call, joined, literal, with_leaves
from spn.formats.xmltree import Element
from spn.net.expressions import ONE, ZERO, Expr, Name, Number
from spn.net.statements import ArcDeclaration
from spn.support.errors import SpnError

# The table of PIPE's formulas, after its grammar RateGrammar.g4.

PIPE = Language(
    title="PIPE's PNML",
    levels=(SUMS, PRODUCTS, SIGN),
    functions={"floor": Function("floor"), "ceil": Function("ceil")},
    tokens="#({})",
    exponents=False,
    reserved=SPN_RESERVED,
    spelt_out={"real": "{}", "neg": "0 - {}"},
    only_read=frozenset({"neg"}),
)
JOINT = "x"

# An exponent, a point without digits on both sides, a sign, or a name that is not letters and digits.
_BEYOND_GRAMMAR = re.compile(
    r"(?<![\w.])[0-9.]+[eE]|(?<![0-9])\.|\.(?![0-9])|(^|[-+*/(])\s*[-+]"
    r"|(#|cap)\((?!\s*[A-Za-z][A-Za-z0-9]*\s*[,@)])"
)


def is_misread(formula: str) -> bool:
    """PIPE 5 gives such a formula another value, and says nothing."""
    return bool(_BEYOND_GRAMMAR.search(formula))


def formula_name(label: str) -> str:
    """Letters and digits only: `on_air[1,2]` becomes `onAir1x2`."""
    apart = re.sub(r"(?<=[0-9])_+(?=[0-9])", JOINT, plain_name(label))
    return re.sub(r"_+(.?)", lambda found: found[1].upper(), apart)


# The rates, capacities and formulas of PIPE, and Storm's variant of them.

DIALECTS = ("pipe4", "pipe5", "storm")

_PAIR = re.compile(r"([^,()]*),((?:\([^()]*\)|[^,])*),?")
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def dialect_of(graph: Graph) -> str | None:
    """`storm`, `pipe5` or `pipe` (of any version), if something in the file gives it away."""
    parts = [child for item in graph.items for child in item.children]
    arc_types = {part.get("value") for part in parts if part.tag == "type"}
    prefixed = any("," in label(item, tag) for item in graph.items for tag in ("capacity", "priority"))
    if "inhibition" in arc_types or prefixed:
        return "storm"
    if graph.all("token") and not graph.net.get("type"):
        return "pipe5"
    marks = {"orientation", "infiniteServer", "arcpath"} & {part.tag for part in parts}
    return "pipe" if marks or graph.all("token") or graph.net.get("type") == "P/T net" else None


class Values:
    """Reads counts and formulas. A plain number is one, so this serves the other dialects too."""

    def __init__(self, graph: Graph, draft: Draft, places: dict[Element, str]) -> None:
        self.draft, self.dialect = draft, draft.settings.dialect or dialect_of(graph)
        self.colours: set[str] = set()
        self.is_ours = is_ours(graph)
        self.from_pipe5 = self.dialect in ("pipe", "pipe5")
        self.misread: list[str] = []
        self.places = {name_of(place): name for place, name in places.items()}
        self.places |= {place.get("id"): name for place, name in places.items()}
        self.capacities = {
            name: most for place, name in places.items() if (most := self._capacity(place)) >= 0
        }
        definitions = graph.all("definition")
        labels = [definition.get("id") or definition.need("name") for definition in definitions]
        self.rates = dict(zip(labels, draft.value_names(labels), strict=True))
        for definition, key in zip(definitions, labels, strict=True):
            value = self.formula(definition.need("expression"), definition)
            draft.define(self.rates[key], value, definition.location)

    def count(self, element: Element, tag: str, attribute: str, default: Expr) -> Expr:
        """From `2`, or from pairs of a colour and a count as in `Default,2`."""
        text = label(element, tag, element.get(attribute))
        if element.get(attribute, text) != text:
            raise element.error(f"the attribute `{attribute}` and the <{tag}> differ; keep one of them")
        if not _PAIR.match(text):
            return self.formula(text, element) if text else default
        counts = {colour.strip(): self.formula(count, element) for colour, count in _PAIR.findall(text)}
        self.colours |= {colour for colour, count in counts.items() if count != ZERO}
        if len(self.colours) > 1:
            colours = " and ".join(f"`{colour[:40]}`" for colour in sorted(self.colours))
            raise element.error(f"the net is coloured (it has tokens {colours}); keep to one kind of token")
        return joined("+", list(counts.values()))

    def formula(self, text: str, element: Element) -> Expr:
        def value(leaf: Expr) -> Expr:
            if isinstance(leaf, Number):
                return Number(leaf.value)
            assert isinstance(leaf, Name)
            return name(leaf.name)

        def name(word: str) -> Expr:
            if not word.startswith(("#", "cap(")):
                return Name(look_up(word, self.rates, "rate", element))
            key, _, colour = word.removeprefix("cap").strip("#() ").partition(",")
            self.colours |= {colour.strip()} - {""}
            place = look_up(key.strip(), self.places, "place", element)
            return Name(place) if word[0] == "#" else literal(self.capacities.get(place, 0))

        if self.from_pipe5 and is_misread(text):
            self.misread.append(text)
        return with_leaves(parse_formula(text.replace("@", ","), PIPE, element), value)

    def note_misreadings(self) -> None:
        if formulas := listed(dict.fromkeys(self.misread), 3):
            self.draft.notes.append(
                f"PIPE 5 misreads exponents, signs and names with `_`, but here {formulas} count as written"
            )

    def block_on_empty_places(self) -> None:
        """In PIPE 5 an input arc needs a token even while its weight is 0. Our files do not mean that."""
        blocked: dict[Node, None] = {}
        for node in self.draft.nodes if self.from_pipe5 and not self.is_ours else ():
            for place, count in node.taken().items():
                if not (isinstance(count, Number) and count.value):
                    node.add_input(place, ONE, "?")
                    blocked[node] = None
        self.draft.note_on(blocked, "as in PIPE 5, an empty place blocks {} even while the arc's weight is 0")

    def is_untimed(self) -> bool:
        """PIPE saves a net without timing as one of immediate transitions alone."""
        elements = [node.element for node in self.draft.nodes]
        if self.dialect not in ("pipe", "pipe4", "pipe5") or any(_truth(e, "timed") for e in elements):
            return False
        return len({label(element, "priority") for element in elements}) == 1

    def inhibiting(self, count: Expr, arc: Element) -> Expr:
        """At how many tokens an inhibitor arc of this weight disables."""
        if count == ONE or self.dialect in (None, "storm", "pm4py", "prom"):
            return count
        if count == ZERO:
            return ONE
        if self.dialect == "pipe":
            raise arc.error(
                "PIPE 5 ignores the weight of this inhibitor arc; choose --dialect pipe5 to ignore it,"
                " or --dialect pipe4 to disable at that many tokens"
            )
        if self.dialect == "pipe5":
            self.draft.notes.append(
                f"as in PIPE 5, the inhibitor arc on line {arc.location.line} has no weight"
            )
        return ONE if self.dialect == "pipe5" else count

    def _capacity(self, place: Element) -> float:
        """Below 0 for none."""
        most = _number(place, "capacity", "-1")
        if most == 0 and self.dialect is None:
            raise place.error(
                "capacity 0 is no limit in PIPE, but 0 in Storm; choose --dialect pipe5 or --dialect storm"
            )
        return -1 if most == 0 and self.dialect != "storm" else most

    def read_timing(self, node: Node) -> None:
        element = node.element
        named = [found for block in element.all("toolspecific") if (found := block.get("rateDefinition"))]
        if named:
            rate: Expr = Name(look_up(named[0], self.rates, "rate", element))
        else:
            rate = self.formula(label(element, "rate", "1"), element)
        if not _truth(element, "timed"):
            return node.timed("imm", weight=rate, priority=literal(_number(element, "priority", "0")))
        if not (named or label(element, "rate")):
            return None
        many = self.dialect != "storm" and _truth(element, "infiniteServer")
        counts = node.taken().values() if many else ()
        node.guards += [call(">", n, 0) for n in counts if not isinstance(n, Number) or n == ZERO]
        return node.timed("exp", rate=rate, servers=INFINITY if many else ONE)

    def respect_capacities(self) -> None:
        """A firing is blocked if its net result would pass a capacity."""
        for place, most in self.capacities.items():
            declared = self.draft.places[place]
            if isinstance(declared.tokens, Number) and declared.tokens.value > most:
                message = f"place `{place}` starts above its capacity of {most:g}; correct one of them"
                raise SpnError(message, declared.location)
        if self.capacities and self.dialect == "storm":
            self.draft.notes.append(
                "a full place blocks firings here, whereas Storm supposes that none overflows"
            )
        for node in self.draft.nodes:
            taken = node.taken()
            for place, given in node.given().items():
                if place in self.capacities:
                    _limit(node, place, self.capacities[place], taken.get(place, ZERO), given)


def _limit(node: Node, place: str, most: float, taken: Expr, given: Expr) -> None:
    if isinstance(taken, Number) and isinstance(given, Number) and given.value - taken.value <= most:
        full = Number(most + 1 - given.value + taken.value)
        if given.value > taken.value and ArcDeclaration(Name(place), full, "!") not in node.inputs:
            node.add_inhibitor(place, full)
    else:
        left = Name(place) if taken == ZERO else call("-", Name(place), taken)
        node.guards.append(call("<=", call("+", left, given), most))


def _number(element: Element, tag: str, default: str) -> float:
    return finite_number(label(element, tag, default).removeprefix("Default,"), element)


def _truth(element: Element, tag: str) -> bool:
    text = label(element, tag, "false")
    if text.lower() not in _TRUTHS:
        raise element.error(f"<{tag}> must be true or false, not `{text[:40]}`")
    return _TRUTHS[text.lower()]
