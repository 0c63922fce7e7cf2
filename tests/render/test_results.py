import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spn
from spn.render.digits import digits_for, with_error
from spn.render.tables import csv_text


def result_of(value, times=(), error=1e-7):
    errors = {name: v * 0 + error for name, v in value.items()}
    return spn.Result(method="ctmc", markings=2, times=np.array(times, float), value=value, error=errors)


@pytest.mark.parametrize(
    ("value", "error", "texts"),
    [
        (0.123456789, 0.00123, ("0.1235", "0.0013")),
        (1234.5, 260, ("1230", "270")),
        (2.0, 0.0, ("2", "0")),
        (1 / 3, 0.0, ("0.3333333333", "3.4e-11")),
        (1.23456e-12, 1e-14, ("1.235e-12", "1.1e-14")),
        (1e-20, 1e-9, ("0", "1.1e-9")),
        (math.inf, 0.0, ("inf", "0")),
        (0.5, math.inf, ("0.5", "inf")),
        (math.nan, 0.0, ("undefined", "")),
    ],
)
def test_digits_follow_the_error(value, error, texts):
    assert with_error(value, error) == texts


@given(st.floats(allow_nan=False, allow_infinity=False), st.floats(0, allow_infinity=False))
def test_the_interval_shown_holds_the_one_computed(value, error):
    shown, bound = map(Fraction, with_error(value, error))
    value, error = Fraction(repr(value)), Fraction(repr(error))
    assert abs(shown - value) + error <= bound <= Fraction(6, 5) * (error + abs(value) / 10**9)


def test_a_tight_tolerance_gets_more_digits():
    assert float(with_error(4 / 3, 1e-15, digits_for(1e-13))[1]) <= 1e-13


@pytest.mark.parametrize(("measures", "times"), [(40, 2), (9, 50), (30, 30)])
def test_a_table_fits_a_page_and_holds_every_value(measures, times):
    values = {f"measure_{m}": 1000 * m + np.arange(times) + 0.125 for m in range(measures)}
    text = str(result_of(values, range(times)))
    assert max(map(len, text.splitlines())) <= 110
    shown = {float(word) for word in text.split() if ".125" in word}
    assert shown == set(np.concatenate(list(values.values())))


def test_a_long_result_shows_its_ends_in_a_notebook():
    result = result_of({"a<b>": np.arange(1000.0)}, range(1000))
    assert len(repr(result).splitlines()) < 40 and "999" in repr(result)
    assert "a&lt;b&gt;" in result._repr_html_() and result._repr_html_().count("<tr>") < 40


def test_pandas_gets_the_rows_of_the_csv():
    result = result_of({"curve": np.array([1.0, 2.0]), "number": 3.0}, [0, 5])
    frame = result.to_pandas()
    assert frame.fillna(-1).values.tolist() == [
        ["curve", 0, 1, 1e-7],
        ["curve", 5, 2, 1e-7],
        ["number", -1, 3, 1e-7],
    ]
    assert result.to_csv().splitlines()[::3] == ["measure,time,value,error", "number,,3,1e-7"]


def test_text_cannot_start_a_formula():
    assert csv_text(["a", "b"], [["=1+1", -1.5]]) == "a,b\n'=1+1,-1.5\n"


def test_a_plot_has_a_panel_for_each_family_with_times_in_order():
    curve = np.array([2.0, 1.0])
    figure = result_of({"_q[1]": curve, "_q[2]": 2 * curve, "cost": curve, "mttf": 1.0}, [5, 0]).plot()
    assert [axes.get_title() for axes in figure.axes] == ["_q", "cost"]
    assert figure.axes[0].get_lines()[1].get_xydata().tolist() == [[0, 2], [5, 4]]
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == ["_q[1]", "_q[2]"]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_one_number_measures_are_plotted_as_bars(tmp_path):
    figure = result_of({"a": 3.0, "b": math.inf}).plot(tmp_path / "bars.pdf")
    assert figure.axes[0].patches[0].get_width() == 3
    assert (tmp_path / "bars.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(spn.SpnError, match="nothing to plot"):
        result_of({}).plot()
