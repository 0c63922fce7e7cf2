"""Write, draw and solve stochastic Petri nets. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spn.support.errors import LimitError, SpnError, ToleranceError
from spn.support.limits import Limits

# Loaded on first use, so that importing spn loads no numerical library.
_HOMES = {
    "Net": "spn.net.model",
    "NetBuilder": "spn.language.builder",
    "parse": "spn.language.parser",
    "load": "spn.loading",
    "models": "spn.loading",
    "convert": "spn.loading",
    "solve": "spn.solvers.front",
    "Result": "spn.solvers.result",
    "markov_chain": "spn.solvers.markov_chain",
    "sweep": "spn.studies.sweeping",
    "sensitivity": "spn.studies.sensitivities",
    "draw": "spn.render.drawing",
    "check": "spn.inspection.checking",
}

__all__ = [
    "LimitError", "Limits", "Net", "NetBuilder", "Result", "SpnError", "ToleranceError", "check", "convert",
    "draw", "grid", "load", "markov_chain", "models", "parse", "sensitivity", "solve", "sweep",
]  # fmt: skip

if TYPE_CHECKING:
    from spn import grid
    from spn.inspection.checking import check
    from spn.language.builder import NetBuilder
    from spn.language.parser import parse
    from spn.loading import convert, load, models
    from spn.net.model import Net
    from spn.render.drawing import draw
    from spn.solvers.front import solve
    from spn.solvers.markov_chain import markov_chain
    from spn.solvers.result import Result
    from spn.studies.sensitivities import sensitivity
    from spn.studies.sweeping import sweep
else:

    def __getattr__(name: str) -> Any:
        if name == "grid":
            return import_module("spn.grid")
        if name not in _HOMES:
            raise AttributeError(f"module 'spn' has no attribute {name!r}")
        globals()[name] = getattr(import_module(_HOMES[name]), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
