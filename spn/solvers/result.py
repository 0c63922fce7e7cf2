"""What a solve returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from spn.support.arrays import Floats
from spn.support.errors import SpnError, did_you_mean


class UnknownMeasure(SpnError, KeyError):
    pass


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Mapping[str, Any]):
    """Maps each measure to an array over `times`, or to a float if it is one number."""

    method: str
    markings: int | None
    """Tangible reachable markings; None for a simulation."""
    times: Floats
    value: dict[str, Any]
    error: dict[str, Any]
    """Shaped like the values: a bound or cautious estimate, or half of a simulation's 95% interval."""
    notes: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Any:
        if name not in self.value:
            hint = did_you_mean(str(name), self.value) or f"; it has {', '.join(self.value) or 'none'}"
            raise UnknownMeasure(f"the result has no measure `{name}`{hint}")
        return self.value[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.value)

    def __len__(self) -> int:
        return len(self.value)

    __eq__ = object.__eq__

    def __repr__(self) -> str:
        from spn.render.notebook import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from spn.render.notebook import result_html

        return result_html(self)
