"""What to say of a missed tolerance, or of values that lack digits. Only what can work is advised."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, Context

import numpy as np

from spn.solvers.arithmetic import excess, joined
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.support.arrays import Bools, Floats
from spn.support.errors import listing

_MOST_RUNS = 1e7  # the simulator's billion firings, at a hundred for each run
_RARE = 1e-4  # an event that so many runs see fewer than a thousand times
_ROUGH = 0.01
_TWO_DIGITS = 0.01


def advice(
    measures: Mapping[str, Estimate],
    tolerance: Tolerance,
    *,
    out_of_work: bool,
    simulation: bool = True,
    also: Sequence[str] = (),
) -> str:
    """What to try next; empty if the tolerance is met.

    `out_of_work` says that the limit on work stopped the solver, and not rounding or memory.
    `simulation` is false where it is no alternative: for the simulator, or if it was tried.
    `also` holds the solver's own remedies, such as "allow more --runs".
    """
    found, missed = _joined(measures, tolerance)
    if not missed.any():
        return ""
    remedies = [*_looser(found, missed, tolerance), *also]
    if out_of_work:
        remedies.append("allow more work with --effort")
    if simulation and _simulable(found.value[missed], found.error[missed], tolerance):
        remedies.append("use --method simulate")
    elif simulation and not remedies:
        remedies.append(f"try --method simulate --tol {_ROUGH:g} for a rough value")
    return ", or ".join(remedies) or "check whether the measure is defined, as where it divides by 0"


def digits_notes(measures: Mapping[str, Estimate], tolerance: Tolerance) -> tuple[str, ...]:
    """Names the measures with fewer than two digits, unless `rtol` asked for so few."""
    share = max(_TWO_DIGITS, tolerance.rtol)

    def unsure(found: Estimate) -> int:
        return int(np.count_nonzero((found.error > share * np.abs(found.value)) | (found.error == np.inf)))

    if not unsure(joined(measures)):  # one look serves most points of a sweep
        return ()
    names = [f"`{name}`" for name, measure in measures.items() if unsure(measure)]
    return (f"some values of {listing(names)} have fewer than two sure digits",)


def _joined(measures: Mapping[str, Estimate], tolerance: Tolerance) -> tuple[Estimate, Bools]:
    found = joined(measures)
    return found, excess(found, tolerance) > 1


def _looser(found: Estimate, missed: Bools, tolerance: Tolerance) -> list[str]:
    """The option that makes the result pass, in place of the one given or added to the other."""
    with np.errstate(all="ignore"):
        size, error = np.abs(np.nan_to_num(found.value[missed], posinf=1, neginf=1)), found.error[missed]
        absolute, relative = (error / np.maximum(1, size)).max(), (error / size).max()
    if tolerance.rtol and relative < 1:
        return [f"ask for --rtol {_rounded_up(relative):g}"]
    if not np.isfinite(absolute):
        return []
    if tolerance.tol:
        return [f"ask for --tol {_rounded_up(absolute):g}"]
    return [f"add --tol {_rounded_up(absolute):g} for the values that cannot be told from 0"]


def _rounded_up(error: float) -> float:
    """To one digit, and with some room, since another run need not end on the same error."""
    return float(Context(1, ROUND_CEILING).create_decimal(max(1.1 * float(error), 1e-15)))


def _simulable(value: Floats, error: Floats, tolerance: Tolerance) -> bool:
    """A value below 1 is taken to vary as an indicator does, and a larger one as an exponential time."""
    size = np.where(np.isfinite(value) & np.isfinite(error), np.abs(value), 1.0)
    # A huge mean time, or a probability next to 1, stands for a rare event too.
    if ((size < _RARE) | (size > _RARE**-1.5) | ((size < 1) & (size > 1 - _RARE))).any():
        return False
    return bool((4 * np.maximum(size, size**2) <= _MOST_RUNS * tolerance.allowed(size) ** 2).all())
