"""The dialects of PNML that pm4py and ProM write."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from inspect import signature
from statistics import NormalDist, stdev

from spn.formats.densities import mixed
from spn.formats.draft import Draft, Node
from spn.formats.interruptions import spare_timers
from spn.formats.names import listed
from spn.formats.terms import INFINITY, call, literal
from spn.formats.xmltree import Element
from spn.net.expressions import ONE, ZERO, Apply, Expr, Name

# ProM's delays that are given by observed values.

_BINS = 1000


def histogram(*values: float) -> Expr:
    """ProM's simulation draws one of the values, but no negative one."""
    if max(values) < 0:
        raise ValueError
    return call("empirical", *(value for value in values if value >= 0))


def gaussian_kernel(*values: float) -> Expr:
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

TOOL = "StochasticPetriNet"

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
    "HISTOGRAM": histogram,
    "GAUSSIAN_KERNEL": gaussian_kernel,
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


def properties(element: Element) -> dict[str, Element]:
    blocks = (block for block in element.all("toolspecific") if block.get("tool") == TOOL)
    return {found.need("key"): found for block in blocks for found in block.all("property")}


def read_timing(draft: Draft) -> None:
    draft.settings.check_dialect(tuple(_READINGS), "a net from pm4py or ProM")
    of_net, of_nodes = properties(draft.root), {node: properties(node.element) for node in draft.nodes}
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
    found = properties(node.element)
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
