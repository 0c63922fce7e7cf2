"""Reading a PNML file: its graph, our own `<toolspecific>`, PIPE's formulas, and then the net."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

from spn.formats.draft import Draft, Node, chosen_page
from spn.formats.formulas import PRODUCTS, SIGN, SUMS, Function, Language
from spn.formats.names import SPN_RESERVED, listed
from spn.formats.pnml import stochastic
from spn.formats.settings import Settings
from spn.formats.terms import INFINITY, call, is_nonzero, joined, less, literal, with_leaves
from spn.formats.xmltree import Element, by_key
from spn.language.parser import parse_expression
from spn.net.expressions import ONE, ZERO, Apply, Expr, Name, Number
from spn.net.statements import CLAUSES, ArcDeclaration, Kind
from spn.support.errors import SpnError

# What all dialects share: places, transitions and arcs, on pages that may nest.

_REFERENCES = ("referencePlace", "referenceTransition")
_LOOKS = {"name", "graphics", "toolspecific", "description", "exported"}
_ON_PAGES = {
    "page", "place", "transition", "arc", *_REFERENCES, "token", "tokenclass", "definition", "labels", "note",
    "stateGroup", "stategroup", "finalmarkings",
}  # fmt: skip
_CHILDREN = {
    "place": {"initialMarking", "capacity", "tagged"},
    "transition": {"rate", "timed", "infiniteServer", "priority", "orientation"},
    "arc": {"inscription", "type", "arctype", "arcpath", "tagged"},
}
# TAPAAL writes in attributes what the others write in children.
_ATTRIBUTES = {
    "net": {"type", "active"},
    "place": {"initialMarking"},
    "arc": {"source", "target", "type", "weight"},
    **{tag: {"ref"} for tag in _REFERENCES},
}
_LOOKS_IN_ATTRIBUTES = {"id", "name", "displayName", "angle"}
_IDLE_VALUES = {
    "invariant": ("<inf",), "inscription": ("1", "[0,inf)"), "infiniteServer": ("false",), "priority": ("0",),
    "urgent": ("false",), "player": ("0",),
}  # fmt: skip
_COLOURS = {"declaration", "hlinitialMarking", "hlinscription", "condition"}
_COLOURED_TYPES = ("symmetricnet", "highlevelnet", "hlpn")


def _without_pages(net: Element) -> Element:
    """The net, with the contents of all its pages as its children."""
    if any(word in net.get("type").lower() for word in _COLOURED_TYPES):
        raise net.error(f"the net is coloured (its type is `{net.get('type')[:80]}`); unfold it first")
    net = replace(net, children=list(_contents(net)))
    for item in net.all(*_CHILDREN, *_REFERENCES):
        _check(item, _CHILDREN.get(item.tag, set()))
        if label(item, "tagged").lower() == "true":
            raise item.error(f"tagged {item.tag}s are not supported; untag this one")
    return net


def _nodes_by_id(net: Element) -> dict[str, Element]:
    """The id of a reference gives the node that it stands for."""
    found = net.all("place", "transition", *_REFERENCES)
    nodes = by_key((node for node in found if node.get("id")), lambda node: node.get("id"))
    # PIPE lets a node's name stand for an empty id, and may leave the ends of its arcs empty too.
    unidentified = [node for node in found if not node.get("id")]
    nodes = by_key(filter(name_of, unidentified), name_of) | nodes
    if len(unidentified) == 1:
        nodes[""] = unidentified[0]
    for key in nodes:
        trail = {key}
        while nodes[key].tag in _REFERENCES:
            target = nodes[key].need("ref")
            if target in trail:
                raise nodes[key].error(f"the reference `{key[:60]}` leads in a circle; point it at a node")
            trail.add(target)
            nodes[key] = nodes[key].look_up(target, nodes, "node")
    return nodes


def _contents(page: Element) -> Iterator[Element]:
    _check(page, _ON_PAGES)
    for child in page.children:
        yield from _contents(child) if child.tag == "page" else (child,)


def _check(element: Element, tags: set[str]) -> None:
    for child in element.children:
        if child.tag in _COLOURS:
            raise child.error(f"the net is coloured (it has a <{child.tag}>); unfold it first")
    element.allow(tags | _LOOKS)
    idle = {key for key, values in _IDLE_VALUES.items() if "".join(element.get(key).split()) in values}
    element.allow_attributes({*_ATTRIBUTES.get(element.tag, ()), *_LOOKS_IN_ATTRIBUTES, *idle})


def label(element: Element, tag: str, default: str = "") -> str:
    """The text of a child, in whichever way a dialect wraps it."""
    child = element.first(tag)
    if child is None:
        return default
    if tag != "name":
        child.allow(("text", "value", "graphics", "toolspecific"))
        child.allow_attributes(("value",))
        if len({inner.text.removeprefix("Default,") for inner in child.all("text", "value")}) > 1:
            raise child.error(f"this <{tag}> has a <text> and a <value> that differ; make them agree")
    inner = child.first("text") or child.first("value") or child
    return inner.text or child.get("value", default)


def name_of(element: Element) -> str:
    return label(element, "name", element.get("name", element.get("id")))


# Our own `<toolspecific>` of a transition, whose children are clauses in our syntax.

TOOL, VERSION = "spn", "1"
MEASURES_TITLE = "Measures for spn:"

_ARCS = ("input", "output", "read", "inhibitor", "stay")


def _own_blocks(element: Element) -> list[Element]:
    return [block for block in element.all("toolspecific") if block.get("tool") == TOOL]


def _saved_measures(net: Element) -> str:
    """One on each line, from our `<toolspecific>` of the net or from an annotation of PIPE's."""
    lines = [measure.text for block in _own_blocks(net) for measure in block.all("measure")]
    texts = (box.text for box in net.below("labels", "text"))
    return "\n".join(lines + [t.removeprefix(MEASURES_TITLE) for t in texts if t.startswith(MEASURES_TITLE)])


def _read_own(node: Node, block: Element, places: Mapping[str, str], nodes: Mapping[str, Node]) -> None:
    """`places` and `nodes` are by id."""
    if block.get("version") != VERSION:
        raise block.error(f"this <toolspecific> is of version `{block.get('version')[:20]}`; upgrade spn")
    kind = label(block, "kind")
    block.allow(("kind", *_ARCS, *block.look_up(kind, CLAUSES, "kind of transition")))
    needed = {"exp": "rate", "gen": "delay"}.get(kind, "kind")
    if block.first(needed) is None:
        raise block.error(f"`{node.name}` has no <{needed}>; give it one")
    node.timed(cast(Kind, kind), then=(), resets=())
    for part in block.children:
        part.allow_attributes(("place",) if part.tag in (*_ARCS, "then") else ())
        if part.tag in (*_ARCS, "then"):
            place = part.look_up(part.need("place"), places, "place")
            _add_effect(node, part, place, _expression(part, places))
        elif part.tag == "resets":
            node.clauses["resets"] += (Name(part.look_up(part.text, nodes, "transition").name),)
        elif part.tag == "when":
            node.guards.append(_expression(part, places))
        elif part.tag == "memory":
            node.clauses["memory"] = part.look_up(part.text, {"age": "age", "enabling": None}, "memory")
        elif part.tag != "kind":
            names = {"x": "x"} if part.tag in ("delay", "first") else places
            node.clauses[part.tag] = _expression(part, names)
    # The file gives the rate twice, for Storm's sake, and an edit may have changed only one.
    text, own = label(node.element, "rate"), node.clauses.get("rate", node.clauses.get("weight", ONE))
    if text and kind != "gen" and literal(node.element.number(text)) != own:
        problem = f"the <rate> of `{node.name}` differs from its <toolspecific>"
        raise node.element.error(f"{problem}; make them agree")


def _expression(part: Element, names: Mapping[str, str]) -> Expr:
    def located(tree: Expr) -> Expr:
        if isinstance(tree, Apply):
            return Apply(tree.op, tuple(map(located, tree.args)), part.location)
        if isinstance(tree, Name) and tree != INFINITY:
            return Name(part.look_up(tree.name, names, "name"), tree.indices, part.location)
        return tree

    try:
        tree = parse_expression(part.text)
    except SpnError as error:
        raise part.error(f"cannot read `{part.text[:60]}`: {error.message}") from None
    return located(tree)


def _add_effect(node: Node, part: Element, place: str, value: Expr) -> None:
    if part.tag == "then":
        node.clauses["then"] += ((Name(place, (), part.location), value),)
    elif part.tag == "output":
        node.add_output(place, value)
    elif part.tag == "stay":
        _keep_in_place(node, part, place, part.number(part.text))
    else:
        node.add_input(place, value, "?" if part.tag == "read" else "!" if part.tag == "inhibitor" else "")


def _keep_in_place(node: Node, part: Element, place: str, staying: float) -> None:
    """So many tokens of a self-loop are only read."""
    taken, given = node.taken().get(place), node.given().get(place)
    if not (isinstance(taken, Number) and isinstance(given, Number)) or staying > min(
        taken.value, given.value
    ):
        raise part.error(f"`{node.name}` has no self-loop of {staying:g} on `{place}`; remove this <stay>")
    node.drop_inputs(place)
    node.outputs = [arc for arc in node.outputs if arc.place.name != place]
    node.add_input(place, taken, "?")
    for add, count in ((node.add_input, taken.value), (node.add_output, given.value)):
        if count > staying:
            add(place, literal(count - staying))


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

# PIPE 5 gives a formula another value, and says nothing, if it has one of these:
# an exponent, a point without digits on both sides, a sign, or a name that is not letters and digits.
_BEYOND_GRAMMAR = re.compile(
    r"(?<![\w.])[0-9.]+[eE]|(?<![0-9])\.|\.(?![0-9])|(^|[-+*/(])\s*[-+]"
    r"|(#|cap)\((?!\s*[A-Za-z][A-Za-z0-9]*\s*[,@)])"
)


_PAIR = re.compile(r"([^,()]*),((?:\([^()]*\)|[^,])*),?")
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def _dialect_of(net: Element) -> str | None:
    """`storm`, `pipe5` or `pipe` (of any version), if something in the file gives it away."""
    parts = [child for item in net.children for child in item.children]
    arc_types = {part.get("value") for part in parts if part.tag == "type"}
    prefixed = any("," in label(item, tag) for item in net.children for tag in ("capacity", "priority"))
    if "inhibition" in arc_types or prefixed:
        return "storm"
    if net.all("token") and not net.get("type"):
        return "pipe5"
    marks = {"orientation", "infiniteServer", "arcpath"} & {part.tag for part in parts}
    return "pipe" if marks or net.all("token") or net.get("type") == "P/T net" else None


# The net. A plain number is one of PIPE's formulas, so those serve for the other dialects too.

_ARC_KINDS = {
    "normal": "normal", "inhibitor": "inhibitor", "inhibition": "inhibitor", "tapninhibitor": "inhibitor",
    "reset": "reset", "read": "read", "test": "read", "timed": "normal",
}  # fmt: skip
_HARMLESS_TOOLS = {"", TOOL, stochastic.TOOL, "ProM", "PIPE"}
_WITHOUT_DELAYS = ("pipe4", "pipe5", "storm"), "a net without the delays of pm4py or ProM"


class Reader(Draft):
    def __init__(self, root: Element, settings: Settings) -> None:
        for shared in root.all("shared-place", "shared-transition"):
            raise shared.error(f"the nets are composed by a <{shared.tag}>; export them as one net")
        nets = [*root.all("net"), *root.below("module", "net")]
        page = chosen_page(root, nets, [name_of(net) for net in nets], settings)
        net = _without_pages(page)
        super().__init__(name_of(page), net, settings)
        by_id, transitions = _nodes_by_id(net), net.all("transition")
        self.dialect = settings.dialect or _dialect_of(net)
        self.from_pipe5 = self.dialect in ("pipe", "pipe5")
        self.colours: set[str] = set()
        self.misread: list[str] = []
        self._read_places_and_rates()
        self.add_transitions(transitions, [name_of(transition) for transition in transitions])
        self._connect(by_id)
        self._respect_capacities()
        if any(map(_own_blocks, transitions)):
            self._read_own_timing()
        else:
            self._block_on_empty_places()
            self._read_timing()
            self._drop_equal_priorities()
        if formulas := listed(dict.fromkeys(self.misread), 3):
            self.note(
                f"PIPE 5 misreads exponents, signs and names with `_`, but here {formulas} count as written"
            )
        blocks = [b for item in net.children for b in (item, *item.children) if b.tag == "toolspecific"]
        if tools := sorted({block.get("tool") for block in blocks} - _HARMLESS_TOOLS):
            self.note(f"the <toolspecific> data of {listed(tools)} are not read")
        self.saved_measures = _saved_measures(net)

    def _read_places_and_rates(self) -> None:
        elements, definitions = self.root.all("place"), self.root.all("definition")
        places = dict(zip(elements, self.value_names([name_of(place) for place in elements]), strict=True))
        self.place_names = {name_of(place): name for place, name in places.items()}
        self.place_names |= {place.get("id"): name for place, name in places.items()}
        self.capacities = {name: n for place, name in places.items() if (n := self._capacity(place)) >= 0}
        labels = [definition.get("id") or definition.need("name") for definition in definitions]
        self.rates = dict(zip(labels, self.value_names(labels), strict=True))
        for element, key in zip(definitions, labels, strict=True):
            self.define(self.rates[key], self._formula(element.need("expression"), element), element.location)
        for place, name in places.items():
            self.add_place(name, self._count(place, "initialMarking", "initialMarking", ZERO), place)

    def _connect(self, by_id: Mapping[str, Element]) -> None:
        def end(arc: Element, side: str) -> Element:
            key = arc.get(side) if side in arc.attributes and "" in by_id else arc.need(side)
            return arc.look_up(key, by_id, "node")

        places, nodes, resets = self.place_of, self.node_of, []
        for arc in self.root.all("arc"):
            source, target = end(arc, "source"), end(arc, "target")
            kind, count = _kind_of(arc), self._count(arc, "inscription", "weight", ONE)
            if source in nodes and target in places and kind == "normal":
                nodes[source].add_output(places[target], count)
            elif source not in places or target not in nodes:
                raise arc.error(f"this {kind} arc leads from a {source.tag} to a {target.tag}; redraw it")
            elif kind == "inhibitor":
                nodes[target].add_inhibitor(places[source], self._inhibiting(count, arc))
            elif kind == "reset":
                resets.append((nodes[target], places[source]))
            else:
                nodes[target].add_input(places[source], count, "?" if kind == "read" else "")
        for node, place in dict.fromkeys(resets):
            # A reset arc takes everything, so an input arc beside it only tests.
            if needed := node.taken().get(place):
                node.drop_inputs(place)
                node.add_input(place, needed, "?")
            node.add_input(place, Name(place))

    def _read_own_timing(self) -> None:
        self.settings.check_dialect(*_WITHOUT_DELAYS)
        places = {place.get("id"): name for place, name in self.place_of.items()}
        nodes = {node.element.get("id"): node for node in self.nodes}
        for element, node in self.node_of.items():
            if blocks := _own_blocks(element):
                _read_own(node, blocks[0], places, nodes)
            elif element.all("rate", "timed"):
                problem = f"`{node.name}` lacks the <toolspecific> that other transitions have"
                raise element.error(f"{problem}; copy one")

    def _read_timing(self) -> None:
        elements = list(self.node_of)
        if any(map(stochastic.properties, elements)):
            return stochastic.read_timing(self)
        self.settings.check_dialect(*_WITHOUT_DELAYS)
        # PIPE saves a net without timing as one of immediate transitions alone.
        immediate = self.dialect in ("pipe", "pipe4", "pipe5") and not any(
            _truth(e, "timed") for e in elements
        )
        if immediate and len({label(element, "priority") for element in elements}) == 1:
            if self.settings.default_rate is not None or self.settings.structure_only:
                return None
            self.note("all transitions are immediate; if the net is meant as untimed, use --default-rate R")
        if any(element.all("rate", "timed") for element in elements):
            for node in self.nodes:
                self._read_rate(node)
            self.settle_sources()

    def _drop_equal_priorities(self) -> None:
        for peers in (self.of_kind("imm"), self.of_kind("gen")):
            if len({node.clauses.setdefault("priority", ZERO) for node in peers}) == 1:
                for node in peers:
                    del node.clauses["priority"]

    def _count(self, element: Element, tag: str, attribute: str, default: Expr) -> Expr:
        """From `2`, or from pairs of a colour and a count as in `Default,2`."""
        text = label(element, tag, element.get(attribute))
        if element.get(attribute, text) != text:
            raise element.error(f"the attribute `{attribute}` and the <{tag}> differ; keep one of them")
        if not _PAIR.match(text):
            return self._formula(text, element) if text else default
        counts = {colour.strip(): self._formula(count, element) for colour, count in _PAIR.findall(text)}
        self.colours |= {colour for colour, count in counts.items() if count != ZERO}
        if len(self.colours) > 1:
            colours = " and ".join(f"`{colour[:40]}`" for colour in sorted(self.colours))
            raise element.error(f"the net is coloured (it has tokens {colours}); keep to one kind of token")
        return joined("+", list(counts.values()))

    def _formula(self, text: str, element: Element) -> Expr:
        def value(leaf: Expr) -> Expr:
            if isinstance(leaf, Number):
                return Number(leaf.value)
            word = cast(Name, leaf).name
            if not word.startswith(("#", "cap(")):
                return Name(element.look_up(word, self.rates, "rate"))
            key, _, colour = word.removeprefix("cap").strip("#() ").partition(",")
            self.colours |= {colour.strip()} - {""}
            place = element.look_up(key.strip(), self.place_names, "place")
            return Name(place) if word[0] == "#" else literal(self.capacities.get(place, 0))

        if self.from_pipe5 and _BEYOND_GRAMMAR.search(text):
            self.misread.append(text)
        return with_leaves(PIPE.parse(text.replace("@", ","), element), value)

    def _block_on_empty_places(self) -> None:
        """In PIPE 5 an input arc needs a token even while its weight is 0. Our files do not mean that."""
        arcs, blocked = self.root.all("arc"), dict[Node, None]()
        # PIPE gives every arc a path when it saves a file.
        is_ours = all(arc.get("id").startswith("arc.") and not arc.first("arcpath") for arc in arcs)
        for node in self.nodes if self.from_pipe5 and not is_ours else ():
            for place, count in node.taken().items():
                if not is_nonzero(count):
                    node.add_input(place, ONE, "?")
                    blocked[node] = None
        self.note_on(blocked, "as in PIPE 5, an empty place blocks {} even while the arc's weight is 0")

    def _inhibiting(self, count: Expr, arc: Element) -> Expr:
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
        if self.dialect == "pipe4":
            return count
        self.note(f"as in PIPE 5, the inhibitor arc on line {arc.location.line} has no weight")
        return ONE

    def _capacity(self, place: Element) -> float:
        """Below 0 for none."""
        most = _number(place, "capacity", "-1")
        if most == 0 and self.dialect is None:
            raise place.error(
                "capacity 0 is no limit in PIPE, but 0 in Storm; choose --dialect pipe5 or --dialect storm"
            )
        return -1 if most == 0 and self.dialect != "storm" else most

    def _read_rate(self, node: Node) -> None:
        element = node.element
        named = [found for block in element.all("toolspecific") if (found := block.get("rateDefinition"))]
        if named:
            rate: Expr = Name(element.look_up(named[0], self.rates, "rate"))
        else:
            rate = self._formula(label(element, "rate", "1"), element)
        if not _truth(element, "timed"):
            node.timed("imm", weight=rate, priority=literal(_number(element, "priority", "0")))
        elif named or label(element, "rate"):
            many = self.dialect != "storm" and _truth(element, "infiniteServer")
            node.guards += [call(">", n, 0) for n in node.taken().values() if many and not is_nonzero(n)]
            node.timed("exp", rate=rate, servers=INFINITY if many else ONE)

    def _respect_capacities(self) -> None:
        """A firing is blocked if its net result would pass a capacity."""
        for place, most in self.capacities.items():
            declared = self.places[place]
            if isinstance(declared.tokens, Number) and declared.tokens.value > most:
                message = f"place `{place}` starts above its capacity of {most:g}; correct one of them"
                raise SpnError(message, declared.location)
        if self.capacities and self.dialect == "storm":
            self.note("a full place blocks firings here, whereas Storm supposes that none overflows")
        for node in self.nodes:
            taken = node.taken()
            for place, given in node.given().items():
                if place in self.capacities:
                    _limit(node, place, self.capacities[place], taken.get(place, ZERO), given)


def _kind_of(arc: Element) -> str:
    word = label(arc, "arctype") or label(arc, "type") or arc.get("type", "normal")
    if word.lower() not in _ARC_KINDS:
        raise arc.error(f"arcs of type `{word[:40]}` are not supported; use normal, inhibitor, read or reset")
    return _ARC_KINDS[word.lower()]


def _limit(node: Node, place: str, most: float, taken: Expr, given: Expr) -> None:
    if isinstance(taken, Number) and isinstance(given, Number) and given.value - taken.value <= most:
        full = Number(most + 1 - given.value + taken.value)
        if given.value > taken.value and ArcDeclaration(Name(place), full, "!") not in node.inputs:
            node.add_inhibitor(place, full)
    else:
        node.guards.append(call("<=", call("+", less(Name(place), taken), given), most))


def _number(element: Element, tag: str, default: str) -> float:
    return element.number(label(element, tag, default).removeprefix("Default,"))


def _truth(element: Element, tag: str) -> bool:
    text = label(element, tag, "false")
    if text.lower() not in _TRUTHS:
        raise element.error(f"<{tag}> must be true or false, not `{text[:40]}`")
    return _TRUTHS[text.lower()]
