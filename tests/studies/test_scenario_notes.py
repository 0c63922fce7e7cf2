import pytest

import spn
from spn.studies.points import read_scenarios


def test_a_guessed_code_page_is_noted(tmp_path):
    (tmp_path / "s.csv").write_bytes("scenario,lambda\nK\xf6ln,0.002\n".encode("cp1252"))
    result = spn.sweep(spn.load("tmr"), scenarios=tmp_path / "s.csv", measures="mttf")
    assert any("1252" in note for note in result.notes)


@pytest.mark.parametrize(
    "table",
    [
        "scenario,lambda\nlow,0.001\nmean,0.002\nTotal:,0.003",
        "scenario,lambda\nlow,0.001\nmean,0.002\n,0.003",
        "lambda\n0.001\n0.002\nGrand total",
    ],
)
def test_a_row_of_totals_is_no_scenario(tmp_path, table):
    (tmp_path / "s.csv").write_text(table)
    rows, (note,) = read_scenarios(str(tmp_path / "s.csv"), ["lambda"])
    assert [row["lambda"] for row in rows] == [0.001, 0.002] and "row 4 holds totals" in note
