"""What the user says where a file leaves something open."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

from spn.support.errors import SpnError

DIALECTS = ("pipe", "storm", "pm4py", "prom", "greatspn")


@dataclass(frozen=True)
class Settings:
    params: Mapping[str, float] = field(default_factory=dict)
    page: str | None = None
    dialect: str | None = None
    default_rate: float | None = None

    def __post_init__(self) -> None:
        numbers = isinstance(self.params, Mapping) and all(isinstance(v, Real) for v in self.params.values())
        if not numbers:
            raise SpnError("params must map names to numbers, as in {'n': 5}")
        if self.dialect is not None and self.dialect not in DIALECTS:
            raise SpnError(f"unknown dialect `{self.dialect}`; choose from {', '.join(DIALECTS)}")
        rate = self.default_rate
        if rate is not None and not (isinstance(rate, Real) and 0 < rate < math.inf):
            raise SpnError(f"the default rate must be a number above 0, not {rate!r}")
