"""Numerics of continuous-time Markov chains, with an error on every number."""
