"""Cutting a net that has no bound, and telling what the cut costs."""
