"""The front door: checks a request, chooses a solver and judges what it returns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from numbers import Integral, Real
from typing import Any

import numpy as np

from spn.language.parser import parse_measure
from spn.net.expressions import OVER_TIME
from spn.net.flat import FlatNet
from spn.net.lists import members_of
from spn.net.model import Net, Params, flatten
from spn.net.statements import Definition
from spn.render.origin import reported
from spn.solvers.advice import advice, digits_notes
from spn.solvers.arithmetic import excess, within
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.lints import lints
from spn.solvers.second_opinion import solve_checked
from spn.solvers.times import Times, checked_times
from spn.solvers.tolerance import Tolerance, checked_tol
from spn.solvers.transforms.rewriting import lowered
from spn.solving.result import Result
from spn.support.errors import SpnError, ToleranceError, did_you_mean, listing
from spn.support.explanation import recording
from spn.support.limits import Limits
from spn.support.numeric import new_seed

METHODS = {"ctmc": 1e-8, "timers": 1e-5, "simulate": math.inf}
"""With their default tolerances."""
TIMER_METHODS = ("regenerative", "lattice", "galerkin")
MAX_MARKINGS = 1000
DEFAULT_RUNS = 10_000

_GIVE_TIMES = "give times with --at or --until (in Python, times=)"
_LONG_RUN_NOTE = f"these are the mean tokens in the long run; {_GIVE_TIMES} to follow them over time"

Measures = str | Iterable[str] | Mapping[str, str] | None


@reported("Solution")
def solve(
    net: Net,
    times: Times = None,
    *,
    params: Params | None = None,
    measures: Measures = None,
    method: str = "auto",
    tol: float | None = None,
    rtol: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    timer_step: float | None = None,
    limits: Limits | None = None,
    executor: Executor | None = None,
    markings: int | None = None,
) -> Result:
    """Compute a net's measures, each with an error of at most `tol * max(1, |value|)`, or `rtol * |value|`.

    Given both, either is enough. Given neither, the solver also aims at three digits of a small value.
    `measures` holds names of the net's measures and new ones as `"NAME=EXPR"`, or maps names to
    expressions. `method` is `auto`, which chooses among the numerical methods and simulates where none
    arrives; or `ctmc`, `timers`, `simulate`, or one of the timer methods `regenerative`, `lattice` and
    `galerkin`. `runs`, `seed` and `executor` are for a simulation. `timer_step` forces the lattices of
    `timers`: that step, and a half, a third and a quarter of it.

    Raises `ToleranceError`, which holds the best result, if the tolerance cannot be met.

    `times` may come in any order; without them only the one-number measures are computed. `params` overrides
    parameters by name, and `limits` bounds the work. The `Result` maps each measure to its values, and has
    their errors in `error`. With `markings`, its `likeliest` has so many of the likeliest markings, at each
    time or else in the long run.

    >>> result = spn.solve(spn.load("tmr"), times=[100, 1000])
    >>> result["reliability"].round(4), round(result["mttf"])
    (array([0.9948, 0.9449]), 17500)
    """
    options: dict[str, Any] = {"runs": runs, "seed": seed, "timer_step": timer_step, "limits": limits}
    request = Request(
        net, times, measures=measures, method=method, tol=tol, rtol=rtol, executor=executor, **options
    )
    return request.solve(params, markings)


class Request:
    """A checked request, to solve for any number of parameter values. With `reuse` they share work.

    `aim` is for a study that wants more digits of small values than a solve aims at. Without `remarks`,
    results have only their solver's notes, and without `explaining` no explanation.
    """

    def __init__(
        self,
        net: Net,
        times: Times = None,
        *,
        measures: Measures = None,
        method: str = "auto",
        tol: float | None = None,
        rtol: float | None = None,
        runs: int | None = None,
        seed: int | None = None,
        timer_step: float | None = None,
        limits: Limits | None = None,
        executor: Executor | None = None,
        reuse: bool = False,
        aim: float | None = None,
        remarks: bool = True,
        explaining: bool = True,
    ) -> None:
        if method not in (known := ("auto", *METHODS, *TIMER_METHODS)):
            hint = did_you_mean(str(method), known) or f"; choose from {', '.join(known)}"
            raise SpnError(f"unknown method `{method}`{hint}")
        if method != "simulate" and runs is not None:
            raise SpnError("a number of runs is for a simulation; add --method simulate")
        if method not in ("auto", "timers", "lattice") and timer_step is not None:
            raise SpnError("a timer step is for the timer solver; use --method timers")
        _check_whole("runs", runs, 2)
        _check_whole("seed", seed, 0)
        if timer_step is not None and not (isinstance(timer_step, Real) and 0 < timer_step < math.inf):
            raise SpnError(f"the timer step must be a number above 0, not {timer_step!r}")
        if limits is not None and not isinstance(limits, Limits):
            raise SpnError(f"limits must be a spn.Limits, not {limits!r}")
        self.net, self.method, self.tol = net, method, tol if tol is None else checked_tol(tol)
        self.rtol = rtol if rtol is None else checked_tol(rtol, "relative ")
        self._aim, self._remarks, self._explaining = aim, remarks, explaining
        self.times = checked_times(times)
        self._distinct, self._positions = np.unique(self.times, return_inverse=True)
        self._chosen, self._added = _parse_measures(measures)
        self._options: dict[str, Any] = {
            "runs": DEFAULT_RUNS if method == "simulate" and runs is tol is rtol is None else runs,
            "seed": seed,
            "timer_step": timer_step,
            "limits": limits or Limits(),
            "executor": executor,
            "graphs": [] if reuse else None,
        }

    def flattened(self, params: Params | None = None) -> tuple[FlatNet, tuple[str, ...]]:
        """The net with the measures to compute, and a note on any that want times."""
        net = flatten(self.net, params, self._added)
        if len(self.times):
            return net.keeping(_named(net, self._chosen)) if self._chosen else net, ()
        if not (self._chosen or net.structure.declares_measures):
            structure = net.structure.with_long_run_tokens
            return FlatNet(net.name, structure, net.parameters, structure.measures), (_LONG_RUN_NOTE,)
        names = _named(net, self._chosen) if self._chosen else list(net.measures)
        left_out = [name for name in names if net.measures[name].reads & OVER_TIME]
        kept = net.keeping([name for name in names if not net.measures[name].reads & OVER_TIME])
        return kept, (f"{_GIVE_TIMES} to get {listing(left_out)}",) if left_out else ()

    def problem(self, params: Params | None = None) -> tuple[Problem, tuple[str, ...]]:
        """With the notes of `flattened`."""
        net, notes = self.flattened(params)
        tol = Tolerance.asked(self.tol, self.rtol, METHODS[method_for(net, self.method)])
        tol = tol if self._aim is None else replace(tol, aim=self._aim)
        return Problem(
            net=net, times=self._distinct, tolerance=tol, method=self.method, **self._options
        ), notes

    def solve(
        self, params: Params | None = None, markings: int | None = None, checking: float = 1.0
    ) -> Result:
        """`checking` is its share of a solve's second opinion."""
        if not (markings is None or (isinstance(markings, Integral) and 1 <= markings <= MAX_MARKINGS)):
            raise SpnError(f"--markings takes a whole number from 1 to {MAX_MARKINGS:,}, not {markings!r}")
        problem, notes = self.problem(params)
        net, tol, method = problem.net, problem.tolerance, method_for(problem.net, self.method)
        if self.method == "ctmc" and not net.markovian:
            from spn.solvers.ctmc.solver import markovian_program

            markovian_program(lowered(net, problem.limits, wholly=True))  # refuses it
        if method == "simulate" and problem.seed is None:
            problem = replace(problem, seed=new_seed())
            notes += (f"the seed was {problem.seed}; give it with --seed to repeat this result",)
        with recording() as record:
            solution, simulated = solve_checked(problem, checking)
        method = "simulate" if simulated and len(simulated) == len(net.measures) else method
        if self._remarks:
            notes += lints(net, solution.measures) + digits_notes(solution.measures, tol)
        result = self._result(problem, method, solution, notes, str(record) if self._explaining else "")
        if self._remarks and (len(self._distinct) > 1 or any(query.quantity for query in net.queries)):
            result = replace(result, _problem=problem.afresh(executor=None, graphs=None))
        if markings:
            from spn.solvers.likeliest import likeliest

            rows, remarks = likeliest(problem, int(markings))
            result = replace(result, likeliest=tuple(rows), notes=result.notes + remarks)
            chances = Estimate(
                *(np.array([row[key] for row in rows] or [0.0]) for key in ("probability", "error"))
            )
            solution = replace(solution, measures=solution.measures | {"a marking's probability": chances})
        if not within(solution.measures, tol):
            message = _shortfall(solution, tol, simulated=bool(simulated) or method == "simulate")
            raise ToleranceError(message, result, solution.out_of_work)
        return result

    def _result(
        self, problem: Problem, method: str, solution: Solution, notes: tuple[str, ...], explanation: str
    ) -> Result:
        values: dict[str, Any] = {}
        errors: dict[str, Any] = {}
        for name, expression in problem.net.measures.items():
            value, error = solution.measures[name]
            if expression.reads & OVER_TIME:
                values[name], errors[name] = value[self._positions], error[self._positions]
            else:
                values[name], errors[name] = float(value[0]), float(error[0])
        intervals = "95% intervals" if self.method == "simulate" else "five standard errors"
        return Result(
            method=method,
            markings=solution.markings,
            times=self.times,
            value=values,
            error=errors,
            notes=solution.notes + notes,
            explanation=explanation,
            _intervals=intervals if method == "simulate" else "",
            _tolerance=problem.tolerance,
        )


def method_for(net: FlatNet, method: str) -> str:
    """One of `METHODS`."""
    if method == "auto":
        return "ctmc" if net.markovian else "timers"
    return "timers" if method in TIMER_METHODS else method


def _check_whole(name: str, value: int | None, least: int) -> None:
    if value is not None and not (isinstance(value, Integral) and least <= int(value) < 2**63):
        raise SpnError(f"{name} must be a whole number from {least} to 2^63 - 1, not {value!r}")


def _parse_measures(measures: Measures) -> tuple[list[str], tuple[Definition, ...]]:
    if isinstance(measures, Mapping):
        measures = [f"{name} = {expression}" for name, expression in measures.items()]
    texts = [measures] if isinstance(measures, str) else list(measures or ())
    if not all(isinstance(text, str) for text in texts):
        raise SpnError("measures must be names, or text such as 'idle=prob(queue == 0)'")
    for text in texts:
        if "(" in text.partition("=")[0]:
            raise SpnError(f"a new measure needs a name; write 'm={text}'")
    added = tuple(parse_measure(text) for text in texts if "=" in text)
    return ["".join(text.partition("=")[0].split()) for text in texts], added


def _named(net: FlatNet, chosen: list[str]) -> list[str]:
    """The name of a family or a part stands for all its members."""
    names: list[str] = []
    for name in chosen:
        found = members_of(name, net.measures)
        if not found:
            hint = did_you_mean(name, net.measures) or f"; define it, as in '{name}=prob(...)'"
            raise SpnError(f"unknown measure `{name}`{hint}")
        names += found
    return list(dict.fromkeys(names))


def _shortfall(solution: Solution, tol: Tolerance, *, simulated: bool) -> str:
    name = max(solution.measures, key=lambda name: excess(solution.measures[name], tol).max())
    measure = solution.measures[name]
    worst = excess(measure, tol).argmax()
    error = float(Context(2, ROUND_CEILING).create_decimal(measure.error[worst]))
    beside = f" for a value of {measure.value[worst]:.2g}" if tol.rtol else ""
    remedy = advice(
        solution.measures,
        tol,
        out_of_work=solution.out_of_work,
        simulation=not simulated,
        also=solution.remedies,
    )
    return f"the {tol} was not met: the error of `{name}` is {error:.2g}{beside}; {remedy}"
