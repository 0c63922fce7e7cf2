"""Fronts and phases: detail in time that a coarse resolution smears, and the next ones smear alike."""

import math

import numpy as np
from scipy import special

from benchmarks.true_errors import laws
from benchmarks.true_errors.case import Case
from benchmarks.true_errors.draw import Draw, rounded
from benchmarks.true_errors.laws import Law
from benchmarks.true_errors.quadrature import Quadrature
from spn.solvers.distributions.families import gamma_cdf


def _narrow(draw: Draw, middle: float, spread: float) -> Law:
    """A delay of about `middle`, whose deviation is about `spread` of that."""
    deviation = draw.near(middle * spread)
    low, high = rounded(middle - 1.7 * deviation), rounded(middle + 1.7 * deviation)
    shape = round(spread**-2, 1) + 0.05
    return draw.choice(
        [
            laws.lognormal(middle, spread),
            laws.normal(middle, deviation),
            laws.uniform(low, high),
            laws.triangular(low, middle, high),
            laws.gamma(shape, rounded(shape / middle, 6)),
            laws.weibull(rounded(1.3 / spread, 3), middle),
        ]
    )


def steep_front(draw: Draw) -> Case:
    """A nearly fixed delay after others, seen before, on and after the time at which it can first end."""
    middle, spread = draw.number(1, 1e4), draw.number(0.05 if draw.mild else 0.003, 0.15)
    lead, scale = draw.near(middle * draw.choice([1e-4, 0.1, 1])), draw.number(middle / 100, middle)
    first = draw.law(scale, ("exponential", "exponential", "weibull", "uniform", "lognormal", "gamma"))
    x, y = draw.sample([first, _narrow(draw, middle, spread)], 2) if draw.random() < 0.2 else (first, None)
    y = y or _narrow(draw, middle, spread)
    text = f"""place s = 1, a, b, c
        gen lead: s -> a delay det({lead})
        {x.transition("x", "a -> b") if draw.random() < 0.5 else f"gen x: a -> b delay {x.text}"}
        {y.transition("y", "b -> c")}
        measure m = {draw.choice(["prob(c == 0)", "1 - prob(c)", "1 - reached(c)"])}"""
    offset = draw.choice([middle * spread, middle * spread, scale]) * draw.uniform(-4, 4)
    time = rounded(lead + max(middle + offset, middle / 3), 6)

    def formulas(q: Quadrature, t: float) -> dict:
        return {"m": q.expect(x, lambda s: y.sf(t - lead - s), t - lead - y.marks)}

    return Case(text, formulas, [time])


def lasting_phase(draw: Draw) -> Case:
    """Two nearly fixed delays in turn, after 10 to 10,000 periods. A failure may stop them for good."""
    period = draw.choice([1, 24, 168, draw.number(1, 1e4)])
    count = int(draw.number(10, 30 if draw.mild else 1e4))
    time, up = rounded(period * (count + draw.random()), 8), draw.near(period * draw.choice([0.2, 0.3, 0.6]))
    down, blur = rounded(period - up), period * draw.number(0.1, 0.6)  # the deviation of the phase by then
    cycles, start = np.arange(2 * count + 30), None
    match draw.choice(["normal", "normal", "gamma", "late start"]):
        case "normal":
            one = min(draw.near(blur / math.sqrt(count)), rounded(up / 9, 2))
            other = min(draw.choice([0, draw.near(one / 2)]), rounded(down / 9, 2))
            run, rest = laws.normal(up, one), laws.normal(down, other) if other else laws.det(down)

            def over(t: float, runs: np.ndarray, rests: np.ndarray) -> np.ndarray:
                return special.ndtr(
                    (t - runs * up - rests * down) / np.sqrt(runs * one**2 + rests * other**2)
                )

        case "gamma":
            rate = rounded(count * period / blur**2, 6)
            shapes = rounded(up * rate + 0.01, 8), rounded(down * rate + 0.01, 8)
            run, rest = (laws.gamma(shape, rate) for shape in shapes)

            def over(t: float, runs: np.ndarray, rests: np.ndarray) -> np.ndarray:
                return gamma_cdf(runs * shapes[0] + rests * shapes[1], rate * t)

        case _:
            run, rest, start = (
                laws.det(up),
                laws.det(down),
                laws.normal(rounded(9 * blur, 3), rounded(blur, 3)),
            )

            def over(t: float, runs: np.ndarray, rests: np.ndarray) -> np.ndarray:
                return start.cdf(t - runs * up - rests * down)

    failing = draw.choice([0, draw.number(0.1 / time, 3 / time)])
    text = f"""place wait = {int(bool(start))}, up = {int(not start)}, down
        {start.transition("start", "wait -> up") if start else ""}
        {run.transition("run", "up -> down")}
        {rest.transition("rest", "down -> up")}
        exp fail: none -> none rate {failing} then wait = 0, up = 0, down = 0
        measure m = prob(down)"""

    def formulas(q: Quadrature, t: float) -> dict:
        resting = over(t, cycles + 1, cycles) - over(t, cycles + 1, cycles + 1)
        return {"m": math.exp(-failing * t) * resting.sum()}

    return Case(text, formulas, [time], timers=3)


def delayed_rhythm(draw: Draw) -> Case:
    """A machine fails only by day, and its spare takes a fixed time of many days."""
    day, lead = draw.randint(6, 18), round(24 * draw.number(3, 10))
    rate = draw.number(0.2 / lead, 3 / lead)
    text = f"""place day = 1, night, up = 1, waiting, mended
        gen dusk: day -> night delay det({day})
        gen dawn: night -> day delay det({24 - day})
        exp fail: up + ?day -> waiting rate {rate}
        gen deliver: waiting -> mended delay det({lead})
        measure m = prob(mended)"""

    def formulas(q: Quadrature, t: float) -> dict:
        days, hours = divmod(t - lead, 24)
        return {"m": -math.expm1(-rate * (days * day + min(hours, day)))}

    return Case(text, formulas, [round(lead * draw.uniform(1.1, 3))], timers=2)


def rare_restart(draw: Draw) -> Case:
    """A poll with the period of a busy spell. After a rare crash it starts again when a spell begins."""
    period = draw.choice([6, 10, 12, 24])
    busy, start = draw.randint(1, period - 1), draw.near(1 / period)
    crash = draw.number(0.02, 0.1) / period if draw.mild else draw.number(1e-13, 1e-3)
    text = f"""place busy = 1, quiet, boot = 1, run, dead, hit
        gen calm: busy -> quiet delay det({busy})
        gen stir: quiet -> busy delay det({period - busy}) then boot = boot + dead, dead = 0
        exp start: boot -> run rate {start}
        gen poll: ?run -> none delay det({period}) then hit = busy
        exp crash: run -> dead rate {crash} then hit = 0
        measure m = steady(hit)"""
    periods = (crash / math.expm1(-start * period) - start / math.expm1(-crash * period)) / (start - crash)
    hitting = math.expm1(-start * busy) / math.expm1(-start * period) * math.exp(-crash * period) / crash
    return Case(text, lambda q, t: {"m": hitting / (period * periods)}, timers=2)


FAMILIES = (steep_front, lasting_phase, delayed_rhythm, rare_restart)
