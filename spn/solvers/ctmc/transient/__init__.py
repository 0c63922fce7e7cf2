"""A chain at given times."""
