"""Survivability studies of distribution grids. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Loaded on first use. No submodule bears a function's name, since importing it would hide the function.
_HOMES = {
    "feeder": "spn.grid.feeders.study",
    "storm": "spn.grid.storms.study",
    "budget": "spn.grid.storms.spending",
    "repair": "spn.grid.restoration",
    "repair_study": "spn.grid.restoration",
}

__all__ = list(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'spn.grid' has no attribute {name!r}")
        globals()[name] = getattr(import_module(_HOMES[name]), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
