"""Reading XML however it was saved, and the ways in: `spn.load`, `spn.convert` and the command line."""

import json

import pytest
from click.testing import CliRunner

import spn
from spn.cli.main import cli
from tests.formats.samples import page, project, tag

NODES = [
    tag("template", name="N", type="INTEGER"),
    tag("place", name="größe", marking="N"),
    tag("transition", name="t", type="EXP", delay=2),
]
TEXT = project(page(NODES, "größe>t", "first"), page([tag("place", name="b")], name="second"))
OPTIONS = {"page": "first", "params": {"N": 2}}


@pytest.mark.parametrize(
    ("declared", "actual"),
    [
        ("UTF-8", "utf-8-sig"),
        ("UTF-8", "utf-16"),
        ("UTF-16", "utf-16"),
        ("ISO-8859-1", "latin-1"),
        ("ISO-8859-1", "utf-8"),
        ("UTF-8", "cp1252"),
        ("UTF-16", "utf-8"),
        ("macintosh", "mac-roman"),
        ("hex", "utf-8"),
        ("hex", "cp1252"),
    ],
)
def test_encodings(declared, actual, imported):
    saved = f'\r\n<?xml version="1.0" encoding="{declared}"?>\r\n{TEXT}'.encode(actual)
    assert imported(saved, **OPTIONS)[0] == imported(TEXT, **OPTIONS)[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<pnml>\n<net>\n</pnml>", r"model.dat:3:\d+: malformed XML: mismatched tag"),
        ("<pnml>\n<net id='n'>", ":2:.*malformed"),
        ('<!DOCTYPE pnml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><pnml>&b;</pnml>', "entities"),
        ('<!DOCTYPE pnml [<!ENTITY a SYSTEM "model.dat">]><pnml>&a;</pnml>', "entities"),
        ("<pnml>" + "<page>" * 500, "nested 100 deep"),
        ("<pnml>" + " " * 17 * 2**20, "larger than the limit"),
        ("<html/>", "<html> is no known format"),
        ("<pnml/>", "no net"),
        (
            project(page([tag("place", name="a", marking="(" * 5000 + "-" * 5000 + "1" + ")" * 5000)])),
            "nested",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_bad_xml(text, message, imported):
    with pytest.raises(spn.SpnError, match=message):
        imported(text)


@pytest.mark.parametrize(
    ("text", "title"),
    [
        ("// a queue\nctmc\nmodule q\n  n : [0..3];\n  [] n<3 | n=0 -> 1 : (n'=n+1);\nendmodule", "PRISM"),
        ('{\n  "name": "q",\n  "jani-version": 1\n}', "JANI"),
        ('{"actions":[' + "1," * 2000 + '1],"jani-version":1}', "JANI"),
        ("net q\ntr t [0,w[ a -> b\npl a (1)", "TINA"),
        ("p 30.0 50.0 a 1 n\nt 90.0 50.0 t 0 w n\ne a t 1 n", "TINA"),
        ("spn [q]\n{\nplaces:\n  a = 1;\ntransitions:\n t : : [a - 1] : 2;\n}", "ANDL"),
        ('#include "user.h"\nvoid net() {\n  place("a");\n}', "CSPL"),
        ('<net xmlns="http://pdv.cs.tu-berlin.de/TimeNET/schema/eDSPN"/>', "TimeNET"),
        ("-- FILE q.TN\nNET_TYPE: DSPN\nPLACES: 2", "TimeNET"),
        ("// a chain\n@type: CTMC\n", "DRN"),
    ],
    ids=lambda text: text[:12],
)
def test_formats_that_are_not_read_are_named(text, title, imported):
    with pytest.raises(spn.SpnError, match=f"this is .*{title}.*does not read; ."):
        imported(text)


@pytest.mark.parametrize(
    "line", ["exp t: a -> a rate 1 when a | a", "places: b", "# endmodule\nexp", "module m"]
)
def test_a_slip_in_our_own_language_is_still_a_syntax_error(line, imported):
    with pytest.raises(spn.SpnError, match=r"model.dat:[23]:"):
        imported(f"place a = 1\n{line}")


@pytest.fixture
def file(tmp_path):
    (tmp_path / "both.PNPRO").write_text(TEXT, encoding="utf-8")
    return str(tmp_path / "both.PNPRO")


def test_solve_takes_a_foreign_file_and_its_template(file):
    arguments = ["solve", file, "--page", "first", "--measure", "m=time_to(größe == 0)", "--format", "json"]
    refused, solved = (
        CliRunner().invoke(cli, arguments),
        CliRunner().invoke(cli, [*arguments, "--set", "N=3"]),
    )
    assert (refused.exit_code, "--set N=" in refused.stderr) == (2, True)
    assert json.loads(solved.stdout)["measures"]["m"]["value"] == pytest.approx((1 + 1 / 2 + 1 / 3) / 2)


def test_convert_writes_what_load_reads(file, tmp_path):
    output = str(tmp_path / "out.spn")
    assert (
        CliRunner().invoke(cli, ["convert", file, output, "--page", "first", "--set", "N=2"]).exit_code == 0
    )
    assert spn.load(output) == spn.load(file, **OPTIONS)


def test_notes_reach_the_user(tmp_path):
    source, output = tmp_path / "in.pnpro", tmp_path / "out.spn"
    source.write_text(project(page([tag("place", name="none")])))
    with pytest.warns(UserWarning, match="`none` to `none_`"):
        spn.load(source)
    assert "note: renamed" in CliRunner().invoke(cli, ["convert", str(source), str(output)]).stderr
    assert output.read_text().startswith("# Note: renamed")


def test_params_become_defaults(tmp_path):
    net = spn.parse("param n = 2  for i in 1..n { param r[i] = i }  place a = n")
    spn.convert(net, tmp_path / "out.spn", params={"n": 3, "r[2]": -0.5})
    assert spn.load(tmp_path / "out.spn").params == {"n": 3, "r[1]": 1, "r[2]": -0.5, "r[3]": 3}


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("out.doc", {}, "cannot tell a format"),
        ("out.spn", {"page": "x"}, "does not apply"),
        ("out.spn", {"dialect": "x"}, "unknown dialect"),
        ("out.spn", {"default_rate": 0}, "above 0"),
        ("out.pnpro", {"params": {"nothing": 1}}, "unknown parameter"),
    ],
)
def test_bad_options(output, options, message, tmp_path):
    with pytest.raises(spn.SpnError, match=message):
        spn.convert("recovery_automation", tmp_path / output, **options)
    assert not list(tmp_path.iterdir())
