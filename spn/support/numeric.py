"""Numbers as numpy and pandas hold them. Importing this loads neither."""

from __future__ import annotations

import datetime
import secrets
from decimal import Decimal
from numbers import Real
from typing import Any

from spn.support.errors import SpnError


def refuse_durations(values: Any, role: str) -> None:
    """A net has no unit of time, and numpy would read a duration as a count of nanoseconds."""
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if kind in ("m", "M") or isinstance(values, datetime.timedelta | datetime.date):
        raise SpnError(
            f"{role} must be a plain number, not a duration or a date;"
            " divide by the net's unit of time, as in x / np.timedelta64(1, 'h')"
        )


def as_number(value: Any, role: str) -> float:
    """From a number, or an array or Series that holds just one. `role` names it in a message."""
    if type(value) is float:
        return value
    refuse_durations(value, role)
    number = value.item() if getattr(value, "size", None) == 1 and hasattr(value, "item") else value
    refuse_durations(number, role)
    if not isinstance(number, Real | Decimal):
        raise SpnError(f"{role} must be a number, not {_brief(value)}")
    try:
        return float(number)
    except OverflowError:
        raise SpnError(f"{role} is too large for a floating-point number") from None


def new_seed() -> int:
    """Short enough to type again."""
    return secrets.randbelow(10**9)


def _brief(value: Any) -> str:
    return f"an array of {value.size:,}" if getattr(value, "size", 1) != 1 else repr(value)
