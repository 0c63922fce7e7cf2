"""Distributions and variances of a run's reward, and independent parts with calendars of their own."""

import math

import numpy as np
from scipy import stats

from benchmarks.true_errors.case import Case
from benchmarks.true_errors.chains import at_least
from benchmarks.true_errors.draw import Draw, rounded
from benchmarks.true_errors.quadrature import Quadrature

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def decimal_levels(draw: Draw) -> Case:
    """Two stages earn the same on paper, one as a sum. One threshold is the most that they can earn."""
    first, second = (draw.randint(1, 99) / draw.choice([10, 100, 1000]) for _ in range(2))
    level, time, rate = rounded(first + second), draw.number(0.3, 300), draw.near(1.0)
    rate, share = rounded(rate / time, 4), draw.number(0.1, 0.9)
    step = draw.choice([f"exp step: a + b -> c rate {rate}", f"gen step: a + b -> c delay gamma(1, {rate})"])
    reward = f"{first} * a + {second} * b + {level} * c"
    text = f"""place a = 1, b = 1, c, done
        {step}
        exp end: c -> done rate {rate}
        measure some = prob(accumulated({reward}) > {rounded(share * level * time)})
        measure most = prob(accumulated({reward}) >= {rounded(level * time)})"""

    def formulas(q: Quadrature, t: float) -> dict:
        return {"some": stats.gamma.sf(share * time * rate, 2), "most": stats.gamma.sf(time * rate, 2)}

    return Case(text, formulas, [time])


def comb_of_costs(draw: Draw) -> Case:
    """A job of two fixed steps is repeated until it passes. The second step may take one of two times."""
    make, test, passing = draw.randint(1, 40) / 10, draw.randint(1, 20) / 10, draw.number(0.005, 0.3)
    longer, cost, fee = rounded(test + draw.choice([0, 0, 0.5])), draw.randint(1, 50) / 10, draw.randint(1, 9)
    least, extra = rounded(cost * make + fee * test), rounded(fee * (longer - test))
    level = rounded(least * (math.ceil(draw.number(0.2, 3) / passing) + draw.choice([0, 0.1, 0.5, 0.9])))
    loss = f"accumulated_until({cost} * work + {fee} * testing, done)"
    text = f"""place work = 1, testing, check, done
        gen make: work -> testing delay det({make})
        gen test: testing -> check delay empirical({test}, {longer})
        imm pass: check -> done weight {passing}
        imm again: check -> work weight 1 - {passing}
        measure tail = prob({loss} > {level})"""

    def formulas(q: Quadrature, t: float) -> dict:
        jobs = np.arange(1, level / least + 2)
        room = np.round(level - jobs * least, 9)
        within = stats.binom.cdf(np.floor(room / extra + 1e-9), jobs, 0.5) if extra else room >= 0
        return {"tail": 1 - stats.geom.pmf(jobs, passing) @ within}

    return Case(text, formulas)


def rare_variances(draw: Draw) -> Case:
    """Units that are seldom lost, and stay so: the variances of their time down, singly and together."""
    count, time, price = draw.randint(2, 3), draw.interval(), draw.choice([1, 1000])
    rates = np.array([draw.near(1 / (time * draw.apart(1e4))) for _ in range(count)])
    shape = draw.choice([1, 1, 2])
    lines = [
        f"place lost[{i}] gen lose[{i}]: !lost[{i}] -> lost[{i}] delay erlang({shape}, {rate})"
        for i, rate in enumerate(rates, 1)
    ]
    lines.append(f"measure each = variance(accumulated({price} * sum(lost)))")
    lines.append(f"measure every = variance(accumulated({price} * (sum(lost) == {count})))")

    def formulas(q: Quadrature, t: float) -> dict:
        """With F the chance of being down by s, E Y = ∫ F ds and E Y² = 2 ∫ (t - s) F ds."""
        s, weights = t * (_NODES + 1) / 2, t * _WEIGHTS / 2
        down = stats.gamma.cdf(np.outer(rates, s), shape)
        rows = np.vstack([down, down.prod(axis=0)])
        variances = price**2 * (2 * (rows * (t - s)) @ weights - (rows @ weights) ** 2)
        return {"each": variances[:-1].sum(), "every": variances[-1]}

    return Case("\n".join(lines), formulas, [time], timers=count)


def unlike_calendars(draw: Draw) -> Case:
    """Channels that are each tested at their own interval and phase, over a plant's life and for ever."""
    while True:
        periods = [
            draw.choice([168, 720, 730, 730.5, 1000, 2190, 8760, 8766]) for _ in range(draw.randint(2, 8))
        ]
        common = math.lcm(*(int(2 * period) for period in periods)) / 2
        if sum(common / period for period in periods) < 1e5:
            break
    firsts = [draw.choice([period, draw.randint(1, int(period))]) for period in periods]
    rates = [draw.near(1 / (max(periods) * draw.apart(1e4) ** 0.7)) for _ in periods]
    channels, lost = list(zip(firsts, periods, rates, strict=True)), draw.randint(1, min(3, len(periods)))
    lines = [
        f"place hidden[{i}] exp fail[{i}]: !hidden[{i}] -> hidden[{i}] rate {rate}\n"
        f"gen test[{i}]: (hidden[{i}]) * hidden[{i}] -> none delay det({period}) first det({first})"
        for i, (first, period, rate) in enumerate(channels, 1)
    ]
    lines.append(f"measure life = accumulated(sum(hidden) >= {lost})")
    lines.append(f"measure limit = steady(sum(hidden) >= {lost})")

    def area(start: float, end: float) -> float:
        tests = (np.arange(first, end, period) for first, period, _ in channels)
        edges = np.unique(np.r_[start, end, *tests].clip(start))
        t = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
        down = [
            -np.expm1(-rate * np.where(t < first, t, (t - first) % period))
            for first, period, rate in channels
        ]
        return at_least(lost, down) @ _WEIGHTS @ np.diff(edges) / 2

    limit = area(max(periods), max(periods) + common) / common
    return Case(
        "\n".join(lines), lambda q, t: {"life": area(0, t), "limit": limit}, [8760 * draw.randint(1, 40)]
    )


FAMILIES = (decimal_levels, comb_of_costs, rare_variances, unlike_calendars)
