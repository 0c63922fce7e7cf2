"""Numerics of continuous-time Markov chains, with an error on every number. Arrays in, arrays out."""

from spn.solvers.ctmc.answers import Inquiry, answer, long_run_distribution, transient_distribution

__all__ = ["Inquiry", "answer", "long_run_distribution", "transient_distribution"]
