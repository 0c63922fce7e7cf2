"""Queries that read several independent parts, answered from each part alone."""

from spn.solvers.contract import Declined


class Inseparable(Declined):
    """The query must be solved on its parts together."""

    def __init__(self, reason: str = "the marginals of the parts do not give it") -> None:
        super().__init__(reason)
