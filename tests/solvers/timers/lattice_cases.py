"""Seeded nets whose tiny values have closed forms."""

import math
import random
from fractions import Fraction

import numpy as np
from scipy import special, stats

from tests.solvers.timers.alone import LATER


def _some(rng, grain, low, high):
    first, last = max(1, math.ceil(low / grain)), max(1, math.floor(high / grain))
    return sorted({round(grain * rng.randint(min(first, last), last), 12) for _ in range(rng.randint(1, 3))})


def _series(delays):
    lines = [f"gen t{i}: p[{i}] -> p[{i + 1}] delay {delay}" for i, delay in enumerate(delays)]
    return "\n".join([f"place p[0] = 1, p[1..{len(delays)}]", *lines]), f"p[{len(delays)}]"


def _irwin_hall(count, x):
    x = min(max(Fraction(x).limit_denominator(10**6), 0), count)
    terms = ((-1) ** k * math.comb(count, k) * (x - k) ** count for k in range(int(x) + 1))
    return float(sum(terms) / math.factorial(count))


def uniform_sums(rng):
    """Just after the earliest end, or just before the latest."""
    count, low, grain = rng.randint(2, 8), rng.choice([0, 0.5, 3]), rng.choice([0.5, 0.1, 0.02])
    text, end = _series([f"uniform({low}, {low + 1})"] * count)
    margins = _some(rng, grain, 0, min(count - 0.1, grain * rng.choice([1, 3, 10])))
    want = [_irwin_hall(count, margin) for margin in margins]
    if rng.random() < 0.5:
        return text, f"prob({end})", [count * low + margin for margin in margins], want
    return text, f"prob(not {end})", [count * (low + 1) - margin for margin in margins[::-1]], want[::-1]


def gamma_sums(rng):
    shapes = [rng.choice([0.3, 0.5, 0.8, 1.5, 2.5, 7.5, 40.5]) for _ in range(rng.randint(2, 3))]
    (text, end), total = _series([f"gamma({shape}, 1)" for shape in shapes]), sum(shapes)
    share, grain = 10 ** -rng.uniform(0.5, 14), rng.choice([1, 0.25])
    if rng.random() < 0.5:
        times = np.array([float(f"{special.gammaincinv(total, share):.1g}")]) * rng.choice([[1], [1, 2, 5]])
        return text, f"prob({end})", times, special.gammainc(total, times)
    far = special.gammainccinv(total, share)
    times = _some(rng, grain, far / 2, far)
    return text, f"prob(not {end})", times, special.gammaincc(total, times)


def normal_sums(rng):
    spreads = [rng.choice([0.3, 1, 2]) for _ in range(rng.randint(2, 3))]
    text, end = _series([f"normal(30, {spread})" for spread in spreads])
    mean, spread, side = 30 * len(spreads), math.hypot(*spreads), rng.choice([-1, 1])
    times = np.sort(mean + side * np.array(_some(rng, rng.choice([1, 0.5]), 0, 8 * spread)))
    return text, f"prob({'not ' * (side > 0)}{end})", times, special.ndtr(-abs(times - mean) / spread)


def far_mode(rng):
    """After an exponential wait, a rare and narrow mode far beyond the usual delay."""
    weight, mode, spread = 10.0 ** -rng.randint(2, 10), rng.choice([20, 72]), rng.choice([0.05, 0.3, 1])
    rate, times = rng.choice([3, 10]), mode + np.array(_some(rng, 0.5, 0, 3 * spread + 2)) - 1
    text = f"place wait = 1, a, b\nexp go: wait -> a rate {rate}\n"
    text += f"gen u: a -> b delay mixture(1, uniform(0, 1), {weight}, normal({mode}, {spread}))"
    usual = np.exp(-rate * (times - 1)) * -math.expm1(-rate) / rate
    rare = stats.exponnorm.sf(times, 1 / (rate * spread), mode, spread)
    return text, "prob(not b)", times, (usual + weight * rare) / (1 + weight)


def _with_transform(rng, rate):
    """A delay, its mean, and its chances to beat an exponential one of that rate and to lose."""
    low, width, shape = rng.choice([0, 0.5, 2]), rng.choice([0.5, 1, 4]), rng.choice([0.4, 0.7, 1.5, 8.5])
    x = rate * width
    log_uniform = math.log(-math.expm1(-x) / x) if x > 1e-2 else -x / 2 + x**2 / 24 - x**4 / 2880
    text, mean, log = rng.choice(
        [
            (f"det({width})", width, -x),
            (f"uniform(0, {width})", width / 2, log_uniform),
            (f"triangular(0, {width}, {2 * width})", width, 2 * log_uniform),
            (f"gamma({shape}, {1 / width})", shape * width, -shape * math.log1p(x)),
            (f"density(x * exp(-x / {width}), 0, inf)", 2 * width, -2 * math.log1p(x)),
        ]
    )
    log -= rate * low
    return f"shifted({low}, {text})", mean + low, math.exp(log), -math.expm1(log)


def repaired_pair(rng):
    rate = 10 ** rng.uniform(-7, 0.5)
    delay, mean, _, second_fails = _with_transform(rng, rate)
    text = f"place up = 2, down\nexp fail: up -> down rate {rate} servers inf\n"
    text += f"gen mend: down -> up delay {delay}"
    if rng.random() < 0.5:
        return text, "time_to(up == 0)", [], 1 / rate + 1 / (2 * rate * second_fails)
    return text, "steady(up == 2)", [], 1 / (1 + 2 * rate * mean / (1 - second_fails))


def against_a_fast_rate(rng):
    rate = 10 ** rng.uniform(0, 1.7)
    delay, _, wins, _ = _with_transform(rng, rate)
    return LATER + f"gen u: a -> b delay {delay}\nexp v: a -> c rate {rate}", "eventually(b)", [], wins


def battery(rng):
    rate, shape, lasts = 10 ** rng.uniform(-5, 0), rng.choice([0.6, 2, 2.5, 7]), rng.choice([3, 10, 24, 32])
    text = f"""place grid = 1, out, dark
        exp fail: grid -> out rate {rate}
        gen restore: out -> grid delay gamma({shape}, 1) then dark = 0
        gen drain: ?out + !dark -> dark delay det({lasts})"""
    excess = shape * special.gammaincc(shape + 1, lasts) - lasts * special.gammaincc(shape, lasts)
    return text, "steady(dark)", [], excess / (1 / rate + shape)


def timeout_near_edge(rng):
    count, margin = rng.randint(1, 4), rng.choice([0.5, 0.1, 0.02])
    steps = [f"gen t{i}: p[{i}] -> p[{i + 1}] delay uniform(1, 2)" for i in range(count)]
    text = f"""place wait = 1, p[0..{count}], on, late
        exp go: wait -> p[0] + on rate {rng.choice([0.01, 1, 20])}
        gen limit: on + !p[{count}] -> late delay det({2 * count - margin})\n"""
    return text + "\n".join(steps), "eventually(late)", [], _irwin_hall(count, margin)


def fading_rhythm(rng):
    """A fixed and an exponential delay in turn keep their rhythm for many cycles."""
    rate, grain = rng.choice([2, 5, 20]), rng.choice([1, 0.5, 0.1])
    times, cycles = _some(rng, grain, 1, rng.choice([3, rate**2 / 2 + 2, rate**2 + 2])), np.arange(1, 500)
    text = f"place up = 1, down\ngen fail: up -> down delay det(1)\nexp mend: down -> up rate {rate}"
    want = [stats.poisson.pmf(cycles - 1, rate * np.maximum(t - cycles, 0)) @ (cycles <= t) for t in times]
    return text, "prob(down)", times, want


def paused_job(rng):
    """A fixed job is paused by a Poisson number of repairs."""
    rate, shape, count = 10 ** rng.uniform(-6, 0.3), rng.choice([1, 1.5, 3]), np.arange(1, 60)
    times = np.array(_some(rng, rng.choice([1, 0.25]), 1, rng.choice([2, 10])))
    text = f"""place up = 1, down, job = 1, done
        exp fail: up -> down rate {rate}
        gen mend: down -> up delay gamma({shape}, 2)
        gen work: job + ?up -> done delay det(1) memory age"""
    want = [stats.poisson.pmf(count, rate) @ special.gammaincc(count * shape, 2 * (t - 1)) for t in times]
    return text, "prob(job)", times, want


def many_in_a_window(rng):
    """A window opens at a random instant, and counts Poisson events."""
    rate, count = 10 ** rng.uniform(-3, 0.5), rng.randint(1, 12)
    text = LATER + f"gen close: a -> b delay det(1)\nexp hit: ?a + !{count} * c -> c rate {rate}"
    return text, f"eventually(c == {count})", [], special.gammainc(count, rate)


def short_episode(rng):
    due, first, second = rng.choice([24, 720]), 10 ** rng.uniform(-1, 1.3), 10 ** rng.uniform(-1, 1.3)
    since = np.array(_some(rng, rng.choice([1, 0.25, 0.05]), 0, 3))
    text = (
        LATER + f"gen due: a -> b delay det({due})\nexp v: b -> c rate {first}\nexp w: c -> d rate {second}"
    )
    rates = 1.3, first, second
    terms = [np.exp(-r * since) / math.prod(other - r for other in rates if other != r) for r in rates]
    return text, "prob(c)", due + since, 1.3 * first * sum(terms)


FAMILIES = (
    uniform_sums,
    gamma_sums,
    normal_sums,
    far_mode,
    repaired_pair,
    against_a_fast_rate,
    battery,
    timeout_near_edge,
    fading_rhythm,
    paused_job,
    many_in_a_window,
    short_episode,
)


def rare_case(seed):
    """A net's text, a measure, its times and its true values."""
    return FAMILIES[seed % len(FAMILIES)](random.Random(seed))
