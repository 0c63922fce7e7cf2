"""Nets with general delays, solved on lattices of timer ages. docs/timers.md explains the method."""

from spn.solvers.timers.solver import solve_timers

__all__ = ["solve_timers"]
