"""Reading a PNML file. Its transitions' children tell the dialect."""

from __future__ import annotations

from spn.formats.draft import Draft, Node, chosen_page
from spn.formats.names import listed
from spn.formats.pnml import own, pipe, stochastic
from spn.formats.pnml.graph import Graph, graph_of, label, name_of
from spn.formats.settings import Settings
from spn.formats.xmltree import Element
from spn.net.expressions import ONE, ZERO, Expr, Name
from spn.net.model import Net

_ARC_KINDS = {
    "normal": "normal", "inhibitor": "inhibitor", "inhibition": "inhibitor", "tapninhibitor": "inhibitor",
    "reset": "reset", "read": "read", "test": "read", "timed": "normal",
}  # fmt: skip
_HARMLESS_TOOLS = {"", own.TOOL, stochastic.TOOL, "ProM", "PIPE"}


def read(root: Element, settings: Settings) -> tuple[Net, list[str]]:
    for shared in root.all("shared-place", "shared-transition"):
        raise shared.error(f"the nets are composed by a <{shared.tag}>; export them as one net")
    nets = [*root.all("net"), *root.below("module", "net")]
    graph = graph_of(chosen_page(root, nets, [name_of(net) for net in nets], settings))
    draft = Draft(name_of(graph.net), graph.net, settings)
    elements, transitions = graph.all("place"), graph.all("transition")
    places = dict(zip(elements, draft.value_names([name_of(place) for place in elements]), strict=True))
    values = pipe.Values(graph, draft, places)
    for place, name in places.items():
        draft.add_place(name, values.count(place, "initialMarking", "initialMarking", ZERO), place)
    draft.add_transitions(transitions, [name_of(transition) for transition in transitions])
    _connect(graph, draft, places, values)
    values.respect_capacities()
    if any(own.block_of(transition) for transition in transitions):
        _read_own_timing(draft, places)
    else:
        values.block_on_empty_places()
        _read_timing(graph, draft, values)
        _drop_equal_priorities(draft)
    values.note_misreadings()
    blocks = [b for item in graph.items for b in (item, *item.children) if b.tag == "toolspecific"]
    if tools := sorted({block.get("tool") for block in blocks} - _HARMLESS_TOOLS):
        draft.notes.append(f"the <toolspecific> data of {listed(tools)} are not read")
    return draft.finished(own.saved_measures(graph))


def _read_own_timing(draft: Draft, places: dict[Element, str]) -> None:
    draft.settings.check_dialect(pipe.DIALECTS, "a net without the delays of pm4py or ProM")
    by_id = {place.get("id"): name for place, name in places.items()}
    nodes = {node.element.get("id"): node for node in draft.nodes}
    for node in draft.nodes:
        if block := own.block_of(node.element):
            own.read_transition(node, block, by_id, nodes)
        elif node.element.all("rate", "timed"):
            raise node.element.error(
                f"`{node.name}` lacks the <toolspecific> that other transitions have; copy one"
            )


def _read_timing(graph: Graph, draft: Draft, values: pipe.Values) -> None:
    if any(stochastic.properties(node.element.children) for node in draft.nodes):
        stochastic.read_timing(graph, draft)
        return
    draft.settings.check_dialect(pipe.DIALECTS, "a net without the delays of pm4py or ProM")
    if values.is_untimed():
        if draft.settings.default_rate is not None or draft.settings.structure_only:
            return
        draft.notes.append(
            "all transitions are immediate; if the net is meant as untimed, use --default-rate R"
        )
    if any(node.element.all("rate", "timed") for node in draft.nodes):
        for node in draft.nodes:
            values.read_timing(node)
        draft.settle_sources()


def _connect(graph: Graph, draft: Draft, places: dict[Element, str], values: pipe.Values) -> None:
    nodes, resets = {node.element: node for node in draft.nodes}, []
    for arc in graph.all("arc"):
        source, target = graph.end(arc, "source"), graph.end(arc, "target")
        kind, count = _kind_of(arc), values.count(arc, "inscription", "weight", ONE)
        if source in nodes and target in places and kind == "normal":
            nodes[source].add_output(places[target], count)
        elif source not in places or target not in nodes:
            raise arc.error(f"this {kind} arc leads from a {source.tag} to a {target.tag}; redraw it")
        elif kind == "inhibitor":
            nodes[target].add_inhibitor(places[source], values.inhibiting(count, arc))
        elif kind == "reset":
            resets.append((nodes[target], places[source]))
        else:
            nodes[target].add_input(places[source], count, "?" if kind == "read" else "")
    for node, place in dict.fromkeys(resets):
        _empty(node, place, node.taken().get(place))


def _kind_of(arc: Element) -> str:
    word = label(arc, "arctype") or label(arc, "type") or arc.get("type", "normal")
    if word.lower() not in _ARC_KINDS:
        raise arc.error(f"arcs of type `{word[:40]}` are not supported; use normal, inhibitor, read or reset")
    return _ARC_KINDS[word.lower()]


def _empty(node: Node, place: str, needed: Expr | None) -> None:
    """A reset arc takes everything, so an input arc beside it only tests."""
    node.inputs = [arc for arc in node.inputs if arc.mark or arc.place.name != place]
    if needed is not None:
        node.add_input(place, needed, "?")
    node.add_input(place, Name(place))


def _drop_equal_priorities(draft: Draft) -> None:
    for kind in ("imm", "gen"):
        peers = [node.clauses for node in draft.nodes if node.kind == kind]
        if len({clauses.get("priority", ZERO) for clauses in peers}) == 1:
            for clauses in peers:
                clauses.pop("priority", None)
        else:
            for clauses in peers:
                clauses.setdefault("priority", ZERO)
