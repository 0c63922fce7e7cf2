"""Markovian nets over horizons near which one method for chains gives way to the next."""

import math

import numpy as np

from benchmarks.true_errors.case import Case
from benchmarks.true_errors.chains import exponential, generator
from benchmarks.true_errors.draw import Draw, rounded
from benchmarks.true_errors.quadrature import Quadrature


def horizon(draw: Draw) -> Case:
    """Rings of unlike speeds, which are slow to forget their start. The last time is drawn in jumps.

    The fastest ring moves at the same rate in every marking, but that rate is written as if it read the
    others. So the net does not fall into parts, while the formulas may still multiply.
    """
    count = draw.randint(2, 3)
    sizes = [draw.randint(3, 5 if draw.mild else 24) for _ in range(count)]
    rates = [draw.hours()]
    for _ in range(count - 1):
        rates.append(rounded(rates[-1] / draw.number(2, 3 if draw.mild else 60), 4))
    lines, others = [f"place gone[0..{count - 1}]"], " + ".join(f"gone[{i}]" for i in range(count))
    for i, (size, rate) in enumerate(zip(sizes, rates, strict=True)):
        pace = rate if i else f"{rate} * if(({others}) % 2 == 0, 1, ({others}) % 2)"
        lines.append(f"exp go[{i}]: !{size - 1} * gone[{i}] -> gone[{i}] rate {pace}")
        lines.append(f"exp turn[{i}]: {size - 1} * gone[{i}] -> none rate {rate}")
    marks = [draw.randint(1, size - 1) for size in sizes]
    lines.append(f"measure ahead = prob({' and '.join(f'gone[{i}] >= {k}' for i, k in enumerate(marks))})")
    lines.append(f"measure slow_ahead = reached(gone[{count - 1}] >= {marks[-1]})")
    rings = [
        generator(size, {(k, (k + 1) % size): rate for k in range(size)})
        for size, rate in zip(sizes, rates, strict=True)
    ]
    passage = rings[-1] * (np.arange(sizes[-1]) < marks[-1])[:, None]

    def formulas(q: Quadrature, t: float) -> dict:
        ahead = (exponential(ring, t)[0, mark:].sum() for ring, mark in zip(rings, marks, strict=True))
        return {"ahead": math.prod(ahead), "slow_ahead": exponential(passage, t)[0, marks[-1]]}

    # Half of the nets end where a first, brief uniformization does: after 5,000 steps or a fifth of a second.
    brief = max(5000, 2e8 / ((1.2 * count + 3.4) * math.prod(sizes) + 20))
    jumps = draw.choice([draw.uniform(0.8, 1.1) * min(brief, 1e5), draw.number(10, 1e6)])
    last = rounded((draw.number(5, 50) if draw.mild else jumps) / sum(rates), 5)
    return Case("\n".join(lines), formulas, draw.choice([[last], [rounded(last / 7, 5), last]]))


FAMILIES = (horizon,)
