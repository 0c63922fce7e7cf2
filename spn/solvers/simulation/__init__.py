"""The simulator: every measure with a 95% interval, and no state space."""
