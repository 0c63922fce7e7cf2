"""How often the timer solver's error covers the real one.

python -m benchmarks.timer_errors [NETS [FIRST_SEED]]
"""

import statistics
import sys
from collections import defaultdict

from benchmarks.timer_cases import errors, random_case

TOLERANCES = (1e-4, 1e-5, 1e-6)
EFFORT = 0.1
REFERENCE_ERROR = 1e-10


def summary(name, runs):
    pairs = [pair for found, _ in runs for pair in found]
    covered = sum(real <= reported + REFERENCE_ERROR for real, reported in pairs)
    excess = statistics.median(reported / real for real, reported in pairs if real > REFERENCE_ERROR)
    met = sum(met for _, met in runs)
    return f"| {name} | {len(runs)} | {met} | {len(pairs)} | {covered / len(pairs):.2%} | {excess:.0f} |"


def main(count=420, first=0):
    by_family = defaultdict(list)
    for seed in range(first, first + count):
        case, tol = random_case(seed), TOLERANCES[seed % len(TOLERANCES)]
        pairs, met = errors(case, tol, EFFORT)
        by_family[case.family].append((pairs, met))
        for real, reported in pairs:
            if not real <= reported + REFERENCE_ERROR:
                print(f"seed {seed}: off by {real:.1e}, reported {reported:.1e}", file=sys.stderr)
    print("| Family | Nets | Tolerance met | Numbers | Covered | Median overestimate |\n|---|" + "--:|" * 5)
    for family, runs in by_family.items():
        print(summary(family, runs))
    print(summary("all", [run for runs in by_family.values() for run in runs]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
