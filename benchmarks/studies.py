"""Time an uncertainty study and an optimization, each as a whole process.

    python benchmarks/studies.py

The times include starting Python, but not compiling the kernels. Each is the least of three runs.
"""

import subprocess
import sys
import time

from spn.support.limits import usable_cores

DRAWS = ["--draw=p=beta(18, 2, 0, 1)", "--draw=q=uniform(0, 0.3)", "--draw=delta=lognormal(log(delta), 0.4)"]
RANGES = ["--over=p=0.9..1", "--over=q=0.1..1", "--over=r=0.5..1", "--subject-to=4 * p + 2 * q^2 + r <= 5"]
COMMANDS = {
    "1,000 draws of three parameters of `recovery_automation` (target: 3 s)": [
        *("uncertainty", "recovery_automation", "--samples=1000", "--seed=1", *DRAWS)
    ],
    "The best three parameters of `recovery_automation`, within a budget": [
        *("optimize", "recovery_automation", "--minimize=total_ens", *RANGES)
    ],
}


def seconds(arguments):
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "spn", *arguments], check=True, capture_output=True)
    return time.perf_counter() - began


def main():
    print(f"| On {usable_cores()} cores | Time |\n|---|--:|")
    for label, arguments in COMMANDS.items():
        print(f"| {label} | {min(seconds(arguments) for _ in range(3)):.1f} s |", flush=True)


if __name__ == "__main__":
    main()
