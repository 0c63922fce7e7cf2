"""Solving a recovery net for its phases, as closely as a study's own figures need."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spn.grid.phases.accuracy import Figure, missed, worst_excess
from spn.grid.phases.assumptions import parameters_used
from spn.grid.phases.recovery import Recovery
from spn.grid.uncertain import Uncertain
from spn.net.model import Params
from spn.solvers.advice import advice, digits_notes
from spn.solvers.times import Times, checked_times
from spn.solvers.tolerance import SMALLEST_TOL, Tolerance
from spn.solving.front import Request
from spn.solving.result import Result
from spn.support import progress
from spn.support.errors import LimitError, SpnError, ToleranceError
from spn.support.limits import Limits

DEFAULT_HOURS = (0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24)
MARKOVIAN_TOL, GENERAL_TOL = 1e-8, 1e-5
MAX_CELLS = 5_000_000

_ATTEMPTS = 3
_FIRST_SHARE = 0.25
_TWO_DIGITS = Tolerance(rtol=0.01)

Found = TypeVar("Found")


class Phases(NamedTuple):
    """Indexed by case and phase, and the last two by time as well."""

    hours: Uncertain
    """Until the repair."""
    probability: Uncertain
    accumulated: Uncertain


class PhaseSolver:
    """Gives one vector for each choice of parameters; `unpacked` names its parts.

    `conditions` describe the phases, none of which holds after the repair.
    """

    def __init__(
        self,
        recovery: Recovery,
        conditions: Sequence[str],
        params: Params,
        *,
        times: Times,
        tol: float | None,
        rtol: float | None,
        limits: Limits | None,
        probabilities: bool,
    ) -> None:
        self.recovery, self.params, self._limits = recovery, params, limits
        self.times = checked_times(DEFAULT_HOURS if times is None else times)
        self.markovian = recovery.is_markovian(params)
        self.tolerance = Tolerance.asked(tol, rtol, MARKOVIAN_TOL if self.markovian else GENERAL_TOL)
        self.solver_tolerance = self.tolerance
        self.solves, self._fell_short, self._out_of_work = 0, False, False
        self._checking = 1.0
        self._phases = len(conditions)
        self._curves = ("accumulated", "prob")[: 1 + probabilities] if len(self.times) else ()
        self._measures = {}
        for phase, condition in enumerate(conditions):
            self._measures[f"phase_{phase}_hours"] = f"accumulated_until({condition}, repaired)"
            self._measures |= {f"phase_{phase}_{kind}": f"{kind}({condition})" for kind in self._curves}

    def check_size(self, cases: int) -> None:
        if cases * len(self.times) > MAX_CELLS:
            most = MAX_CELLS // cases
            raise LimitError(f"a table of this size allows {most:,} times at most; ask for fewer")

    def assumptions(self, derived: Collection[str] = ()) -> dict[str, Any]:
        """The net and the parameters that shape its phases, but for those that the study derives."""
        net = Request(self.recovery.net, self.times, measures=self._measures).flattened(self.params)[0]
        used = parameters_used(net, derived, self.params)
        return {"recovery": self.recovery.label, "params": used}

    def __call__(self, **varied: float) -> Uncertain:
        params = {**self.params, **varied}
        if not self.solves and not self.recovery.shipped:
            self.check_lasts("repaired", params)
        self.solves += 1
        result = self._solved(params, self._measures)
        value, error = (np.hstack([part[name] for name in self._measures]) for part in (result, result.error))
        if not np.isfinite(value).all():
            given = ", ".join(f"{name} = {number:g}" for name, number in varied.items())
            raise SpnError(
                f"{self.recovery.label} may never reach `repaired`{given and f' with {given}'}, so the loss"
                " has no end; let the repair finish from every marking"
            )
        return Uncertain(value, error)

    def each(self, settings: Sequence[Params]) -> Uncertain:
        """A row for each setting."""
        solved = []
        for done, setting in enumerate(settings):
            progress.report("solving the recovery net", done, len(settings))
            solved.append(self(**setting))
        return Uncertain.stacked(solved)

    def _solved(self, params: Params, measures: dict[str, str]) -> Result:
        asked = self.solver_tolerance
        tol, rtol = (max(x, SMALLEST_TOL) if x else None for x in (asked.tol, asked.rtol))
        request = Request(
            self.recovery.net,
            self.times,
            measures=measures,
            tol=tol,
            rtol=rtol,
            limits=self._limits,
            remarks=False,
        )
        try:
            checking, self._checking = self._checking, 0.0  # one second opinion serves the study
            return request.solve(params, checking=checking)
        except ToleranceError as fault:
            # Later solves ask only for what this one reached, or each would spend its whole allowance.
            result: Result = fault.result
            figures = [
                Figure(n, Uncertain(np.asarray(result[n]), np.asarray(result.error[n]))) for n in result
            ]
            short = [Figure(name, Uncertain(*entries)) for name, entries in missed(figures, asked).items()]
            reached = worst_excess(short, Tolerance(1.0)) if short else asked.tol
            self.solver_tolerance = Tolerance(min(2 * reached, 1.0), asked.rtol)
            self._fell_short, self._out_of_work = True, fault.out_of_work
            return result

    def check_lasts(self, condition: str, params: Params) -> None:
        if len(self.times):
            result = self._solved(params, {"phase_undone": f"reached({condition}) - prob({condition})"})
            if np.any(result["phase_undone"] > 2 * result.error["phase_undone"] + 1e-12):
                raise SpnError(
                    f"in {self.recovery.label}, `{condition}` ceases to hold; keep it once it holds"
                )

    def unpacked(self, vectors: Uncertain) -> Phases:
        shape, count = (len(vectors.value), self._phases, -1), len(self.times)
        by_phase = Uncertain(np.maximum(vectors.value, 0.0).reshape(shape), vectors.error.reshape(shape))
        return Phases(by_phase[:, :, 0], by_phase[:, :, 1 + count :], by_phase[:, :, 1 : 1 + count])

    def within_tolerance(
        self, attempt: Callable[[], tuple[Found, list[Figure]]], share: float = 1.0
    ) -> tuple[Found, list[Figure]]:
        """Tightens the solver until the figures of `attempt` are within this share of the tolerance."""
        wanted = self.tolerance.scaled(share)

        def excess(outcome: tuple[Found, list[Figure]]) -> tuple[float, float]:
            return max(1.0, worst_excess(outcome[1], wanted)), worst_excess(outcome[1], wanted, aiming=True)

        self.solver_tolerance = self.tolerance.scaled(_FIRST_SHARE)
        best = attempt()
        for _ in range(_ATTEMPTS - 1):
            over = excess(best)[1]
            if over <= 1 or self._fell_short or self.solver_tolerance.figure <= SMALLEST_TOL:
                break
            self.solver_tolerance = self.solver_tolerance.scaled(1 / min(4 * over, 1e4))
            best = min(best, attempt(), key=excess)
        return best

    def notes(self, figures: Sequence[Figure]) -> tuple[str, ...]:
        sized = [Figure(figure.name, Uncertain(figure.size, figure.found.error)) for figure in figures]
        return digits_notes(missed(sized, _TWO_DIGITS), self.tolerance)

    def judged(self, report: Found, figures: Sequence[Figure], *, cut_short: str = "") -> Found:
        """`cut_short` says why, where the study's own work ran out."""
        if short := missed(figures, self.tolerance):
            worst = max(figures, key=lambda figure: worst_excess([figure], self.tolerance))
            error = np.ravel(worst.found.error)[worst.excess(self.tolerance).argmax()]
            remedy = advice(
                short, self.tolerance, out_of_work=self._out_of_work or bool(cut_short), simulation=False
            )
            fault = f"the {self.tolerance} was not met: the error of `{worst.name}` is {error:.2g}"
            raise ToleranceError("; ".join(filter(None, (fault, cut_short, remedy))), report)
        return report
