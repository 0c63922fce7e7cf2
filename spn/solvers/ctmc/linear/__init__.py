"""Linear solvers for a chain's equations."""
