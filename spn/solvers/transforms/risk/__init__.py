"""Measures about a run's path, and about the distribution of its passage times and rewards."""
