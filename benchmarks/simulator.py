"""The simulator's speed on one core, beside rebop's, and how often its 95% intervals hold the true value.

python -m benchmarks.simulator [--firings N] [--seeds N]

It needs the extra `rebop`. Times are those of the processor, and each is the best of up to three runs.
"""

from __future__ import annotations

import argparse
import math
import os
import time
from collections.abc import Callable
from functools import partial

import numpy as np

import spn
from spn.net.expressions import Query
from spn.net.model import flatten
from spn.solvers.simulation.quantities import runs_of
from spn.solvers.transforms.editor import Editor

REPEATS = 3

Reactions = list[tuple[float, str, str]]
"""Rate constants of the law of mass action, with the reactants and the products."""

EPIDEMIC: Reactions = [(1e-4, "s i", "i i"), (0.25, "i", "r"), (0.1, "r", "s")]
DIMERS: Reactions = [
    (25, "g", "g m"), (1000, "m", "m p"), (0.001, "p p", "d"), (0.1, "m", ""), (1, "p", ""),
]  # fmt: skip
OSCILLATOR: Reactions = [  # of Vilar, Kueh, Barkai and Leibler (2002)
    (1, "da a", "pa"), (1, "dr a", "pr"), (50, "pa", "da a"), (100, "pr", "dr a"), (50, "da", "da ma"),
    (0.01, "dr", "dr mr"), (500, "pa", "pa ma"), (50, "pr", "pr mr"), (50, "ma", "ma a"), (5, "mr", "mr r"),
    (2, "a r", "c"), (1, "c", "r"), (10, "ma", ""), (0.5, "mr", ""), (1, "a", ""), (0.2, "r", ""),
]  # fmt: skip


def ring(size: int) -> tuple[Reactions, dict[str, int], float]:
    return [(1, f"x{k}", f"x{(k + 1) % size}") for k in range(size)], {"x0": 1000}, 500


def flocculation(size: int) -> tuple[Reactions, dict[str, int], float]:
    pairs = [(i, j) for i in range(1, size) for j in range(i, size + 1 - i)]
    return [(1, f"x{i} x{j}", f"x{i + j}") for i, j in pairs], {"x1": 100_000}, 1000


# The reactions, the tokens at the start, and the time of a run.
MASS_ACTION = {
    "An epidemic": (EPIDEMIC, {"s": 9900, "i": 100}, 400),
    "Dimers": (DIMERS, {"g": 1}, 5),
    "An oscillator": (OSCILLATOR, {"da": 1, "dr": 1}, 100),
    "A ring of 30": ring(30),
    "A ring of 100": ring(100),
    "Flocculation": flocculation(40),
    "A ring of 1,000": ring(1000),
}

_UNITS = "for i in 1..{} {{ place up[i] = 1, down[i], shop[i]  {} }}  measure m = mean(up[1])"
PLANTS = {
    "Exponential": "exp fail[i]: up[i] -> down[i] rate 0.1  exp mend[i]: down[i] -> up[i] rate 1",
    "Fixed and uniform": "gen fail[i]: up[i] -> down[i] delay uniform(5, 15)"
    "  gen mend[i]: down[i] -> up[i] delay det(1)",
    "Weibull and lognormal": "gen fail[i]: up[i] -> down[i] delay weibull(1.7, 11)"
    "  gen mend[i]: down[i] -> up[i] delay lognormal(0, 0.5)",
    "Those with shared crews and immediates": "gen fail[i]: up[i] -> down[i] delay weibull(1.7, 11)"
    "  imm begin[i]: down[i] + crew -> shop[i]  gen mend[i]: shop[i] -> up[i] + crew delay lognormal(0, 0.5)",
}

_P = -math.expm1(-1)
_DECAY = "place a = 1, b exp t: a -> b rate {}"
_QUEUE = "place q exp come: none -> q rate 0.8 exp go: q -> none rate 1"
_CYCLE = "place a = 1, b gen x: a -> b delay {} gen y: b -> a delay det(2)"
_FORK = "place s = 1, a, b, c imm x: s -> a weight {} imm y: s -> c exp u: a -> b rate 1 exp v: b -> a rate 1"

# A label, a net, a measure, its true value at time 1, and the runs.
COVERAGE = [
    ("probability", _DECAY.format(1), "prob(b)", _P, 1000),
    ("probability, 10 runs", _DECAY.format(1), "prob(b)", _P, 10),
    ("mean time", _DECAY.format(1), "time_to(b)", 1.0, 1000),
    ("mean time, 10 runs", _DECAY.format(1), "time_to(b)", 1.0, 10),
    ("ratio", _DECAY.format(1), "accumulated(a) / prob(b)", 1.0, 1000),
    ("difference", _DECAY.format(1), "accumulated(a) - prob(a)", 2 * _P - 1, 1000),
    ("seen 3 times", _DECAY.format(0.003), "1e6 * prob(b)", -1e6 * math.expm1(-0.003), 1000),
    ("area seen 10 times", _DECAY.format(0.01), "accumulated(b)", 1 + 100 * math.expm1(-0.01), 1000),
    ("lognormal(0, 2) mean", _CYCLE.format("lognormal(0, 2)"), "time_to(b)", math.exp(2), 1000),
    ("pareto(1.5, 1) mean", _CYCLE.format("pareto(1.5, 1)"), "time_to(b)", 3.0, 1000),
    ("long run, M/M/1", _QUEUE, "steady(q)", 4.0, 100),
    ("long run, ratio", _QUEUE, "steady(q) / throughput(go)", 5.0, 100),
    ("long run, rare", _QUEUE, "steady(q >= 30)", 0.8**30, 100),
    ("long run, fixed cycle", _CYCLE.format("det(1)"), "steady(a)", 1 / 3, 100),
    ("long run, two classes", _FORK.format(1), "steady(a)", 0.25, 100),
    ("long run, a rare class", _FORK.format(99), "steady(a)", 0.495, 100),
]


def seconds(job: Callable[[], object]) -> float:
    times = []
    while len(times) < REPEATS and sum(times) < 3:
        began = time.process_time()
        job()
        times.append(time.process_time() - began)
    return min(times)


def rate_of_spn(text: str, until: float, firings: float) -> tuple[float, float]:
    """Firings a second, of whole solves, and the firings of a run."""
    net = spn.parse(text)
    each = _firings_of(net, until)
    runs = max(2, round(firings / each))
    options = {"method": "simulate", "measures": "m=prob(first > 0)", "seed": 1, "runs": runs}
    return runs * each / seconds(lambda: spn.solve(net, [until], **options)), each


def _firings_of(net: spn.Net, until: float) -> float:
    flat = flatten(net, None, ()).keeping(())
    counts = {str(t): Query("firings", transition=t) for t in range(len(flat.transitions))}
    return float(runs_of(Editor(flat).built(counts), 2, 1, np.array([float(until)])).sum() / 2)


def as_a_net(reactions: Reactions, start: dict[str, int]) -> str:
    species = list(dict.fromkeys(name for _, left, right in reactions for name in f"{left} {right}".split()))
    lines = [
        f"place {', '.join(f'{name} = {start.get(name, 0)}' for name in species)}  let first = {species[0]}"
    ]
    for number, (constant, left, right) in enumerate(reactions):
        names = left.split()
        factors = [f"({name} - 1)" if name in names[:k] else name for k, name in enumerate(names)]
        arcs = " -> ".join(" + ".join(side.split()) or "none" for side in (left, right))
        lines.append(f"exp t{number}: {arcs} rate {' * '.join([str(constant), *factors])}")
    return "\n".join(lines)


def beside_rebop(firings: float) -> None:
    import rebop

    print("| Net | Transitions | spn, million firings a second | rebop | Ratio |\n|---|--:|--:|--:|--:|")
    ratios = []
    for name, (reactions, start, until) in MASS_ACTION.items():
        ours, each = rate_of_spn(as_a_net(reactions, start), until, firings)
        peer, options = rebop.Gillespie(), {"rng": 1, "var_names": list(start)[:1]}
        for constant, left, right in reactions:
            peer.add_reaction(constant, left.split(), right.split())
        run = partial(peer.run, start, until, 1, **options)
        theirs = each / min(
            seconds(partial(run, sparse=True)),
            seconds(partial(run, sparse=False)) if len(reactions) <= 30 else math.inf,
        )
        ratios.append(ours / theirs)
        print(
            f"| {name} | {len(reactions):,} | {ours / 1e6:.1f} | {theirs / 1e6:.2f} | {ratios[-1]:.2f} |",
            flush=True,
        )
    print(f"| Geometric mean | | | | {math.exp(np.log(ratios).mean()):.2f} |")


def general_delays(firings: float) -> None:
    sizes = 5, 50, 500
    print(
        f"\n| Nanoseconds for a firing | {' | '.join(f'{size} units' for size in sizes)} |\n|---|--:|--:|--:|"
    )
    for name, unit in PLANTS.items():
        texts = {n: f"place crew = {1 + n // 5} {_UNITS.format(n, unit)} let first = up[1]" for n in sizes}
        costs = [f"{1e9 / rate_of_spn(text, 1e6 / n, firings)[0]:.0f}" for n, text in texts.items()]
        print(f"| {name} | {' | '.join(costs)} |", flush=True)


def coverage(seeds: int) -> None:
    print(f"\n{'over ' + str(seeds) + ' seeds':26} covered   median half-width / (1.96 x real spread)")
    for label, text, measure, truth, runs in COVERAGE:
        net = spn.parse(f"{text} measure m = {measure}")
        results = [spn.solve(net, [1], method="simulate", runs=runs, seed=seed) for seed in range(seeds)]
        misses = np.abs(np.ravel([result["m"] for result in results]) - truth)
        errors = np.ravel([result.error["m"] for result in results])
        width = np.median(errors) / (1.96 * np.sqrt(np.mean(misses**2)))
        print(f"{label:26} {np.mean(misses <= errors):7.1%}   {width:.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firings", type=float, default=2e7)
    parser.add_argument("--seeds", type=int, default=400)
    arguments = parser.parse_args()
    os.environ["SPN_THREADS"] = "1"
    beside_rebop(arguments.firings)
    general_delays(arguments.firings)
    if arguments.seeds:
        coverage(arguments.seeds)
