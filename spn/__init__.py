"""Write, draw and solve stochastic Petri nets. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spn.support.errors import ConversionWarning, LimitError, SpnError, ToleranceError
from spn.support.limits import Limits

__version__ = "0.1.0"

# Loaded on first use, so that importing spn loads no numerical library.
_HOMES = {
    "Net": "spn.net.model",
    "NetBuilder": "spn.language.builder",
    "parse": "spn.language.parser",
    "load": "spn.loading",
    "models": "spn.loading",
    "convert": "spn.loading",
    "solve": "spn.solving.front",
    "Result": "spn.solving.result",
    "markov_chain": "spn.solvers.markov_chain",
    "sweep": "spn.studies.sweeping",
    "sensitivity": "spn.studies.sensitivities",
    "optimize": "spn.studies.optimizing",
    "Optimum": "spn.studies.optimum",
    "uncertainty": "spn.studies.sampling",
    "Uncertainty": "spn.studies.sampling_result",
    "draw": "spn.render.drawing",
    "check": "spn.inspection.checking",
    "trace": "spn.inspection.tracing",
    "Trace": "spn.inspection.tracing",
    "explore": "spn.inspection.exploring",
    "Page": "spn.inspection.exploring",
    "compile_kernels": "spn.compiling",
    "Report": "spn.render.report",
    "CheckReport": "spn.inspection.report",
    "Diagram": "spn.render.drawing",
    "MarkovChain": "spn.solvers.markov_chain",
    "Sensitivity": "spn.studies.sensitivity_result",
    "Sweep": "spn.studies.sweep_result",
    "SweepWarning": "spn.studies.sweeping",
}

__all__ = [
    "CheckReport", "ConversionWarning", "Diagram", "LimitError", "Limits", "MarkovChain", "Net", "NetBuilder",
    "Optimum", "Page", "Report", "Result", "Sensitivity", "SpnError", "Sweep", "SweepWarning",
    "ToleranceError", "Trace", "Uncertainty", "check", "compile_kernels", "convert", "draw", "explore",
    "grid", "load", "markov_chain", "models", "optimize", "parse", "sensitivity", "solve", "sweep", "trace",
    "uncertainty",
]  # fmt: skip

if TYPE_CHECKING:
    from spn import grid
    from spn.compiling import compile_kernels
    from spn.inspection.checking import check
    from spn.inspection.exploring import Page, explore
    from spn.inspection.report import CheckReport
    from spn.inspection.tracing import Trace, trace
    from spn.language.builder import NetBuilder
    from spn.language.parser import parse
    from spn.loading import convert, load, models
    from spn.net.model import Net
    from spn.render.drawing import Diagram, draw
    from spn.render.report import Report
    from spn.solvers.markov_chain import MarkovChain, markov_chain
    from spn.solving.front import solve
    from spn.solving.result import Result
    from spn.studies.optimizing import optimize
    from spn.studies.optimum import Optimum
    from spn.studies.sampling import uncertainty
    from spn.studies.sampling_result import Uncertainty
    from spn.studies.sensitivities import sensitivity
    from spn.studies.sensitivity_result import Sensitivity
    from spn.studies.sweep_result import Sweep
    from spn.studies.sweeping import SweepWarning, sweep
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
