"""pandapower's files: one made by hand, and three that pandapower writes if it is installed."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import spn
from spn.cli.main import cli
from spn.grid import network

GIVEN = {"failures_per_km": 0.1, "repair_hours": 5, "transformer_failures": 0, "customers_per_load": 1}


def frame(columns, rows):
    table = {"columns": columns.split(), "index": list(rows), "data": list(rows.values())}
    return {"_class": "DataFrame", "_object": json.dumps(table), "orient": "split"}


@pytest.fixture
def ring(tmp_path):
    """Bus 7 feeds 3 and then 5; line 9 would close the ring. Line 4 is written backwards."""

    def write(closed=False, **changes):
        tables = {
            "bus": frame("name in_service", {7: ["top", True], 3: [None, True], 5: [None, True]}),
            "ext_grid": frame("bus", {0: [7]}),
            "line": frame(
                "from_bus to_bus length_km type", {2: [7, 3, 1, "cs"], 4: [5, 3, 2, "ol"], 9: [7, 5, 0, "cs"]}
            ),
            "switch": frame(
                "bus element et type closed",
                {0: [7, 2, "l", "CB", True], 1: [3, 4, "l", "LBS", True], 2: [5, 9, "l", None, closed]},
            ),
            "load": frame("bus p_mw scaling", {0: [3, 0.1, 0.5], 8: [5, 0.2, 1], 9: [5, 0.01, 1]}),
        }
        (tmp_path / "ring.json").write_text(
            json.dumps({"_class": "pandapowerNet", "_object": tables | changes})
        )
        return tmp_path / "ring.json"

    return write


def test_a_ring_by_hand(ring):
    report = network(ring(), **GIVEN)
    assert [load["hours_per_year"] for load in report["loads"]] == pytest.approx([0.7, 1.1, 1.1])
    assert report["ens_kwh_per_year"] == pytest.approx(50 * 0.7 + 210 * 1.1)
    assert report["supplies"] == ["top"] and report["settings"]["failures_per_km"] == 0.1


def test_a_side_table_goes_before_the_options(ring, tmp_path):
    rows = "line,,ol,0.5,,,fuse\nline,2,,,9,,\nload,8,,,,30,\nload,77,,,,1,"
    (tmp_path / "side.csv").write_text(
        f"element,index,type,failures_per_km,repair_hours,customers,protection\n{rows}"
    )
    flags = ["--failures-per-km=0.1", "--repair-hours=5", "--kw-per-customer=5", "--format=json"]
    done = CliRunner().invoke(cli, ["network", str(ring()), str(tmp_path / "side.csv"), *flags])
    assert json.loads(done.stdout)["saidi"] == pytest.approx((10 * 0.9 + 32 * 5.1) / 42)
    assert "side table's row 5" in done.stderr


def hours(report):
    return pytest.approx([load["hours_per_year"] for load in report["loads"]])


def side_table(file, text):
    file.with_name("side.csv").write_text(text)
    return network(file, file.with_name("side.csv"), **GIVEN)


NAMED = frame(
    "name std_type from_bus to_bus length_km",
    {2: ["Mill Road", "XLPE", 7, 3, 1], 4: [17, "Al", 5, 3, 2], 9: [None, None, 7, 5, 0]},
)


@pytest.mark.parametrize(
    "rows",
    [
        "name\nline,2,mill  road",
        "std_type\nline,2,xlpe",
        "name\nline,2,\nline,5,17",
        "index,name\nline,2,2,x",
    ],
)
def test_a_row_holds_only_for_what_it_names(ring, rows):
    assert hours(side_table(ring(line=NAMED), f"element,repair_hours,{rows}")) == [0.4, 1.1, 1.1]


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("name\nline,2,Mil Road", "did you mean `Mill Road`"),
        ("line_id\nline,2,4", "would hold for every line"),
        ("index,name\nline,2,4,Mill Road", "not the line with the index 4"),
    ],
)
def test_a_row_that_names_nothing_is_refused(ring, rows, said):
    with pytest.raises(spn.SpnError, match=said):
        side_table(ring(line=NAMED), f"element,repair_hours,{rows}")


def device(kind, switch, in_service=True):
    index = {"_class": "int64", "_object": switch}
    return [{"_class": kind, "_object": json.dumps({"switch_index": index})}, in_service]


@pytest.mark.parametrize(
    ("kind", "protection", "failures"),
    [
        ("CB_IDMT", {}, 0.1),
        ("LBS", {0: device("Fuse", 1)}, 0.1),
        (None, {0: device("OCRelay", 1, 1)}, 0.1),
        ("LBS", {0: device("Fuse", 1, 0)}, 0.3),
    ],
)
def test_relays_and_fuses_protect(ring, kind, protection, failures):
    switches = {0: [7, 2, "l", "CB", 1], 1: [3, 4, "l", kind, 1.0], 2: [5, 9, "l", None, 0]}
    file = ring(
        switch=frame("bus element et type closed", switches),
        protection=frame("object in_service", protection),
    )
    assert network(file, **GIVEN)["loads"][0]["failures_per_year"] == pytest.approx(failures)


@pytest.mark.parametrize("off", [0, 0.0, False, "False"])
def test_a_reserve_cable_in_pieces_is_one_tie(ring, off):
    lines = {2: [7, 3, 1, 1], 4: [5, 3, 2, 1], 6: [7, 8, 9, off], 7: [8, 9, 9, 1], 8: [9, 5, 9, off]}
    buses = frame("name", {index: [None] for index in (7, 3, 5, 8, 9)})
    file = ring(bus=buses, line=frame("from_bus to_bus length_km in_service", lines))
    assert hours(network(file, **GIVEN)) == [0.7, 1.1, 1.1]


@pytest.mark.parametrize("grids", [{0: [0]}, {0: [1]}, {0: [0], 1: [1]}])
@pytest.mark.parametrize(("coupler", "other_side"), [("CB", 0), ("DS", 0.1)])
def test_parallel_transformers_carry_each_other(ring, grids, coupler, other_side):
    """Buses 0 and 1 feed 2 and 3 through a transformer each. A bare line leaves bus 2."""
    switches = [[0, 1, "b", "CB"], [3, 2, "b", coupler], [2, 0, "t", "CB"], [3, 1, "t", "CB"]]
    file = ring(
        bus=frame("name", {index: [None] for index in range(5)}),
        ext_grid=frame("bus", grids),
        trafo=frame("hv_bus lv_bus", {0: [0, 2], 1: [1, 3]}),
        line=frame("from_bus to_bus length_km", {0: [2, 4, 1]}),
        switch=frame("bus element et type", dict(enumerate(switches))),
        load=frame("bus p_mw", {0: [4, 1], 1: [3, 1], 2: [1, 1]}),
    )
    report = network(file, **GIVEN | {"transformer_failures": 7, "transformer_repair_hours": 9})
    assert hours(report) == [0.5, other_side, 0]


@pytest.mark.parametrize("left_out", ["failures_per_km", "repair_hours", "customers_per_load"])
def test_nothing_is_assumed(ring, left_out):
    with pytest.raises(spn.SpnError, match="give --" + left_out.replace("_", "-")):
        network(ring(), **GIVEN | {left_out: None})


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"closed": True}, "closes a loop"),
        ({"ext_grid": frame("bus", {})}, "no `ext_grid`"),
        ({"line": frame("from_bus", {})}, "nothing feeds `load 0` at `bus 3`"),
        ({"trafo3w": frame("hv_bus", {0: [7]})}, "does not read `trafo3w`"),
        ({"load": frame("bus p_mw", {0: [3, -1]})}, "draws -1000 kW"),
        ({"load": frame("bus p_mw", {0: [3, None]})}, "no network of pandapower's"),
        ({"bus": 3}, "no network of pandapower's"),
    ],
)
def test_refusals(ring, changes, said):
    with pytest.raises(spn.SpnError, match=said):
        network(ring(**changes), **GIVEN)


@pytest.mark.parametrize(("ka", "hours"), [(0.0061, 1.1), (0.006, 1.5)])
def test_ratings_limit_a_transfer(ring, ka, hours):
    """At 20 kV, the 210 kW behind line 4 draw 6.06 A."""
    lines = {2: [7, 3, 1, None, 1], 4: [5, 3, 2, 1, 1], 9: [7, 5, 0, ka, 0.5]}
    lines = {k: [*row, 2 if k == 9 else 1] for k, row in lines.items()}
    file = ring(
        bus=frame("vn_kv", {7: [20], 3: [20], 5: [20]}),
        line=frame("from_bus to_bus length_km max_i_ka df parallel", lines),
    )
    report = network(file, **GIVEN)
    assert report["loads"][1]["hours_per_year"] == pytest.approx(hours)
    assert [each["section"] for each in report["limits"]] == ["line 9"] * (hours > 1.1)
    assert network(file, **GIVEN, ignore_capacity=True)["loads"][1]["hours_per_year"] == pytest.approx(1.1)


@pytest.mark.filterwarnings("ignore")
def test_the_figures_of_the_manual():
    net, pd = pytest.importorskip("pandapower.networks").mv_oberrhein(), pytest.importorskip("pandas")
    rates = pd.DataFrame(
        {"element": "line", "type": ["cs", "ol"], "failures_per_km": [0.02, 0.08], "repair_hours": [8, 4]}
    )
    report = network(net, rates, transformer_failures=0, kw_per_customer=2, quantiles=())
    page = (Path(__file__).parents[3] / "docs/planning.md").read_text("utf-8")
    assert report.to_text(part="limits") in page and f"saidi                {report['saidi']:.4f}" in page


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_mv", "mv_oberrhein"])
def test_files_that_pandapower_writes(name, tmp_path):
    """A load is out whenever a line fails whose nearest breaker lies on its own way from the supply."""
    pandapower = pytest.importorskip("pandapower")
    networkx = pytest.importorskip("networkx")
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    pandapower.to_json(net, str(tmp_path / "net.json"))
    report = network(tmp_path / "net.json", **GIVEN, switching_hours=5)
    graph = networkx.Graph()
    for kind, ends in (("line", ["from_bus", "to_bus"]), ("trafo", ["hv_bus", "lv_bus"])):
        for index, row in net[kind][net[kind].in_service].iterrows():
            for bus in row[ends]:
                own = net.switch[
                    (net.switch.et == kind[0]) & (net.switch.element == index) & (net.switch.bus == bus)
                ]
                if own.closed.all():
                    graph.add_edge(bus, (kind, index), breaker=(own.type == "CB").any())
    graph.add_edges_from((("grid", bus) for bus in net.ext_grid.bus), breaker=True)
    paths = networkx.shortest_path(graph, "grid")
    trips = {
        node: next(b for a, b in zip(path[-2::-1], path[::-1], strict=False) if graph[a][b]["breaker"])
        for node, path in paths.items()
        if isinstance(node, tuple) and node[0] == "line"
    }
    rates = [
        sum(0.1 * net.line.length_km[k] for (_, k), at in trips.items() if at in paths[bus])
        for bus in net.load.bus
    ]
    assert [load["failures_per_year"] for load in report["loads"]] == pytest.approx(rates)
    assert report["ens_kwh_per_year"] == pytest.approx(5000 * (net.load.p_mw * net.load.scaling) @ rates)
    assert network(tmp_path / "net.json", **GIVEN)["saidi"] <= report["saidi"]
