"""Spend a budget on communication, backup power and demand response, for the least energy not supplied.

    python examples/recovery_budget.py [FOLDER]

Each of the three works with some probability: p, q and r. The prices are made up. They are in thousands of
euros for each halving of the chance that it fails.
"""

import sys
from pathlib import Path

import spn

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)

net = spn.load("recovery_automation")
prices = {"p": 4, "q": 25, "r": 15}
spent = " + ".join(
    f"{price} * log((1 - {net.params[x]}) / (1 - {x})) / log(2)" for x, price in prices.items()
)

best = spn.optimize(
    net,
    minimize="total_ens",
    over={x: (net.params[x], 0.999) for x in prices},
    measures={"spent": spent},
    subject_to="spent <= 50",
)
print(best)
print(f"today an outage costs {spn.solve(net)['total_ens']:.0f} kWh")
best.plot(folder / "recovery_budget.png")
best.save(folder / "recovery_budget.html")
