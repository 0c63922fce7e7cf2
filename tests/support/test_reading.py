import datetime
import io
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spn import SpnError
from spn.support.reading import read_table, readings

CLEAN = "name,load_kw\nÅs,1234.5\nB,7\n"
EXPECTED = [("Ås", 1234.5), ("B", 7.0)]


def workbook(*sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


def empty_archive():
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr("content.xml", "")
    return data.getvalue()


@pytest.fixture
def opened(tmp_path):
    def open_table(content):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ["name", "load_kw"], ["repair_hours"], labels=["name"])

    return open_table


def contents(table):
    return [(row.text("name"), row.number("load_kw")) for row in table]


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "pasted from Markdown": f"```csv\n{CLEAN}\n```\n",
    "semicolons": "sep=;\nname;load_kw\nÅs;1.234,5\nB;7\n",
    "tabs": "name\tload_kw\nÅs\t1\u00a0234,5\nB\t7,0E+00\n",
    "quoted": '"name" , "load_kw"\n"Ås" , "1,234.5"\n"B",="7"\n',
    "header": "Note,Load (kW),NAME\nx,1234.5,Ås\n,7,B\n",
    "title": '"Loads, by name; 2024\n\n,\nname,load_kw\n\nÅs,1234.5\n,\nB,7\n\n',
    "index column": ",name,load_kw\n0,Ås,1234.5\n1,B,7\n",
    "trailing commas": "name,load_kw\nÅs,1234.5,\nB,7,\n",
    "header twice": "name,load_kw\nÅs,1234.5\nname,load_kw\nB,7\n",
    "note on two lines": 'name,load_kw,note\nÅs,1234.5,"one\ntwo"\nB,7,\n',
    "decomposed accent": CLEAN.replace("Å", "A\u030a"),
    "xlsx": workbook(
        [["Read me"]], [["Loads"], [], [None, "Name", "load kw"], [None, "Ås", 1234.5], [None, "B", "7"]]
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_clean_result(opened, form):
    assert contents(opened(SAVED[form])) == EXPECTED


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("name;load_kw\nA;1.234\nB;2,5\n", 1234),
        ("name;load_kw\nA;1.234\nB;2.5\n", 1.234),
        ("name;load_kw\nA;1,234\nB;0,125\n", 1.234),
        ("name;load_kw\nA;1,234\nB;1,234,567\n", 1234),
        ("name;load_kw;repair_hours\nA;1,234;0.5\n", 1234),
        ("name,load_kw\nA,1.234\n", 1.234),
        ('name,load_kw\nA,1.234\nB,"2,5"\n', 1234),
    ],
)
def test_the_rest_of_the_table_settles_a_separator(opened, text, value):
    assert contents(opened(text))[0][1] == value


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("name;load_kw\nA;1.234\nB;7\n", "row 2, column `load_kw`: `1.234` is ambiguous"),
        ("name;load_kw\n1.1;1.234\n", "ambiguous"),
        ("name;load_kw\nA;1,234\nB;2.5\nC;2,5\n", "ambiguous"),
        ('name,load_kw\nA,"1,234"\n', "write 1234 or 1.2340"),
        (workbook([["name", "load_kw"], ["A", "1,234"], ["B", 2.5]]), "ambiguous"),
        ("Title\nname,load_kw\n\nA,-1\n", ":4:2: row 4, column `load_kw`: `-1` is negative"),
        ("name,load_kw\nA,\u22121\n", "negative"),
        ("name,load_kw\nA,\n", "row 2, column `load_kw`: the cell is empty"),
        ("name,load_kw\nA\n", "empty"),
        ("name,load_kw\nA,nan\n", "not a number"),
        ("name,load_kw\nA,1_0\n", "not a number"),
        ("name,load_kw\nA,5 MW\n", "not a number"),
        ("name,load_kw\nA,1e999\n", "too large"),
        (workbook([["name", "load_kw"], ["A", datetime.date(2024, 1, 5)]]), "not a number"),
        (workbook([["name", "load_kw"], ["A", "=1+1"]]), "empty"),
        ("name,load_kw\nA,1,5\n", "row 2 has 3 cells"),
        ("name,load_kw,note\nA,1,5,\nB,2,\n", "row 2 has 4 cells"),
        ('name,load_kw,note\nA,1,"open\nB,2,\n', "quotation mark"),
        ('name,load_kw,note\nA,1,"\nB,2,"\nC,3,\n', "quotation mark"),
        ("name,load_mw\nA,1\n", "`load_mw` but no column `load_kw`"),
        ("name,load_kw,repair_hrs\nA,1,2\n", "`repair_hrs` but no column `repair_hours`"),
        ("name,load_kw,Load kW\nA,1,2\n", "twice"),
        ("name,load_kw\n", "no rows"),
        ("", "no header"),
        (workbook([["name", "load_kw"], ["A", 1]], [["name", "load_kw"], ["B", 2]]), "both hold"),
        (workbook([["name", "load_kw"]])[:300], "not a readable xlsx"),
        (empty_archive(), "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old or encrypted"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "binary",
)
def test_a_refusal_names_its_cause(opened, content, said):
    with pytest.raises(SpnError) as refusal:
        contents(opened(content))
    assert said in str(refusal.value)


def test_unused_columns_and_a_guessed_code_page_are_noted(opened):
    assert opened(CLEAN).notes == ()
    assert "`owner`" in opened("name,owner,load_kw\nA,x,1\n").notes[0]
    assert "Windows-1252" in opened(CLEAN.encode("cp1252")).notes[0]


@given(st.integers(0, 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_read_back(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert readings(text) == {marks[1]: cents / 100}


@given(st.text(',;"\n\t1.-eAB ', max_size=30))
def test_any_text_is_read_or_refused(tmp_path_factory, body):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("name,load_kw\n" + body)
    try:
        found = contents(read_table(path, ["name", "load_kw"]))
    except SpnError as refusal:
        assert refusal.location.file == str(path)
    else:
        assert all(name and load >= 0 for name, load in found)
