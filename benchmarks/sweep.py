"""Time `spn sweep` as a whole process on 10,000 points of recovery_automation, against single solves.

    python benchmarks/sweep.py [--small]

The times include starting Python and writing the CSV file, but not compiling the kernels.
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import spn
from spn.support.limits import usable_cores

MODEL = "recovery_automation"
TARGET_SECONDS = 5
CHECKED_ROWS = 200


def swept(side, times):
    """The seconds and rows of a sweep over side x side values of q and r, ends included."""
    with tempfile.TemporaryDirectory() as folder:
        output, values = Path(folder, "sweep.csv"), f"0:1:1/{side - 1}"
        command = [sys.executable, "-m", "spn", "sweep", MODEL, "--output", output]
        command += ["--vary", f"q={values}", "--vary", f"r={values}"]
        command += ["--at", ",".join(map(str, times))] if times else []
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        seconds = time.perf_counter() - began
        return seconds, list(csv.DictReader(output.read_text().splitlines()))


def seconds_per_single_solve(rows, times):
    """Also checks that the sweep gave the same values."""
    net, sample = spn.load(MODEL), rows[:: max(1, len(rows) // CHECKED_ROWS)]
    spn.solve(net, times)
    began = time.perf_counter()
    results = [spn.solve(net, times, params={name: float(row[name]) for name in "qr"}) for row in sample]
    seconds = time.perf_counter() - began
    for row, result in zip(sample, results, strict=True):
        if any(float(row[name]) != value for name, value in result.items()):
            sys.exit(f"the sweep and a single solve differ at q={row['q']}, r={row['r']}")
    return seconds / len(sample)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="100 points, to see that it runs")
    side = 10 if parser.parse_args().small else 100
    print(f"{side**2:,} points of {MODEL} on {usable_cores()} cores; the target is {TARGET_SECONDS} s")
    for label, times in (("one-number measures", []), ("all measures, at time 1", [1])):
        swept(2, times)
        start_up, _ = swept(2, times)
        seconds, rows = swept(side, times)
        singles = seconds_per_single_solve(rows, times) * len(rows)
        print(
            f"{label}: {seconds:.2f} s, of which start-up {start_up:.2f} s;"
            f" a loop of spn.solve would take {singles:.2f} s, {singles / seconds:.1f} times as long"
        )


if __name__ == "__main__":
    main()
