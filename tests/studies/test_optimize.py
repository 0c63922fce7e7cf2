"""Most objectives here are formulas, so that the optimum is known and a solve costs next to nothing."""

import json
import math
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize

import spn
from spn.solving.front import Request

X, SQUARE = {"x": (0, 10)}, {"x": (0, 1), "y": (0, 1)}
SHOP = spn.parse("""
param n = 10  param crews = 1
place up = n, down
exp fail: up -> down rate 0.01 servers inf
exp mend: down -> up rate 0.2 servers crews
measure short = steady(up < 4)
measure cost = 10 * n + 13 * crews
""")
REPAIR = spn.parse(
    "param r = 1 place down = 1 exp mend: down -> none rate r measure wait = time_to(not down)"
)


def least(formula, over, net="", **options):
    """`one` is a measure of 1, which makes a constraint need a solve."""
    params = "".join(f"param {name} = 1\n" for name in (*over, *options.get("vary", ())))
    text = f"{params}place a = 1\n{net}\nmeasure one = steady(a)\nmeasure m = one * ({formula})"
    return spn.optimize(spn.parse(text), minimize="m", over=over, **options)


@pytest.fixture
def solves(monkeypatch):
    """The request and the parameters of each solve in this process."""
    seen, solve = [], Request.solve

    def counted(request, params=None, **options):
        seen.append((request, params))
        return solve(request, params, **options)

    monkeypatch.setattr(Request, "solve", counted)
    return seen


TEETH = np.arange(3, 175)


@pytest.mark.parametrize(
    ("formula", "ends", "constraint", "x", "value"),
    [
        ("x + 9 / x", (0, 10_000), None, 3, 6),
        ("x + 1e-8 / x", (1e-9, 1), None, 1e-4, 2e-4),
        ("(x - 0.03)^2 + 1", (0, 10), None, 0.03, 1),
        ("abs(x + 3.3) + 1", (-10, 10), None, -3.3, 1),
        ("min((x - 2)^2 + 1, 4 * (x - 8.6)^2 + 0.9)", (0, 10), None, 8.6, 0.9),
        ("(x - 5.1)^2 + 1", (0, 10), "x <= 5.2", 5.1, 1),
        ("x", (0, 10), "x^2 >= 2", 2**0.5, 2**0.5),
        ("x", (0, 10), "one * x^2 >= 2", 2**0.5, 2**0.5),
        ("x", (0, 10), "one * x >= 4.01 and one * x <= 4.02", 4.01, 4.01),
        ("ceil(8760 / x) * 70 + 0.4 * x", (50, 3000), None, 8760 / 7, (70 * TEETH + 3504 / TEETH).min()),
        (
            "floor(8760 / x) * 10 + 0.4 * x",
            (50, 3000),
            None,
            8760 / 19,
            (10 * TEETH - 10 + 3504 / TEETH).min(),
        ),
    ],
)
def test_one_real_parameter_in_forty_solves(formula, ends, constraint, x, value, solves):
    best = least(formula, {"x": ends}, subject_to=constraint)
    assert best.params["x"] == pytest.approx(x, rel=0.02) and best["m"] == pytest.approx(value, rel=2e-5)
    assert len(solves) == best.solves <= 40 and not best.on_bound


def test_a_replacement_age_and_how_flat_it_is(solves):
    net = spn.parse("""param T = 1000  place up = 1
    gen fail: up -> up delay weibull(2.5, 1000)  gen swap: up -> up delay det(T)
    measure cost = 5 * throughput(fail) + throughput(swap)""")

    def cost(age):
        alive = lambda t: math.exp(-((t / 1000) ** 2.5))  # noqa: E731
        return (5 - 4 * alive(age)) / integrate.quad(alive, 0, age)[0]

    exact = optimize.minimize_scalar(cost, (100, 500, 2000))
    with ThreadPoolExecutor(1) as thread:
        best = spn.optimize(net, minimize="cost", over={"T": (50, 3000)}, executor=thread)
    assert best.params["T"] == pytest.approx(exact.x, rel=0.005)
    assert abs(best["cost"] - cost(best.params["T"])) <= best.error["cost"]
    assert all(1.006 < cost(age) / exact.fun <= 1.01 for age in best.flat["T"])
    assert solves[0][0].tol > 1e-5 and solves[-1][0].tol is None and len(solves) <= 40


def test_an_availability_next_to_one():
    """The unit is down for half a period after a failure, and for a thousandth of an hour at each test."""
    net = spn.parse("""param T = 10  place up = 1, down, run = 1, testing
    exp fail: up -> down rate 1e-9  gen due: run -> testing delay det(T)
    gen done: testing -> run delay det(0.001) then up = 1, down = 0  measure a = steady(up and run)""")
    best = spn.optimize(net, maximize="a", over={"T": (100, 20_000)})
    assert best.params["T"] == pytest.approx(2e6**0.5, rel=0.01) and best.flat_margin < 2e-6


def test_a_test_interval_over_a_fixed_horizon():
    """Just past 8760 / k there is one test fewer, so the best interval is at such a jump."""
    net = spn.parse("""param T = 1000  place up = 1, down
    exp fail: up -> down rate 1e-5  gen test: none -> none delay det(T) then up = 1, down = 0
    measure cost = 8 * firings(test) + accumulated(down)""")
    periods = 8760 / TEETH
    costs = 8 * (TEETH - 1) + TEETH * (periods + np.expm1(-1e-5 * periods) / 1e-5)
    best = spn.optimize(net, minimize="cost", over={"T": (100, 4000)}, times=8760)
    assert best.params["T"] == pytest.approx(periods[costs.argmin()], rel=1e-3)
    assert best["cost"] == pytest.approx([costs.min()], rel=1e-4)


def test_a_bound_and_a_flat_objective_are_said():
    assert least("20 - x", X).on_bound == {"x": "upper"}
    assert spn.optimize(REPAIR, maximize="wait", over={"r": (1, 2)}).on_bound == {"r": "lower"}
    flat = least("5", X)
    assert flat.flat == {"x": (0, 10)} and "is the same at all" in flat.notes[0]
    assert "cannot rule out a better point" in str(flat)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "net", "constraint", "value"),
    [
        ("min((x - .2)^2 + (y - .2)^2 + 1, 3 * (x - .9)^2 + 3 * (y - .7)^2 + 0.97)", "", None, 0.97),
        ("5 - x - 2 * y", "", "one * (x^2 + y^2) <= 1", 5 - 5**0.5),
        ("x + y", "", "one * ((x - .7)^2 + (y - .2)^2) <= 1e-4", 0.9 - 0.01 * 2**0.5),
        ("5 - sqrt(x) - 2 * sqrt(y)", "exp t: a -> a rate 1 - x - y", "x + y <= 1", 5 - 5**0.5),
    ],
    ids=["two dips", "on a circle", "a small island", "refused beyond the budget"],
)
def test_two_real_parameters(formula, net, constraint, value):
    best = least(formula, SQUARE, net, subject_to=constraint)
    assert value * (1 - 1e-12) <= best["m"] <= value * (1 + 1e-4)
    assert all(each.met and each.binding for each in best.constraints)


def test_whole_and_real_parameters_together():
    best = least("3 * n + x", {"x": (0, 20)}, vary={"n": range(1, 7)}, subject_to="one * n * x >= 50")
    assert best.params == {"x": pytest.approx(12.5, rel=1e-5), "n": 4}


def test_all_combinations_and_a_count_given_as_a_range():
    best = spn.optimize(
        SHOP, minimize="cost", over={"n": (4, 12)}, vary={"crews": [1, 2, 3]}, subject_to="short < 1e-4"
    )
    assert best.params == {"n": 8, "crews": 2} and best.exhaustive and best.constraints[0].binding
    assert list(best.base) == ["short", "cost"] and "only the whole numbers" in best.notes[0]


def test_too_many_combinations_to_try():
    vary = dict.fromkeys("ijk", range(30))
    best = least("(i - 7)^2 + (j - 3)^2 + (k - i)^2", {}, vary=vary, subject_to="i + j + k == 17", scan=30)
    assert best.params == {"i": 7, "j": 3, "k": 7} and not best.exhaustive


def test_points_that_the_net_refuses_are_told_and_their_edge_is_found():
    best = least("20 - x", X, "exp t: a -> a rate 7.3 - x")
    assert 7.299 < best.params["x"] <= 7.3 and best.problems and "has the rate" in best.notes[0]
    with pytest.raises(spn.SpnError, match=r"none of the .* has a value.*has the rate"):
        least("x", X, "exp t: a -> a rate -1 - x")


@pytest.mark.parametrize("constraint", ["x >= 12", "one * x >= 12"])
def test_where_nothing_is_feasible_the_nearest_is_given(constraint):
    with pytest.raises(spn.ToleranceError, match=r"nearest is x=10.*has 10") as missed:
        least("x", X, subject_to=constraint)
    assert not missed.value.result.feasible and missed.value.result.params == {"x": 10}


def test_a_simulation_shares_its_random_numbers_and_ends_on_fresh_ones(solves):
    options = {"method": "simulate", "runs": 2000, "seed": 4, "subject_to": "wait <= 0.5"}
    best = spn.optimize(REPAIR, minimize="r", over={"r": (0.5, 10)}, **options)
    (limit,), r = best.constraints, best.params["r"]
    assert limit.left + limit.left_error <= 0.5 and 2 < r < 2.4
    assert abs(best["wait"] - 1 / r) <= 2 * best.error["wait"]
    searched = best.tried["wait"] * best.tried.points["r"]
    assert np.ptp(searched) < 1e-9 < abs(best["wait"] * r - searched[0])


def test_ctrl_c_keeps_the_best_so_far_and_a_journal_resumes(tmp_path, monkeypatch, solves):
    options = {"minimize": "r + 9 * wait", "over": {"r": (0.5, 10)}}
    whole, counted = spn.optimize(REPAIR, **options), Request.solve

    def interrupted(request, params=None, **more):
        if len(solves) == whole.solves + 22:
            raise KeyboardInterrupt
        return counted(request, params, **more)

    monkeypatch.setattr(Request, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt) as stop:
        spn.optimize(REPAIR, journal=tmp_path / "j", **options)
    assert stop.value.result["objective"] == pytest.approx(6, rel=0.01) and "cut short" in str(
        stop.value.result
    )
    monkeypatch.setattr(Request, "solve", counted)
    resumed = spn.optimize(REPAIR, journal=tmp_path / "j", **options)
    assert resumed.to_json() == whole.to_json() and len(solves) == 2 * whole.solves


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": None}, "either --minimize or --maximize"),
        ({"minimize": "wai"}, "did you mean `wait`"),
        ({"minimize": "prob(down)"}, "give it with --at"),
        ({"times": [1, 2]}, "one time"),
        ({"over": None}, "nothing to choose"),
        ({"over": {"r": (2, 1)}}, "the lower first"),
        ({"over": {"r": (1, math.inf)}}, "finite ends"),
        ({"over": {"s": (1, 2)}}, "unknown parameter `s`"),
        ({"params": {"r": 1}}, "both set and chosen"),
        ({"subject_to": "wait"}, "compares two things"),
        ({"subject_to": "wait == 1"}, "write <= or >="),
        ({"subject_to": "wait <= most"}, "unknown name `most`"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(spn.SpnError, match=message):
        spn.optimize(REPAIR, **{"minimize": "wait", "over": {"r": (1, 2)}, **options})


def test_the_command(run):
    line = "optimize unit.spn --maximize working --at 1 --over repair=1..9 --subject-to 'repair <= 4 * n'"
    found = json.loads(run(f"{line} --format json").stdout)
    assert found["params"] == {"repair": 4} and found["feasible"]
    assert found["measures"]["working"]["value"] == pytest.approx([(4 + 0.5 * math.exp(-4.5)) / 4.5])
    done = run(f"{line} --subject-to 'long_run >= 0.99' --output best.html")
    assert done.exit_code == 3 and "the nearest is repair=4" in done.stderr
    assert (
        "nearest found: 4" in Path("best.html").read_text("utf-8") and not Path("best.html.journal").exists()
    )
    assert "NAME=LOW..HIGH" in run("optimize unit.spn --minimize long_run --over repair=1:9").stderr


@pytest.mark.slow
def test_the_examples(tmp_path, monkeypatch):
    examples = Path(__file__).parents[2] / "examples"
    monkeypatch.setattr("sys.argv", ["example", str(tmp_path)])
    seal = runpy.run_path(examples / "replacement_age.py")
    life = seal["stats"].weibull_min(seal["shape"], scale=seal["scale"])
    exact = optimize.minimize_scalar(
        lambda age: 8760 * (800 + 5200 * life.cdf(age)) / integrate.quad(life.sf, 0, age)[0],
        (1000, 3000, 9000),
    )
    assert seal["best"]["cost_per_year"] == pytest.approx(exact.fun, rel=1e-5)

    # At the best split of a budget, a further euro buys as much wherever it is spent.
    budget = runpy.run_path(examples / "recovery_budget.py")
    chosen = budget["best"].params
    slopes = spn.sensitivity(budget["net"], wrt=chosen, params=chosen, measures="total_ens").derivative
    gains = [slopes["total_ens"][x] * (1 - chosen[x]) / price for x, price in budget["prices"].items()]
    assert gains == pytest.approx([gains[0]] * 3, rel=0.01) and budget["best"]["spent"] == pytest.approx(50)
