"""Chains to test on, and exact answers that share no code with the solver."""

from fractions import Fraction

import mpmath
import numpy as np
from scipy import sparse

from spn.solvers.contract import Estimate
from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import ChainMethod
from spn.solvers.numerics.budget import Budget
from spn.statespace.chain import Chain
from spn.support.limits import Limits


def chain_of(size, sources, targets, rates, initial=None):
    sources, targets = np.asarray(sources, np.int64), np.asarray(targets, np.int32)
    rates = np.broadcast_to(np.asarray(rates, float), sources.shape)
    order = np.flatnonzero(sources != targets)
    order = order[np.argsort(sources[order], kind="stable")]
    starts = np.searchsorted(sources[order], np.arange(size + 1))
    return Chain(starts, targets[order], rates[order], point(size, 0) if initial is None else initial)


def point(size, state):
    return (np.arange(size) == state).astype(float)


def queue(room, up, down):
    low = np.arange(room)
    rates = np.concatenate([np.broadcast_to(up, room), np.broadcast_to(down, room)])
    return chain_of(room + 1, np.append(low, low + 1), np.append(low + 1, low), rates)


def product(*factors):
    """Independent chains side by side, and each one's state. The states are in breadth-first order."""
    arcs = sparse.csr_array((1, 1))
    for factor in factors:
        own = sparse.csr_array((factor.rates, factor.targets, factor.starts), (factor.size,) * 2)
        arcs = sparse.kronsum(own, arcs, format="csr")
    arcs.eliminate_zeros()
    order = sparse.csgraph.breadth_first_order(arcs, 0, return_predecessors=False)
    arcs = arcs[order][:, order].tocoo()
    return chain_of(len(order), arcs.row, arcs.col, arcs.data), np.unravel_index(
        order, [f.size for f in factors]
    )


def random_chain(rng, size, decades, density=2.0, irreducible=False):
    count = rng.poisson(density * size)
    sources, targets = rng.integers(size, size=(2, count))
    if irreducible:
        sources, targets = (
            np.append(sources, np.arange(size)),
            np.append(targets, (np.arange(size) + 1) % size),
        )
    initial = point(size, 0) if rng.random() < 0.5 else rng.multinomial(8, np.ones(size) / size) / 8
    return chain_of(size, sources, targets, 10 ** rng.uniform(-decades, 0, len(sources)), initial)


def ask(chain, *queries, times=(), tol=1e-8, limits=None):
    method = ChainMethod(chain, queries, np.array(times, float), tol, limits or Limits())
    ends = np.cumsum([len(times) if query.over_time else 1 for query in queries])
    wanted, budget = np.full(ends[-1], np.inf), Budget(np.inf, 0)
    while method.forecast(wanted) < np.inf:
        value, error = method.refine(wanted, budget)
        allowed = tol * np.fmax(1, np.abs(value))
        wanted = np.where(error > allowed, allowed, np.inf)
    return list(map(Estimate, np.split(value, ends[:-1]), np.split(error, ends[:-1])))


def assert_true(estimate, exact, within=None):
    """The error covers the truth, and is at most `within` of it."""
    for value, error, want in zip(*estimate, np.atleast_1d(np.array(exact, object)), strict=True):
        if want != want or abs(want) == np.inf:
            assert (str(value), error) == (str(float(want)), 0)
            continue
        with mpmath.workdps(60):
            want = mpmath.mpf(want.numerator) / want.denominator if isinstance(want, Fraction) else want
            assert abs(mpmath.mpf(float(value)) - want) <= error + 1e-50, (value, error, float(want))
        assert within is None or error <= within * abs(want) + 1e-30, (value, error)


def _generator(chain, number, stop=None):
    rows = [[number(0)] * chain.size for _ in range(chain.size)]
    for state in range(chain.size):
        if stop is None or not stop[state]:
            for arc in range(chain.starts[state], chain.starts[state + 1]):
                rows[state][chain.targets[arc]] += number(chain.rates[arc])
                rows[state][state] -= number(chain.rates[arc])
    return rows


def exact_over_time(chain, query, times):
    """By a matrix exponential in 70 digits, with one more column for the integral."""
    size = chain.size
    reward = query.stop if query.kind == "reached" else query.reward
    with mpmath.workdps(70):
        rows = _generator(chain, mpmath.mpf, query.stop)
        matrix = mpmath.matrix(
            [[*row, float(r)] for row, r in zip(rows, reward, strict=True)] + [[0] * (size + 1)]
        )
        start = mpmath.matrix([[*chain.initial, 0]])
        ends = [start * mpmath.expm(matrix * time) for time in times]
        if query.kind == "accumulated":
            return [end[size] for end in ends]
        return [sum(end[state] * float(reward[state]) for state in range(size)) for end in ends]


def exact_for_ever(chain, query):
    """From the reward discounted at a rate of 1e-400, in fractions."""
    size, discount = chain.size, Fraction(1, 10**400)
    reward = {"eventually": query.stop, "time_to": np.ones(size)}.get(query.kind, query.reward)
    if query.kind in ("time_to", "accumulated_until"):
        reward = reward * ~query.stop
    rows = [
        [discount * (i == j) - rate for j, rate in enumerate(row)] + [Fraction(float(reward[i]))]
        for i, row in enumerate(_generator(chain, Fraction, query.stop))
    ]
    for i in range(size):
        rows[i] = [entry / rows[i][i] for entry in rows[i]]
        for k in range(size):
            if k != i and rows[k][i]:
                rows[k] = [a - rows[k][i] * b for a, b in zip(rows[k], rows[i], strict=True)]
    total = sum(Fraction(share) * row[-1] for share, row in zip(chain.initial, rows, strict=True))
    if query.kind in ("steady", "eventually"):
        return total * discount
    return total if abs(total) < 10**200 else np.inf if total > 0 else -np.inf


def steady(reward):
    return ChainQuery("steady", np.asarray(reward, float))


def cycle(*rates):
    return chain_of(len(rates), range(len(rates)), np.arange(1, len(rates) + 1) % len(rates), rates)


def geometric(room, up, down):
    """The long-run distribution of `queue`."""
    weights = [(Fraction(up) / Fraction(down)) ** length for length in range(room + 1)]
    return np.array(weights) / sum(weights)
