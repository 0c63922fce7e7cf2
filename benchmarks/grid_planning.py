"""Time the siting of twenty devices, and ten thousand storms, on deep and on bushy networks.

    python -m benchmarks.grid_planning [site | storm] [SECTIONS]...

A bushy network has feeders of 100 sections with laterals, and a tie for each. A deep one has two feeders,
each a chain of half the sections, with as many ties. Times are those of the processor, on all threads.
"""

import random
import sys
import time

import pandas as pd

from spn.grid import site, storm

COLUMNS = (
    "section from to failures_per_year repair_hours protection switch normally_open gust_knots capacity_kw"
)


def tables(count, *, deep, switches=0.0, limited=False):
    """A share of the sections have `switches`. If `limited`, each takes 1.5 times its feeder's load."""
    rng, length = random.Random(1), count // 2 if deep else 100
    above = [
        -1 if k % length == 0 else k - 1 if deep else rng.randrange(max(k - k % length, k - 6), k)
        for k in range(count)
    ]
    loads = [(k, rng.randint(1, 200), rng.randint(5, 500)) for k in range(count)]
    behind = [kw for _, _, kw in loads]
    for k in reversed(range(count)):
        behind[above[k]] += behind[k] * (above[k] >= 0)
    rows = [
        (
            *(f"s{k}", above[k], k, rng.uniform(0.001, 0.01), rng.randint(2, 9)),
            *("breaker" * (above[k] < 0), "from" * (rng.random() < switches), "", rng.uniform(10, 60)),
            1.5 * behind[k - k % length] if limited else None,
        )
        for k in range(count)
    ]
    for tie in range(count // 100):
        one = rng.randrange(count)
        other = (one - one % length + length + rng.randrange(length)) % count
        rows.append((f"t{tie}", one, other, 0, 0, "", "", "yes", None, None))
    return pd.DataFrame(rows, columns=COLUMNS.split()), pd.DataFrame(
        loads, columns=["node", "customers", "load_kw"]
    )


def timed(study, given, **options):
    began = time.process_time()
    return study(*given, **options), f"{time.process_time() - began:.1f} s"


def siting(count):
    print(f"\n| Twenty devices on {count:,} sections | Time | SAIDI before | After | No choice gives under |")
    print("|---|--:|--:|--:|--:|")
    for deep in (False, True):
        for name, network, costs in (
            ("switches and reclosers", {}, {"switch": 1, "recloser": 1}),
            ("with capacities", {"limited": True}, {"switch": 1, "recloser": 1}),
            ("remote controls, for 30% switches", {"switches": 0.3}, {"remote": 1, "recloser": 1}),
        ):
            plan, seconds = timed(site, tables(count, deep=deep, **network), costs=costs, budget=20)
            figures = (plan["before"]["saidi"], plan["after"]["saidi"], plan["lower_bound"])
            print(f"| {'Deep' if deep else 'Bushy'}, {name} | {seconds} |", *(f"{x:.4g} |" for x in figures))


def storms(counts, runs=10_000):
    print(f"\n| {runs:,} storms, one plan |", *(f"{count:,} sections |" for count in counts))
    print("|---|" + "--:|" * len(counts))
    for deep in (False, True):
        for name, limited, crews in (
            ("", False, None),
            (", 20 crews", False, 20),
            (", and capacities", True, 20),
        ):
            networks = (tables(count, deep=deep, switches=0.5, limited=limited) for count in counts)
            seconds = [timed(storm, each, plans="none", crews=crews, runs=runs)[1] for each in networks]
            print(f"| {'Deep' if deep else 'Bushy'}{name} |", *(f"{each} |" for each in seconds))


if __name__ == "__main__":
    words, counts = ([word for word in sys.argv[1:] if word.isdecimal() == k] for k in (False, True))
    warm = tables(200, deep=True, switches=0.5, limited=True)
    site(*warm, costs={"switch": 1}, budget=1, effort=0)
    storm(*warm, plans="none", crews=1, runs=1000)
    if "storm" not in words:
        siting(int(counts[0]) if counts else 5000)
    if "site" not in words:
        storms(list(map(int, counts)) or [1250, 2500, 5000])
