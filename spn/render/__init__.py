"""Diagrams, plots and tables."""
