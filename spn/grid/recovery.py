"""Recovery nets: choosing one, and solving it for the time that an outage spends in each phase."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spn.language.parser import parse
from spn.loading import load, models
from spn.net.flat import FlatNet, parameters_in, parameters_read
from spn.net.intervals import Uncertain
from spn.net.model import Net, Params, checked_params, flatten
from spn.render.origin import Model
from spn.solvers.advice import advice, digits_notes
from spn.solvers.contract import Estimate
from spn.solvers.times import Times, checked_times
from spn.solvers.tolerance import SMALLEST_TOL, Tolerance
from spn.solving.front import Request
from spn.solving.result import Result
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError, ToleranceError, did_you_mean
from spn.support.files import PathLike
from spn.support.limits import Limits

# How each kind of recovery net shows its phases.


class Markers(NamedTuple):
    """The places or `let`s that a net must have, and conditions on them."""

    markers: tuple[str, ...]
    reduced: str
    restored: str
    restored_reduced: str


AUTOMATION = Markers(("load_reduced", "upstream_fed"), "load_reduced", "upstream_fed", "upstream_fed")
REACTIVE = Markers(("relieved", "fed", "fed_relieved"), "relieved", "fed or fed_relieved", "fed_relieved")
STORM = Markers(("upstream_section_restored",), "false", "upstream_section_restored", "false")


# A recovery net, shipped or the user's own, checked for the names that a study reads.

RecoveryChoice = Net | PathLike


@dataclass(frozen=True)
class Recovery:
    net: Net
    label: str
    shipped: bool

    @classmethod
    def chosen(cls, choice: RecoveryChoice, shipped: Mapping[str, str]) -> Recovery:
        """`shipped` maps the short names of a study's own nets to models; no file can stand in for those."""
        if isinstance(choice, Net):
            return cls(choice, choice.name or "the recovery net", shipped=False)
        if not isinstance(choice, str | os.PathLike):
            raise SpnError(f"recovery must be {', '.join(shipped)}, a path or a net, not {choice!r}")
        if isinstance(choice, str) and choice in shipped:
            name = shipped[choice]
            return cls(parse(models()[name], file=f"{name}.spn"), name, shipped=True)
        path = os.fspath(choice)
        if not os.path.exists(path) and path.removesuffix(".spn") not in models():
            hint = did_you_mean(path, shipped) or f"; give {', '.join(shipped)} or the path of a .spn file"
            raise SpnError(f"there is no recovery net `{path}`{hint}")
        return cls(load(path), path, shipped=False)

    def lacking(self, markers: Iterable[str]) -> list[str]:
        """Those that are neither a place nor a `let`."""
        known = {*self.net.places, *re.findall(r"^let (\w+) =", str(self.net), re.MULTILINE)}
        return [name for name in markers if name not in known]

    def require(self, markers: Iterable[str], parameters: Iterable[str]) -> None:
        missing = [f"a place or `let` named `{name}`" for name in self.lacking(markers)]
        missing += [f"a parameter `{name}`" for name in parameters if name not in self.net.params]
        if missing:
            raise SpnError(f"{self.label} cannot serve as the recovery net; add {', '.join(missing)}")

    def checked(self, params: Params | None) -> dict[str, float]:
        """The overrides, if the net has such parameters and p, q and r are probabilities."""
        values = flatten(self.net, params).parameters
        for name in ("p", "q", "r"):
            if not 0 <= values.get(name, 0) <= 1:
                raise SpnError(f"`{name}` is a probability, from 0 to 1, and cannot be {values[name]:g}")
        if not 0 < values.get("delta", 1) < float("inf"):
            raise SpnError(f"the repair rate `delta` must be above 0, not {values['delta']:g}")
        return checked_params(params)

    def is_markovian(self, params: Params) -> bool:
        return not flatten(self.net, params).all_delays


# Which parameters of a recovery net a result rests on.


def parameters_used(net: FlatNet, derived: Collection[str], overrides: Params) -> dict[str, float]:
    """Without those that only the net's own measures read, and those that follow from the `derived` ones."""
    defaults = {
        name: parameters_in(default) for name, default, _ in net.structure.defaults if name not in overrides
    }
    used = parameters_read(net)
    for name in reversed(defaults):
        if name in used and name not in derived:
            used |= defaults[name]
    varying = set(derived)
    for name, read in defaults.items():
        if read & varying:
            varying.add(name)
    tokens = {name: value for name, value in overrides.items() if name not in net.parameters}
    return {name: value for name, value in net.parameters.items() if name in used - varying} | tokens


def stated(assumptions: Mapping[str, Any]) -> str:
    values = "".join(f", {name} = {value:.10g}" for name, value in assumptions["params"].items())
    return f"Recovery net {assumptions['recovery']}{values}"


# Judging a study's own figures against its tolerance.


class Figure(NamedTuple):
    name: str
    found: Uncertain
    scale: Any = 0.0
    """For a curve, the whole that it is a part of. All but `rtol` take a smaller value to be so large."""

    @property
    def size(self) -> Floats:
        return np.maximum(np.abs(self.found.value), self.scale)

    def excess(self, tolerance: Tolerance, *, aiming: bool = False) -> Floats:
        """How many times each error exceeds what is allowed. No digits are aimed at of what may be 0."""
        value, error, size = self.found.value, self.found.error, self.size
        allowed = np.maximum(tolerance.tol * np.maximum(1.0, size), tolerance.rtol * np.abs(value))
        if aiming and tolerance.aim:
            allowed = np.where(size > error / 100, np.minimum(allowed, tolerance.aim * size), allowed)
        with np.errstate(all="ignore"):
            return np.fmax(error / allowed, 0.0)


def worst_excess(figures: Iterable[Figure], tolerance: Tolerance, *, aiming: bool = False) -> float:
    return max(float(np.max(figure.excess(tolerance, aiming=aiming), initial=0.0)) for figure in figures)


def missed(figures: Sequence[Figure], tolerance: Tolerance) -> dict[str, Estimate]:
    """By name, the entries that miss the tolerance."""
    entries: dict[str, list[Floats]] = {}
    for figure in figures:
        if (over := figure.excess(tolerance) > 1).any():
            entries.setdefault(figure.name, []).append(
                np.array([figure.found.value, figure.found.error])[:, over]
            )
    return {name: Estimate(*np.hstack(parts)) for name, parts in entries.items()}


# Solving a recovery net for its phases, as closely as a study's own figures need.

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

    def shown(self, derived: Collection[str] = ()) -> tuple[Model, dict[str, str]]:
        """The net for a report's page."""
        return Model(self.recovery.net, self.params), dict.fromkeys(
            derived, "set by the study, from its tables"
        )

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
        except ToleranceError as error:
            # Later solves ask only for what this one reached, or each would spend its whole budget.
            result: Result = error.result
            figures = [
                Figure(n, Uncertain(np.asarray(result[n]), np.asarray(result.error[n]))) for n in result
            ]
            short = [Figure(name, Uncertain(*entries)) for name, entries in missed(figures, asked).items()]
            reached = worst_excess(short, Tolerance(1.0)) if short else asked.tol
            self.solver_tolerance = Tolerance(min(2 * reached, 1.0), asked.rtol)
            self._fell_short, self._out_of_work = True, error.out_of_work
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
            message = f"the {self.tolerance} was not met: the error of `{worst.name}` is {error:.2g}"
            raise ToleranceError("; ".join(filter(None, (message, cut_short, remedy))), report)
        return report
