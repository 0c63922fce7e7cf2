"""A first passage needs no marking past the condition, and for k out of many that leaves few."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from spn.net.expressions import ONE, ZERO, Expr, Number, Query, Tokens
from spn.net.flat import Arc, FlatNet, Place, Structure, Transition
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.independent.factors import Product
from spn.solvers.transforms.subnets import subproblem

_FEW = 100_000  # markings that the chain solver takes in about a second
_MOST_WORK = 3e9  # markings times nodes: some ten seconds


def is_quick_together(product: Product) -> bool:
    """Of Markovian parts, with those that are alike counted."""
    parts = product.parts
    alike = Counter((parts.kind(factor.nodes), parts.size(factor.nodes)) for factor in product.factors)
    if any(size == math.inf for _, size in alike):
        return False
    return math.prod(math.comb(int(size) + count - 1, count) for (_, size), count in alike.items()) <= _FEW


def is_worth_stopping(product: Product) -> bool:
    """Whether few markings come before the condition, or one step into it."""
    shares, log_total = [], 0.0
    for factor in product.factors:
        if factor.classes is None:
            return False
        counts = np.bincount(factor.classes[factor.classes >= 0])[:, None]
        shares.append(Estimate(counts / counts.sum(), np.zeros(counts.shape)))
        log_total += math.log(counts.sum())
    before = replace(product.diagram, values=1 - product.diagram.values).mean(shares)
    work = len(product.factors) * sum(len(factor.nodes) for factor in product.factors)
    return math.log(max(float(before.value[0]), 1e-300) * work) + log_total <= math.log(_MOST_WORK)


@dataclass(frozen=True)
class Stopped:
    product: Product
    query: Query
    method = "stopped at the condition"

    def estimate(self, tolerance: Tolerance) -> Estimate:
        parts = self.product.parts
        cone = parts.dependence.cone(parts.dependence.seeds(self.query))

        def solver(problem: Problem) -> Solution:
            return parts.for_large(subproblem(problem, _stopped(problem.net)))

        return parts.answers(cone, self.product.measure, [self.query], tolerance, solver=solver)[0]


def _stopped(net: FlatNet) -> Structure:
    """An `imm` below all others, which so sees only tangible markings, clears the net and disables it."""
    ((name, query),) = net.measures.items()
    assert isinstance(query, Query)
    done, halted = len(net.places), (Arc(len(net.places), ONE),)
    lowest = min(net.value(t.priority) for t in net.transitions)
    stop = Transition(
        name=name,
        kind="imm",
        inputs=(),
        outputs=halted,
        inhibitors=halted,
        reads=(),
        guard=query.condition,
        intensity=ONE,
        servers=ONE,
        priority=Number(lowest - 1 - abs(lowest)),
        delay=None,
        age_memory=False,
        resets=(),
        updates=tuple((place, ZERO) for place in range(done)),
        location=query.location,
    )
    measure: Expr = replace(query, condition=Tokens(done, "stopped"))
    return replace(
        net.structure,
        places=(*net.structure.places, Place("stopped", ZERO, None)),
        transitions=(*(replace(t, inhibitors=(*halted, *t.inhibitors)) for t in net.transitions), stop),
        measures={name: measure},
    )
