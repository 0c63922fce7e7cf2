"""`servers` and `first` on a `gen`, written out as plain transitions, so that no solver need know them."""

from spn.solvers.transforms.rewriting.lowering import lowered, solve_lowered

__all__ = ["lowered", "solve_lowered"]
