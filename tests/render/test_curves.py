"""A plot follows the curve itself, whatever times were asked."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot as plt

import spn

UNIT = "param f = 1\nparam r = 2\nplace up = 1, down\nmeasure out = prob(down)\nmeasure ok = prob(up)\n"
MARKOVIAN = spn.parse(UNIT + "exp fail: up -> down rate f\nexp mend: down -> up rate r")
CLOCKED = spn.parse(UNIT + "gen stop: up -> down delay det(16.8)\ngen start: down -> up delay det(0.25)")


@pytest.fixture(autouse=True)
def no_figure_stays_open():
    yield
    plt.close("all")


def line(result):
    return result.plot().axes[0].get_lines()[0].get_xydata().T


@pytest.mark.parametrize("options", [{}, {"method": "simulate", "seed": 1}])
def test_the_line_follows_a_quick_start(options):
    result = spn.solve(MARKOVIAN, [0, 100], params={"r": 3}, **options)
    x, y = line(pickle.loads(pickle.dumps(result)))
    t = np.linspace(0, 100, 20_001)
    assert np.interp(t, x, y) == pytest.approx((1 - np.exp(-4 * t)) / 4, abs=0.025 if options else 0.002)


@pytest.mark.slow
def test_no_spike_is_missed():
    result = spn.solve(CLOCKED, np.linspace(0, 100, 11))
    x, y = line(result)
    assert not result["out"].any()
    starts = 16.8 + 17.05 * np.arange(5)
    assert np.interp(starts + 0.1, x, y) == pytest.approx(1)
    assert np.interp(np.r_[starts - 0.02, starts + 0.27], x, y) == pytest.approx(0, abs=1e-9)


def test_short_tests_on_a_long_calendar_all_show():
    net = spn.parse("""place clock = 1, due, testing
        gen tick: clock -> clock + due delay det(730) first det(100)
        imm begin: due + !testing -> testing
        imm skip: due + ?testing -> none
        gen done: testing -> none delay det(2)
        measure tested = prob(testing)""")
    x, y = line(spn.solve(net, [0, 43_800], method="simulate", runs=2, seed=1))
    assert x[y == 1].tolist() == (100 + 730 * np.arange(60)).tolist()


def test_samples_are_not_joined_where_the_instants_are_too_many():
    axes = spn.solve(CLOCKED, [0, 1e5], method="simulate", runs=2, seed=1).plot().axes[0]
    assert axes.get_lines()[0].get_linestyle() == "None" and "samples only" in axes.get_xlabel()


@pytest.mark.parametrize(
    ("times", "scale"), [([0, 1, 2, 3], "linear"), ([0.01, 1, 100], "log"), ([0, 0.01, 1, 100], "symlog")]
)
def test_time_is_logarithmic_where_it_spans_decades(times, scale):
    assert spn.solve(MARKOVIAN, times).plot().axes[0].get_xscale() == scale


def test_ticks_are_written_in_full_and_fonts_are_true_type(tmp_path):
    figure = spn.solve(MARKOVIAN, [0, 5], params={"f": 1e-6}).plot(tmp_path / "a.pdf")
    figure.savefig(tmp_path / "b.pdf")
    for axes in figure.axes:
        written = [float(label.get_text().replace("−", "-")) for label in axes.get_yticklabels()]
        assert written == pytest.approx(axes.get_yticks(), abs=1e-13)
        assert not axes.yaxis.get_offset_text().get_text()
    for name in ("a.pdf", "b.pdf"):
        assert b"/Type3" not in (data := (tmp_path / name).read_bytes()) and b"/FontFile2" in data


def test_a_colour_bar_names_its_measure():
    swept = spn.sweep(MARKOVIAN, {"f": range(1, 11), "r": range(1, 11)}, measures="lost=steady(down)")
    assert swept.plot().axes[-1].get_ylabel().startswith("lost\n")
