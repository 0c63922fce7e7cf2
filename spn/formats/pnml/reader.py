"""Reading a PNML file: its graph, the parts that spn, ProM, pm4py and PIPE add, and then the net."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from inspect import signature
from statistics import NormalDist, stdev
from typing import cast

from spn.formats.densities import mixed
from spn.formats.draft import Draft, Node, chosen_page
from spn.formats.formulas import PRODUCTS, SIGN, SUMS, Function, Language
from spn.formats.interruptions import spare_timers
from spn.formats.names import SPN_RESERVED, listed
from spn.formats.settings import Settings
from spn.formats.terms import INFINITY, call, is_nonzero, joined, less, literal, named, with_leaves
from spn.formats.xmltree import Element, by_key
from spn.language.parser import parse_expression
from spn.net.expressions import ONE, ZERO, Apply, Expr, Name, Number
from spn.net.statements import CLAUSES, POLICIES, ArcDeclaration, Kind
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
        if _label(item, "tagged").lower() == "true":
            raise item.error(f"tagged {item.tag}s are not supported; untag this one")
    return net


def _nodes_by_id(net: Element) -> dict[str, Element]:
    """The id of a reference gives the node that it stands for."""
    found = net.all("place", "transition", *_REFERENCES)
    nodes = by_key((node for node in found if node.get("id")), lambda node: node.get("id"))
    # PIPE lets a node's name stand for an empty id, and may leave the ends of its arcs empty too.
    unidentified = [node for node in found if not node.get("id")]
    nodes = by_key(filter(_name_of, unidentified), _name_of) | nodes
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


def _label(element: Element, tag: str, default: str = "") -> str:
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


def _blocks(element: Element, tool: str) -> list[Element]:
    return [block for block in element.all("toolspecific") if block.get("tool") == tool]


def _name_of(element: Element) -> str:
    return _label(element, "name", element.get("name", element.get("id")))


# Our own `<toolspecific>` of a transition, whose children are clauses in our syntax.

TOOL, VERSION = "spn", "2"  # which adds to version 1 <speed>, <drops>, and more in delays and measures
MEASURES_TITLE = "Measures for spn:"

_ARCS = ("input", "output", "read", "inhibitor", "stay")


def _saved_measures(net: Element) -> str:
    """One on each line, from our `<toolspecific>` of the net or from an annotation of PIPE's."""
    lines = [measure.text for block in _blocks(net, TOOL) for measure in block.all("measure")]
    texts = (box.text for box in net.below("labels", "text"))
    return "\n".join(lines + [t.removeprefix(MEASURES_TITLE) for t in texts if t.startswith(MEASURES_TITLE)])


def _read_own(node: Node, block: Element, places: Mapping[str, str], nodes: Mapping[str, Node]) -> None:
    """`places` and `nodes` are by id."""
    if block.get("version") not in ("1", VERSION):
        raise block.error(f"this <toolspecific> is of version `{block.get('version')[:20]}`; upgrade spn")
    kind = _label(block, "kind")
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
        elif part.tag in POLICIES:
            words = {word: None if word == "enabling" else word for word in POLICIES[part.tag]}
            node.clauses[part.tag] = part.look_up(part.text, words, part.tag)
        elif part.tag != "kind":
            names = {**places, "x": "x"} if part.tag in ("delay", "first") else places
            node.clauses[part.tag] = _expression(part, names)
    # The file gives the rate twice, for Storm's sake, and an edit may have changed only one.
    text, own = _label(node.element, "rate"), node.clauses.get("rate", node.clauses.get("weight", ONE))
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
    loop = [count.value for count in (taken, given) if isinstance(count, Number)]
    if len(loop) < 2 or staying > min(loop):
        raise part.error(f"`{node.name}` has no self-loop of {staying:g} on `{place}`; remove this <stay>")
    node.drop_inputs(place)
    node.outputs = [arc for arc in node.outputs if arc.place.name != place]
    node.add_input(place, Number(loop[0]), "?")
    for add, count in zip((node.add_input, node.add_output), loop, strict=True):
        if count > staying:
            add(place, literal(count - staying))


# ProM's delays that are given by observed values.

_BINS = 1000


def _histogram(*values: float) -> Expr:
    """ProM's simulation draws one of the values, but no negative one."""
    if max(values) < 0:
        raise ValueError
    return call("empirical", *(value for value in values if value >= 0))


def _gaussian_kernel(*values: float) -> Expr:
    """A normal around each value, moved to ProM's grid. The whole is conditioned on being positive."""
    step, width = (max(values) - min(values)) / _BINS, _bandwidth(sorted(values))
    centres = Counter(math.floor(value / step + 0.5) * step if step else value for value in values)
    weights = {centre: count * NormalDist().cdf(centre / width) for centre, count in sorted(centres.items())}
    if not any(weights.values()):
        raise ValueError
    return mixed([(literal(w), call("normal", centre, width)) for centre, w in weights.items() if w])


def _bandwidth(ordered: list[float]) -> float:
    """The normal reference rule with ProM's quartiles, and its 1 for a spread of 0."""
    count = len(ordered)
    spread = (stdev(ordered) if count > 1 else 0) or 1
    if count > 4:
        spread = min(spread, ((ordered[3 * count // 4] - ordered[count // 4]) or 1) / 1.34)
    return 1.06 * spread * count**-0.2


# The delays of pm4py and ProM, which use the same tags for different numbers.

_STOCHASTIC = "StochasticPetriNet"

_KEYS = {"distributionType", "distributionParameters", "priority", "weight", "invisible", "trainingData"}
_CONDITIONED = ("normal", "density", "mixture")
_ONLY_IN_PROM = {"WEIBULL", "HISTOGRAM", "GAUSSIAN_KERNEL"}
_RESAMPLING, _ENABLING, _AGE = "race (resampling)", "race (enabling memory)", "race (age memory)"


def _shifted(shift: float, delay: Expr, log_density: Callable[[Expr], Expr]) -> Expr:
    """A fitted shift may be negative, and the delay is then conditioned on being positive."""
    if shift < 0:
        return call("density", call("exp", log_density(call("+", Name("x"), -shift))), 0, INFINITY)
    return call("shifted", shift, delay) if shift else delay


def _shifted_gamma(shape: float, shift: float, scale: float) -> Expr:
    def log_density(x: Expr) -> Expr:
        scaled = call("/", x, scale)
        return call("-", call("*", shape - 1, call("log", scaled)), scaled, math.lgamma(shape))

    return _shifted(shift, call("gamma", shape, call("/", 1, scale)), log_density)


def _shifted_lognormal(sigma: float, shift: float, scale: float) -> Expr:
    def log_density(x: Expr) -> Expr:
        log = call("log", call("/", x, scale))
        return call("-", call("neg", log), call("/", call("^", log, 2), 2 * sigma**2))

    return _shifted(shift, call("lognormal", call("log", scale), sigma), log_density)


_COMMON: dict[str, Callable[..., Expr]] = {
    "DETERMINISTIC": lambda value: call("det", value),
    "NORMAL": lambda mean, sd: call("normal", mean, sd) if sd else call("det", mean),
    "WEIBULL": lambda shape, scale: call("weibull", shape, scale),
    "HISTOGRAM": _histogram,
    "GAUSSIAN_KERNEL": _gaussian_kernel,
}
_READINGS: dict[str, dict[str, Callable[..., Expr]]] = {
    "pm4py": {
        "EXPONENTIAL": lambda rate: call("exponential", rate),
        "UNIFORM": lambda lower, width: call("uniform", lower, lower + width),
        "GAMMA": _shifted_gamma,
        "LOGNORMAL": _shifted_lognormal,
    },
    "prom": {
        "EXPONENTIAL": lambda mean: call("exponential", call("/", 1, mean)),
        "UNIFORM": lambda lower, upper: call("uniform", lower, upper),
        "GAMMA": lambda shape, scale: call("gamma", shape, call("/", 1, scale)),
        "LOGNORMAL": lambda mu, sigma: call("lognormal", mu, sigma),
    },
}


def _properties(element: Element) -> dict[str, Element]:
    return {
        found.need("key"): found for block in _blocks(element, _STOCHASTIC) for found in block.all("property")
    }


def _read_delays(draft: Draft) -> None:
    draft.settings.check_dialect(tuple(_READINGS), "a net from pm4py or ProM")
    of_net, of_nodes = _properties(draft.root), {node: _properties(node.element) for node in draft.nodes}
    kinds = {n: p["distributionType"].text.upper() for n, p in of_nodes.items() if "distributionType" in p}
    from_prom = of_net.keys() & {"timeUnit", "executionPolicy"} or _ONLY_IN_PROM & set(kinds.values())
    dialect = draft.settings.dialect or ("prom" if from_prom else None)
    for node, found in of_nodes.items():
        for key in sorted(found.keys() - _KEYS):
            raise found[key].error(f"the property `{key[:40]}` of `{node.name}` is not supported; remove it")
        if node in kinds:
            _read_delay(node, kinds[node], found, dialect)
    if "timeUnit" in of_net:
        draft.note(f"the unit of time is `{of_net['timeUnit'].text[:40]}`")
    cut = [node for node in draft.of_kind("gen") if node.clauses["delay"].op in _CONDITIONED]
    draft.note_on(cut, "the delays of {} could be negative, and are conditioned on being positive")
    weibull = [node for node, kind in kinds.items() if kind == "WEIBULL"]
    draft.note_on(weibull, "the Weibull parameters of {} are taken as shape; scale")
    if dialect == "pm4py":
        _ignore_priorities(draft)
    else:
        _start_as_prom(draft)
    if dialect != "pm4py" or not _choose_by_weight(draft):
        _apply_policy(of_net.get("executionPolicy"), draft)


def _ignore_priorities(draft: Draft) -> None:
    for peers in (draft.of_kind("imm"), draft.of_kind("gen")):
        if len({node.clauses.pop("priority", ZERO) for node in peers}) > 1:
            draft.note_on(peers, "pm4py ignores priorities, so those of {} are left out")


def _start_as_prom(draft: Draft) -> None:
    """It marks the source places of a net that has no tokens, and reads no weights of arcs."""
    filled = {place for node in draft.nodes for place in node.given()}
    sources = [name for name in draft.places if name not in filled]
    if sources and not any(place.tokens for place in draft.places.values()):
        draft.places |= {name: replace(draft.places[name], tokens=ONE) for name in sources}
        draft.note(f"the net has no tokens, so as in ProM each source place gets one: {listed(sources)}")
    heavy = [n for n in draft.nodes if any(arc.multiplicity != ONE for arc in (*n.inputs, *n.outputs))]
    draft.note_on(heavy, "the arcs of {} keep their weights, which ProM would take as 1")


def _read_delay(node: Node, kind: str, found: dict[str, Element], dialect: str | None) -> None:
    element, ranks = found["distributionType"], _ranks(node)
    if kind == "IMMEDIATE":
        return node.timed("imm", **ranks)
    if dialect is None and kind in _READINGS["prom"]:
        raise element.error(
            f"pm4py and ProM write the same tags, but mean different numbers for {kind};"
            " say which wrote this file with --dialect pm4py or --dialect prom"
        )
    make = _COMMON.get(kind) or _READINGS[dialect or "prom"].get(kind)
    if make is None:
        raise element.error(f"the distribution {kind[:40]} of `{node.name}` is not supported; fit another")
    given = found.get("distributionParameters", Element("property", {}, element.location))
    numbers = [given.number(text) for text in given.text.split(";") if text.strip()]
    try:
        delay = make(*numbers)
    except (TypeError, ValueError, OverflowError):
        usage = f"{kind} takes {'; '.join(signature(make).parameters)}"
        usage += "" if kind in _COMMON else f" in {dialect}"
        raise given.error(
            f"{usage}, but `{node.name}` has `{given.text[:60]}`; correct it, or check --dialect"
        ) from None
    assert isinstance(delay, Apply)
    if delay.op == "exponential":
        return node.timed("exp", rate=delay.args[0])
    return node.timed("gen", delay=delay, **ranks)


def _ranks(node: Node) -> dict[str, Expr]:
    found = _properties(node.element)
    given = {key: found[key] for key in ("weight", "priority") if key in found and found[key].text}
    return {key: literal(element.number(element.text)) for key, element in given.items()}


def _choose_by_weight(draft: Draft) -> bool:
    """pm4py's simulation picks a transition by weight and then waits, so its weights are branching odds.

    False where all rivals are timed and weigh 1: such weights say nothing, and the transitions race.
    """
    takers = Counter(place for node in draft.nodes for place in node.taken())
    rivals = {n: _ranks(n).get("weight", ONE) for n in draft.nodes if any(takers[p] > 1 for p in n.taken())}
    timed = [node for node in rivals if node.kind != "imm"]
    contested = {place for node in timed for place in node.taken()}
    if all(n.kind != "imm" and weight == ONE for n, weight in rivals.items() if contested & n.taken().keys()):
        return False
    for node in timed:
        node.clauses.pop("weight", None)
        draft.split(node, f"choose_{node.name}", f"doing_{node.name}").timed("imm", weight=rivals[node])
    draft.note_on(
        timed,
        "pm4py chooses by weight and then waits, so {} start with an immediate choose_NAME,"
        " and wait in a new place doing_NAME",
    )
    return True


def _apply_policy(stated: Element | None, draft: Draft) -> None:
    policy = _ENABLING if stated is None else stated.text.lower()
    if stated is not None and policy not in (_RESAMPLING, _ENABLING, _AGE):
        raise stated.error(
            f"the execution policy `{stated.text[:40]}` is not supported; choose a race policy"
        )
    if stated is None and draft.of_kind("exp", "gen"):
        draft.note(
            "the file names no execution policy, so timed transitions race, with enabling memory;"
            " their weights only break ties"
        )
    general = draft.of_kind("gen")
    for node in general if policy == _AGE else ():
        node.clauses["memory"] = "age"
    for node in draft.nodes if policy == _RESAMPLING else ():
        node.clauses["resets"] = tuple(Name(other.name) for other in general if other is not node)
    if general and policy == _ENABLING:
        spare_timers(draft, "ProM")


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


_BY_COLOUR = re.compile(r"#\([^(),@]*[,@]([^()]*)\)")


def _colours_of(net: Element) -> list[str]:
    """PIPE's kinds of token, in the order of their declarations; none if the net uses only one."""
    tokens = {token.get("id"): token for token in net.all("token", "tokenclass") if token.get("id")}
    used: dict[str, Element] = {}
    for element in net.all("place", "arc", "transition", "definition"):
        tag = {"place": "initialMarking", "arc": "inscription"}.get(element.tag)
        text = _label(element, tag or "rate", element.get("expression"))
        colours = _BY_COLOUR.findall(text)
        if tag and _PAIR.match(text):
            colours += (colour for colour, count in _PAIR.findall(text) if count.strip() != "0")
        elif tag and text not in ("", "0") and "Default" in tokens:
            colours.append("Default")
        used = dict.fromkeys(map(str.strip, colours), element) | used
    if len(used) < 2:
        return []
    for colour, element in used.items() if tokens else ():
        element.look_up(colour, tokens, "colour")
    declared = [name for name, token in tokens.items() if name in used or token.get("enabled") != "false"]
    return declared or sorted(used, key=lambda colour: (colour != "Default", colour))


def _dialect_of(net: Element) -> str | None:
    """`storm`, `pipe5` or `pipe` (of any version), if something in the file gives it away."""
    parts = [child for item in net.children for child in item.children]
    arc_types = {part.get("value") for part in parts if part.tag == "type"}
    prefixed = any("," in _label(item, tag) for item in net.children for tag in ("capacity", "priority"))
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
_HARMLESS_TOOLS = {"", TOOL, _STOCHASTIC, "ProM", "PIPE"}
_WITHOUT_DELAYS = ("pipe4", "pipe5", "storm"), "a net without the delays of pm4py or ProM"


class Reader(Draft):
    def __init__(self, root: Element, settings: Settings) -> None:
        for shared in root.all("shared-place", "shared-transition"):
            raise shared.error(f"the nets are composed by a <{shared.tag}>; export them as one net")
        nets = [*root.all("net"), *root.below("module", "net")]
        page = chosen_page(root, nets, [_name_of(net) for net in nets], settings)
        net = _without_pages(page)
        super().__init__(_name_of(page), net, settings)
        by_id, transitions = _nodes_by_id(net), net.all("transition")
        self.dialect = settings.dialect or _dialect_of(net)
        self.from_pipe5 = self.dialect in ("pipe", "pipe5")
        self.colours = _colours_of(net)
        self.mute: dict[Node, None] = {}
        """The transitions with an input arc that gives some colour the weight 0."""
        self.misread: list[str] = []
        self._read_places_and_rates()
        self.add_transitions(transitions, [_name_of(transition) for transition in transitions])
        self._connect(by_id)
        self._respect_capacities()
        if any(_blocks(transition, TOOL) for transition in transitions):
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
        places = dict(zip(elements, self.value_names([_name_of(place) for place in elements]), strict=True))
        self.place_names = {_name_of(place): name for place, name in places.items()}
        self.place_names |= {place.get("id"): name for place, name in places.items()}
        self.capacities = {name: n for place, name in places.items() if (n := self._capacity(place)) >= 0}
        labels = [definition.get("id") or definition.need("name") for definition in definitions]
        self.rates = dict(zip(labels, self.value_names(labels), strict=True))
        for element, key in zip(definitions, labels, strict=True):
            self.define(self.rates[key], self._formula(element.need("expression"), element), element.location)
        for place, name in places.items():
            counts = self._counts(name, place, "initialMarking", "initialMarking", ZERO)
            for member in self._members(name):
                self.add_place(member, counts.get(member, ZERO), place)
        if self.colours:
            numbered = ", ".join(f"{k} for `{colour[:40]}`" for k, colour in enumerate(self.colours, 1))
            self.note(f"each place is a family, whose index is the colour: {numbered}")

    def _members(self, place: str) -> list[str]:
        return [f"{place}[{k + 1}]" for k in range(len(self.colours))] or [place]

    def _tokens(self, place: str) -> Expr:
        return call("sum", Name(place)) if self.colours else Name(place)

    def _connect(self, by_id: Mapping[str, Element]) -> None:
        def end(arc: Element, side: str) -> Element:
            key = arc.get(side) if side in arc.attributes and "" in by_id else arc.need(side)
            return arc.look_up(key, by_id, "node")

        places, nodes, resets = self.place_of, self.node_of, []
        for arc in self.root.all("arc"):
            source, target = end(arc, "source"), end(arc, "target")
            kind, is_output = _kind_of(arc), source in nodes
            place, transition = (target, source) if is_output else (source, target)
            if place not in places or transition not in nodes or (is_output and kind != "normal"):
                raise arc.error(f"this {kind} arc leads from a {source.tag} to a {target.tag}; redraw it")
            node, members = nodes[transition], self._members(places[place])
            given = self._counts(places[place], arc, "inscription", "weight", ONE)
            counts = {member: count for member, count in given.items() if count != ZERO} or given
            if kind == "inhibitor":
                for member, count in self._inhibiting(counts, members, arc).items():
                    node.add_inhibitor(member, count)
            elif kind == "reset":
                resets += [(node, member) for member in members]
            elif is_output:
                for member, count in counts.items():
                    node.add_output(member, count)
            else:
                self.mute |= {node: None} if counts != given else {}
                for member, count in counts.items():
                    node.add_input(member, count, "?" if kind == "read" else "")
        for node, member in dict.fromkeys(resets):
            # A reset arc takes everything, so an input arc beside it only tests.
            if needed := node.taken().get(member):
                node.drop_inputs(member)
                node.add_input(member, needed, "?")
            node.add_input(member, named(member))

    def _read_own_timing(self) -> None:
        self.settings.check_dialect(*_WITHOUT_DELAYS)
        places = {place.get("id"): name for place, name in self.place_of.items()}
        nodes = {node.element.get("id"): node for node in self.nodes}
        for element, node in self.node_of.items():
            if blocks := _blocks(element, TOOL):
                _read_own(node, blocks[0], places, nodes)
            elif element.all("rate", "timed"):
                problem = f"`{node.name}` lacks the <toolspecific> that other transitions have"
                raise element.error(f"{problem}; copy one")

    def _read_timing(self) -> None:
        elements = list(self.node_of)
        if any(map(_properties, elements)):
            return _read_delays(self)
        self.settings.check_dialect(*_WITHOUT_DELAYS)
        # PIPE saves a net without timing as one of immediate transitions alone.
        from_pipe = self.dialect in ("pipe", "pipe4", "pipe5")
        immediate = from_pipe and not any(_truth(element, "timed") for element in elements)
        if immediate and len({_label(element, "priority") for element in elements}) == 1:
            if self.settings.default_rate is not None or self.settings.structure_only:
                return None
            self.note("all transitions are immediate; if the net is meant as untimed, use --default-rate R")
        if any(element.all("rate", "timed") for element in elements):
            for node in self.nodes:
                self._read_rate(node)
            self.settle_sources()
            self.note_on(
                [n for n in self.mute if self.from_pipe5 and n.clauses.get("servers") == INFINITY],
                "a colour of weight 0 does not limit the infinite servers of {}; in PIPE 5 it stops them all",
            )

    def _drop_equal_priorities(self) -> None:
        for peers in (self.of_kind("imm"), self.of_kind("gen")):
            if len({node.clauses.setdefault("priority", ZERO) for node in peers}) == 1:
                for node in peers:
                    del node.clauses["priority"]

    def _counts(
        self, place: str, element: Element, tag: str, attribute: str, default: Expr
    ) -> dict[str, Expr]:
        """For members of the place: from `2`, or from pairs of a colour and a count as in `Default,2`."""
        text = _label(element, tag, element.get(attribute))
        if element.get(attribute, text) != text:
            raise element.error(f"the attribute `{attribute}` and the <{tag}> differ; keep one of them")
        if _PAIR.match(text):
            counts = {colour.strip(): self._formula(count, element) for colour, count in _PAIR.findall(text)}
        else:
            plain = "Default" if "Default" in self.colours or not self.colours else self.colours[0]
            counts = {plain: self._formula(text, element) if text else default}
        if not self.colours:
            return {place: joined("+", list(counts.values()))}
        members = dict(zip(self.colours, self._members(place), strict=True))
        return {members[colour]: count for colour, count in counts.items() if colour in members}

    def _formula(self, text: str, element: Element) -> Expr:
        def value(leaf: Expr) -> Expr:
            if isinstance(leaf, Number):
                return Number(leaf.value)
            word = cast(Name, leaf).name
            if not word.startswith(("#", "cap(")):
                return Name(element.look_up(word, self.rates, "rate"))
            key, _, colour = word.removeprefix("cap").strip("#() ").partition(",")
            place = element.look_up(key.strip(), self.place_names, "place")
            if word[0] != "#":
                return literal(self.capacities.get(place, 0))
            members = dict(zip(self.colours, self._members(place), strict=False))
            return named(members[colour.strip()]) if colour.strip() in members else self._tokens(place)

        if self.from_pipe5 and _BEYOND_GRAMMAR.search(text):
            self.misread.append(text)
        return with_leaves(PIPE.parse(text.replace("@", ","), element), value)

    def _block_on_empty_places(self) -> None:
        """In PIPE 5 an input arc needs a token even while its weight is 0. Our files do not mean that."""
        arcs, blocked = self.root.all("arc"), dict[Node, None]()
        # PIPE gives every arc a path when it saves a file.
        is_ours = all(arc.get("id").startswith("arc.") and not arc.first("arcpath") for arc in arcs)
        for node in self.nodes if self.from_pipe5 and not is_ours else ():
            for place, counts in _by_place(node.taken()).items():
                if any(map(is_nonzero, counts)):
                    continue
                blocked[node] = None
                if self.colours:
                    node.guards.append(call(">", self._tokens(place), 0))
                else:
                    node.add_input(place, ONE, "?")
        self.note_on(blocked, "as in PIPE 5, an empty place blocks {} even while the arc's weight is 0")

    def _inhibiting(self, counts: dict[str, Expr], members: list[str], arc: Element) -> dict[str, Expr]:
        """At how many tokens of each colour an inhibitor arc with these weights disables."""
        by_any: dict[str, Expr] = dict.fromkeys(members, ONE)
        if not _PAIR.match(_label(arc, "inscription")):  # it names no colour
            counts = dict.fromkeys(members, *counts.values())
        if counts == by_any or self.dialect in (None, "storm", "pm4py", "prom"):
            return counts
        if set(counts.values()) == {ZERO}:
            return by_any
        if self.dialect == "pipe":
            raise arc.error(
                "PIPE 5 ignores the weight of this inhibitor arc; choose --dialect pipe5 to ignore it,"
                " or --dialect pipe4 to disable at that many tokens"
            )
        if self.dialect == "pipe4":
            return counts
        self.note(f"as in PIPE 5, the inhibitor arc on line {arc.location.line} has no weight")
        return by_any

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
        defined = [found for block in element.all("toolspecific") if (found := block.get("rateDefinition"))]
        if defined:
            rate: Expr = Name(element.look_up(defined[0], self.rates, "rate"))
        else:
            rate = self._formula(_label(element, "rate", "1"), element)
        if not _truth(element, "timed"):
            node.timed("imm", weight=rate, priority=literal(_number(element, "priority", "0")))
        elif defined or _label(element, "rate"):
            many = self.dialect != "storm" and _truth(element, "infiniteServer")
            node.guards += [call(">", n, 0) for n in node.taken().values() if many and not is_nonzero(n)]
            node.timed("exp", rate=rate, servers=INFINITY if many else ONE)

    def _respect_capacities(self) -> None:
        """A firing is blocked if its net result would pass a capacity."""
        for place, most in self.capacities.items():
            declared = [self.places[member] for member in self._members(place)]
            if sum(d.tokens.value for d in declared if isinstance(d.tokens, Number)) > most:
                message = f"place `{place}` starts above its capacity of {most:g}; correct one of them"
                raise SpnError(message, declared[0].location)
        if self.capacities and self.dialect == "storm":
            self.note("a full place blocks firings here, whereas Storm supposes that none overflows")
        for node in self.nodes:
            taken = _by_place(node.taken())
            for place, given in _by_place(node.given()).items():
                if place in self.capacities:
                    moved = joined("+", taken.get(place, [])), joined("+", given)
                    _limit(node, self._tokens(place), self.capacities[place], *moved)


def _by_place(counts: Mapping[str, Expr]) -> dict[str, list[Expr]]:
    """Those of all its colours."""
    found: dict[str, list[Expr]] = {}
    for member, count in counts.items():
        found.setdefault(named(member).name, []).append(count)
    return found


def _kind_of(arc: Element) -> str:
    word = _label(arc, "arctype") or _label(arc, "type") or arc.get("type", "normal")
    if word.lower() not in _ARC_KINDS:
        raise arc.error(f"arcs of type `{word[:40]}` are not supported; use normal, inhibitor, read or reset")
    return _ARC_KINDS[word.lower()]


def _limit(node: Node, tokens: Expr, most: float, taken: Expr, given: Expr) -> None:
    gain = given.value - taken.value if isinstance(taken, Number) and isinstance(given, Number) else math.inf
    if gain > most or not isinstance(tokens, Name):
        node.guards += [call("<=", call("+", less(tokens, taken), given), most)] if gain > 0 else []
    elif gain > 0 and ArcDeclaration(tokens, full := Number(most + 1 - gain), "!") not in node.inputs:
        node.add_inhibitor(tokens.name, full)


def _number(element: Element, tag: str, default: str) -> float:
    return element.number(_label(element, tag, default).removeprefix("Default,"))


def _truth(element: Element, tag: str) -> bool:
    text = _label(element, tag, "false")
    if text.lower() not in _TRUTHS:
        raise element.error(f"<{tag}> must be true or false, not `{text[:40]}`")
    return _TRUTHS[text.lower()]
