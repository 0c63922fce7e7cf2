"""The three solvers, and the front door that chooses among them."""
