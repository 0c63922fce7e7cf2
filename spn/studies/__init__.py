"""Sweeps and sensitivities: many solves of one net, on any concurrent.futures executor."""
