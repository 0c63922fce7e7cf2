"""Survivability studies of distribution grids. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Loaded on first use. No submodule bears a function's name, since importing it would hide the function.
_HOMES = {
    "feeder": "spn.grid.feeders",
    "network": "spn.grid.networks.study",
    "site": "spn.grid.networks.siting",
    "storm": "spn.grid.storms.study",
    "budget": "spn.grid.storms.spending",
    "repair": "spn.grid.restoration.planning",
    "repair_study": "spn.grid.restoration.montecarlo",
    "Report": "spn.grid.report",
    "RepairResult": "spn.grid.restoration.planning",
    "RepairStudy": "spn.grid.restoration.montecarlo",
}

__all__ = [
    "RepairResult",
    "RepairStudy",
    "Report",
    "budget",
    "feeder",
    "network",
    "repair",
    "repair_study",
    "site",
    "storm",
]

if TYPE_CHECKING:
    from spn.grid.feeders import feeder
    from spn.grid.networks.siting import site
    from spn.grid.networks.study import network
    from spn.grid.report import Report
    from spn.grid.restoration.montecarlo import RepairStudy, repair_study
    from spn.grid.restoration.planning import RepairResult, repair
    from spn.grid.storms.spending import budget
    from spn.grid.storms.study import storm
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'spn.grid' has no attribute {name!r}")
        globals()[name] = getattr(import_module(_HOMES[name]), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
