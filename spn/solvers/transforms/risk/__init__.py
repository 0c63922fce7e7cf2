"""Measures about a run's path, and about the distribution of its passage times and rewards."""

from spn.solvers.transforms.risk.measures import solve_with_risk

__all__ = ["solve_with_risk"]
