"""Random networks, and their outages found the slow way: a search of the graph for every failure."""

import math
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


def timed_network(seed, most=9):
    """Small, with a time for each switch and tie."""
    rng = random.Random(seed)
    nodes, sections, times = ["G0", "G1"], [], rng.choice([[1], [0.05, 1], [0, 0.25, 0.5, 2, 6]])
    for i in range(rng.randint(3, most)):
        protection = "breaker" if i < 2 else rng.choice(["", "", "", "", "fuse"])
        start, switch = (
            nodes[i] if i < 2 else rng.choice(nodes[2:][-4:]),
            rng.choice(["", "", "from", "to", "both"]),
        )
        sections.append(
            [f"S{i}", start, f"N{i}", rng.random(), rng.choice([0.4, 3, 5, 9]), protection, switch, ""]
        )
        nodes.append(f"N{i}")
    sections += [[f"T{i}", *rng.sample(nodes, 2), 0, 0, "", "", "yes"] for i in range(rng.randint(0, 3))]
    loads = [{"node": n, "customers": rng.randint(1, 50), "load_kw": rng.randint(1, 99)} for n in nodes[2:]]
    return [
        dict(zip(COLUMNS, row, strict=True), switching_hours=rng.choice(times)) for row in sections
    ], loads


def back_times(sections, repaired):
    """For each node that loses power, when a search first reaches it around what is still damaged."""
    closed = [s for s in sections if not s["normally_open"]]
    feeding, tripped, dark = {s["to"]: s for s in closed}, set(), set()
    for failed in (s for s in closed if s["section"] in repaired):
        dark |= interrupted(sections, failed)[0]
        while not failed["protection"]:
            failed = feeding[failed["from"]]
        tripped.add(failed["section"])
    links = []
    for s in closed:
        near = s["switching_hours"] if s["protection"] or s["switch"] in ("from", "both") else math.inf
        links.append(((s["from"], s["section"]), 0 if s["section"] in tripped else near))
        links.append(
            ((s["section"], s["to"]), s["switching_hours"] if s["switch"] in ("to", "both") else math.inf)
        )
    back = {}
    for now in sorted({0, *repaired.values(), *(s["switching_hours"] for s in sections)}):
        zones = reached(
            [name for name in repaired if repaired[name] > now], [e for e, time in links if time > now]
        )
        ties = [(s["from"], s["to"]) for s in sections if s["normally_open"] and s["switching_hours"] <= now]
        back = (
            dict.fromkeys(dark & reached(["G0", "G1"], [edge for edge, _ in links] + ties, zones), now) | back
        )
    return back


def plain_indices(sections, loads):
    sums, everyone = dict.fromkeys(["saidi", "saifi", "ens"], 0), sum(load["customers"] for load in loads)
    for failed in (s for s in sections if s["failures_per_year"]):
        back = back_times(sections, {failed["section"]: failed["repair_hours"]})
        for load in loads:
            hours = back.get(load["node"], 0)
            share = failed["failures_per_year"] * load["customers"] / everyone * (hours > 5 / 60)
            sums["saidi"], sums["saifi"] = sums["saidi"] + share * hours, sums["saifi"] + share
            sums["ens"] += failed["failures_per_year"] * load["load_kw"] * hours
    return sums
