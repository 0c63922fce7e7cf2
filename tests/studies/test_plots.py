import numpy as np
import pytest
from matplotlib.collections import LineCollection, QuadMesh

import spn

NET = spn.parse(
    "param a = 1 param b = 1 param c = 1 place p measure m = a + 100 * b * c measure t = m + time"
)


def panel(vary, times=None, measure="m", **options):
    return spn.sweep(NET, vary, times, measures=measure, **options).plot().axes[0]


def test_few_values_give_a_curve_for_each_sorted_along_the_longer_axis():
    axes = panel({"b": [2, 1], "a": [3, 1, 2]})
    assert axes.get_xlabel() == "a"
    assert [text.get_text() for text in axes.get_legend().texts] == ["b = 1", "b = 2"]
    assert [line.get_ydata().tolist() for line in axes.lines] == [[101, 102, 103], [201, 202, 203]]


def test_two_long_axes_give_a_heat_map():
    axes = panel({"b": range(10), "a": range(12)})
    (mesh,) = axes.findobj(QuadMesh)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "b")
    np.testing.assert_array_equal(mesh.get_array(), np.arange(12) + 100 * np.arange(10)[:, None])


def test_many_times_run_across():
    axes = panel({"a": range(12)}, range(6), "t")
    (bundle,) = axes.findobj(LineCollection)
    assert axes.get_xlabel() == "time" and bundle.get_segments()[3][:, 1].tolist() == list(range(103, 109))


def test_values_over_decades_get_a_logarithmic_axis():
    assert panel({"a": np.geomspace(1e-3, 1, 7)}).get_xscale() == "log"
    assert panel({"a": np.linspace(1e-3, 1, 7)}).get_xscale() == "linear"


def test_scenarios_give_bars_with_their_names_as_text(tmp_path):
    result = spn.sweep(NET, scenarios=[{"scenario": r"$\bad{$", "a": 2}, {"a": 5}], measures="m")
    axes = result.plot(tmp_path / "bars.png").axes[0]
    assert [bar.get_width() for bar in axes.patches] == [102, 105]


@pytest.mark.filterwarnings("ignore::spn.studies.sweeping.SweepWarning")
@pytest.mark.parametrize(
    ("vary", "times"),
    [
        ({"a": [1]}, [1]),
        ({"a": [1, 1, np.inf]}, [2, 1]),
        ({"a": range(9), "b": range(9)}, range(5)),
        ({"a": range(5), "b": range(5), "c": range(3)}, [1, 2]),
    ],
)
@pytest.mark.parametrize("scenarios", [None, [{}, {}]])
@pytest.mark.slow
def test_every_shape_of_sweep_has_a_plot(vary, times, scenarios):
    figure = spn.sweep(NET, vary, times, scenarios=scenarios).plot()
    assert {axes.get_title()[:1] for axes in figure.axes} >= {"m", "t"}


def test_the_tornado_has_the_longest_bar_on_top():
    axes = spn.sensitivity(NET, params={"a": 300}, measures="s=a/b^2").plot().axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b = 1", "a = 300", "c = 1"]
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([-2, 1, 0], abs=1e-6)
