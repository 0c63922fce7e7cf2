"""The simulator: every measure with a 95% interval, and no state space."""

from spn.solvers.simulation.driver import simulate

__all__ = ["simulate"]
