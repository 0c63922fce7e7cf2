"""Valid input, damaged at random, gives a result or a clear SpnError: no other exception, and no hang."""

import faulthandler
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.grid import feeder, repair, storm
from tests.formats import samples

pytestmark = pytest.mark.slow

REFERENCE = Path(__file__).parent / "reference"
SMALL = spn.Limits(markings=3000, memory_gb=0.2, effort=0.002)
HANG_SECONDS = 600
NUMBERS = [
    "0",
    "1",
    "-1",
    "0.5",
    "7",
    "1e-320",
    "1e-30",
    "1e30",
    "1e308",
    "inf",
    "nan",
    "99999999999999999999",
]
SCRAPS = [*NUMBERS, "", " ", "\n", "\0", "é", "none", "x", "..", "->", *".()[]{},;:=+-*/^%!?#<>&\"'"]
EDITS = st.lists(
    st.tuples(
        st.sampled_from(["number", "number", "name", "replace", "insert", "drop line", "repeat line"]),
        st.integers(0, 10**6),
        st.integers(0, 10**6),
    ),
    min_size=1,
    max_size=3,
)
EVERY_DELAY = """place a = 1, b, c
gen t: a -> b delay mixture(1, weibull(1.5, 1), 2, empirical(1, 2), 1, shifted(1, gamma(2.5, 3))) memory age
gen u: b -> c delay mixture(1, truncated(normal(1, 1), 0, 2), 1, density(x ^ 2, 0, 1), 1, erlang(2, 2))
gen v: c -> a delay mixture(1, lognormal(0, 0.5), 1, pareto(3, 1), 1, triangular(0, 1, 2)) resets t then b = 0
measure m = prob(a) / time  measure n = throughput(u) ^ 2"""
NEW_FORMS = """param r = [[1, 2], [3, 4]]  param d = [1, 2]  place a[1..2] = 1, b = 1, q = 2
let work = if(size(d) > 1, weibull(mean = 2, cv = 0.5), pert(1, 2, 4))
for i in 1..2 { let dead[i] = not a[i]  exp u[i]: a[i] -> none rate r[i, b] }
gen v: each(!a[i] for i in 1..2) -> none delay work first empirical(d) then each(a[i] = 1 for i in 1..2)
gen w: q -> none delay beta(2, 3, 0, 1) servers 2
measure m = reached(dead[1], a[2]) + firings_until(u, dead[2]) + variance(time_to(dead[1]))
measure n = prob(accumulated(a[1]) > 0.5) + quantile(time_to(q == 0), 0.9)"""
PARTS = """param n = 2  let enough(k, x = 1) = x >= k
component unit(r, crew, mend = det(1)) { param s = 1  place up = 1, down
exp fail: up -> down rate r * s
gen fix: down + ?crew -> up delay mend
measure a = steady(up) }
component hall(crew, rates) { for i in 1..size(rates) { part u[i] = unit(rates[i], crew) }
let w = sum(u.up) }
place free = 1  param east.u[1].s = 2
part east = hall(free, [1, 2])
part spare[1..n - 1] = unit(crew = east.u[1].up, r = 1 + free, mend = uniform(0, 1))
measure m = prob(enough(2, east.w)) + firings(east.u.fail) + spare[1].a"""
AGEING = """place a = 1, b, q = 2
gen t: a -> b delay weibull(2, 1 + q) first aged(1, weibull(2, 3)) speed if(q, 0.5, 1)
exp u: b + q -> a rate 2
gen v: q -> none delay if(a, uniform(1, 2), det(1)) servers 2 drops oldest
measure m = entries(b) + frequency(a)
measure n = accumulated(a, discount = 0.1) + firings_until(t, false, discount = 0.5)"""
NETS = [EVERY_DELAY, NEW_FORMS, PARTS, PARTS, AGEING] * 3 + [
    re.sub("#.*", "", (REFERENCE / "nets" / f"{name}.spn").read_text())
    for name in ("retry_loop", "tandem", "philosophers", "stiff_pair", "md1k", "preempt", "ties", "gg1k")
]


def mutated(text, edits):
    for kind, where, which in edits:
        parts = text.splitlines(True) if "line" in kind else re.findall(r"\d+\.?\d*|\w+|\s+|.", text)
        wanted = {"number": r"\d", "name": r"[^\W\d]"}.get(kind, "")
        spots = [at for at, part in enumerate(parts) if re.match(wanted, part)] or [0]
        at, scrap = spots[where % len(spots)], SCRAPS[which % len(SCRAPS)]
        parts[at] = {
            "number": NUMBERS[which % len(NUMBERS)],
            "name": parts[spots[which % len(spots)]],
            "replace": scrap,
            "insert": scrap + parts[at],
            "drop line": "\n",
            "repeat line": parts[at] * 2,
        }[kind]
        text = "".join(parts) or " "
    return text


@contextmanager
def result_or_message():
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=2)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the notes of an import
            warnings.simplefilter("error", RuntimeWarning)
            yield
    except spn.SpnError as fault:
        assert 15 < len(str(fault)) < 1500
    finally:
        faulthandler.cancel_dump_traceback_later()


def solves(net):
    result = spn.solve(net, [0, 1.5], tol=1e-3, limits=SMALL)
    assert "NaN" not in result.to_json() and str(result)


@settings(max_examples=300)
@given(st.sampled_from(NETS), EDITS)
def test_nets(text, edits):
    with result_or_message():
        net = spn.parse(mutated(text, edits))
        assert spn.parse(str(net)) == net
        assert spn.draw(net).dot and spn.check(net, limits=SMALL).to_json()
        solves(net)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mutated")


@settings(max_examples=100)
@given(st.booleans(), EDITS)
def test_includes(folder, in_library, edits):
    library, _, rest = PARTS.partition("place free")
    texts = [f'include "library.spn"\nplace free{rest}', f'include "empty.spn"\n{library}', ""]
    texts[in_library] = mutated(texts[in_library], edits)
    for name, text in zip(("main", "library", "empty"), texts, strict=True):
        (folder / f"{name}.spn").write_text(text, "utf-8")
    with result_or_message():
        net = spn.load(folder / "main.spn")
        assert spn.parse(str(net)) == net


@pytest.fixture(scope="module")
def foreign_files(folder):
    plain = spn.parse(
        "param k = 2 place a = k, b, c exp t: a + !c -> b rate 2 servers inf imm u: b -> c weight 3"
        " exp v: c -> a rate 1 + c"
    )
    timed = spn.parse("place a = 1, b gen t: a -> b delay uniform(1, 2) exp u: b -> a rate 2 when b > 0")
    texts = []
    for net, suffix in ((plain, "pnpro"), (timed, "pnpro"), (plain, "xml"), (plain, "pnml")):
        spn.convert(net, folder / f"valid.{suffix}")
        texts.append((folder / f"valid.{suffix}").read_text("utf-8"))
    oris = samples.oris(
        samples.oris_place("a", 1),
        samples.oris_place("b"),
        samples.oris_transition(
            "t", "expolynomial", "a", "b", efts="0;1", lfts="1;3", expressions="0.5;0.25"
        ),
        samples.oris_transition("u", "exponential", "b", "a", guard="b>0", update="b=0", lambda_="2*b"),
    )
    return [*texts, oris.replace("><", ">\n<")]


@settings(max_examples=300)
@given(st.integers(0, 4), EDITS)
def test_xml(folder, foreign_files, which, edits):
    (folder / "net.xml").write_text(mutated(foreign_files[which], edits), "utf-8")
    with result_or_message():
        solves(spn.load(folder / "net.xml"))


STUDIES = {
    "feeder": feeder,
    "sections": storm,
    "nodes": lambda path: repair(path, REFERENCE / "grid" / "links.csv"),
    "links": lambda path: repair(REFERENCE / "grid" / "nodes.csv", path),
}


@settings(max_examples=300)
@given(st.sampled_from(list(STUDIES)), EDITS)
def test_tables(folder, name, edits):
    (folder / "table.csv").write_text(
        mutated((REFERENCE / "grid" / f"{name}.csv").read_text(), edits), "utf-8"
    )
    with result_or_message():
        result = STUDIES[name](folder / "table.csv")
        assert "NaN" not in result.to_json() and str(result)
