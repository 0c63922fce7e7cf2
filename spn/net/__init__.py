"""Nets, expressions, distributions and measures: immutable, with no I/O and no solver."""
