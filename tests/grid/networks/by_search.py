"""Random networks, and their outages found the slow way: a search of the graph for every failure."""

import random

COLUMNS = [
    "section",
    "from",
    "to",
    "failures_per_year",
    "repair_hours",
    "protection",
    "switch",
    "normally_open",
]


def written(path, rows):
    lines = [list(rows[0]), *(row.values() for row in rows)]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return path


def random_network(seed):
    rng = random.Random(seed)
    nodes, sections = [f"G{i}" for i in range(rng.randint(1, 3))], []
    for i in range(rng.randint(2, 25)):
        devices = rng.choice(["", "", "", "fuse", "breaker"]), rng.choice(["", "from", "from", "to", "both"])
        start = rng.choice(nodes[-4:])
        sections.append([f"S{i}", start, f"N{i}", rng.random(), rng.choice([0.05, 0.5, 3, 9]), *devices, ""])
        nodes.append(f"N{i}")
    joints = [f"J{i}" for i in range(rng.randint(0, 3))]
    ends = [rng.sample(nodes, 2) for _ in range(rng.randint(0, 6))]
    for joint in joints * rng.randint(2, 3):
        ends.append(rng.sample([joint, rng.choice([node for node in nodes + joints if node != joint])], 2))
    sections += [[f"T{i}", *pair, 0, 0, "", "", "yes"] for i, pair in enumerate(ends)]
    rng.shuffle(sections)
    loads = [
        {"node": node, "customers": rng.randint(1, 50), "load_kw": rng.randint(0, 99)}
        for node in nodes
        if node[0] == "N"
    ]
    return [dict(zip(COLUMNS, row, strict=True)) for row in sections], loads


def supplies_in(sections):
    return {node for section in sections for node in (section["from"], section["to"]) if node[0] == "G"}


def reached(starts, edges, avoided=()):
    seen, count = set(starts) - set(avoided), -1
    while len(seen) > count:
        count = len(seen)
        seen |= {b for edge in edges for a, b in (edge, edge[::-1]) if a in seen and b not in avoided}
    return seen


def interrupted(sections, failed, usable=lambda tie: True):
    """The nodes that lose power, and those of them that cannot be fed before the repair."""
    closed = [s for s in sections if not s["normally_open"]]
    ends = [((s["from"], s["section"]), s["protection"], s["switch"] in ("from", "both")) for s in closed]
    ends += [((s["section"], s["to"]), "", s["switch"] in ("to", "both")) for s in closed]
    feeding = {s["to"]: s for s in closed}
    head = failed
    while not head["protection"] and head["from"] in feeding:
        head = feeding[head["from"]]
    edges = [edge for edge, _, _ in ends]
    out = reached([head["section"]], edges, [head["from"]] if head["protection"] else [])
    zone = reached([failed["section"]], [edge for edge, fuse, switch in ends if not (fuse or switch)])
    ties = [(s["from"], s["to"]) for s in sections if s["normally_open"] and usable(s)]
    return out, out - reached(["G0", "G1", "G2"], edges + ties, zone)
