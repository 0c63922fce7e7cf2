import json
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import spn
from spn.solvers.contract import Estimate
from spn.solving.front import Request
from spn.studies.sobol import beyond_the_draws, mean_of, quantiles_of, shares_of, sobol_points, tail_probes

LEVELS = np.array([0.05, 0.5, 0.95])
DECAY = spn.parse("""param r = 2  param k = 1  place up = 1  exp fail: up -> none rate r
measure life = k * time_to(not up)  measure alive = prob(up)""")

# A function of two uniform numbers, its mean, its quantiles and its shares; None where they are not known.
CASES = {
    "lognormal": (
        lambda a, b: np.exp(special.ndtri(a) + special.ndtri(b) / 2),
        math.exp(0.625),
        np.exp(1.25**0.5 * special.ndtri(LEVELS)),
        np.expm1([1, 0.25]) / np.expm1(1.25),
    ),
    "pareto": (lambda a, b: (1 - a) ** (-1 / 1.5), 3, (1 - LEVELS) ** (-1 / 1.5), None),
    "step": (lambda a, b: 1.0 * (a > 0.903), 0.097, [0, 0, 1], [1, 0]),
    "atom at the median": (lambda a, b: np.maximum(0, a - 0.499), 0.501**2 / 2, [0, 0.001, 0.451], [1, 0]),
    "rare atom": (lambda a, b: 1000.0 * (a > 0.9993) + b, 1.2, None, np.array([699.51, 1 / 12]) / 699.593),
    "rare corner": (lambda a, b: 1.0 * ((a > 0.97) & (b < 0.05)), 0.0015, [0, 0, 0], None),
    "sawtooth": (lambda a, b: 23 * a % 1 + b, 1, [0.1**0.5, 1, 2 - 0.1**0.5], [0.5, 0.5]),
}


def test_errors_cover_over_many_seeds():
    def values(cube):
        return np.column_stack([function(*cube.T) for function, *_ in CASES.values()])

    count, seeds, misses = 500, 40, np.zeros((3, len(CASES)))
    probed = values(tail_probes(count, 2))
    for seed in range(seeds):
        draws = values(cube := sobol_points(count, 2, seed))
        found = Estimate(draws, 0 * draws)
        mean = mean_of(found, beyond_the_draws(draws, probed, count))
        estimates = mean, quantiles_of(found, LEVELS), shares_of(cube, found, probed, count)
        for at, (_, *truths) in enumerate(CASES.values()):
            for kind, (truth, (value, error)) in enumerate(zip(truths, estimates, strict=True)):
                misses[kind, at] += truth is not None and (abs(value[..., at] - truth) > error[..., at]).any()
        assert np.isfinite(mean.error).all() and mean.error[-1] < 0.1
    assert misses.max() <= 1 and misses.sum() <= 3


def study(draw, times=None, net=DECAY, **options):
    with ThreadPoolExecutor(1) as thread:
        return spn.uncertainty(net, draw, times, **{"samples": 128, "seed": 1, "executor": thread, **options})


def test_a_number_and_a_curve():
    found = study({"r": "uniform(r / 2, 3)", "k": stats.uniform(1, 1)}, [0, 1], samples=256)
    assert abs(found.mean["life"] - 0.75 * math.log(3)) <= found.mean_error["life"] < 0.03
    assert (
        abs(found.mean["alive"] - [1, (math.exp(-1) - math.exp(-3)) / 2]) <= found.mean_error["alive"]
    ).all()
    for p in LEVELS:
        off = abs(found.quantiles["alive"][p] - [1, math.exp(2 * p - 3)])
        assert (off <= found.quantiles_error["alive"][p]).all() and found.quantiles_error["alive"][p][
            1
        ] < 0.05
    share = math.log(3) ** 2 / 48 / (7 / 9 - (0.75 * math.log(3)) ** 2)
    assert abs(found.shares["life"]["k"] - share) <= found.shares_error["life"]["k"] < 0.3
    assert math.isnan(found.shares["alive"]["r"][0]) and found.notes == ()
    band, _ = found.plot(ax=None).axes[2:]
    assert [text.get_text() for text in band.get_legend().get_texts()] == ["5% to 95%", "50%", "mean"]


def test_the_solvers_error_is_counted():
    found = study({"r": "det(2)"}, method="simulate", runs=100, samples=16)
    error = found.samples.error["life"][0]
    assert found.mean_error["life"] >= error > 0.05 and found.quantiles_error["life"][0.5] >= error * (
        1 - 1e-9
    )


@pytest.mark.parametrize(
    "law", ["empirical(1, 2, 2, 4)", [2, 4, 1, 2], stats.rv_discrete(values=([1, 2, 4], [0.25, 0.5, 0.25]))]
)
def test_discrete_draws(law):
    found = study({"r": law})
    assert abs(found.mean["life"] - 0.5625) <= found.mean_error["life"]
    assert found.quantiles["life"][0.5] == pytest.approx(0.5) and found.quantiles_error["life"][0.5] < 1e-12


def test_infinite_values_and_an_infinite_mean():
    found = study({"r": "mixture(1, det(0), 3, det(2))"})
    assert (found.mean["life"], found.quantiles["life"][0.95]) == (math.inf, math.inf)
    assert found.quantiles["life"][0.5] == pytest.approx(0.5) and "NaN" not in found.to_json()
    found = study({"r": "uniform(0, 1)"})
    assert found.mean_error["life"] == math.inf and "may be infinite" in found.notes[-1]


def test_a_refused_draw_could_have_any_value():
    with pytest.warns(spn.SweepWarning, match="of 128 draws, 16 failed"):
        found = study({"r": stats.uniform(-1, 8)})
    assert len(found.problems) == 16 and found.mean_error["life"] == math.inf
    low, high = (found.quantiles["life"][0.5] + sign * found.quantiles_error["life"][0.5] for sign in (-1, 1))
    assert low <= 1 / 4 and 1 / 3 <= high < 1 and found.quantiles_error["life"][0.95] == math.inf


def test_ctrl_c_gives_the_study_so_far_and_a_journal_resumes_with_its_seed(tmp_path, monkeypatch):
    solve, left = Request.solve, iter(range(90, -1, -1))

    def interrupted(request, params=None, **options):
        if not next(left, 1):
            raise KeyboardInterrupt
        return solve(request, params, **options)

    monkeypatch.setattr(Request, "solve", interrupted)
    monkeypatch.setattr("spn.studies.dispatch.Workers.__init__.__defaults__", (math.inf,))  # solve here
    with pytest.raises(KeyboardInterrupt) as stop:
        spn.uncertainty(DECAY, {"r": "uniform(1, 3)"}, samples=128, journal=tmp_path / "j")
    part = stop.value.result
    assert (
        64 < len(part.samples.status) < 90
        and abs(part.mean["life"] - math.log(3) / 2) <= part.mean_error["life"]
    )
    resumed = spn.uncertainty(DECAY, {"r": "uniform(1, 3)"}, samples=128, journal=tmp_path / "j")
    assert resumed.to_json() == study({"r": "uniform(1, 3)"}, seed=part.seed).to_json()
    assert any(note.startswith("90 of") for note in resumed.notes)


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        ({}, {}, "nothing to draw"),
        ({"s": "det(1)"}, {}, "unknown parameter `s`"),
        ({"r": "lognorm(0, 1)"}, {}, "did you mean `lognormal`"),
        ({"r": "uniform(3, 1)"}, {}, "needs 0 <= a <= b"),
        ({"r": 2.0}, {}, "use params="),
        ({"r": stats.gamma}, {}, "needs its arguments"),
        ({"r": stats.gamma(-1)}, {}, "undefined values"),
        ({"r": stats.uniform(-2, 1)}, {}, "128 failed.*has the rate"),
        ({"r": "uniform(0, k)", "k": "det(1)"}, {}, "independent"),
        ({"r": "det(1)"}, {"params": {"r": 1}}, "both set and drawn"),
        ({"r": "det(1)"}, {"samples": 3}, "from 16"),
        ({"r": "det(1)"}, {"quantiles": [95]}, "between 0 and 1"),
        ({"r": "det(1)"}, {"measures": "alive"}, "give times"),
    ],
)
def test_bad_requests(draw, options, message):
    with pytest.raises(spn.SpnError, match=message):
        study(draw, **options)


def test_the_command(run):
    line = "uncertainty unit.spn --samples 64 --draw 'fail=uniform(0, 2)' --quantiles 0.5"
    found = json.loads(run(f"{line} --seed 1 --format json").stdout)["measures"]["long_run"]
    (median,) = found["quantiles"]
    assert abs(found["mean"] - math.log(2)) <= found["mean_error"] and found["shares"] == {"fail": 1}
    assert median["probability"] == 0.5 and abs(median["value"] - 2 / 3) <= median["error"]
    done = run(f"{line} --draw 'n=empirical(1, 1.5)' --output study.html")
    assert done.exit_code == 2 and "32 failed" in done.stderr and "the seed was" in done.stderr
    page = Path("study.html").read_text("utf-8")
    assert "drawn from uniform(0, 2)" in page and "32 failed" in page
    done = run("uncertainty unit.spn --samples 16 --draw 'n=det(0.5)' --output none.csv")
    assert "16 failed" in done.stderr and not list(Path().glob("none.*"))
