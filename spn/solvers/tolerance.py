"""How large an error may be."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from spn.support.arrays import Floats
from spn.support.errors import SpnError

SMALLEST_TOL = 1e-15
DEFAULT_AIM = 1e-3


@dataclass(frozen=True)
class Tolerance:
    """An error will do if it is at most `tol * max(1, |value|)`, or at most `rtol * |value|`."""

    tol: float = 0.0
    """Infinite where any error will do."""
    rtol: float = 0.0
    aim: float = 0.0
    """If not 0, a relative error to try for as well. Missing it is no failure."""

    @classmethod
    def asked(cls, tol: float | None, rtol: float | None, default: float) -> Tolerance:
        """From a user's options. With neither, it is `default`, and an aim at three digits."""
        if tol is None and rtol is None:
            return cls(default, aim=DEFAULT_AIM)
        return cls(
            0.0 if tol is None else checked_tol(tol), 0.0 if rtol is None else checked_tol(rtol, "relative ")
        )

    def allowed(self, value: Floats) -> Floats:
        return self._allowed(_size(value))

    def desired(self, value: Floats) -> Floats:
        allowed = self._allowed(size := _size(value))
        return np.minimum(allowed, self.aim * size) if self.aim else allowed

    def _allowed(self, size: Floats) -> Floats:
        absolute = self.tol * np.maximum(1.0, size)
        return np.maximum(absolute, self.rtol * size) if self.rtol else absolute

    def scaled(self, factor: float) -> Tolerance:
        return Tolerance(self.tol * factor, self.rtol * factor, self.aim * factor)

    @property
    def finest(self) -> float:
        """The smaller of `tol` and `rtol` that is set."""
        return min(self.tol or self.rtol, self.rtol or self.tol)

    @property
    def figure(self) -> float:
        """The error allowed to a value of 1."""
        return max(self.tol, self.rtol)

    def __str__(self) -> str:
        named = {"tolerance": self.tol, "relative tolerance": self.rtol}
        return " or ".join(f"{name} {figure:g}" for name, figure in named.items() if figure)


def checked_tol(tol: float, kind: str = "") -> float:
    if not isinstance(tol, Real) or not 0 < tol < math.inf:
        raise SpnError(f"the {kind}tolerance must be a number above 0, such as 1e-6, not {tol!r}")
    if tol < SMALLEST_TOL:
        hint = "" if kind else ". To get the digits of a tiny value, use --rtol"
        raise SpnError(
            f"the {kind}tolerance {tol:g} is below machine precision; ask for {SMALLEST_TOL:g} or more{hint}"
        )
    return float(tol)


def _size(value: Floats) -> Floats:
    return np.where(np.isfinite(value), np.abs(value), 1.0)
