"""The adjustable limits on a solve."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from numbers import Real

from spn.support.errors import SpnError

_MOST_MARKINGS = 2_000_000_000  # markings are numbered in 32 bits


@dataclass(frozen=True, kw_only=True)
class Limits:
    """How far a solve may go before it refuses, or settles for its best result."""

    markings: int = 20_000_000
    """Reachable markings, the vanishing ones included."""
    memory_gb: float = 4.0
    """Memory for the state space and the solver's arrays."""
    effort: float = 1.0
    """Scales the work that a solver spends on a tolerance. 1 is a minute or two on one core."""

    def __post_init__(self) -> None:
        for name in ("markings", "memory_gb", "effort"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise SpnError(f"the limit on {name} must be a positive number, not {value!r}")
        if self.markings > _MOST_MARKINGS:
            raise SpnError(f"the limit on markings can be {_MOST_MARKINGS:,} at most")
        object.__setattr__(self, "markings", math.ceil(self.markings))  # so that 1e6 will do

    @property
    def memory_bytes(self) -> int:
        return int(self.memory_gb * 2**30)


def usable_cores() -> int:
    """The cores that this process may use; the variable SPN_THREADS overrides the count."""
    chosen = os.environ.get("SPN_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
