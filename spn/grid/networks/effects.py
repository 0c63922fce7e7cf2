"""Who is interrupted by a failure in each zone, and how they come back.

This is the textbook failure mode and effect analysis (Billinton and Allan). Its sums over pairs of a
failure and a load are regrouped along the tree of zones. They are linear, with weights that are not
negative, so the errors of the outages go through the same sums.
"""

from __future__ import annotations

import numpy as np

from spn.grid.networks.model import Network
from spn.grid.networks.outages import BACKUP, REPAIR, SHORT, SWITCHING, UNRELIEVED, WAYS
from spn.grid.networks.zones import Zones
from spn.grid.uncertain import EPSILON, Uncertain
from spn.support.arrays import Floats


class Effects:
    """`phased` says that a recovery net does the switching. `chance` is that of a tie which gives none."""

    def __init__(self, network: Network, *, phased: bool = False, chance: float = 1.0) -> None:
        self.zones = zones = Zones.of(network)
        self.failures = np.array([section.failures_per_year for section in network.sections])
        repair_hours = np.array([section.repair_hours for section in network.sections])
        failing = self.failures > 0
        self.repair_hours = np.unique(repair_hours[failing]) if failing.any() else np.ones(1)
        self.case = np.searchsorted(self.repair_hours, repair_hours) * failing
        self.load_zone = zones.of_node[[load.node for load in network.loads]]
        self.customers, self.load_kw, self.reducible_kw = np.array(
            [(load.customers, load.load_kw, load.reducible_kw or 0.0) for load in network.loads]
        ).T
        # No sum has more terms than this.
        self.rounding = EPSILON * (len(zones) + len(network.sections) + len(network.loads))
        self.reclosing = BACKUP if phased else SWITCHING
        """The way back for those between the protection and the failed zone."""

        ties = [(chance if tie.chance is None else tie.chance, tie.start, tie.end) for tie in network.ties]
        remote = [each for each, tie in zip(ties, network.ties, strict=True) if phased and tie.remote]
        by_any = zones.way_around(ties)
        by_remote = zones.way_around(remote) if remote else np.full(len(zones), -1.0)
        self.by_remote, self.by_any = np.maximum(by_remote, 0.0), np.maximum(by_any, 0.0)
        """For each zone, the chances of a tie that suffices when its parent fails."""
        relieved = zones.behind(zones.gathered(self.load_zone, self.reducible_kw)) > 0
        relieved |= network.loads[0].reducible_kw is None
        self.otherwise = np.where(by_remote < 0, REPAIR, np.where(relieved, SHORT, UNRELIEVED))
        """Its way back if none does."""
        self.shares = np.zeros((len(zones), WAYS))
        self.shares[:, BACKUP], self.shares[:, SWITCHING] = self.by_remote, self.by_any - self.by_remote
        self.shares[np.arange(len(zones)), self.otherwise] = 1 - self.by_any
        self.unsure = self.shares.max(axis=1) < 1
        """For each zone, whether its way back is left to chance."""

    def at_zones(self, outages: Uncertain) -> Uncertain:
        """The yearly sum of each amount for a load in each zone."""
        zones, unprotected = self.zones, self.zones.tripped != np.arange(len(self.zones))

        def summed(amounts: Floats, sign: float) -> Floats:
            yearly = zones.gathered(zones.of_section, self.failures[:, None, None] * amounts[self.case])
            reclosed = yearly[:, self.reclosing] * unprotected[:, None]
            inherited = np.einsum("zw,zwa->za", self.shares, yearly[zones.parent])
            steps = inherited + zones.gathered(zones.tripped, reclosed) + sign * reclosed
            return zones.from_supply(steps) + yearly[:, REPAIR]

        error = np.abs(summed(outages.error, -1)) + self.rounding * summed(outages.value + outages.error, 1)
        return Uncertain(np.maximum(summed(outages.value, -1), 0.0), error)

    def exposed(self, amounts: Floats) -> Uncertain:
        """For a failure in each zone, how much of the loads' `amounts` comes back in each way, on average."""
        zones = self.zones
        own = zones.gathered(self.load_zone, amounts)
        behind = zones.behind(own)
        value = zones.gathered(zones.parent, self.shares * behind[:, None])
        value[:, REPAIR] += own
        value[:, self.reclosing] += behind[zones.tripped] - behind
        error = self.rounding * value
        error[:, self.reclosing] += 2 * self.rounding * behind * (zones.tripped != np.arange(len(zones)))
        return Uncertain(value, error)

    def of_sections(self, exposed: Uncertain, amount: Uncertain) -> Uncertain:
        """What each section's failures cost in a year. `amount` is indexed by repair time and way."""
        each = (exposed[self.zones.of_section] * amount[self.case]).sum(1)
        return Uncertain.rounded(self.failures) * each
