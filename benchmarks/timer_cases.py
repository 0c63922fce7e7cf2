"""Seeded random nets with general delays, and answers that owe nothing to the lattice."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import integrate, stats

import spn


@dataclass
class Delay:
    text: str
    atoms: list = field(default_factory=list)
    parts: list = field(default_factory=list)
    """Weights and scipy distributions."""
    corners: list = field(default_factory=list)

    @property
    def breakpoints(self):
        ends = [end for _, part in self.parts for end in part.support() if end < math.inf]
        return [*ends, *self.corners, *(x for x, _ in self.atoms)]

    @property
    def mean(self):
        return sum(x * mass for x, mass in self.atoms) + sum(w * part.mean() for w, part in self.parts)

    def cdf(self, x):
        return sum(m * (x >= at - 1e-13) for at, m in self.atoms) + sum(w * p.cdf(x) for w, p in self.parts)

    def expect(self, function, kinks=()):
        total = sum(mass * float(function(x)) for x, mass in self.atoms)
        for weight, part in self.parts:
            cuts = np.unique(np.r_[0, part.cdf([*kinks, *self.corners]), 1].round(15))
            pieces = integrate.tanhsinh(
                lambda u, p=part: function(p.ppf(u)), cuts[:-1], cuts[1:], atol=1e-13, minlevel=5
            )
            total += weight * np.nansum(pieces.integral)
        return total


@dataclass
class Case:
    family: str
    text: str
    times: list
    exact: Callable[[], dict]


def _number(rng, low, high, grain):
    value = rng.uniform(low, high)
    return round(max(1, round(value / grain)) * grain, 12) if grain else value


def random_delay(rng, grain, kinds=None):
    """Breakpoints are multiples of `grain`; with 0 they share no lattice."""
    a, b, c = _number(rng, 0.2, 1.5, grain), _number(rng, 0.5, 2, grain), _number(rng, 0.3, 1, grain)
    shape, low = round(rng.uniform(0.4, 3), 2), rng.choice([0, a])
    kind = rng.choice(kinds or [*BOUNDED, "weibull", "gamma", "lognormal", "normal", "pareto", "shifted"])
    if kind == "det":
        return Delay(f"det({a})", [(a, 1.0)])
    if kind == "empirical":
        return Delay(f"empirical({a}, {b}, {c})", [(x, 1 / 3) for x in (a, b, c)])
    if kind == "mixture":
        at, text = rng.choice([0, c, low + b]), f"uniform({low}, {low} + {b})"
        return Delay(f"mixture(1, det({at}), 3, {text})", [(at, 0.25)], [(0.75, stats.uniform(low, b))])
    text, part = {
        "uniform": (f"uniform({low}, {low} + {b})", stats.uniform(low, b)),
        "triangular": (
            f"triangular({low}, {low} + {c}, {low} + {c} + {b})",
            stats.triang(c / (c + b), low, c + b),
        ),
        "density": (f"density(x^({shape} - 1) * ({b} - x), 0, {b})", stats.beta(shape, 2, scale=b)),
        "truncated": (
            f"truncated(exponential({shape}), {low}, {low} + {b})",
            stats.truncexpon(b * shape, low, 1 / shape),
        ),
        "weibull": (f"weibull({shape}, {b})", stats.weibull_min(shape, scale=b)),
        "gamma": (f"gamma({shape}, {b})", stats.gamma(shape, scale=1 / b)),
        "lognormal": (f"lognormal(log({a}), {c})", stats.lognorm(c, scale=a)),
        "normal": (f"normal({a}, {c})", stats.truncnorm(-a / c, math.inf, a, c)),
        "pareto": (f"pareto({shape} + 1.2, {c})", stats.pareto(shape + 1.2, scale=c)),
        "shifted": (f"shifted({a}, weibull({shape}, {c}))", stats.weibull_min(shape, a, c)),
    }[kind]
    return Delay(text, [], [(1.0, part)], [low + c] * (kind == "triangular"))


BOUNDED = ("det", "det", "empirical", "mixture", "uniform", "uniform", "triangular", "density", "truncated")


def _setting(rng):
    grain = rng.choice([0.5, 0.25, 0.1, 0.01, 0])
    return grain, sorted({_number(rng, 0.1, 5, rng.choice([0.5, 0.1, 0])) for _ in range(3)})


def _rate(rng):
    return round(10 ** rng.choice([rng.uniform(-1, 0.6), rng.uniform(-1, 0.6), rng.uniform(1, 5)]), 3)


def series(rng):
    grain, times = _setting(rng)
    x, y = random_delay(rng, grain), random_delay(rng, grain)
    text = f"""place a = 1, b, c
        gen x: a -> b delay {x.text}
        gen y: b -> c delay {y.text}
        measure done = prob(c)  measure mean = time_to(c)"""

    def done(t):
        return x.expect(lambda s: y.cdf(t - s), [t - point for point in y.breakpoints])

    return Case("series", text, times, lambda: {"done": [done(t) for t in times], "mean": x.mean + y.mean})


def race(rng):
    """After an exponential wait, so that the race starts between lattice points. x wins ties."""
    grain, _ = _setting(rng)
    x, y = random_delay(rng, grain), random_delay(rng, grain)
    text = f"""place wait = 1, a, b, c
        exp start: wait -> a rate {_rate(rng)}
        gen x: a -> b delay {x.text} priority 2
        gen y: a -> c delay {y.text}
        measure wins = eventually(b)"""
    return Case("race", text, [], lambda: {"wins": y.expect(x.cdf, x.breakpoints)})


def against_rate(rng):
    grain, times = _setting(rng)
    x, rate = random_delay(rng, grain), _rate(rng)
    text = f"""place a = 1, b, c
        gen x: a -> b delay {x.text}
        exp y: a -> c rate {rate}
        measure won = prob(b)  measure waited = accumulated(a)"""

    def exact():
        kinks = [*times, 1 / rate, 10 / rate]
        return {
            "won": [x.expect(lambda s, t=t: np.exp(-rate * s) * (s <= t + 1e-13), kinks) for t in times],
            "waited": [
                x.expect(lambda s, t=t: -np.expm1(-rate * np.minimum(s, t)) / rate, kinks) for t in times
            ],
        }

    return Case("against a rate", text, times, exact)


def alternating(rng):
    grain, _ = _setting(rng)
    x, y = random_delay(rng, grain), random_delay(rng, grain)
    z = random_delay(rng, grain, BOUNDED)
    text = f"""place up = 1, down
        gen fail: up -> down delay {x.text}
        gen mend: down -> up delay {y.text}
        gen beside: none -> none delay {z.text}
        measure available = steady(up)  measure ticks = throughput(beside)"""
    return Case("renewal", text, [], lambda: {"available": x.mean / (x.mean + y.mean), "ticks": 1 / z.mean})


def queue(rng):
    """M/G/1/2, by the chain at departures."""
    grain, _ = _setting(rng)
    x, rate = random_delay(rng, grain), _rate(rng)
    text = f"""place n
        exp arrive: !2 * n -> n rate {rate}
        gen serve: n -> none delay {x.text}
        measure full = steady(n == 2)"""

    def exact():
        none_arrive = x.expect(lambda s: np.exp(-rate * s), [1 / rate, 10 / rate])
        return {"full": 1 - 1 / (none_arrive + rate * x.mean)}

    return Case("queue", text, [], exact)


def interrupted(rng):
    grain, _ = _setting(rng)
    x, rate, pause = (
        random_delay(rng, grain, BOUNDED),
        round(rng.uniform(0.1, 1), 2),
        random_delay(rng, grain),
    )
    memory = rng.choice(["age", "enabling"])
    text = f"""place up = 1, down, job = 1, done
        exp fail: up -> down rate {rate}
        gen mend: down -> up delay {pause.text}
        gen work: job + ?up -> done delay {x.text} memory {memory}
        measure mean = time_to(done)"""

    def exact():
        running = x.mean if memory == "age" else (1 / x.expect(lambda s: np.exp(-rate * s)) - 1) / rate
        return {"mean": running * (1 + rate * pause.mean)}

    return Case("interrupted", text, [], exact)


def random_net(rng, delay):
    """Two tokens among four places, with read and inhibitor arcs; `delay` gives the general delays."""
    lines = ["place p[0] = 1, p[1] = 1, p[2..3], v", "imm left: v -> p[0]", "imm right: v -> p[2] weight 2"]
    for i in range(6):
        source, target = (i, (i + 1) % 4) if i < 4 else rng.sample(range(4), 2)
        test = rng.choice(["", "", f" + !2 * p[{target}]", f" + ?p[{rng.randrange(4)}]" * (i > 3)])
        arcs = f"t{i}: p[{source}]{test} -> {rng.choice([f'p[{target}]'] * 4 + ['v'])}"
        if rng.random() < 0.5 or i == 0:
            lines.append(
                f"gen {arcs} delay {delay()}" + rng.choice(["", "", "", " memory age"] if i < 2 else [""])
            )
        else:
            lines.append(f"exp {arcs} rate {rng.uniform(0.3, 2):.2f} * (1 + p[{rng.randrange(4)}])")
    measures = [
        "mean(p[0])",
        "accumulated(p[2] > 0)",
        "firings(t1)",
        "reached(p[3])",
        "steady(p[1])",
        "time_to(p[3])",
    ]
    return "\n".join(
        lines + [f"measure m{k} = {measure}" for k, measure in enumerate(rng.sample(measures, 2))]
    )


def erlang(rng):
    """`shifted(0, ...)` hides the phases from the solver; without it, the net is a Markov chain."""
    text = random_net(rng, lambda: f"shifted(0, erlang({rng.randint(2, 3)}, {rng.uniform(1.5, 4):.2f}))")
    times, phases = _setting(rng)[1], text.replace("shifted(0, ", "").replace("))", ")")
    return Case("Erlang net", text, times, lambda: dict(spn.solve(spn.parse(phases), times, tol=1e-11)))


FAMILIES = (series, race, against_rate, alternating, queue, interrupted, erlang)


def random_case(seed):
    return FAMILIES[seed % len(FAMILIES)](random.Random(seed))


def errors(case, tol, effort=1.0):
    """The real and the reported error of each number, over max(1, |value|), and whether `tol` was met."""
    try:
        result, met = (
            spn.solve(spn.parse(case.text), case.times, tol=tol, limits=spn.Limits(effort=effort)),
            True,
        )
    except spn.ToleranceError as missed:
        result, met = missed.result, False
    pairs = []
    for name, exact in case.exact().items():
        for want, value, error in np.broadcast(exact, result[name], result.error[name]):
            scale = max(1.0, abs(want)) if math.isfinite(want) else 1.0
            pairs.append((0.0 if want == value else abs(value - want) / scale, error / scale))
    return pairs, met
