"""One timer at a time: fixed runs between stops with edges, and delays that are lists of observed values."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special, stats

from benchmarks.true_errors import laws
from benchmarks.true_errors.case import Case
from benchmarks.true_errors.draw import Draw, rounded
from benchmarks.true_errors.laws import Law
from benchmarks.true_errors.quadrature import Quadrature

Sums = Callable[[Quadrature, int, float], np.ndarray]
"""For the sum S of so many delays and a limit x: the chance that S <= x, and the mean of max(x - S, 0)."""


def _both(slack: np.ndarray) -> np.ndarray:
    return np.array([slack >= 0, np.maximum(slack, 0)], float)


def _bounded_sums(law: Law, edges: list[float], transform: Callable[[np.ndarray], np.ndarray]) -> Sums:
    """Two delays by quadrature, and more by the Fourier series on their range, measured from its start."""
    low, width = edges[0], edges[-1] - edges[0]

    def one(q: Quadrature, x: float) -> np.ndarray:
        return q.expect(law, lambda s: _both(x - s), [x])

    def sums(q: Quadrature, count: int, x: float) -> np.ndarray:
        if count == 1:
            return one(q, x)
        if count == 2:
            kinks = [x - edge for edge in edges]
            return np.array(
                [
                    q.expect(law, lambda s: law.cdf(x - s), kinks),
                    q.piecewise(
                        lambda s: law.cdf(s) * law.cdf(x - s), np.clip([*edges, *kinks], low, x - low)
                    ),
                ]
            )
        span, x = count * width, x - count * low
        within = min(max(x, 0), span)
        waves = math.tau / span * np.arange(1, q.fineness * (3000 if count < 8 else 100))
        terms, turned = 2 * transform(waves) ** count / (-1j * waves * span), np.exp(-1j * waves * within) - 1
        chance = within / span + (terms * turned).real.sum()
        area = within**2 / (2 * span) + (terms * (turned / (-1j * waves) - within)).real.sum()
        return np.array([chance if within < span else 1.0, area + max(x - span, 0)])

    return sums


def _lattice(values: np.ndarray, step: float) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
    """The values and chances of the sum of so many draws."""
    chances = np.bincount(np.round((values - values.min()) / step).astype(int)) / len(values)

    @cache
    def of(count: int) -> tuple[np.ndarray, np.ndarray]:
        size = count * (len(chances) - 1) + 1
        length = 1 << size.bit_length()
        masses = np.fft.irfft(np.fft.rfft(chances, length) ** count, length)[:size]
        some = np.flatnonzero(masses > 1e-16)
        return count * values.min() + step * some, masses[some]

    return of


def _observed(draw: Draw, scale: float, counts: list[int], digits: int) -> tuple[np.ndarray, float]:
    """Values with so many digits below ten times the scale, and the step of the last digit."""
    step, sigma = 10.0 ** (math.floor(math.log10(scale)) + 1 - digits), draw.uniform(0.3, 0.8)
    drawn = (min(scale * draw.lognormvariate(0, sigma), 5 * scale) for _ in range(draw.choice(counts)))
    return np.array([rounded(step * max(1, round(value / step))) for value in drawn]), step


def _stop(draw: Draw, scale: float, cycles: int) -> tuple[Law, list[float], float, Sums]:
    """A delay, the instants at which its distribution has a kink, its mean, and its sums."""
    low, mode, high = draw.number(scale / 5, scale / 2), draw.near(scale), draw.number(2 * scale, 4 * scale)
    width, rate = high - low, draw.near(1 / scale)

    def level(waves: np.ndarray, start: float, end: float) -> np.ndarray:
        return (np.exp(1j * waves * end) - np.exp(1j * waves * start)) / (1j * waves * (end - start))

    match draw.choice(["uniform", "triangular", "truncated", "shifted", "discrete"]):
        case "uniform":
            law, edges = laws.uniform(low, high), [low, high]
            return law, edges, low + width / 2, _bounded_sums(law, edges, lambda w: level(w, 0, width))
        case "triangular":
            law, edges, top = laws.triangular(low, mode, high), [low, mode, high], mode - low
            sums = _bounded_sums(
                law, edges, lambda w: 2 * (level(w, top, width) - level(w, 0, top)) / (1j * w * width)
            )
            return law, edges, sum(edges) / 3, sums
        case "truncated":
            law, edges = laws.truncated(laws.exponential(rate), low, high), [low, high]
            kept = -math.expm1(-rate * width)
            sums = _bounded_sums(
                law, edges, lambda w: np.expm1((1j * w - rate) * width) * rate / (1j * w - rate) / kept
            )
            return law, edges, low + 1 / rate - width * (1 - kept) / kept, sums
        case "shifted":
            shape = round(draw.uniform(0.7, 3.5), 2)

            def gammas(q: Quadrature, count: int, x: float) -> np.ndarray:
                x = max(x - count * low, 0)
                chance, later = special.gammainc([count * shape, count * shape + 1], rate * x)
                return np.array([chance, x * chance - count * shape / rate * later])

            return laws.shifted(low, laws.gamma(shape, rate)), [low], low + shape / rate, gammas
    values, step = _observed(
        draw, scale, [3, 5, 50, 200], min(draw.digits, 5 if cycles < 5 else 3 if cycles < 100 else 2)
    )
    lattice = _lattice(values, step)
    return (
        laws.empirical(*values.tolist()),
        values[:3].tolist(),
        values.mean(),
        lambda q, count, x: _both(x * (1 + 1e-14) - lattice(count)[0]) @ lattice(count)[1],
    )


def run_then_stop(draw: Draw) -> Case:
    """The k-th stop starts after k runs and k - 1 stops, and ends after k of each."""
    scale, cycles = (
        draw.hours(),
        draw.choice([1, 1, 2, 2, 3, 5, 20, 100, 1000, 3000][: 6 if draw.mild else None]),
    )
    run, (stop, edges, mean, sums) = draw.near(scale * draw.apart(1e4)), _stop(draw, scale, cycles)
    text = f"""place up = 1, down, stops
        gen run: up -> down delay det({run})
        gen stop: down -> up delay {stop.text} then stops = min(stops + 1, 2)
        measure running = prob(up)  measure uptime = accumulated(up)
        measure restarts = firings(stop)  measure twice = reached(stops == 2)"""

    def over(q: Quadrature, runs: int, stops: int, t: float) -> np.ndarray:
        slack, reach = t - runs * run, 40 * scale * (1 + math.sqrt(stops))
        if stops == 0 or abs(slack - stops * mean) > 3 * reach:
            return _both(np.array(slack - stops * mean))
        return sums(q, stops, slack) if slack > 0 else np.zeros(2)

    def formulas(q: Quadrature, t: float) -> dict:
        counts = range(1, int(t / run) + 2)
        began, ended = (np.array([over(q, k, k - fewer, t) for k in counts]) for fewer in (1, 0))
        down, downtime = (began - ended).sum(axis=0)
        running = 1 - began[0, 0] + (ended[:-1, 0] - began[1:, 0]).sum()
        assert abs(running + down - 1) < 1e-9
        return {
            "running": running,
            "uptime": t - downtime,
            "restarts": ended[:, 0].sum(),
            "twice": over(q, 2, 2, t)[0],
        }

    usual = cycles * (run + mean) + scale * math.sqrt(cycles) * draw.uniform(-1, 1)
    kink = rounded(cycles * run + sum(draw.choice(edges) for _ in range(cycles - draw.choice([0, 1]))))
    times = {rounded(usual, 7), kink, rounded(kink + draw.near(scale / draw.apart(1e4)))}
    return Case(text, formulas, sorted(times) if cycles <= 5 else [rounded(usual, 7)])


def observed_repairs(draw: Draw) -> Case:
    """A unit is up at t after k repairs if k failures came in the time that the repairs left."""
    scale, long = draw.hours(), draw.random() < 0.4
    values, step = _observed(
        draw, scale, [50, 200, 500, 2000], draw.choice([2, 3, 4, 5, 6][: None if long else 4])
    )
    rate, mean = draw.near(1 / (scale * draw.number(3, 6 if draw.mild else 1e4))), values.mean()
    lattice = _lattice(values, step)
    text = f"""place up = 1, down
        exp fail: up -> down rate {rate}
        gen mend: down -> up delay {laws.empirical(*values.tolist()).text}
        measure running = prob(up)  measure repairs = firings(mend)  measure uptime = accumulated(up)"""

    def formulas(q: Quadrature, t: float) -> dict:
        if long:  # the renewal theorem, with its constant term
            up = 1 / (1 + rate * mean)
            uptime = up * t + rate * (values**2).mean() * up**2 / 2
            return {"running": up, "uptime": uptime, "repairs": rate * uptime - (1 - up)}
        found = np.array([math.exp(-rate * t), 0, -math.expm1(-rate * t) / rate])
        for k in range(1, 12):
            sums, chances = lattice(k)
            left, chances = rate * (t - sums[sums < t]), chances[sums < t]
            terms = (
                stats.poisson.pmf(k, left),
                special.gammainc(k, left),
                special.gammainc(k + 1, left) / rate,
            )
            found += (gain := np.array(terms) @ chances)
            if gain[1] <= 1e-15 * found[1]:
                break
        return dict(zip(("running", "repairs", "uptime"), found, strict=True))

    return Case(text, formulas, draw.times(1000 * scale) if long else sorted({values[0], *draw.times(scale)}))


def observed_pair(draw: Draw) -> Case:
    """Two units and one crew. The pair fails if the second unit does so during a repair."""
    scale = draw.hours()
    values, _ = _observed(draw, scale, [50, 200, 500, 2000], draw.choice([2, 3, 4, 5, 6]))
    rate = draw.near(1 / (scale * draw.apart()))
    text = f"""place up = 2, down
        exp fail: up -> down rate {rate} servers inf
        gen mend: down -> up delay {laws.empirical(*values.tolist()).text}
        measure mttf = time_to(up == 0)  measure unavailable = steady(up == 0)
        measure repairs = throughput(mend)"""

    def formulas(q: Quadrature, t: float) -> dict:
        hit = special.gammainc(1, rate * values)
        cycle = values.mean() + (1 - hit.mean()) / (2 * rate)
        overlap = (values * hit - special.gammainc(2, rate * values) / rate).mean()
        return {"mttf": (0.5 / hit.mean() + 1) / rate, "unavailable": overlap / cycle, "repairs": 1 / cycle}

    return Case(text, formulas)


FAMILIES = (run_then_stop, observed_repairs, observed_pair)
