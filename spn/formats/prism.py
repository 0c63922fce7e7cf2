"""Writing a Markovian net for PRISM and Storm: in the PRISM language, or in Storm's DRN format."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import linprog

from spn.formats.formulas import LARGEST_INTEGER, NOT, PRODUCTS, SIGN, SUMS, Function, Language, Syntax, span
from spn.formats.names import Names, listed, renaming_notes
from spn.formats.terms import call, replaced, with_leaves
from spn.formats.writing import Firing, blaming, firings_of, refuse_timer_features
from spn.net.expressions import MARKING, ONE, RESULTS, Apply, Expr, Name, Query, leaves
from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten
from spn.net.text import expression_text, number_text
from spn.statespace.invariants import incidence_matrix
from spn.statespace.program import Program, compile_net
from spn.statespace.reachability import explore
from spn.statespace.space import counted_transitions, readings, state_space
from spn.support.arrays import Bools, Floats
from spn.support.errors import LimitError, SpnError
from spn.support.limits import Limits

# The words and operations of the PRISM language, after its grammar PrismParser.jj.

# The keywords of PRISM and of Storm.
_KEYWORDS = """A C E F G I P R S T U W X LRA bool ceil clock const ctmc ctmdp deadlock double dtmc endinit
    endinvariant endmodule endobservables endplayer endrewards endsystem false filter floor formula func
    global init int invariant label log ma mdp mod module multi nondeterministic observable observables of
    player pomdp popta pow prob probabilistic pta quantile rate rewards round smg stochastic system true
    atLeastOneOf atMostOneOf exactlyOneOf"""
_EXTREMES = {
    operator + first + second
    for operator in ("", "P", "R")
    for first in ("min", "max")
    for second in ("", "min", "max")
}

PRISM = Language(
    title="the PRISM language",
    levels=(
        {"|": "or"},
        {"&": "and"},
        NOT,
        {"=": "==", "!=": "!="},
        {op: op for op in ("<", "<=", ">", ">=")},
        SUMS,
        PRODUCTS,
        SIGN,
    ),
    functions={
        "min": Function("min", 0),
        "max": Function("max", 0),
        "floor": Function("floor"),
        "ceil": Function("ceil"),
        "pow": Function("^", 2),
    },
    reserved=frozenset({*_KEYWORDS.split(), *_EXTREMES}),
    spelt_out={
        "real": "{} + 0.0",
        "if": "{} ? {} : {}",
        "abs": "max({0}, -{0})",
        "sqrt": "pow({}, 0.5)",
        "exp": f"pow({math.e}, {{}})",
        "log": f"log({{}}, {math.e})",
    },
)


# Bounds on token counts: from the structure of the net where it proves them, else by exploring.

_QUICK_MARKINGS = 100_000
_LARGEST_PROGRAM = 1_000_000  # places times transitions


def token_bounds(program: Program, limits: Limits) -> list[int]:
    """Exploring is exact and finds an error in the net, so it comes first where it is quick."""
    quick = Limits(markings=min(limits.markings, _QUICK_MARKINGS), memory_gb=limits.memory_gb)
    try:
        return explore(program, quick).bounds.tolist()
    except LimitError:
        return structural_bounds(program.net) or explore(program, limits).bounds.tolist()


def structural_bounds(net: FlatNet) -> list[int] | None:
    """The most that the state equation allows, which covers every place invariant."""
    if len(net.places) * len(net.transitions) > _LARGEST_PROGRAM:
        return None
    if np.isnan(change := incidence_matrix(net)).any():  # some firing has no fixed effect
        return None
    initial, caps = np.array(net.initial, float), _inhibitor_caps(net, change)
    capped = np.isfinite(caps)
    rows, room = np.vstack([-change, change[capped]]), np.concatenate([initial, (caps - initial)[capped]])
    bounds = []
    for place, tokens in enumerate(initial):
        most = linprog(-change[place], A_ub=rows, b_ub=room)
        if most.status != 0:
            return None
        bounds.append(math.floor(tokens - most.fun + 1e-3))
    return bounds


def _inhibitor_caps(net: FlatNet, change: Floats) -> Floats:
    """A place is capped if it inhibits every transition that adds to it."""
    caps = np.array(net.initial, float)
    for place, column in zip(*np.nonzero(change > 0), strict=True):
        arcs = [arc for arc in net.transitions[column].inhibitors if arc.place == place]
        counts = [net.value(arc.multiplicity) for arc in arcs if not arc.multiplicity.reads & MARKING]
        stop = min((count for count in counts if count > 0), default=math.inf)
        caps[place] = max(caps[place], stop - 1 + change[place, column])
    return caps


# Measures as reward structures, labels and the properties that read them.

_PROPERTIES = {
    "mean": 'R{{"{0}"}}=? [ I=T ]',
    "accumulated": 'R{{"{0}"}}=? [ C<=T ]',
    "firings": 'R{{"{0}"}}=? [ C<=T ]',
    "reached": 'P=? [ F<=T "{0}" ]',
    "eventually": 'P=? [ F "{0}" ]',
    "time_to": 'R{{"{0}"}}=? [ F "{0}" ]',
    "accumulated_until": 'R{{"{0}"}}=? [ F "{0}" ]',
    "steady": 'R{{"{0}"}}=? [ S ]',
    "throughput": 'R{{"{0}"}}=? [ S ]',
}
_UNCERTAIN = "the property gives infinity unless its label is certain to be reached"


def properties_of(
    net: FlatNet, names: Names, notes: list[str], bounds: Sequence[int] | None, at_start: Mapping[int, float]
) -> tuple[dict[str, Query], list[str]]:
    """The queries by the names of their reward structures and labels, and the comment that opens the file.

    A measure that is arithmetic on queries has a structure for each: NAME_1, NAME_2 and so on. PRISM rejects
    a negative reward; given `bounds` on the tokens, none can be. `at_start` has the firings at time 0.
    """
    values = ", ".join(f"{name} = {number_text(value)}" for name, value in net.parameters.items())
    title = f"The net {net.name or '(unnamed)'}, written by spn" + (f" with {values}" if values else "")
    queries: dict[str, Query] = {}
    comments = [title, "Properties, where T stands for a time:"]
    kept, lost = list[str](), dict[str, list[str]]()
    for name, value in net.measures.items():
        reason = next(filter(None, map(_lacking, _queries(value))), None)
        (lost.setdefault(reason, []) if reason else kept).append(name)
    notes += (f"the measures {listed(which)} {why}, and are left out" for why, which in lost.items())
    spelt = dict(zip(kept, names.all(kept), strict=True))
    notes += renaming_notes((old, new) for old, new in spelt.items() if "[" not in old)
    for measure, name in spelt.items():
        expression = _merged(net.measures[measure])
        if bounds is not None and _signed_queries(expression, net, bounds):
            signed = _signed_queries(net.measures[measure], net, bounds)
            expression = replaced(net.measures[measure], {q: _gains_less_losses(q) for q in signed})
        parts = dict.fromkeys(_queries(expression))
        if isinstance(expression, Query):
            own = {expression: name}
        else:
            own = {query: names.new(f"{name}_{k}") for k, query in enumerate(parts, 1)}
            labels: dict[Expr, Expr] = {query: Name(label) for query, label in own.items()}
            comments.append(f"{name} = {expression_text(replaced(expression, labels))}")
        for query, label in own.items():
            queries[label], asked = replace(query, holding=None), _PROPERTIES[query.kind].format(label)
            if query.holding:
                meanwhile = names.new(f"{label}_while")
                queries[meanwhile] = Query(query.kind, condition=query.holding)
                asked = asked.replace("[ F", f'[ "{meanwhile}" U')
            comments.append(f"{label}: {asked}")
            if query.kind == "firings" and (start := at_start.get(query.transition or 0)):
                comments.append(f"  (add {number_text(start)}, the expected firings at time 0)")
            if query.kind == "accumulated_until":
                comments.append(f"  ({_UNCERTAIN})")
    return queries, [f"// {_ascii(line)}" for line in comments]


def _lacking(query: Query) -> str | None:
    """Why no property asks for it."""
    if query.discount or query.kind in ("entries", "frequency"):
        return f"use `{'discount' if query.discount else query.kind}`"
    return None if replace(query, holding=None).plain else "ask about risk or about a path"


def _queries(measure: Expr) -> list[Query]:
    return [leaf for leaf in leaves(measure, RESULTS) if isinstance(leaf, Query)]


def _signed_queries(measure: Expr, net: FlatNet, bounds: Sequence[int]) -> list[Query]:
    return [q for q in _queries(measure) if q.reward and span(net.resolved(q.reward), bounds).low < 0]


def _gains_less_losses(query: Query) -> Expr:
    assert query.reward is not None
    parts = (query.reward, call("neg", query.reward))
    return Apply("-", tuple(replace(query, reward=call("max", 0, part)) for part in parts))


def _merged(measure: Expr) -> Expr:
    """A linear function of means is one mean, and likewise for long-run averages."""
    for kind in ("mean", "steady"):
        if isinstance(measure, Apply) and measure.reads & RESULTS and _linear(measure, kind):
            return Query(kind, with_leaves(measure, lambda leaf: getattr(leaf, "reward", leaf)))
    return measure


def _linear(expression: Expr, kind: str) -> bool:
    if not expression.reads & RESULTS:
        return True
    if not isinstance(expression, Apply):
        return isinstance(expression, Query) and expression.kind == kind
    op, varying = expression.op, [bool(argument.reads & RESULTS) for argument in expression.args]
    keeps = op in ("+", "-", "neg") or (op == "*" and sum(varying) == 1) or (op == "/" and not varying[1])
    return keeps and all(_linear(argument, kind) for argument in expression.args)


def _ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()


# The chain of tangible markings, listed state by state with its rewards and labels.


class ExplicitChain:
    def __init__(self, program: Program, limits: Limits, notes: list[str], *, signed: bool) -> None:
        """`signed` says whether a reward may be negative."""
        net, names, graph = program.net, Names(PRISM.reserved), explore(program, limits)
        bounds = None if signed else graph.bounds.tolist()
        space = state_space(graph, counted_transitions(net.queries), limits)
        queries, self.heading = properties_of(net, names, notes, bounds, space.initial_firings)
        reader = compile_net(
            FlatNet(net.name, replace(net.structure, measures=queries), net.parameters, queries)
        )
        found = dict(zip(reader.net.queries, readings(reader, space.layout, space.packed), strict=True))
        self.chain, self.rewards, self.labels = space.chain, dict[str, Floats](), dict[str, Bools]()
        for name, query in queries.items():
            reward, condition = found[query]
            if condition is not None:
                self.labels[name] = condition
                if reward is None:
                    reward = np.ones(len(condition)) if query.kind == "time_to" else condition.astype(float)
            self.rewards[name] = space.firing_rates[query.transition or 0] if reward is None else reward
        if np.count_nonzero(space.chain.initial) > 1:
            name = names.new("initial")
            self.rewards[name] = space.chain.initial
            notes.append(f"the chain has several initial states: weight their results by the reward `{name}`")
            self.heading += [
                f"// There are several initial states. Weight their results by the reward {name}."
            ]

    def rows(self) -> Iterator[list[tuple[int, float]]]:
        """The targets of each state, in order and each once, with their rates."""
        targets, rates = self.chain.targets, self.chain.rates
        for start, end in pairwise(self.chain.starts.tolist()):
            row: dict[int, float] = {}
            for target, rate in zip(targets[start:end].tolist(), rates[start:end].tolist(), strict=True):
                row[target] = row.get(target, 0.0) + rate
            yield sorted(row.items())


def exportable_program(net: FlatNet) -> Program:
    refuse_timer_features(net, "a Markov chain")
    program = compile_net(net)
    if program.timers:
        general = [net.transitions[t] for t in program.timers]
        raise SpnError(
            f"a Markov chain cannot hold the general delays of {listed(t.name for t in general)};"
            " make them `exp`, or export to .pnpro",
            general[0].location,
        )
    return program


# A CTMC in the PRISM language: a variable for each place and a command for each transition.

MAX_LISTED_STATES = 20_000  # a checker tries every command in every state


def write_prism(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    program = exportable_program(flat)
    if program.arrays.immediates or not flat.places:
        lines = _listed(ExplicitChain(program, limits, notes, signed=False))
    else:
        lines = _model(flat, token_bounds(program, limits), notes)
    return "\n".join(lines) + "\n"


def _model(net: FlatNet, bounds: Sequence[int], notes: list[str]) -> Iterator[str]:
    firings, names = firings_of(net), Names(PRISM.reserved)
    variables = names.all(net.places)
    syntax = Syntax(PRISM, variables, bounds)
    notes += renaming_notes(pair for pair in zip(net.places, variables, strict=True) if "[" not in pair[0])
    queries, heading = properties_of(net, Names(PRISM.reserved), notes, bounds, {})
    yield from (*heading, "", "ctmc", "", f"module {names.new('net')}")
    for name, bound, tokens in zip(variables, bounds, net.initial, strict=True):
        if bound > LARGEST_INTEGER:
            raise SpnError(
                f"place `{name}` reaches {bound:,} tokens, but PRISM counts to {LARGEST_INTEGER:,}"
            )
        yield f"  {name} : [0..{max(1, bound)}] init {tokens};"
    yield ""
    # Commands have no action names, which would send Storm through its slower code for synchronising.
    commands = []
    for firing in firings:
        with blaming(firing.transition, "export to .drn"):
            guard, rate = _guard(firing, syntax), syntax.number(firing.served_rate()).operand
            updates = [f"({variables[p]}' = {syntax.integer(n).text})" for p, n in firing.after().items()]
        commands.append((guard, rate))
        yield f"  [] {guard} -> {rate} : {' & '.join(updates) or 'true'};  // {_ascii(firing.name)}"
    enabled = _any([f"({guard})" for guard, _ in commands])
    yield f"  [] !({enabled}) -> 1 : true;  // Storm gives no reward in a state without a command"
    yield "endmodule"
    for name, query in queries.items():
        yield ""
        guard, reward = "true", syntax.number(net.resolved(query.reward or ONE)).operand
        if query.transition is not None:
            guard, reward = commands[query.transition]
        if query.condition is not None:
            condition = syntax.truth(net.resolved(query.condition))
            yield f'label "{name}" = {condition.text};'
            guard = condition.operand if query.kind in ("reached", "eventually") else f"!{condition.operand}"
        yield from (f'rewards "{name}"', f"  {guard} : {reward};", "endrewards")


def _guard(firing: Firing, syntax: Syntax) -> str:
    tests = [call(">=", firing.tokens(place), count) for place, count in firing.needed.items()]
    tests += [call("<", firing.tokens(place), count) for place, count in firing.inhibiting.items()]
    terms = map(syntax.truth, (*tests, firing.guard, firing.intensity))
    return " & ".join(term.operand for term in terms if term.text != "true") or "true"


def _listed(explicit: ExplicitChain) -> Iterator[str]:
    """The chain without its vanishing markings, over one variable that numbers the states."""
    chain = explicit.chain
    if chain.size > MAX_LISTED_STATES:
        raise LimitError(
            f"a net with immediate transitions is listed state by state, and its {chain.size:,} states pass"
            f" the limit of {MAX_LISTED_STATES:,} for the PRISM language; export to .drn or .pnpro for Storm"
        )
    yield from explicit.heading
    yield from ("", "ctmc", "", "module chain", f"  s : [0..{max(1, chain.size - 1)}];", "")
    for state, row in enumerate(explicit.rows()):
        arcs = " + ".join(f"{PRISM.real_text(rate)} : (s' = {target})" for target, rate in row)
        yield f"  [] s = {state} -> {arcs or '1 : true'};"
    yield from ("endmodule", "", f"init {_states(chain.initial > 0)} endinit")
    for name, reward in explicit.rewards.items():
        yield ""
        if name in explicit.labels:
            yield f'label "{name}" = {_states(explicit.labels[name])};'
        yield f'rewards "{name}"'
        for value in np.unique(reward[reward != 0]).tolist() or [0.0]:
            yield f"  {_states(reward == value)} : {PRISM.real_text(value)};"
        yield "endrewards"


def _states(holds: Bools) -> str:
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2).tolist()
    return _any([f"s = {a}" if b == a + 1 else f"(s >= {a} & s < {b})" for a, b in edges])


def _any(tests: Sequence[str]) -> str:
    """Halved again and again, since parsers recurse on a long chain."""
    if len(tests) <= 8:
        return " | ".join(tests) or "false"
    return f"({_any(tests[: len(tests) // 2])}) | ({_any(tests[len(tests) // 2 :])})"


# Storm's direct encoding of a chain, which it loads in time linear in the size.


def write_drn(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    explicit = ExplicitChain(exportable_program(flatten(net, params)), limits, notes, signed=True)
    size, labels = explicit.chain.size, {"init": explicit.chain.initial > 0, **explicit.labels}
    for name in [name for name, holds in labels.items() if not holds.any()]:
        notes.append(
            f"no state has the label `{name}`, so Storm will not know it; write `false` in its place"
        )
    parts = [
        *explicit.heading,
        "@type: CTMC",
        "@parameters",
        "",
        "@reward_models",
        " ".join(explicit.rewards),
    ]
    parts += ["@nr_states", str(size), "@nr_choices", str(size), "@model"]
    for state, row in enumerate(explicit.rows()):
        row = row or [(state, 1.0)]  # Storm wants an arc out of every state
        rewards = ", ".join(repr(float(reward[state])) for reward in explicit.rewards.values())
        words = [f"state {state} !{sum(rate for _, rate in row)!r}", *([f"[{rewards}]"] if rewards else [])]
        words += [name for name, holds in labels.items() if holds[state]]
        arcs = "".join(f"\n\t\t{target} : {rate!r}" for target, rate in row)
        parts.append(f"{' '.join(words)}\n\taction 0{arcs}")
    return "\n".join(parts) + "\n"
