"""Storms on a network of sections and loads: the damage, the crews, and when each load is back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spn.grid.checks import checked_amount
from spn.grid.networks.display import draw_network
from spn.grid.networks.indices import limits_of
from spn.grid.networks.inputs import Reading, described, read
from spn.grid.networks.model import Origin, Wiring, sums_by
from spn.grid.networks.switching import State, after_storms
from spn.grid.networks.tables import GUSTS, PRICE
from spn.grid.restoration import network as meshed
from spn.grid.restoration.strategies import MAX_FAILED, STRATEGIES, Outage, cheapest_order, follow
from spn.grid.storms.ordering import by_load_per_hour, schedule
from spn.grid.storms.simulation import Means, Run, Simulation, Stakes
from spn.grid.storms.wind import WindChoice, WindClasses, gust_of, plan_costs
from spn.solvers.simulation.half_widths import clopper_pearson
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import LimitError, SpnError, listing
from spn.support.reading import Source

if TYPE_CHECKING:
    from spn.render.canvas import Canvas

ORDERS = ("load-per-hour", *STRATEGIES)
_BY_NODES = {"max-nodes": "min-cens", "component-size": "component-cens"}  # with a cost of 1 for each load
_NO_REPAIR = 1e300
_MOST_STEPS = 1e10  # of a strategy that looks at every zone for each repair: some minutes for a plan


class NetworkStorms:
    """`group` is the feeder of each section, as an index of `feeders`."""

    def __init__(
        self,
        sections: Source,
        loads: Source | None,
        reading: Reading,
        wind: WindChoice,
        gust: float | None,
        price: float | None,
        order: str | None,
        simulation: Simulation,
    ) -> None:
        if order is not None and simulation.crews == [0]:
            raise SpnError("--order needs --crews, since with none all repairs start at once")
        (self.order,) = meshed.choose("order", order or ORDERS[0], ORDERS)
        classes, self.count = WindClasses.chosen(wind), simulation.runs
        self.network, self.settings = grid, _ = read(sections, loads, reading, storm=True)
        self.notes = [*grid.notes, *classes.notes]
        gusts = self._gusts(gust)
        self.exposed = np.array([each is not None for each in gusts])
        self.failure = np.array([classes.failure_probability(*each) if each else 0.0 for each in gusts])
        self.hours = np.where(self.exposed, grid.of_sections("repair_hours"), 0.0)
        self.prices = self._prices(price)
        self.caption = described(grid, self.settings) + (
            f"\nOverhead lines meet {gust:g} knots" if gust else ""
        )
        self.caption += f"\nThe crews' order is {self.order}" if simulation.crews != [0] else ""
        names, of_section, of_load = grid.feeders()
        heads = np.union1d(of_section[self.exposed], of_load)
        self.feeders, self.first = [names[k] for k in heads], of_section == np.arange(len(of_section))
        self.group, whole = np.minimum(heads.searchsorted(of_section), len(heads) - 1), Wiring.of(grid)
        w, self.zones = whole.merged(), whole.merged(whole.devices)
        self.limited = bool((w.capacity < np.inf).any())
        self.stake = w.behind(w.load)[w.tripped[w.of_section]]
        # The loads of one feeder at one vertex are a point. Each feeder begins with an empty one.
        keys, size = heads.searchsorted(of_load) * len(w.parent) + w.of_load, len(w.parent)
        points = np.union1d(keys, np.arange(len(heads)) * size)
        self.point, self.starts = points.searchsorted(keys), np.flatnonzero(points % size == 0)
        self.kw, self.worth, self.counts = (
            sums_by(self.point, each, len(points))
            for each in (
                w.load_kw,
                w.load_kw * (1 if self.prices is None else self.prices),
                np.ones(len(keys)),
            )
        )
        self.wiring, self.point_zone = w._replace(of_load=points % size), np.zeros(len(points), int)
        self.point_zone[self.point] = (z := self.zones).of_load
        # For the order of repairs, a tie that may not carry the load is no way to it.
        sure = (z.chance == 1) & ~(z.rated & self.limited)
        sure[0] = sure[z.end[0] : len(z.parent)] = False
        links = np.unique(np.sort(z.ends.reshape(-1, 2)[sure]), axis=0)
        self.graph = meshed.Graph(len(z.parent), links[links[:, 0] != links[:, 1]])
        spared = np.exp(sums_by(z.of_section, np.log(1 - self.failure + 1e-300)))
        self._check_work(simulation.runs, 1 - spared)

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs the arrays, and not the tables."""
        return {name: value for name, value in vars(self).items() if name != "network"}

    def _gusts(self, gust: float | None) -> list[tuple[float, float] | None]:
        grid = self.network
        usual = None if gust is None else (checked_amount("--gust", gust, 1e3),) * 2
        if (
            usual
            and grid.table
            and {*GUSTS} & {*grid.table.columns}
            and grid.sections[0].origin.element is None
        ):
            raise grid.table.error("the table has its own gusts; leave out --gust")

        def of(origin: Origin) -> Any:
            row = next((row for row in origin.rows if any(map(row.has, GUSTS))), None)
            return gust_of(row) if row else usual if origin.overhead else None

        gusts = [of(section.origin) for section in grid.sections]
        if not any(gusts):
            cables = (
                "; --gust spares cables and transformers" if usual else ", or --gust for all overhead lines"
            )
            raise SpnError(f"no section can be damaged; give gusts in a column `gust_knots`{cables}")
        for section in (
            s for s, each in zip(grid.sections, gusts, strict=True) if each and not s.repair_hours > 0
        ):
            if section.origin.element or math.isnan(section.repair_hours):
                remedy = (
                    "give --repair-hours, or a side table"
                    if section.origin.element
                    else "fill in `repair_hours`"
                )
                raise SpnError(f"`{section.name}` can be damaged, but has no repair time; {remedy}")
        live = {section.name for section in grid.sections}
        if dead := {tie.name: 0 for tie in grid.ties if tie.name not in live and of(tie.origin)}:
            self.notes.append(f"these carry no power, and are taken to stay whole: {listing(list(dead))}")
        return gusts

    def _prices(self, price: float | None) -> Floats | None:
        usual = math.nan if price is None else checked_amount("--price", price, 1e15)
        prices = np.array([load.origin.number(PRICE, usual) for load in self.network.loads])
        if (unknown := np.isnan(prices)).any() and not unknown.all():
            node = self.network.nodes[self.network.loads[unknown.argmax()].node]
            raise SpnError(
                f"the load at `{node}` has no `{PRICE}`, as others do; fill it in, or give --price"
            )
        return None if unknown.all() else prices

    def _check_work(self, runs: int, chances: Floats) -> None:
        steps = 0.0 if self.order in ORDERS[:4] else chances.sum() * self.graph.size
        if self.order == "optimal":
            steps = math.exp(min(np.log1p(chances).sum(), 99)) * self.graph.size
        if runs * steps > _MOST_STEPS:
            fewer = (
                f"make {int(_MOST_STEPS / steps):,} runs at most, or " if _MOST_STEPS / steps >= 30 else ""
            )
            raise LimitError(
                f"--order {self.order} is too slow for so much damage; {fewer}take another order"
            )

    def hardened(self, factors: Floats, plans: Ints) -> Floats:
        """The chances of failure, with these plans for the feeders."""
        return self.failure * factors[plans[self.group], 1 * self.first]

    def costs(self, trim: float | None, underground: float | None) -> Floats:
        """By feeder and plan. A section that cannot be damaged costs nothing."""
        origins = [self.network.sections[k].origin for k in np.flatnonzero(self.exposed)]
        costs = plan_costs(origins, self.first[self.exposed], trim, underground)
        return _by_group(costs.T, self.group[self.exposed], len(self.feeders)).T.copy()

    def risk(self, failure: Floats) -> Floats:
        """By feeder, the kW that each of its failures would cut off, weighed by their chances."""
        return sums_by(self.group, failure * self.stake, len(self.feeders))

    def interrupted_kw(self, failure: Floats) -> Floats:
        """By feeder, the mean load behind the protections that trip. This is exact."""
        w, whole = self.wiring, np.log1p(-np.minimum(failure * (self.hours > 0), 1 - 1e-16))
        spared = w.along(sums_by(w.tripped[w.of_section], whole, len(w.parent)))
        return np.add.reduceat(-np.expm1(spared[w.of_load]) * self.kw, self.starts) + 0.0

    def likely_end(self, crews: int) -> float:
        work = self.failure @ self.hours + 3 * math.sqrt((self.failure * (1 - self.failure)) @ self.hours**2)
        return float(self.hours.max() + (work / crews if crews else 0)) or 1.0

    def stakes(self, failure: Floats, rare: Floats, crews: int) -> Stakes:
        """A failure cuts off the load behind its protection, and may take a tie or a crew from any feeder."""
        coupled = bool(self.network.ties) or crews > 0
        at_risk = np.add.reduceat(self.kw, self.starts) * (self.interrupted_kw(failure) > 0)
        np.maximum.at(at_risk, self.group, self.stake * (failure > 0))
        rare_kw = self.risk(rare) + coupled * rare.sum() * at_risk
        hours = self.hours[failure > 0].max(initial=0.0) + (failure @ self.hours / crews if crews else 0)
        return Stakes(at_risk, rare_kw, hours, 0.0 if self.prices is None else self.prices.max())

    def runs(self, failed: Bools, random: np.random.Generator, crews: Sequence[int]) -> Iterator[Run]:
        w, luck, failed = self.wiring, random.random(len(failed)), failed & (self.hours > 0)

        def restored(repaired: Floats, weight: float) -> tuple[Floats, State]:
            back, state = np.empty((len(failed), len(self.kw))), State.of(w, w.load)
            after_storms(w, state, repaired, self.limited, luck, weight, back)
            return back, state

        stranded = restored(np.multiply(failed, _NO_REPAIR), 0.0)[0] == _NO_REPAIR
        after = np.add.reduceat(stranded * self.kw, self.starts, axis=1)
        turn = self._turns(failed, stranded, random) if any(crews) else None
        for each in crews:
            back, state = restored(self._repaired(failed, turn, each), 1.0)
            more = {"ens_kwh": np.add.reduceat(back * self.kw, self.starts, axis=1), "after_kw": after}
            more["ens_after_kw"] = after.sum(axis=1, keepdims=True)
            more |= {"hours": back.sum(axis=0)[None], "stops": state.stops[None], "lack": state.lack[None]}
            if self.prices is not None:
                more["total_cost"] = (back * self.worth).sum(axis=1, keepdims=True)
            yield Run(self.kw[None], back, more)

    def _repaired(self, failed: Bools, turn: Ints | None, crews: int) -> Floats:
        """When each section is repaired. Within a zone, the longest repair starts first."""
        if not crews or turn is None:
            return self.hours * failed
        sections, ends = np.lexsort((-self.hours, self.zones.of_section)), np.zeros(failed.shape)
        start = self.zones.of_section[sections].searchsorted(np.arange(self.graph.size + 1))
        schedule(turn, start, sections, failed, self.hours, min(crews, len(sections)), ends)
        return ends

    def _turns(self, failed: Bools, stranded: Bools, random: np.random.Generator) -> Ints:
        """Each damaged zone's place in the order, from 1 on. Only loads that wait for a repair count."""
        z, size, order = self.zones, self.graph.size, self.order
        worth = self.kw if order == ORDERS[0] else self.counts if order in _BY_NODES else self.worth
        hours = _by_group(self.hours * failed, z.of_section, size)
        load = _by_group(worth * stranded, self.point_zone, size)
        turn = np.zeros(hours.shape, int)
        if order == ORDERS[0]:
            by_load_per_hour(*self.graph.adjacency, hours, load, turn)
        elif order in ("random", "degree", "cens"):  # these look at no state, so one sort does
            score = {"random": random.random(hours.shape), "degree": self.graph.degree, "cens": load}[order]
            ranked = np.argsort(np.where(hours > 0, -score, np.inf), axis=1, kind="stable")
            np.put_along_axis(turn, ranked, np.arange(1, size + 1)[None], axis=1)
        else:
            known: dict[bytes, list[int]] = {}
            with progress.listening(None):
                for run, each in enumerate(zip(hours, load, strict=True)):
                    if (key := each[0].tobytes() + each[1].tobytes()) not in known:
                        known[key] = self._by_strategy(*each)
                    turn[run, known[key]] = np.arange(1, len(known[key]) + 1)
        return turn

    def _by_strategy(self, hours: Floats, load: Floats) -> list[int]:
        """The zones are the nodes of a repair study, and the grid is its one source."""
        ones, damaged = np.ones(len(load)), np.flatnonzero(hours)
        supply = 1.0 * (np.arange(len(load)) == 0)
        grid = meshed.Network(
            graph=self.graph, load=load, capacity=supply, cost_per_kw=ones, failed=hours > 0
        )
        if self.order != "optimal":
            return follow(_BY_NODES.get(self.order, self.order), grid, "connectivity", damaged).order
        if len(damaged) > MAX_FAILED:
            raise LimitError(f"--order optimal takes {MAX_FAILED} damaged zones at most; take another order")
        return cheapest_order(Outage(grid, "connectivity"), hours)

    def entries(self, means: Means) -> dict[str, Any]:
        stops, lack = means["stops"].value, means["lack"].value
        limits = list(limits_of(self.network, self.wiring, stops, lack, "share_of_storms"))
        for each in limits:
            share, lack = min(each["share_of_storms"], 1.0), each.pop("lacks_kw")
            error = float(clopper_pearson(round(share * self.count), self.count))
            each |= {"share_of_storms": share, "share_of_storms_error": error, "lacks_kw": lack}
        return {"limits": limits, "order": self.order, "settings": self.settings}

    def diagram(self, means: Means, case: str, plans: Sequence[str] = ()) -> Callable[[Canvas], None]:
        """It names the feeders that lose the most, and their plans."""
        sections = {section.name for section in self.network.sections}
        worst = [k for k in np.argsort(-means["ens_kwh"].value, kind="stable") if self.feeders[k] in sections]
        named = {self.feeders[k]: self.feeders[k] + (f": {plans[k]}" if plans else "") for k in worst}
        label = f"mean hours without power, {case}"
        return partial(
            draw_network,
            network=self.network,
            hours=means["hours"].value[self.point],
            label=label,
            named=named,
        )


def _by_group(amounts: Floats, group: Ints, count: int) -> Floats:
    """In each row, the sums of the columns of each group."""
    cells = group + count * np.arange(len(amounts))[:, None]
    return sums_by(cells.ravel(), amounts.ravel(), count * len(amounts)).reshape(-1, count)
