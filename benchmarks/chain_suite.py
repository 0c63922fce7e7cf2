"""The models and the rows of `storm_comparison`, with the published figures that each net is held to.

The public models are all the bounded CTMCs of QComp (qcomp.org) and of the PRISM benchmark suite
(prismmodelchecker.org/benchmarks). Their measures have the names of the published properties, but for those
`renamed`. The published figures are QComp's, from Storm, and the PRISM suite's count for `erlangen`.

The held-out models were set aside before any tuning, by this rule: each public model that spn had never been
profiled on, and of our own two nets from each field the later in the alphabet. Do not tune on them.
"""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
CLASSICS, OWN = ROOT / "tests" / "reference" / "nets", ROOT / "benchmarks" / "nets"
DEVELOPMENT, HELD_OUT, TUNED = "development", "held-out", "tuned"
_NONE = MappingProxyType({})


class Case(NamedTuple):
    params: dict[str, int]
    time: float
    measures: str


class Published(NamedTuple):
    params: dict[str, int]
    markings: int
    values: dict[tuple[str, float], float]
    """By measure and time."""


class Original(NamedTuple):
    file: str
    constants: Mapping[str, str] = _NONE
    """Its name for each parameter."""
    renamed: Mapping[str, str | None] = _NONE
    """The property of a measure, or None if it has none."""
    unit: float = 1.0
    """Of the time in its properties."""


class Model(NamedTuple):
    path: Path
    group: str
    tiny: dict[str, int]
    cases: list[Case]
    original: Original | None = None
    published: Published | None = None
    added: str = ""
    as_one_reward: Mapping[str, str] = _NONE
    """For the export, which would give Storm a property for each term of a sum."""
    export: str = "prism"

    def text(self):
        return f"{self.path.read_text()}\n{self.added}\n"


def _at(time, **values):
    return {(measure, time): value for measure, value in values.items()}


_POOL = "min(1, pallets / sum(raw))"
MODELS = [
    Model(
        OWN / "cluster.spn", DEVELOPMENT, {"n": 2},
        [
            Case({"n": 8}, 2000, "below_min repairs"),
            Case({"n": 24}, 2000, "qos1"),
            Case({"n": 64}, 20, "operational qos2"),
            Case({"n": 64}, 0, "premium"),
        ],
        Original("cluster.prism", {"n": "N"}, {"premium": "premium_steady", "below_premium": None}),
        Published(
            {"n": 2}, 276,
            _at(2000, below_min=0.004659192406, qos1=0.001158395575, repairs=17.36977828)
            | _at(20, premium=0.9999615338, operational=99.87643558, qos2=2.201599927e-06, qos3=1),
        ),
        as_one_reward={
            "repairs": "accumulated(2 * sum(mending) + (fixing[1] + fixing[2]) / 4 + fixing[3] / 8)"
        },
    ),
    Model(
        OWN / "embedded.spn", DEVELOPMENT, {"skips": 2},
        [
            Case({"skips": 8}, 259_200, "danger_T down_T up_T"),
            Case({"skips": 64}, 259_200, "failure_T io_T main_T sensors_T"),
            Case({"skips": 600}, 0, "actuators io main sensors danger_time up_time"),
        ],
        Original("embedded.prism", {"skips": "MAX_COUNT"}, unit=3600),
        Published(
            {"skips": 2}, 3478,
            _at(
                43_200, actuators=0.0876781904, io=0.2425205827, main=0.04841752321, sensors=0.6213837037,
                io_T=0.006797071997, main_T=0.0013638819, sensors_T=0.0008058411396, failure_T=0.009035237302,
                danger_T=0.008269622665, down_T=0.02802901538, up_T=11.96370136, danger_time=0.2931856863,
                up_time=423.8443173,
            ),
        ),
    ),
    Model(
        OWN / "fms.spn", DEVELOPMENT, {"n": 2}, [Case({"n": 5}, 0, "productivity")],
        Original("fms.prism", {"n": "n"}), Published({"n": 2}, 810, _at(0, productivity=29.1546988)),
        as_one_reward={
            "productivity": "steady(if(sum(raw), "
            f"{_POOL} * (400 * raw[1] + 600 * raw[2] + 100 * raw[3] + 1100 * raw[4]), 0))"
        },
        export="drn",
    ),
    Model(
        OWN / "majority.spn", DEVELOPMENT, {}, [Case({}, 420, "change_state")],
        Original("majority.prism"), Published({}, 192_000, _at(2100, change_state=0.05429919317)),
    ),
    Model(
        OWN / "mapk_cascade.spn", DEVELOPMENT, {"n": 1},
        [Case({"n": 3}, 10, "activated_T reactions"), Case({"n": 4}, 0, "activated_time")],
        Original("mapk_cascade.prism", {"n": "N"}),
        Published(
            {"n": 1}, 118,
            _at(30, activated_T=0.04028929041, activated_time=66.18981973, reactions=6.646271174)
        ),
        as_one_reward={"reactions": "accumulated(x[9] * (x[10] + x[11]) / n + 300 * (bound[7] + bound[9]))"},
    ),
    Model(
        OWN / "call_centre.spn", DEVELOPMENT, {"orbit": 4},
        [Case({"orbit": 60}, 480, "redial_time"), Case({"orbit": 200}, 0, "blocking")],
    ),
    Model(
        OWN / "data_centre.spn", DEVELOPMENT, {"n": 2},
        [
            Case({"n": 3}, 72, "downtime"),
            Case({"n": 6}, 35_040, "outage"),
            Case({"n": 5}, 0, "unavailability"),
        ],
    ),
    Model(
        OWN / "enzyme.spn", DEVELOPMENT, {"n": 10, "enzymes": 3},
        [
            Case({}, 30, "bound_time"),
            Case({"n": 200}, 40, "half_done"),
            Case({"n": 500, "enzymes": 35}, 0, "time_to_finish"),
        ],
    ),
    Model(
        OWN / "measles.spn", DEVELOPMENT, {"n": 12},
        [
            Case({"n": 80}, 100, "sick_days"),
            Case({"n": 120}, 100, "overrun"),
            Case({"n": 180}, 0, "duration"),
        ],
    ),
    Model(
        OWN / "erlangen.spn", HELD_OUT, {"size1": 1, "size2": 1},
        [
            Case({"size1": 10, "size2": 4}, 120, "avail_tr thru_hi_tr"),
            Case({"size1": 30, "size2": 8}, 0, "avail_ss thru_hi_ss"),
        ],
        Original("erlangen.prism", {"size1": "size1", "size2": "size2"}),
        Published({"size1": 10, "size2": 4}, 13_530, {}),
    ),
    Model(
        OWN / "speed_ind.spn", HELD_OUT, {}, [Case({}, 210, "change_state")],
        Original("speed-ind.prism"), Published({}, 743_424, _at(2100, change_state=0.04229449798)),
    ),
    Model(
        OWN / "toggle_switch.spn", HELD_OUT, {}, [Case({}, 2100, "change_state")],
        Original("toggle-switch.prism"), Published({}, 99, _at(2100, change_state=0.01349121251)),
    ),
    Model(
        OWN / "gene_expression.spn", HELD_OUT, {"n": 4},
        [
            Case({"n": 30}, 120, "protein_time"),
            Case({"n": 42}, 120, "burst"),
            Case({"n": 55}, 0, "expression"),
        ],
    ),
    Model(
        OWN / "pump_station.spn", HELD_OUT, {"n": 3},
        [Case({"n": 6}, 240, "shortfall"), Case({"n": 8}, 240, "flooded"), Case({"n": 10}, 0, "mttf")],
    ),
    Model(
        OWN / "radio_cell.spn", HELD_OUT, {"channels": 5, "orbit": 6},
        [
            Case({}, 15, "waiting_time"),
            Case({}, 360, "crowded"),
            Case({"channels": 60, "orbit": 60}, 0, "waiting"),
        ],
    ),
    Model(
        OWN / "two_towns.spn", HELD_OUT, {"n": 3},
        [Case({"n": 24}, 180, "sick_days"), Case({"n": 32}, 0, "prevalence time_to_clear")],
    ),
    Model(
        CLASSICS / "kanban.spn", TUNED, {"cards": 1}, [Case({"cards": 4}, 10, "card_time output")],
        Original("kanban.prism", {"cards": "t"}, {"output": "throughput", "card_time": None}),
        Published({"cards": 1}, 160, _at(0, output=0.09258463463)),
        added="measure card_time = accumulated(cards - free[1])",
    ),
    Model(
        CLASSICS / "philosophers.spn", TUNED, {"n": 4}, [Case({"n": 14}, 1, "deadlocked time_to_deadlock")],
        published=Published({"n": 4}, 34, _at(1, deadlocked=0.09123940783, time_to_deadlock=5.445544554)),
        added="measure deadlocked = reached(deadlock)",
    ),
    Model(
        OWN / "polling.spn", TUNED, {"n": 3},
        [Case({"n": 12}, 16, "waited served"), Case({"n": 14}, 16, "waiting s1_before_s2")],
        Original("polling.{n}.prism", renamed={"waiting": "s1", "waited": "waiting"}),
        Published(
            {"n": 3}, 36,
            _at(
                16, waiting=0.1308017301, s1_before_s2=0.5214543254, served=3.276710645, station1_polled=1,
                waited=1.848871371,
            ),
        ),
    ),
    Model(
        CLASSICS / "tandem.spn", TUNED, {"c": 5},
        [
            Case({"c": 255}, 0.2, "long_run_customers"),
            Case({"c": 511}, 0.2, "customers first_full"),
            Case({"c": 47}, 1000, "network"),
        ],
        Original(
            "tandem.prism", {"c": "c"},
            {"long_run_customers": "customers", "customers": "customers_T", "first_full": "first_queue"},
        ),
        Published(
            {"c": 5}, 66,
            _at(0.2, long_run_customers=5.679250991, customers=3.576667592, first_full=0.3352605619)
            | _at(0.2, second_queue=1) | _at(1000, network=0.8437906963),
        ),
        added="""
            measure network = reached(first == c and second == c and phase2)
            measure second_queue = reached(second < c, second == c)
        """,
    ),
    Model(OWN / "central_server.spn", TUNED, {"n": 5}, [Case({"n": 40}, 10, "busy_time load")]),
    Model(OWN / "crews.spn", TUNED, {"n": 6}, [Case({"n": 12}, 10, "lost mttf")]),
    Model(OWN / "flow_line.spn", TUNED, {"n": 2}, [Case({"n": 9}, 10, "part_time parts")]),
]  # fmt: skip
