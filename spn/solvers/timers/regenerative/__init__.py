"""Nets with one general timer at a time, as Markov regenerative processes (Choi, Kulkarni and Trivedi)."""

from spn.solvers.timers.regenerative.method import regenerative_methods

__all__ = ["regenerative_methods"]
