"""The order of repair after simultaneous failures, after Wäfler and Heegaard (2014)."""

from spn.grid.restoration.montecarlo import repair_study
from spn.grid.restoration.planning import repair

__all__ = ["repair", "repair_study"]
