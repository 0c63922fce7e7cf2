"""Writing a value with only the digits that its error supports."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, Context, Decimal

MOST_DIGITS = 10
_EXACT = Context(prec=1600)  # room for the difference of any two floats


def digits_for(tol: float | None) -> int:
    """Enough that rounding takes up little of a tolerance."""
    return (
        max(MOST_DIGITS, min(17, 2 - math.floor(math.log10(tol)))) if tol and tol < math.inf else MOST_DIGITS
    )


def with_error(value: float, error: float, digits: int = MOST_DIGITS) -> tuple[str, str]:
    """Texts for a value and its error. The error shown also covers the rounding of the value."""
    if math.isnan(value):
        return "undefined", ""
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.3g}", _plain(error)
    exact, bound = Decimal(repr(float(value))), Decimal(repr(float(error)))
    last = exact.adjusted() - digits + 1 if exact else -400
    if bound:
        last = max(last, _rounded_up(bound).adjusted() - 1)
    shown = exact.quantize(Decimal(1).scaleb(last), context=_EXACT)
    total = _EXACT.add(bound, _EXACT.subtract(shown, exact).copy_abs())
    if not total:
        return decimal_text(shown.normalize()), "0"
    return decimal_text(shown), _error_text(_rounded_up(total))


def _rounded_up(error: Decimal) -> Decimal:
    return Context(prec=2, rounding=ROUND_CEILING).plus(error)


def _plain(error: float) -> str:
    return _error_text(_rounded_up(Decimal(repr(float(error))))) if 0 < error < math.inf else f"{error:g}"


def _error_text(error: Decimal) -> str:
    return f"{error:f}" if -3 <= error.adjusted() < 4 else f"{error:.1e}".replace("e+", "e")


def decimal_text(value: Decimal) -> str:
    if not value:
        return "0"
    return f"{value:f}" if -5 < value.adjusted() < MOST_DIGITS else f"{value:e}".replace("e+", "e")
