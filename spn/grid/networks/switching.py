"""When each load is back after damage. This one rule serves single failures, storms and siting.

A vertex is *clear* once each piece of damage is repaired, or parted from it by a switch that has been worked
or a protection that has tripped. Two passes over the tree give that time. It is *home* once all vertices on
its way to the supply are clear, and is then fed as usual. Before that it may be the *guest* of a feeder, over
a tie. Offers of power spread from the ties in the order of time, as in Dijkstra's search for a bottleneck
path.

An offer takes a zone as the switches worked by then bound it, if no link on the way is overloaded. The tie
with the most room goes first, and takes zones breadth first. A feeder keeps room for all of its own loads
that will be home before the guest is. An offer that is refused is made again when a switch or a departing
guest may change that.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from spn.grid.networks.model import Wiring
from spn.jit.kernels import kernel, lean_kernel
from spn.support.arrays import Floats, Ints

_NEVER = np.inf
_UNRANKED = -1.0


class State(NamedTuple):
    """By link, and by vertex. Between calls nothing is damaged."""

    hours: Floats
    """Those of the wiring, but 0 where a protection has tripped."""
    demand: Floats
    """What a vertex draws as a guest."""
    usual: Floats
    """The least spare capacity on a vertex's way when all is whole."""
    stops: Floats
    """The weights of the calls in which a link left a zone waiting."""
    lack: Floats
    """The most kW by which it then fell short."""
    clear: Floats
    home: Floats
    back: Floats
    flow: Floats
    """Into a guest."""
    spare: Floats
    """On the way of a vertex that is home, as last surveyed. The link with so little is `tightest`."""
    surveyed: Floats
    """By trunk: the `now` and `until` of a survey that still holds, and when a guest next leaves."""
    taken: Floats
    """By trunk: the load of all its guests so far."""
    room: Floats
    """On a guest's way: this less `taken` is still free, for guests that stay until `horizon` at most."""
    horizon: Floats
    tightest: Ints
    latest: Ints
    """By trunk: its last guest, or 0. `earlier` leads on to the others."""
    earlier: Ints
    trunk: Ints
    fed_by: Ints
    """The arc that feeds a guest."""
    zone: Ints
    work: Ints
    """Its first entry counts the vertices visited."""

    @classmethod
    def of(cls, w: Wiring, demand: Floats) -> State:
        tallies, count = np.zeros((2, len(w.hours))), len(w.parent)
        floats = *np.zeros((5, count)), np.full((count, 3), -1.0), *np.zeros((3, count))
        usual = w.along(w.capacity[:count] - w.behind(w.load), np.minimum)
        return cls(w.hours.copy(), demand, usual, *tallies, *floats, *np.zeros((7, count), int))


@lean_kernel
def _survey(w: Wiring, s: State, trunk: int, now: float, until: float) -> None:
    """The flow into each guest of a feeder, and what it can spare for a guest that stays `until`."""
    stop, carried = w.end[trunk] if w.capacity[trunk] < _NEVER else trunk + 1, s.spare
    for v in range(trunk, stop):
        carried[v] = w.load[v] if s.home[v] < until else 0.0
    leaving, guest = _NEVER, s.latest[trunk]
    while guest:
        s.flow[guest] = 0.0
        if s.home[guest] > now:
            s.flow[guest], leaving = s.demand[guest], min(leaving, s.home[guest])
        guest = s.earlier[guest]
    guest = s.latest[trunk]
    while guest:
        v = w.ends[s.fed_by[guest]]
        if s.home[v] > s.back[guest]:
            s.flow[v] += s.flow[guest]
        else:
            carried[v] += s.flow[guest]
        guest = s.earlier[guest]
    for v in range(stop - 1, trunk, -1):
        carried[w.parent[v]] += carried[v]
    for v in range(trunk, stop):
        s.spare[v], s.tightest[v] = w.capacity[v] - carried[v], v
        if v > trunk and s.spare[w.parent[v]] < s.spare[v]:
            s.spare[v], s.tightest[v] = s.spare[w.parent[v]], s.tightest[w.parent[v]]
    last = s.surveyed[trunk]
    last[0], last[1], last[2] = now, until, leaving
    s.work[0] += stop - trunk


@kernel
def _restore(w: Wiring, s: State, top: int, limited: bool, luck: float, weight: float) -> None:
    """Fill `back` behind `top`, where `clear` holds the times of the repairs.

    `limited` says that there are capacities. A tie works if its chance is above `luck`.
    """
    parent, ends, hours, count = w.parent, w.ends, s.hours, len(w.parent)
    clear, home, back, zone, flow, fed_by = s.clear, s.home, s.back, s.zone, s.flow, s.fed_by
    for v in range(w.end[top] - 1, top, -1):
        clear[parent[v]] = max(clear[parent[v]], min(clear[v], hours[v]))
    home[top] = back[top] = clear[top]
    for v in range(top + 1, w.end[top]):
        clear[v] = max(clear[v], min(clear[parent[v]], hours[v]))
        home[v] = back[v] = max(home[parent[v]], clear[v])
    for v in range(w.end[0], count):
        home[v] = back[v] = _NEVER
    offers = [(0.0, 0.0, 0, 0, 0) for _ in range(0)]  # time, rank, tie, number, arc
    refused = [(0, 0, 0.0) for _ in range(0)]
    for arc in range(2 * count, len(ends)):
        now = max(hours[arc >> 1], home[ends[arc]], clear[ends[arc ^ 1]])
        if now < home[ends[arc ^ 1]] and w.chance[arc >> 1] > luck:
            heapq.heappush(offers, (now, _UNRANKED, arc, 0, arc))
    s.work[0] += w.end[top] - top + len(ends) // 2 - count + 50
    made, trunks = 0, [0 for _ in range(0)]
    while offers:
        now, rank, tie, _, arc = heapq.heappop(offers)
        host, first = ends[arc], ends[arc ^ 1]
        if back[first] <= now:
            continue
        # With no capacities, one offer may take all that is clear.
        zone[0], fed_by[first], size, done, until, again = first, arc, 1, 0, 0.0, _NEVER
        while done < size:
            v, done = zone[done], done + 1
            flow[v], until = s.demand[v], max(until, home[v])
            for k in range(w.start[v], w.start[v + 1]):
                link, other = w.arcs[k] >> 1, ends[w.arcs[k] ^ 1]
                joined = hours[link] > now or (not limited and clear[other] <= now < back[other])
                if link < count and link != fed_by[v] >> 1 and joined:
                    zone[size], fed_by[other], size = other, w.arcs[k], size + 1
                    again = min(again, hours[link])
        s.work[0] += 2 * size + 5
        if limited:
            for k in range(size - 1, 0, -1):
                flow[ends[fed_by[zone[k]]]] += flow[zone[k]]
            trunk, spare, tightest = w.trunk[host], -1.0, 0
            if home[host] > now:
                trunk = s.trunk[host]
                spare = s.room[host] - s.taken[trunk] if until <= s.horizon[host] else -1.0
            elif until < _NEVER:  # which spares most offers of a storm a survey
                spare = s.usual[host] - s.taken[trunk]
                trunks.append(trunk)
            if spare < flow[first]:
                last = s.surveyed[trunk]
                if last[0] != now or last[1] != until:
                    _survey(w, s, trunk, now, until)
                    trunks.append(trunk)
                spare, again, v, since = _NEVER, min(again, last[2]), host, now
                while home[v] > since:
                    if w.capacity[fed_by[v] >> 1] - flow[v] < spare:
                        spare, tightest = w.capacity[fed_by[v] >> 1] - flow[v], fed_by[v] >> 1
                    v, since = ends[fed_by[v]], back[v]
                if s.spare[v] < spare:
                    spare, tightest = s.spare[v], s.tightest[v]
            if rank == _UNRANKED:
                rank = 1 / (1 + max(0.0, min(spare, w.capacity[arc >> 1])))
                if offers and offers[0][0] == now and (offers[0][1], offers[0][2]) < (rank, tie):
                    heapq.heappush(offers, (now, rank, tie, 0, arc))
                    continue
            left = spare - flow[first]
            for k in range(size):
                v = zone[k]
                own = w.capacity[fed_by[v] >> 1] - flow[v]
                s.room[v] = min(own, s.room[ends[fed_by[v]]] if k else spare - flow[first])
                if own < left:
                    left, tightest = own, fed_by[v] >> 1
            if left < 0 < flow[first]:
                refused.append((first, tightest, -left))
                if again < until:
                    heapq.heappush(offers, (again, _UNRANKED, tie, 0, arc))
                continue
            s.taken[trunk] += flow[first]
            s.surveyed[trunk, 0] = -1.0
            for k in range(size):
                v = zone[k]
                s.room[v] += s.taken[trunk]
                s.trunk[v], s.horizon[v], s.earlier[v], s.latest[trunk] = trunk, until, s.latest[trunk], v
        for k in range(size):
            back[zone[k]] = now
        for at in range(size):
            for k in range(w.start[zone[at]], w.start[zone[at] + 1]):
                link, other = w.arcs[k] >> 1, ends[w.arcs[k] ^ 1]
                later = max(now, hours[link], clear[other])
                if later < back[other] and w.chance[link] > luck:
                    made += 1
                    heapq.heappush(offers, (later, rank, tie, made, w.arcs[k]))
    for trunk in trunks:
        s.latest[trunk], s.taken[trunk], s.surveyed[trunk, 0] = 0, 0.0, -1.0
    counted = [0 for _ in range(0)]
    for first, link, lack in refused:
        if back[first] == home[first] and weight > 0:
            s.lack[link] = max(s.lack[link], lack)
            if link not in counted:
                counted.append(link)
                s.stops[link] += weight


@kernel
def after_failures(
    w: Wiring, s: State, zones: Ints, weights: Floats, limited: bool, luck: float
) -> tuple[Ints, Floats]:
    """For a lasting failure in each zone, when the vertices are back, as the steps that `Effects` reads."""
    keys, times = [0 for _ in range(0)], [0.0 for _ in range(0)]
    back, parent = s.back, w.parent
    for k in range(len(zones)):
        top, key = w.tripped[zones[k]], zones[k] * (len(parent) + 1)
        s.hours[top], s.clear[zones[k]] = 0.0, _NEVER
        _restore(w, s, top, limited, luck, weights[k])
        for v in range(top, w.end[top]):
            if v == top or back[v] != back[v - 1] or back[v] != back[parent[v]]:
                keys.append(key + v)
                times.append(back[v])
        keys.append(key + w.end[top])
        times.append(np.nan)
        s.hours[top] = w.hours[top]
        for v in range(top, w.end[top]):
            s.clear[v] = s.home[v] = back[v] = 0.0
    return np.array(keys), np.array(times)


@kernel
def after_storms(
    w: Wiring, s: State, repaired: Floats, limited: bool, luck: Floats, weight: float, back: Floats
) -> None:
    """A row for each storm: from the ends of the repairs, 0 for a whole section, to the loads' times."""
    for run in range(len(luck)):
        for v in range(w.end[0]):
            s.clear[v], s.hours[v] = 0.0, w.hours[v]
        for section in range(len(w.of_section)):
            s.clear[w.of_section[section]] = max(s.clear[w.of_section[section]], repaired[run, section])
        for v in range(w.end[0]):
            s.hours[w.tripped[v] if s.clear[v] > 0 else 0] = 0.0
        _restore(w, s, w.parent[0], limited, luck[run], weight)
        for load in range(len(w.of_load)):
            back[run, load] = s.back[w.of_load[load]]
