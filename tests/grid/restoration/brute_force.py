"""The repair study from its definition, in exact fractions, sharing no code with the product."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from itertools import permutations
from pathlib import Path

REFERENCE = Path(__file__).parents[2] / "reference" / "grid"
TABLES = (REFERENCE / "nodes.csv", REFERENCE / "links.csv")
PRICES = {
    "agriculture": Fraction("62.3"),
    "residential": Fraction("49.4"),
    "industry": Fraction("244.8"),
    "commercial": Fraction("422.45"),
    "public": Fraction("59.85"),
}


@dataclass(frozen=True)
class PlainGrid:
    """Nodes are numbered from 0, and loads and capacities are decimal texts or whole numbers."""

    loads: tuple
    capacities: tuple
    groups: tuple
    failed: frozenset
    links: tuple

    def write(self, folder):
        nodes, links = Path(folder, "nodes.csv"), Path(folder, "links.csv")
        columns = enumerate(zip(self.loads, self.capacities, self.groups, strict=True))
        rows = (f"{k},{load},{supply},{group},{k in self.failed:d}\n" for k, (load, supply, group) in columns)
        nodes.write_text("node,load_kw,capacity_kw,group,failed\n" + "".join(rows))
        links.write_text("from,to\n" + "".join(f"{a},{b}\n" for a, b in self.links))
        return nodes, links


class BruteForce:
    def __init__(self, grid, measure):
        self.grid, self.measure = grid, measure
        self.near = {node: set() for node in range(len(grid.loads))}
        for a, b in grid.links:
            if a != b:
                self.near[a].add(b)
                self.near[b].add(a)
        self.non_alive = cache(self._non_alive)
        self.step_cost = cache(lambda failed: self.cens(self.non_alive(failed)))

    def components(self, nodes):
        left = set(nodes)
        while left:
            component = [left.pop()]
            for node in component:
                component += self.near[node] & left
                left -= self.near[node]
            yield set(component)

    def cens(self, nodes):
        return sum(Fraction(self.grid.loads[node]) * PRICES[self.grid.groups[node]] for node in nodes)

    def _non_alive(self, failed):
        grid, dark = self.grid, set(failed)
        for component in self.components(self.near.keys() - failed):
            capacity = sum(Fraction(grid.capacities[node]) for node in component)
            load = sum(Fraction(grid.loads[node]) for node in component)
            if capacity == 0:
                dark |= component
            elif self.measure == "balancing":
                for node in sorted(component, key=lambda node: (PRICES[grid.groups[node]], node)):
                    if load > capacity:
                        dark.add(node)
                        load -= Fraction(grid.loads[node])
        return dark

    def states(self, order):
        return [frozenset(order[done:]) for done in range(len(order) + 1)]

    def cost(self, order):
        return sum(map(self.step_cost, self.states(order)[:-1]))

    def merit(self, strategy, failed, node):
        degree = len(self.near[node])
        if strategy.startswith("component"):
            (component,) = (c for c in self.components(self.non_alive(failed)) if node in c)
            return len(component) if strategy == "component-size" else self.cens(component), degree
        return {
            "degree": degree,
            "cens": self.cens([node]),
            "max-nodes": -len(self.non_alive(failed - {node})),
            "min-cens": -self.step_cost(failed - {node}),
        }[strategy]

    def order(self, strategy):
        if strategy == "optimal":
            return list(min(permutations(sorted(self.grid.failed)), key=self.cost))
        order = []
        while failed := self.grid.failed - set(order):
            order.append(max(sorted(failed), key=lambda node: self.merit(strategy, failed, node)))
        return order
