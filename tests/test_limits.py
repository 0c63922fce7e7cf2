"""Each stated limit is refused by a process whose time and memory are capped."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

resource = pytest.importorskip("resource")

SECONDS, GIGABYTES = 120, 4
COUNTER = "place n exp up: none -> n rate 1 when n < 1e9"
LAUGHS = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))
HEADER = "section,customers,load_kw,reducible_kw,failures_per_year\n"
CASES = {
    "file size": ("solve", lambda: "#" * 5 * 2**20, "4 MB"),
    "nesting": ("solve", lambda: "param x = " + "(" * 10**6, "120"),
    "loops": ("solve", lambda: "for i in 1..1e5 { for j in 1..1e5 { } }", "200,000"),
    "places": ("solve", lambda: "place p[1..1e9]", "100,000"),
    "terms": (
        "solve",
        lambda: "place a let x = sum(a * i for i in 1..1e4) for j in 1..200 { measure m[j] = mean(x + j) }",
        "terms",
    ),
    "tokens": ("solve --at 1", lambda: "place a = 2^50 exp t: none -> (a) * a rate 1", "2^53"),
    "markings": ("solve --at 1 --method ctmc", lambda: COUNTER, "20,000,000"),
    "memory": ("solve --at 1 --max-memory 0.5", lambda: COUNTER + " place p[1..3000]", "0.5 GB"),
    "times": ("solve --until 1 --step 1e-9", lambda: COUNTER, "100,000"),
    "precision": ("solve --at 1 --tol 1e-30", lambda: COUNTER, "machine precision"),
    "endless run": ("solve --at 1 --method simulate", lambda: "place n imm up: none -> n", "`up`"),
    "picture": ("draw --output net.svg", lambda: "place p[1..5000]", "500"),
    "points": (
        "sweep --vary a=1:9999 --vary b=1:9999",
        lambda: "param a = 1 param b = 1 place p",
        "1,000,000",
    ),
    "XML size": ("solve", lambda: "<pnml>" + " " * 17 * 2**20 + "</pnml>", "16 MB"),
    "XML depth": ("solve", lambda: "<pnml>" * 10**6, "100"),
    "XML elements": ("solve", lambda: "<pnml>" + "<a/>" * 10**6 + "</pnml>", "500,000"),
    "XML entities": (
        "solve",
        lambda: f'<!DOCTYPE pnml [<!ENTITY e0 "x">{LAUGHS}]><pnml>&e12;</pnml>',
        "entit",
    ),
    "table size": ("feeder", lambda: HEADER + " " * 65 * 2**20, "64 MB"),
    "table rows": ("feeder", lambda: HEADER + "1,1,1,1,1\n" * 600_000, "500,000"),
}


def cap():
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
    resource.setrlimit(resource.RLIMIT_DATA, (GIGABYTES * 2**30,) * 2)


@pytest.mark.parametrize("name", CASES)
def test_a_limit_is_refused_by_name(name, tmp_path):
    arguments, content, says = CASES[name]
    (tmp_path / "input").write_text(content())
    done = subprocess.run(
        [sys.executable, "-m", "spn", *arguments.split(), "input"],
        cwd=tmp_path,
        env=os.environ | {"SPN_THREADS": "2"},
        preexec_fn=cap,
        capture_output=True,
        text=True,
    )
    assert (
        (done.returncode, done.stdout) == (2, "") and says in done.stderr and "Traceback" not in done.stderr
    )
