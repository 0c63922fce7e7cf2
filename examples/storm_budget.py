"""Spend 20 million on hardening the synthetic network, and plot the loss against the budget.

    python examples/storm_budget.py [FOLDER]

The network and the costs are made up.
"""

import sys
from pathlib import Path

from spn.grid import budget

network = Path(__file__).parent / "data" / "storm_synthetic.csv"
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)

report = budget(network, 20e6, trim_cost=15_000, underground_cost=150_000)
print(report)
report.plot(folder / "storm_budget.png")
