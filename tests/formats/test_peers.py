"""Our exports as other tools read them: pm4py and SNAKES themselves, and the rules of GreatSPN and PIPE."""

import re
from xml.etree import ElementTree

import pytest

import spn
from tests.formats.storm import gspn_in_storm

BATCHES = """
    place a = 5, b, c = 1
    exp t: 2 * a + ?c -> 3 * b  rate 1e-5
    exp u: 3 * b -> 2 * a  rate 2e-5"""
GENERAL = f"{BATCHES}  gen v: a + a -> 2 * a  delay weibull(2, 1)"
ARCS = {("a", "t"): 2, ("c", "t"): 1, ("t", "c"): 1, ("t", "b"): 3, ("b", "u"): 3, ("u", "a"): 2}
CASES = [(BATCHES, ARCS), (GENERAL, {**ARCS, ("a", "v"): 2, ("v", "a"): 2})]


@pytest.fixture
def export(tmp_path):
    """Gives the path and the notes."""

    def export(text, ending):
        path = tmp_path / f"out.{ending}"
        return path, "\n".join(spn.convert(spn.parse(text), path))

    return export


@pytest.mark.parametrize(("text", "arcs"), CASES, ids=["markovian", "general"])
def test_pm4py_reads_tokens_and_weights(text, arcs, export):
    pm4py = pytest.importorskip("pm4py")
    net, marking, _ = pm4py.read_pnml(str(export(text, "pnml")[0]), auto_guess_final_marking=True)
    assert {place.name: tokens for place, tokens in marking.items()} == {"a": 5, "c": 1}
    assert {(arc.source.name, arc.target.name): arc.weight for arc in net.arcs} == arcs


@pytest.mark.parametrize("name", ["kanban", "philosophers", "tmr"])
def test_pm4py_reaches_the_same_markings(name, export):
    pm4py = pytest.importorskip("pm4py")
    from pm4py.objects.petri_net.inhibitor_reset.semantics import InhibitorResetSemantics
    from pm4py.objects.petri_net.utils.reachability_graph import marking_flow_petri

    ours = spn.load(name, params={"cards": 1} if name == "kanban" else None)
    path, _ = export(str(ours), "pnml")
    net, marking, _ = pm4py.read_pnml(str(path), auto_guess_final_marking=True)
    reached, _, _ = marking_flow_petri(
        net, marking, parameters={"petri_semantics": InhibitorResetSemantics()}
    )
    assert len(reached) == len(spn.markov_chain(ours).markings)


@pytest.mark.parametrize(("text", "arcs"), CASES, ids=["markovian", "general"])
def test_snakes_reads_tokens_and_weights(text, arcs, export):
    net = pytest.importorskip("snakes.pnml").loads(export(text, "pnml")[0].read_text())
    assert {place.name: len(place.tokens) for place in net.place()} == {"a": 5, "b": 0, "c": 1}
    found = {(place.name, t.name): label for t in net.transition() for place, label in t.input()}
    found |= {(t.name, place.name): label for t in net.transition() for place, label in t.output()}
    assert {ends: len(label.flow({})) for ends, label in found.items()} == arcs


def test_storm_reads_weights_and_refuses_what_it_would_misread(export):
    markings, means = gspn_in_storm(export(BATCHES, "pnml")[0], "", "a")
    assert (markings, means) == (3, [pytest.approx(27 / 7, rel=1e-4)])
    path, notes = export(f"{BATCHES} servers inf", "pnml")
    assert "Storm refuses" in notes
    with pytest.raises(Exception, match="Unknown transition type"):
        gspn_in_storm(path, "", "a")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<rate>1e-5", "<rate>2", "differs from its <toolspecific>"),
        ("<text>2<", "<text>4<", "that differ"),
        ("<rate>1e-5", "<rate>1 +", "cannot read"),
        ("<rate>1e-5", "<rate>d", "unknown name `d`"),
        ("<kind>exp", "<kind>imm", "<rate>"),
        ('place="c">1', 'place="c">2', "no self-loop"),
        ('version="2"', 'version="3"', "upgrade"),
    ],
)
def test_an_edit_that_breaks_our_pnml_is_refused(old, new, message, export):
    path, _ = export(BATCHES, "pnml")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(spn.SpnError, match=message) as caught:
        spn.load(path)
    assert caught.value.location.line > 1


@pytest.mark.parametrize(
    ("transition", "ending", "word"),
    [
        ("a -> b rate 1 when b < 2", "pnml", "only spn reads"),
        ("a + !b -> b rate 1", "pnml", "SNAKES"),
        ("a -> none rate 1 then b = 1", "pnpro", "multiplicity 1"),
        ("a -> none rate 1 then b = 1", "xml", "empty place"),
    ],
)
def test_a_note_tells_what_a_peer_computes_differently(transition, ending, word, export):
    assert word in export(f"place a = 2, b  exp t: {transition}", ending)[1]
    assert not export("place a = 2, b  exp t: a -> b rate 1", ending)[1]


@pytest.mark.parametrize(
    ("rate", "written"),
    [
        ("4 / (a / 2)", "4.0 / ((#a + 0.0) / 2.0)"),
        ("min(a, b, 2)", "Min[Min[#a, #b], 2]"),
        ("1e-5 * a + 1e22", "(0.00001 * #a) + 10000000000000000000000.0"),
        ("-b + 2", "(-#b) + 2"),
    ],
)
def test_formulas_keep_to_greatspns_grammar(rate, written, export):
    path, _ = export(f"place a = 2, b  exp t: a -> b rate {rate}", "pnpro")
    assert ElementTree.parse(path).find(".//transition").get("delay") == written


def test_greatspn_gets_no_keyword_and_a_text_box_with_colours(export):
    words = ["in", "clock", "agent", "Sin", "Card", "enum", "is", "Rect"]
    root = ElementTree.parse(export(f"place {', '.join(words)}  measure m = steady(is)", "pnpro")[0])
    assert [place.get("name") for place in root.iter("place")] == [f"{word}_" for word in words]
    assert root.find(".//text-box").attrib.keys() >= {"fill-color", "border-color", "text-color"}


@pytest.mark.parametrize("ending", ["pnpro", "xml"])
def test_measures_travel_in_what_the_editor_can_show(ending, export):
    """GreatSPN typesets its text boxes with LaTeX, and PIPE counts unknown elements as errors."""
    path, _ = export("place a = 1  measure λ = steady(a)", ending)
    assert path.read_bytes().isascii() if ending == "pnpro" else b"toolspecific" not in path.read_bytes()
    assert spn.load(path).measures == ("λ",)


def test_formulas_keep_to_pipes_grammar(export):
    text = """place p[1..2] = 1, p1, on_air
        exp t: p[1] -> p[2] rate 1e-5
        exp u: p[2] -> p[1] rate 1e-7 * p[1] + (0 - 2) * on_air + -p1 + 1e20"""
    rates = [rate.text for rate in ElementTree.parse(export(text, "xml")[0]).iterfind(".//rate/value")]
    token = r"#\([A-Za-z][A-Za-z0-9]*\)|[0-9]+(\.[0-9]+)?|[()]| [-+*/] "
    assert rates[0] == "0.00001"
    assert re.fullmatch(f"({token})+", rates[1])
