"""A chain's long run and first passages."""
