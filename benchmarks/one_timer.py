"""Large nets with one general timer at a time, by its own method: python -m benchmarks.one_timer"""

import resource
import sys
import time

import numpy as np

import spn
from spn.net.model import flatten
from spn.solvers.numerics.budget import Budget
from spn.solvers.refinement import Node, Race
from spn.solvers.timers.contract import Task
from spn.solvers.timers.regenerative import regenerative_methods
from spn.solvers.timers.timed_net import TimedNet
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore


def queue(room, delay, load=0.9):
    return f"""place n
    exp come: !{room} * n -> n rate {load}
    gen serve: n -> none delay {delay}
    """


def inspected(units, period=720):
    """Unlike units that fail unseen, and are mended once an inspection has found them."""
    return f"""place hidden[1..{units}], found[1..{units}]
    for i in 1..{units} {{
        exp fail[i]: !hidden[i] + !found[i] -> hidden[i] rate 1e-5 * i
        exp mend[i]: found[i] -> none rate 1 / (20 + i)
    }}
    gen inspect: none -> none delay det({period}) then
        {", ".join(f"found[{i}] = found[{i}] + hidden[{i}], hidden[{i}] = 0" for i in range(1, units + 1))}
    let down = sum(hidden[i] + found[i] for i in 1..{units})
    """


def crew(units, delay):
    """Unlike units and one crew, which takes the failed unit with the highest number."""
    return f"""place failed[1..{units}], shop[1..{units}], idle = 1
    for i in 1..{units} {{
        exp fail[i]: !failed[i] + !shop[i] -> failed[i] rate 1e-4 * i
        imm begin[i]: failed[i] + idle -> shop[i] priority i
        gen mend[i]: shop[i] -> idle delay {delay}
    }}
    let down = sum(failed[i] + shop[i] for i in 1..{units})
    """


def tandem(room, delay):
    return f"""place n, m
    exp come: !{room} * n -> n rate 0.95
    gen serve: n + !{room} * m -> m delay {delay}
    exp leave: m -> none rate 1
    """


def method_for(text, query, times=None, way=""):
    """A race of the methods with `way` in their names, and the number of tangible markings."""
    limits = spn.Limits()
    program = compile_net(flatten(spn.parse(f"{text}\nmeasure asked = {query}")))
    net = TimedNet(explore(program, limits, labelled=True))
    times = None if times is None else np.array(times, float)
    task = Task(program=program, members=(0,), times=times, limits=limits, graph=lambda: net)
    nodes = [Node(name, task.shape, make) for name, make in regenerative_methods(task).items() if way in name]
    return Race(*nodes), int((~net.graph.vanishing).sum())


def refined(method, rtol, budget=None):
    """The values and errors, by time, once they meet `rtol` or can gain no more."""
    budget = budget or Budget(1e11, 2**31)
    (value, error), wanted = method.estimate, np.zeros(method.estimate.value.shape)
    while not (error <= wanted).all() and method.forecast(wanted) <= budget.left:
        value, error = method.refine(wanted, budget)
        wanted = rtol * np.nan_to_num(np.abs(value))
    return value[:, 0], error[:, 0]


CASES = {
    "M/D/1/K": (queue(100_000, "det(1)"), "steady(n)", None),
    "M/D/1/K, load 0.999": (queue(100_000, "det(1)", 0.999), "steady(n)", None),
    "M/D/1/K, load 1": (queue(100_000, "det(1)", 1), "steady(n)", None),
    "M/D/1/K, load 1.2": (queue(100_000, "det(1)", 1.2), "time_to(n == 100000)", None),
    "M/G/1/K, lognormal": (queue(100_000, "lognormal(-0.5, 1)"), "steady(n)", None),
    "M/G/1/K, a rare length": (queue(100_000, "uniform(0, 2)"), "steady(n >= 170)", None),
    "M/G/1/K, pareto": (queue(100_000, "pareto(2.5, 0.6)"), "steady(n)", None),
    "tandem": (tandem(316, "uniform(0.5, 1.5)"), "steady(n + m)", None),
    "inspection": (inspected(11), "steady(down >= 3)", None),
    "inspection, first passage": (inspected(11), "time_to(down >= 9)", None),
    "crew": (crew(14, "lognormal(2, 0.5)"), "steady(down >= 3)", None),
    "crew, heavy tail": (crew(14, "lognormal(0, 3)"), "steady(down >= 3)", None),
    "crew, first passage": (crew(14, "weibull(1.5, 8)"), "time_to(down >= 12)", None),
    "M/D/1/K over time": (queue(100_000, "det(1)"), "mean(n)", [0.5, 10, 1000]),
    "M/G/1/K over time": (queue(100_000, "lognormal(-0.2, 0.5)"), "mean(n)", [1, 10, 100]),
    "M/D/1/5 over a long time": (queue(5, "det(1)"), "mean(n)", [10_000.5]),
    "inspection over time": (inspected(11), "prob(down >= 3)", [719, 721, 8760]),
    "crew over time": (crew(14, "det(8)"), "reached(down >= 4)", [10, 8760]),
    "crew over time, lognormal": (crew(14, "lognormal(2, 0.5)"), "reached(down >= 4)", [10, 8760]),
}


def main(chosen):
    refined(method_for(queue(2000, "det(1)"), "steady(n)")[0], 1e-6)
    print("| Net | Query | Markings | Value | Relative error | Time | Work | Peak memory so far |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for name in chosen or CASES:
        text, query, times = CASES[name]
        began, budget = time.process_time(), Budget(1e11, 2**31)
        method, markings = method_for(text, query, times)
        value, error = refined(method, 1e-6, budget)
        seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"| {name} | `{query}` | {markings:,} | {value[-1]:.10g} | {error[-1] / value[-1]:.0e} |"
            f" {seconds:.1f} s | {budget.spent:.0e} | {peak:.0f} MB |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
