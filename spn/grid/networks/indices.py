"""From a network to its reliability indices: the zones, the outages, who suffers them, and the sums."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from spn.grid.networks.model import PROTECTIONS, DisjointSet, Network
from spn.net.intervals import EPSILON, Uncertain
from spn.support.arrays import Floats, Ints

# The zones that switches and protections cut a network into, and the ways around each.
#
# The zones form a tree, whose root joins the supplies. When a zone fails, a child of it can be fed again
# exactly if the tree's edges above the two lie on one cycle, that is, in one biconnected block of the tree
# with its ties. Blocks are kept in a union-find forest as ties are added (textbook: Westbrook and Tarjan), so
# the work is nearly linear however long the feeders are.


@dataclass(frozen=True)
class Zones:
    """Zone 0 is the root, which holds only the joints. A zone's number is above its parent's."""

    parent: Ints
    tripped: Ints
    """The zone at whose head stands the protection that a failure in this one trips."""
    of_node: Ints
    of_section: Ints

    @classmethod
    def of(cls, network: Network) -> Zones:
        parent, tripped = [0], [0]

        def beyond(zone: int, device: str) -> int:
            if not device:
                return zone
            tripped.append(len(parent) if device in PROTECTIONS else tripped[zone])
            parent.append(zone)
            return len(parent) - 1

        of_node, of_section = [0] * len(network.nodes), []
        for supply in network.supplies:
            of_node[supply] = beyond(0, "breaker")
        for section in network.sections:
            of_section.append(beyond(of_node[section.start], section.near))
            of_node[section.end] = beyond(of_section[-1], section.far)
        return cls(*(np.array(each, int) for each in (parent, tripped, of_node, of_section)))

    def __len__(self) -> int:
        return len(self.parent)

    def gathered(self, zones: Ints, amounts: Floats) -> Floats:
        """The sum in each zone of the amounts that lie in it."""
        sums = np.zeros((len(self), *amounts.shape[1:]))
        np.add.at(sums, zones, amounts)
        return sums

    def behind(self, amounts: Floats) -> Floats:
        """The sum over each zone and all that it feeds."""
        sums, parent = amounts.tolist(), self.parent.tolist()
        for zone in range(len(sums) - 1, 0, -1):
            sums[parent[zone]] += sums[zone]
        return np.array(sums)

    def from_supply(self, amounts: Floats) -> Floats:
        """The sum over each zone and all that feed it, by pointer jumping. The root's amount must be 0."""
        sums, above = amounts.copy(), self.parent
        while above.any():
            sums += sums[above]
            above = above[above]
        return sums

    def way_around(self, ties: Iterable[tuple[float, int, int]]) -> Floats:
        """For each zone, the chance of its best way to a supply that avoids its parent; -1 if there is none.

        A tie is its chance and its two nodes. A way is as good as its weakest tie.
        """
        parent, count = self.parent.tolist(), len(self)
        depth = self.from_supply(np.sign(np.arange(count)).astype(float)).tolist()
        # A zone stands for the edge above it. Paths are not compressed, since they record each merger.
        leader, size, top, merged_at = list(range(count)), [1] * count, parent.copy(), [-1.0] * count
        for chance, low, high in self._through_joints(ties):
            block = -1
            while low != high:
                if depth[low] < depth[high]:
                    low, high = high, low
                met = low
                while leader[met] != met:
                    met = leader[met]
                low = top[met]
                if block not in (-1, met):
                    small, met = sorted((block, met), key=size.__getitem__)
                    leader[small], merged_at[small] = met, chance
                    size[met] += size[small]
                    top[met] = min(top[met], top[small], key=depth.__getitem__)
                block = met
        best = [-1.0] * count
        for zone in range(1, count):
            one, other, chance = zone, parent[zone], 1.0
            while one != other and chance >= 0:
                if merged_at[one] < merged_at[other] or (
                    merged_at[one] == merged_at[other] and size[one] > size[other]
                ):
                    one, other = other, one
                one, chance = leader[one], merged_at[one]
            best[zone] = chance
        return np.array(best)

    def _through_joints(self, ties: Iterable[tuple[float, int, int]]) -> Iterator[tuple[float, int, int]]:
        """The links between zones, best first. Ties that meet at joints link every two zones they reach."""
        groups = DisjointSet()
        reached: dict[int, list[int]] = {}
        for chance, *ends in sorted(ties, reverse=True):
            zones = [int(self.of_node[node]) for node in ends]
            if all(zones):
                yield chance, zones[0], zones[1]
                continue
            joints = [node for node, zone in zip(ends, zones, strict=True) if not zone]
            if len(joints) == 2 and groups.find(joints[0]) == groups.find(joints[1]):
                continue
            one, other = (
                [zone] if zone else reached.pop(groups.find(node), [])
                for node, zone in zip(ends, zones, strict=True)
            )
            yield from ((chance, low, high) for low in one for high in other)
            groups.union(joints[0], joints[-1])
            reached[groups.find(joints[0])] = one + other


# What one interruption amounts to, by the way in which it ends.

# The ways: by the repair, by switching in a fixed time, or by a recovery net whose backup suffices,
# falls short, or falls short where no load can be shed.
REPAIR, SWITCHING, BACKUP, SHORT, UNRELIEVED = range(WAYS := 5)

# The amounts: the chances that it is sustained, momentary and long, its hours if sustained, all its
# hours, and those of them in which the load is reduced.
SUSTAINED, MOMENTARY, LONG, HOURS, DARK_HOURS, REDUCED_HOURS = range(AMOUNTS := 6)


class Thresholds(NamedTuple):
    """In hours. An interruption is momentary up to `momentary`, and long past `long`."""

    switching: float
    momentary: float
    long: float


def fixed_outages(repair_hours: Floats, limits: Thresholds) -> Uncertain:
    """Indexed by repair time, way and amount."""
    amounts = np.zeros((len(repair_hours), WAYS, AMOUNTS))
    for way, hours in ((REPAIR, repair_hours), (SWITCHING, np.minimum(repair_hours, limits.switching))):
        sustained = hours > limits.momentary
        columns = [sustained, ~sustained, hours > limits.long, hours * sustained, hours]
        amounts[:, way, :REDUCED_HOURS] = np.column_stack(columns)
    return Uncertain.rounded(amounts)


# Who is interrupted by a failure in each zone, and how they come back.
#
# This is the textbook failure mode and effect analysis (Billinton and Allan). Its sums over pairs of a
# failure and a load are regrouped along the tree of zones. They are linear, with weights that are not
# negative, so the errors of the outages go through the same sums.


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


# The indices of IEEE 1366 for the load points, the feeders and the system, and the sections' shares.
#
# Failures come as independent Poisson streams, so a load's yearly count of sustained or of long interruptions
# is Poisson too. CEMI and CELID are the customers' mean chances of reaching a count.

HOURS_PER_YEAR = 8760
_GAMMA_ROUNDING = 1e-12  # relative; scipy's own tests hold gammainc to this

Figures = dict[str, Uncertain]


class Findings(NamedTuple):
    system: Figures
    feeders: Figures
    loads: Figures
    sections: Figures


def feeders_of(network: Network) -> tuple[list[str], Ints]:
    """Names, and each load's feeder: the nearest section with a breaker, else the first from the supply."""
    names = [*(section.name for section in network.sections), *network.nodes]
    count = len(network.sections)
    head = list(range(count, len(names)))
    for index, section in enumerate(network.sections):
        begins = "breaker" in (section.near, section.far) or head[section.start] >= count
        head[section.end] = index if begins else head[section.start]
    heads, of_load = np.unique([head[load.node] for load in network.loads], return_inverse=True)
    return [names[each] for each in heads], of_load


def findings(effects: Effects, outages: Uncertain, feeder: Ints, cemi: int) -> Findings:
    yearly = effects.at_zones(outages)[effects.load_zone]
    load, reducible = Uncertain.rounded(effects.load_kw), Uncertain.rounded(effects.reducible_kw)
    loads = {
        "failures_per_year": yearly[:, SUSTAINED],
        "hours_per_year": yearly[:, HOURS],
        "caidi": yearly[:, HOURS] / yearly[:, SUSTAINED],
        "asai": _available(yearly[:, HOURS]),
        "maifi": yearly[:, MOMENTARY],
        "cemi": _at_least(cemi, yearly[:, SUSTAINED]),
        "celid": _at_least(1, yearly[:, LONG]),
        "ens_kwh_per_year": load * yearly[:, DARK_HOURS] - reducible * yearly[:, REDUCED_HOURS],
    }
    system = {name: each[0] for name, each in _averaged(effects, loads, np.zeros_like(feeder)).items()}
    share = effects.exposed(effects.customers) / Uncertain.rounded(effects.customers).sum()
    sections = {
        "saidi": effects.of_sections(share, outages[:, :, HOURS]),
        "saifi": effects.of_sections(share, outages[:, :, SUSTAINED]),
        "ens_kwh_per_year": effects.of_sections(effects.exposed(effects.load_kw), outages[:, :, DARK_HOURS])
        - effects.of_sections(effects.exposed(effects.reducible_kw), outages[:, :, REDUCED_HOURS]),
    }
    return Findings(system, _averaged(effects, loads, feeder), loads, sections)


def _averaged(effects: Effects, loads: Figures, group: Ints) -> Figures:
    def total(amounts: Uncertain) -> Uncertain:
        value = np.bincount(group, amounts.value).astype(float)
        return Uncertain(value, np.bincount(group, amounts.error) + effects.rounding * value)

    customers = Uncertain.rounded(effects.customers)
    saifi, saidi, maifi, cemi, celid = (
        total(customers * loads[name]) / total(customers)
        for name in ("failures_per_year", "hours_per_year", "maifi", "cemi", "celid")
    )
    return {
        "saifi": saifi,
        "saidi": saidi,
        "caidi": saidi / saifi,
        "asai": _available(saidi),
        "maifi": maifi,
        "cemi": cemi,
        "celid": celid,
        "ens_kwh_per_year": total(loads["ens_kwh_per_year"]),
    }


def _available(hours: Uncertain) -> Uncertain:
    return Uncertain.rounded(1.0) - hours / Uncertain.rounded(HOURS_PER_YEAR)


def _at_least(count: int, mean: Uncertain) -> Uncertain:
    """The Poisson tail, which rises with the mean."""

    def tail(rate: Floats) -> Floats:
        return gammainc(count, np.maximum(rate, 0.0))

    value = tail(mean.value)
    spread = np.maximum(tail(mean.value + mean.error) - value, value - tail(mean.value - mean.error))
    return Uncertain(value, np.abs(spread) + _GAMMA_ROUNDING * value)
