"""Simulation of rare events: how often its intervals hold, how long 1e-9 takes, and how the work grows.

python -m benchmarks.rare_events coverage [--seeds N] [NAME ...]
python -m benchmarks.rare_events times
python -m benchmarks.rare_events growth

The true values come from closed forms, or from small Markov chains that are built and solved here.
"""

from __future__ import annotations

import argparse
import math
import re
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, stats

import spn


class Case(NamedTuple):
    text: str
    truth: float
    at: float | None = None


def generator(start: Hashable, moves: Callable[[Any], dict[Any, float]]) -> np.ndarray:
    """Of the chain from `start`, whose last state is "goal". A move to None ends a path."""
    states, rates = [start], {}
    for state in states:
        rates[state] = {to: rate for to, rate in moves(state).items() if rate}
        states += [to for to in rates[state] if to not in ("goal", None) and to not in states]
    index, matrix = {state: k for k, state in enumerate([*states, "goal"])}, np.zeros((len(states) + 1,) * 2)
    for state, out in rates.items():
        matrix[index[state], index[state]] = -sum(out.values())
        for to in out.keys() - {None}:
            matrix[index[state], index[to]] = out[to]
    return matrix


def chance(matrix: np.ndarray) -> float:
    return float(linalg.solve(-matrix[:-1, :-1], matrix[:-1, -1])[0])


def mean_time(up: list[float], down: list[float]) -> float:
    """Until a birth and death chain first passes its last state."""
    times = [0.0]
    for birth, death in zip(up, down, strict=True):
        times.append((1 + death * times[-1]) / birth)
    return sum(times)


def overflow(level: int, shortcut: float = 0.0) -> Case:
    def moves(q: int) -> dict[Any, float]:
        return {q - 1 or None: 2.0, "goal": shortcut} | (
            {q + 1: 1.0} if q + 1 < level else {"goal": 1 + shortcut}
        )

    text = f"""place q = 1, hit  exp come: none -> q rate 1  exp go: q -> none rate 2
        exp strike: !hit -> hit rate {shortcut}  measure m = eventually(q >= {level} or hit, q > 0)"""
    return Case(text, chance(generator(1, moves)) if shortcut else 1 / (2.0**level - 1))


def tandem(first: float, second: float, condition: str, full: Callable[[int, int], bool]) -> Case:
    def moves(state: tuple[int, int]) -> dict[Any, float]:
        (a, b), out = state, {}
        for to, rate in (
            ((a + 1, b), a < 60),
            ((a - 1, b + 1), first * (a > 0)),
            ((a, b - 1), second * (b > 0)),
        ):
            key = "goal" if full(*to) else None if to == (0, 0) else to
            out[key] = out.get(key, 0.0) + rate
        return out

    text = f"""place a = 1, b  exp come: none -> a rate 1  exp move: a -> b rate {first}
        exp go: b -> none rate {second}  measure m = eventually({condition}, a + b > 0)"""
    return Case(text, chance(generator((1, 0), moves)))


def pumps(count: int, down: int, life: float = 1000) -> Case:
    chances = np.ones(1)
    for i in range(1, count + 1):
        chances = np.convolve(chances, np.array([life * i, 10]) / (life * i + 10))
    text = f"""for i in 1..{count} {{ place up[i] = 1, down[i]
        gen wear[i]: up[i] -> down[i] delay weibull(mean = {life} * i, cv = 0.6)
        gen mend[i]: down[i] -> up[i] delay lognormal(mean = 10, cv = 0.5) }}
        measure m = steady(sum(down) >= {down})"""
    return Case(text, float(chances[down:].sum()))


def all_down(t: float) -> float:
    return math.prod(rate / (rate + 0.1) * -math.expm1(-(rate + 0.1) * t) for rate in (1e-4, 2e-4, 3e-4))


def long_stop() -> float:
    """A cycle climbs to 15 and waits for the boot."""
    matrix = generator(0, lambda q: {q + 1 if q < 14 else "goal": 0.4, q - 1: q > 0})
    stays = linalg.solve(-matrix[:-1, :-1].T, np.eye(15)[0])
    return float(stays @ np.arange(15) / (stays.sum() + 1e7))


def units(state: int, common: float = 0.0) -> dict[Any, float]:
    more = {state + 1: 1e-4 * (6 - state), "goal": common} if state < 3 else {"goal": 3e-4 + common}
    return {state - 1: 0.1 * (state > 0)} | more


UNITS = "place up = 6, down  exp fail: up -> down rate 1e-4 servers inf  exp mend: down -> up rate 0.1\n"
THREE = """for i in 1..3 { place up[i] = 1, down[i]
    exp fail[i]: up[i] -> down[i] rate 1e-4 * i  exp mend[i]: down[i] -> up[i] rate 0.1 }\n"""
TASKS = "place left = {}  gen work: left -> none delay uniform(0, 1)\n"
FULL = """place q  exp come: !10 * q -> q rate 0.15  exp lose: ?10 * q -> none rate 0.15
    exp go: q -> none rate 1\n"""
FULL_SHARE = 0.85 * 0.15**10 / (1 - 0.15**11)
REPAIRED = -math.expm1(-1e-7 * 10)

CASES = {
    # Many likely steps.
    "overflow": overflow(20),
    "two_queues": tandem(8, 4, "a + b >= 11", lambda a, b: a + b >= 11),
    "behind_a_bottleneck": tandem(4, 8, "b >= 6", lambda _, b: b >= 6),
    "all_lines_busy": Case(
        """place busy  exp call: !6 * busy -> busy rate 0.1
        gen talk: busy -> none delay lognormal(mean = 1, cv = 1) servers inf
        measure m = steady(busy == 6)""",
        stats.poisson.pmf(6, 0.1) / stats.poisson.cdf(6, 0.1),
    ),
    "lost_customers": Case(FULL + "measure m = throughput(lose)", 0.15 * FULL_SHARE),
    # A few unlikely steps.
    "ageing_pumps": pumps(3, 3, 3000),
    "mean_time_to_loss": Case(
        UNITS + "measure m = time_to(down >= 4)", mean_time([6e-4, 5e-4, 4e-4, 3e-4], [0, 0.1, 0.1, 0.1])
    ),
    "fixed_repair": Case(
        """place up = 2, down  exp fail: up -> down rate 1e-7 servers inf  gen mend: down -> up delay det(10)
        measure m = time_to(up == 0)""",
        (1 / 2e-7 + REPAIRED / 1e-7) / REPAIRED,
    ),
    "loss_in_a_mission": Case(
        UNITS + "measure m = reached(down >= 4)", linalg.expm(100 * generator(0, units))[0, -1], 100
    ),
    "down_at_an_instant": Case(THREE + "measure m = prob(sum(down) == 3)", all_down(5000), 5000),
    "hours_down": Case(
        THREE + "measure m = accumulated(sum(down) == 3)", integrate.quad(all_down, 0, 500, epsabs=0)[0], 500
    ),
    "nine_nines": Case(THREE + "measure m = 1 - steady(any(up))", all_down(1e6)),
    "young_units": Case(
        """for i in 1..3 { place up[i] = 1  gen wear[i]: up[i] -> none delay weibull(2, 1000 * i) }
        measure m = prob(not any(up))""",
        math.prod(-math.expm1(-((60 / (1000 * i)) ** 2)) for i in (1, 2, 3)),
        60,
    ),
    "on_demand": Case(
        """place call = 1, served, failed  for i in 1..3 {
        imm starts[i]: call -> served when failed == i - 1
        imm sticks[i]: ?call -> failed weight 1e-3 * i when failed == i - 1 }
        measure m = eventually(failed == 3)""",
        math.prod(1e-3 * i / (1 + 1e-3 * i) for i in (1, 2, 3)),
    ),
    # The nearest path is not the likeliest.
    "queue_or_lightning": overflow(20, 1e-9),
    "units_or_common_cause": Case(
        UNITS + "place lost  exp common: !lost -> lost rate 1e-14  measure m = reached(down >= 4 or lost)",
        linalg.expm(100 * generator(0, lambda state: units(state, 1e-14)))[0, -1],
        100,
    ),
    "shortcut_always_too_slow": Case(
        """place job = 1, faults, lost  gen finish: job -> none delay uniform(0, 4)
        gen expire: job -> lost delay det(5)  exp fault: ?job -> faults rate 1e-3
        imm give_up: job + 3 * faults -> lost  measure m = eventually(lost)""",
        integrate.quad(lambda t: stats.poisson.sf(2, 1e-3 * t) / 4, 0, 4, epsabs=0)[0],
    ),
    # Timing decides.
    "timeout": Case(
        """place a = 1, late  exp done: a -> none rate 1  gen out: a -> late delay det(20)
        measure m = eventually(late)""",
        math.exp(-20),
    ),
    "outage_outlasts_battery": Case(
        """place grid = 1, out, dark  exp cut: grid -> out rate 1e-4  gen end: grid -> none delay det(1)
        gen mend: out -> none delay lognormal(0, 0.5)  gen flat: out -> dark delay uniform(8, 9)
        measure m = eventually(dark)""",
        -math.expm1(-1e-4) * integrate.quad(stats.lognorm(0.5).sf, 8, 9, epsabs=0)[0],
    ),
    "early_finish": Case(TASKS.format(6) + "measure m = reached(left == 0)", 0.1**6 / 720, 0.1),
    "late_finish": Case(TASKS.format(4) + "measure m = prob(left > 0)", 0.1**4 / 24, 3.9),
    "wear_by_shifts": Case(
        """place day = 1, night  gen dusk: day -> night delay det(8)  gen dawn: night -> day delay det(16)
        for i in 1..3 { place up[i] = 1
        gen wear[i]: up[i] + ?day -> none delay weibull(1.5, 3000) memory age }
        measure m = prob(not any(up))""",
        (-math.expm1(-((36 / 3000) ** 1.5))) ** 3,
        100,
    ),
    "yearly_tests": Case(
        """place hidden  exp fail: none -> hidden rate 2e-7 * (3 - hidden) when hidden < 3
        gen test: (hidden) * hidden -> none delay det(8760)  measure m = steady(hidden == 3)""",
        integrate.quad(lambda t: (-math.expm1(-2e-7 * t)) ** 3 / 8760, 0, 8760, epsabs=0)[0],
    ),
    # A rare state dominates.
    "crash_with_a_long_stop": Case(
        """place q, crashed  exp come: !crashed -> q rate 0.4  exp go: q -> none rate 1
        imm crash: 15 * q -> crashed  exp boot: crashed -> none rate 1e-7  measure m = steady(q)""",
        long_stop(),
    ),
    "far_mode": Case(
        """place a = 1, b  gen t: a -> b delay mixture(1, uniform(1, 3), 1e-9, det(2e10))
        measure m = time_to(b)""",
        22,
    ),
    "variance_of_a_detour": Case(
        """place a = 1, b, c  exp usual: a -> b rate 1  exp detour: a -> c rate 1e-7
        exp back: c -> b rate 1e-5  measure m = variance(time_to(b))""",
        (1 + 1e-7) ** -2 + (2 - 1e-7 / (1 + 1e-7)) * 1e-7 / (1 + 1e-7) * 1e10,
    ),
}


def solved(case: Case, rtol: float, seed: int, effort: float = 1.0) -> tuple[float, float, bool, str]:
    """The value, its error, whether the status is 0, and the explanation."""
    options = {"method": "simulate", "rtol": rtol, "seed": seed, "limits": spn.Limits(effort=effort)}
    try:
        result, met = spn.solve(spn.parse(case.text), case.at, **options), True
    except spn.ToleranceError as missed:
        result, met = missed.result, False
    return float(np.ravel(result["m"])[0]), float(np.ravel(result.error["m"])[0]), met, result.explanation


def coverage(names: list[str], seeds: int, rtol: float = 0.4) -> None:
    print("| Net | True value | Status 0 | Of those, covering | Mean / true value |\n|---|--:|--:|--:|--:|")
    for name in names:
        case = CASES[name]
        effort = 0.001 if "variance" in name else 1.0  # it cannot arrive, and would only use up its work
        values, errors, met = np.array([solved(case, rtol, seed, effort)[:3] for seed in range(seeds)]).T
        covering, met = np.abs(values - case.truth) <= errors, met > 0
        share = f"{covering[met].mean():.1%}" if met.any() else f"({covering.mean():.1%} of all)"
        bias = f"{values[met].mean() / case.truth:.3f}" if met.any() else ""
        print(f"| `{name}` | {case.truth:.3g} | {met.sum()} of {seeds} | {share} | {bias} |", flush=True)


def times(cases: dict[str, Case], rtol: float = 0.1) -> None:
    """Work is the simulator's own count, which does not depend on the machine."""
    print("| Net | True value | Result | Seconds | Millions of work |\n|---|--:|--:|--:|--:|")
    solved(CASES["timeout"], 0.5, 1)
    for name, case in cases.items():
        began = time.perf_counter()
        value, error, met, explanation = solved(case, rtol, 1)
        work = sum(map(float, re.findall(r"sample: .* work (\S+)", explanation)))
        result = f"{value:.3g} ± {error:.2g}{'' if met else ', status 3'}"
        seconds = time.perf_counter() - began
        print(f"| `{name}` | {case.truth:.3g} | {result} | {seconds:.2f} | {work / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["coverage", "times", "growth"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=200)
    arguments = parser.parse_intermixed_args()
    if arguments.table == "coverage":
        coverage(arguments.names or list(CASES), arguments.seeds)
    elif arguments.table == "times":
        cases = {name: CASES[name] for name in ("mean_time_to_loss", "loss_in_a_mission", "timeout")}
        cases["overflow at 30"], cases["4 of 7 pumps"], cases["5 of 30 pumps"] = (
            overflow(30),
            pumps(7, 4),
            pumps(30, 5),
        )
        cases["two queues, 30 in all"] = tandem(4, 2, "a + b >= 30", lambda a, b: a + b >= 30)
        times(cases)
    else:
        queues = {f"overflow at {level}": overflow(level) for level in (15, 30, 60, 120)}
        times(queues | {f"{down} of 12 pumps": pumps(12, down) for down in (3, 6, 9)})
