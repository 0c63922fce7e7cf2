"""The order in which crews take the damaged zones of a network, and when each repair ends.

By default a free crew takes the zone that leads to the most load for the hours of repair on the way to it.
Each zone is taken to be fed along the way with the fewest such hours, over ties too, so that the repairs form
a tree. Plot the summed load against the summed hours for a repair and all behind it. The best ratio that it
leads to is the slope of the tangent from the repair before it to the upper hull of those points. Hulls are
merged from the leaves inward, without the points before a tangent's, which no earlier repair can want.
"""

from __future__ import annotations

import heapq

import numpy as np

from spn.jit.kernels import kernel
from spn.support.arrays import Bools, Floats, Ints


@kernel
def by_load_per_hour(start: Ints, neighbours: Ints, hours: Floats, load: Floats, turn: Ints) -> None:
    """Give each damaged zone its turn. The arrays have a row for each storm, and zone 0 is the grid."""
    count = hours.shape[1]
    zone, above, onward, child, sibling, hull, merged = np.zeros((7, count + 1), np.int64)
    x, y, ratio = np.zeros((3, count + 1))
    for run in range(len(hours)):
        seen, jobs, frontier = np.zeros(count, np.bool_), 0, [(0.0, 0, 0)]
        while frontier:  # Dijkstra's search, in which a job takes in the whole zones that it reaches
            x[jobs], zone[jobs], above[jobs] = heapq.heappop(frontier)
            y[jobs] = y[above[jobs]] if jobs else 0.0
            merged[0], height, seen[zone[jobs]] = zone[jobs], 1, True
            while height:
                height -= 1
                here = merged[height]
                y[jobs] += load[run, here]
                for arc in range(start[here], start[here + 1]):
                    other = neighbours[arc]
                    if not seen[other] and hours[run, other] > 0:
                        heapq.heappush(frontier, (x[jobs] + hours[run, other], int(other), jobs))
                    elif not seen[other]:
                        merged[height], height = other, height + 1
                    seen[other] = True
            onward[jobs], child[jobs], jobs = 0, 0, jobs + 1
        for job in range(jobs - 1, 0, -1):
            root, best = above[job], job
            sibling[job], child[root], ratio[job] = child[root], job, (y[job] - y[root]) / (x[job] - x[root])
            while onward[best] and y[onward[best]] - y[root] >= ratio[job] * (x[onward[best]] - x[root]):
                best = onward[best]
                ratio[job] = (y[best] - y[root]) / (x[best] - x[root])
            other, hull[0], size = onward[root], root, 1
            if not other or not root:
                onward[root] = best
                continue
            while best or other:
                if not best or (other and x[other] < x[best]):
                    best, other = other, best
                while size > 1:
                    a, b = hull[size - 2], hull[size - 1]
                    if (y[b] - y[a]) * (x[best] - x[a]) > (y[best] - y[a]) * (x[b] - x[a]):
                        break
                    size -= 1
                hull[size], size, best = best, size + 1, onward[best]
            for k in range(size):
                onward[hull[k]] = hull[k + 1] if k + 1 < size else 0
        frontier.append((0.0, 0, 0))
        for step in range(jobs):
            job = heapq.heappop(frontier)[2]
            turn[run, zone[job]], job = step, child[job]
            while job:
                # Single precision, so that rounding does not tell equal ratios apart.
                heapq.heappush(
                    frontier, (float(-np.float64(np.float32(ratio[job]))), int(zone[job]), int(job))
                )
                job = sibling[job]


@kernel
def schedule(
    turn: Ints, start: Ints, sections: Ints, failed: Bools, hours: Floats, crews: int, ends: Floats
) -> None:
    """Give each damaged section to the next free crew. Zone z has `sections[start[z] : start[z + 1]]`."""
    for run in range(len(failed)):
        order, free = np.zeros(turn.shape[1] + 1, np.int64), [0.0] * crews
        for zone in range(1, turn.shape[1]):
            order[turn[run, zone]] = zone
        for step in range(1, len(order)):
            for k in range(start[order[step]], start[order[step] + 1]):
                if failed[run, sections[k]]:
                    ends[run, sections[k]] = free[0] + hours[sections[k]]
                    heapq.heapreplace(free, ends[run, sections[k]])
