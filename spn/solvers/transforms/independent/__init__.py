"""Queries that read several independent parts, answered from each part alone."""

from spn.solvers.transforms.independent.joint import Joint, joint_for
from spn.solvers.transforms.independent.terms import Inseparable

__all__ = ["Inseparable", "Joint", "joint_for"]
