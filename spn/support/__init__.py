"""Errors, files, limits, progress and kernel compilation: what every layer needs."""
