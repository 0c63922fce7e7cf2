"""Members that look alike, an author's positions, and TikZ."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner

import spn
from spn.cli.main import cli
from spn.net.model import flatten

UNTIMED = """<pnml><net id="n" type="http://www.pnml.org/version-2009/grammar/ptnet"><page id="g">
<place id="a"><graphics><position x="0" y="0"/></graphics>
<initialMarking><text>1</text></initialMarking></place>
<place id="b"><graphics><position x="300" y="100"/></graphics></place>
<transition id="t"><graphics><position x="100" y="200"/></graphics></transition>
<arc id="1" source="a" target="t"/><arc id="2" source="t" target="b"/></page></net></pnml>"""


def centres(diagram):
    return {
        node.key.split()[1]: at
        for node, at in zip(diagram._content.nodes, diagram._layout.centres, strict=True)
    }


@pytest.mark.parametrize("model", ["philosophers", "k_out_of_n", "voting_channels"])
@pytest.mark.slow
def test_members_have_one_shape(model):
    at = centres(spn.draw(spn.load(model)))
    names = [name.removesuffix("[1]") for name in at if name.endswith("[1]")]
    shapes = np.array([[at[f"{name}[{k}]"] - at[f"{names[0]}[{k}]"] for name in names] for k in (1, 2, 3)])
    assert np.abs(shapes - shapes[0]).max() < 0.5


def test_an_imported_net_keeps_its_positions(tmp_path):
    (tmp_path / "n.pnml").write_text(UNTIMED)
    with pytest.warns(spn.ConversionWarning):
        net = pickle.loads(pickle.dumps(spn.load(tmp_path / "n.pnml", default_rate=1, params={"rate_t": 2})))
    at = centres(spn.draw(net))
    assert (at["b"] - at["a"]) / (at["t"] - at["a"]) == pytest.approx((300 - 100j) / (100 - 200j), abs=0.01)


def test_an_untimed_net_is_drawn_checked_and_played_without_rates(tmp_path):
    (tmp_path / "n.pnml").write_text(UNTIMED)
    for command in (["draw"], ["check"], ["explore", f"--output={tmp_path / 'n.html'}"]):
        done = CliRunner().invoke(cli, [*command, str(tmp_path / "n.pnml")])
        assert done.exit_code == 0 and "rate" not in done.output, done.output


def test_tikz_has_every_node_and_arc_and_compiles(tmp_path):
    text = "place a_b = 3, c\nexp t: a_b + !2 * c -> c rate 2 ^ c when c % 2 < 1\nimm u: ?c + a_b -> a_b"
    spn.draw(spn.parse(text), tmp_path / "net.tex")
    source = (tmp_path / "net.tex").read_text()
    assert re.findall(r"\\node\[(place|exp|imm)", source) == ["place", "place", "exp", "imm"]
    assert source.count(r"\draw[") == 5 and r"a\_b" in source and r"\%" in source
    if shutil.which("kpsewhich") and not subprocess.run(["kpsewhich", "standalone.cls"]).returncode:
        subprocess.run(
            ["pdflatex", "-halt-on-error", "-interaction=batchmode", "net.tex"], cwd=tmp_path, check=True
        )


PLANT = """component unit(crew) { place up = 1, down
    exp fail: up + crew -> down rate 1  gen mend: down -> up + crew delay det(1) speed 1 + up }
component hall(crew) { part u[1..2] = unit(crew) }
place free = 1  part east = hall(free)  part west = hall(free)  exp storm: east.u[1].up -> none rate 1"""


@pytest.mark.parametrize("text", [PLANT, PLANT.partition("part east")[0] + "part u[1..3] = unit(free)"])
def test_a_box_holds_the_nodes_of_its_part_and_no_others(text):
    net = spn.parse(text)
    diagram = spn.draw(net, direction="down")
    boxes = []
    for low, high in diagram._layout.frames:
        at = centres(diagram).items()
        boxes.append(
            {name for name, z in at if low.real < z.real < high.real and low.imag < z.imag < high.imag}
        )
    names = [*net.places, *net.transitions]
    parts = [{name for name in names if name.startswith(part + ".")} for part in flatten(net).structure.parts]
    assert sorted(map(sorted, boxes)) == sorted(map(sorted, parts))
    assert diagram.svg.count('class="cluster"') == diagram.tikz.count(r"\draw[box]") == len(parts)
    assert "speed 1 + up" in diagram.dot and "u[1]: unit" in diagram.svg


@pytest.mark.parametrize(
    ("options", "parts", "arcs"),
    [
        (["--fold-all"], ["east", "west"], 3),
        (["--fold", "unit", "--fold", "west"], ["east.u[1]", "east.u[2]", "west"], 4),
        (["--fold", "east.u"], ["east.u[1]", "east.u[2]"], 15),
    ],
)
def test_a_folded_part_is_one_node_with_its_outer_arcs(options, parts, arcs, tmp_path):
    (tmp_path / "plant.spn").write_text(PLANT)
    dot = CliRunner().invoke(cli, ["draw", str(tmp_path / "plant.spn"), *options]).output
    assert re.findall(r'"part (\S+)" \[label', dot) == parts and dot.count(" -> ") == arcs
    assert f'"place free" -> "part {parts[0]}" [dir=both]' in dot
    with pytest.raises(spn.SpnError, match="did you mean `east`"):
        spn.draw(spn.parse(PLANT), fold="eats")
