"""Notes on nets that follow the rules, but hardly their author's intent."""

from spn.solvers.lints.lookout import pitfalls

__all__ = ["pitfalls"]
