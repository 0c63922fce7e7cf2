"""Fit a life to censored field data with SciPy, and find the age at which to replace a pump's seal.

    python examples/replacement_age.py [FOLDER]

The records and the costs are made up. Time is in hours and money in euros.
"""

import sys
from pathlib import Path

from scipy import stats

import spn

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)

# A seal that was still sound when last seen tells only that its life is longer than that.
failed = [2310, 3480, 4150, 4720, 5260, 5590, 6130, 6640, 7020, 7710, 8450, 9380]
sound = [1200, 1900, 2600, 3300, 3300, 4100, 4800, 5200, 6000, 6000, 6900, 7400, 8000, 8000]
shape, _, scale = stats.weibull_min.fit(stats.CensoredData(uncensored=failed, right=sound), floc=0)
print(f"the life is Weibull, with the shape {shape:.2f} and the scale {scale:.0f} h\n")

# Either firing puts in a new seal, and so starts both timers again.
net = (
    spn.NetBuilder("seal")
    .param("age", 8760)
    .place("running", 1)
    .gen("fail", "running", "running", delay=stats.weibull_min(shape, scale=scale))
    .gen("replace", "running", "running", delay="det(age)")
    .measure("cost_per_year", "8760 * (6000 * throughput(fail) + 800 * throughput(replace))")
    .measure("failures_per_year", "8760 * throughput(fail)")
    .build()
)

best = spn.optimize(net, minimize="cost_per_year", over={"age": (500, 20_000)})
print(best)
best.plot(folder / "replacement_age.png")
