import json
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread
from pygraphviz import AGraph

import spn
from spn.net.model import flatten
from spn.render import engine
from spn.render.layout import laid_out, pinned_dot, read_points, sampled
from spn.render.notation import sketch

EVERYTHING = spn.parse("""
param k = 2
place queue = 7, idle = 2, λ, off, work
exp arrive: !10 * queue -> queue + k * queue + 0 * off  rate k / 6  servers inf
imm flush: (queue) * queue + ?off -> none  priority 2  when queue > 3 and idle < k
imm other: λ -> off  weight 3
gen work: queue -> work + λ  delay weibull(k, 1)  memory age  resets tick  then off = 0
gen tick: idle -> idle  delay det(k)
""")


def texts(svg):
    return [node.text.strip() for node in ElementTree.fromstring(svg).iterfind(".//{*}text")]


def test_the_notation():
    graph = AGraph(string=spn.draw(EVERYTHING).dot)
    bars = {name: graph.get_node(f"transition {name}").attr for name in ("arrive", "flush", "work")}
    assert graph.get_node("place work").attr["shape"] == "circle"
    assert [bar["fillcolor"] for bar in bars.values()] == ["white", "black", "black"]
    assert 4 * float(bars["flush"]["height"]) < float(bars["work"]["height"]) < float(bars["work"]["width"])
    assert graph.get_node("place idle").attr["label"].count("●") == 2
    assert graph.get_node("place queue").attr["label"] == "7"
    assert graph.get_edge("place queue", "transition arrive").attr["arrowhead"] == "odot"
    assert ">3<" in graph.get_edge("transition arrive", "place queue").attr["label"]
    assert graph.get_edge("place off", "transition flush").attr["dir"] == "none"
    assert graph.get_edge("place idle", "transition tick").attr["dir"] == "both"
    assert not graph.has_edge("transition arrive", "place off")


def test_every_clause_is_in_the_picture():
    assert set(texts(EVERYTHING._repr_svg_())) >= {
        "λ", "rate 0.3333", "servers inf", "10", "priority 2", "priority 1", "weight 3", "weibull(2, 1)",
        "when queue > 3 and idle < 2", "memory age", "resets tick", "then off = 0",
    }  # fmt: skip


def test_parameters_as_values_or_as_names():
    assert "det(5)" in spn.draw(EVERYTHING, params={"k": 5}).dot
    assert "det(k)" in spn.draw(EVERYTHING, symbolic=True).dot


@pytest.mark.parametrize("name", ["recovery_storm_general", "recovery_automation", "kanban", "philosophers"])
@pytest.mark.slow
def test_labels_are_clear_of_arcs_and_of_each_other(name):
    content = sketch(flatten(spn.load(name)), False)
    source = pinned_dot(laid_out(content, None))
    drawn = json.loads(engine.run([engine.Job(source, "nop2", "json")])[0])
    routes = [[part for part in edge["pos"].split() if part[0] not in "se"] for edge in drawn["edges"]]
    ink = np.concatenate([sampled(read_points(" ".join(route)), 1) for route in routes])
    boxes = []
    for number, node in enumerate(drawn["objects"]):
        for step in node["_ldraw_"]:
            if step["op"] == "T" and step["text"].strip("● "):
                (left, base), width = step["pt"], step["width"]
                boxes.append((number, left, left + width, base - 1, base + 7))
    assert len(boxes) >= len(drawn["objects"])
    for _, left, right, low, high in boxes:
        assert not np.any((left < ink.real) & (ink.real < right) & (low < ink.imag) & (ink.imag < high))
    for a, b in combinations(boxes, 2):
        assert a[0] == b[0] or a[2] < b[1] or b[2] < a[1] or a[4] < b[3] or b[4] < a[3]


def test_text_is_drawn_without_graphviz_or_system_fonts(tmp_path, monkeypatch):
    (tmp_path / "fonts.conf").write_text("<fontconfig/>")
    monkeypatch.setenv("FONTCONFIG_FILE", str(tmp_path / "fonts.conf"))
    monkeypatch.setenv("PATH", "")
    widths = []
    for name in ("i" * 20, "W" * 20):  # boxes for missing letters would be equally wide
        diagram = spn.draw(spn.parse(f"place {name}"), tmp_path / "net.png")
        widths.append(imread(tmp_path / "net.png").shape[1])
    assert widths[1] > 1.5 * widths[0]
    diagram.save(tmp_path / "net.PDF")
    assert (tmp_path / "net.PDF").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("text", ["place p", "exp t: none -> none rate 1", "param nothing = 1"])
def test_nets_without_arcs(text):
    net = spn.parse(text)
    assert set(texts(spn.draw(net).svg)) >= {*net.places, *net.transitions}


def test_the_reachability_graph():
    diagram = spn.draw(spn.load("repair_shop"), params={"n": 2}, graph=True)
    graph = AGraph(string=diagram.dot)
    assert (len(graph.nodes()), len(graph.edges())) == (4, 5)
    assert sum("dashed" in node.attr["style"] for node in graph) == 1
    assert {"2 up, crew", "rate 0.02", "uniform(2, 6)"} <= set(texts(diagram.svg))


def test_sizes_past_the_limits_are_refused(tmp_path):
    large = spn.parse("place p[1..600]")
    with pytest.raises(spn.LimitError, match="500 nodes"):
        spn.draw(large, tmp_path / "net.svg")
    with pytest.raises(spn.LimitError, match="10,000 markings"):
        spn.draw(spn.parse("place p exp t: none -> p rate 1"), graph=True)
    assert not list(tmp_path.iterdir())
    assert large._repr_svg_() is None and "p[600]" in spn.draw(large).dot
