"""GreatSPN's .net and .def files."""

import pytest

import spn
from spn.formats.settings import Settings
from spn.loading import read
from tests.formats.samples import value

NET = """|0|
a comment
|
f 1 2 1 2 1 0 0
n 3 1.0 1.0 0
up|tag -1 1.0 1.0 1.2 1.0 0
down' 0 3.0 1.0 3.2 1.0 1 2 0
mu 2.000000e+00 2.0 2.0 0
G1 0.0 0.0 4
fail {fail} 1 0 2.0 0.5 2.0 0.3 2.1 0.6 0{guard}
{more}   {arc}
   1
   -1 2 2 0
1.5 0.5
2.5 0.5
   0
mend -1 1 0 1 0 2.0 1.5 2.0 1.3 2.1 1.6 0
   1 2 0 0
   1
   1 1 0 0
   0
"""


@pytest.fixture
def pair(tmp_path):
    def pair(
        fail="1.0 0 0", guard="", more="", arc="1 1 0 0", formula="", results="", named="m.net", **options
    ):
        (tmp_path / "m.net").write_text(NET.format(fail=fail, guard=guard, more=more, arc=arc))
        (tmp_path / "m.def").write_text((formula and f"|1\n{formula}\n") + f"|256\n%\n{results}|\n")
        return read(tmp_path / named, Settings(**options))

    return pair


@pytest.mark.parametrize(
    ("given", "rate"),
    [
        ({}, 3),
        ({"named": "m.def"}, 3),
        ({"fail": "-1 2 0"}, 4),
        ({"fail": "-5.100000e+02 1 0", "formula": "when #up = 1 o ~(#down' /= 0) : mu * n;\never 1;"}, 6),
        ({"fail": "-510 1 0", "formula": "ever -#up + 1.e1;"}, 7),
        ({"fail": "1.0 -2 0", "more": "5.0\n"}, 5),
        ({"fail": "1.0 -4 0", "more": "5.0\n7.0\n9.0\n"}, 7),
        ({"arc": "20000 1 0 0"}, 1),
        ({"fail": "1 3 0", "arc": "1 1 0 0 0.0 0.0 #up - 1"}, 1),
        ({"guard": " 0.0 0.0 [#up <> n or not (#up = 3)]"}, 0),
        ({"fail": "0.25 0 127"}, 4),
        ({"fail": "-510 0 127", "formula": "Uniform[0, mu]"}, 1),
    ],
)
def test_rates_servers_and_delays(given, rate, pair):
    net, _ = pair(**given)
    assert 1 / value(net, "time_to(down_)") == pytest.approx(rate)


def test_a_group_gives_an_immediate_its_priority(pair):
    assert "imm fail: up -> down_  weight mu  priority 4" in str(pair("-1 1 1")[0])


def test_results_become_measures(pair):
    results = "|held 1.0 2.0 : E{#up}/n;\n|part 1.0 2.5 :\n E{#up|#down'>0} + 2 P{#up=0&#down'=n};\n"
    net, notes = pair(results=results + "|other 1.0 3.0 : E{#none};\n")
    weights = [4, 6, 6, 3]  # of 0 to 3 machines down
    expected = {"held": (3 * 4 + 2 * 6 + 6) / 3 / sum(weights), "part": (2 * 6 + 6 + 2 * 3) / sum(weights)}
    assert dict(spn.solve(net)) == pytest.approx(expected)
    assert "`down'` to `down_`" in notes[0] and "`E{#none}` is left out" in " ".join(notes)


@pytest.mark.parametrize(("named", "missing"), [("m.net", "m.def"), ("m.def", "m.net")])
def test_a_missing_partner_is_named(named, missing, pair, tmp_path):
    pair()
    (tmp_path / missing).unlink()
    with pytest.raises(spn.SpnError, match=f"`{missing}` is missing"):
        spn.load(tmp_path / named)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.2 1.0 0", "1.2 1.0 0 1.0 1.0 C,D", "m.net:6: the net is coloured .*`up`.*`C,D`"),
        ("n 3", "n -7134", "--set n="),
        ("f 1 2 1 2", "f 1 2 1 3", "ends before the net does"),
        ("   1 2 0 0", "   1 3 0 0", "m.net:18: there is no place number 3"),
        ("mend -1", "mend -510", r"no formula `\|2`"),
        ("mend -1", "mend 1,5", "m.net:17: expected a number"),
    ],
)
def test_refusals(old, new, message, pair, tmp_path):
    pair()
    path = tmp_path / "m.net"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(spn.SpnError, match=message):
        spn.load(path)
