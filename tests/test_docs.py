"""Runs the examples of each page, in order, in an empty folder.

A `spn` block must parse, and is saved if its first line is `# NAME.spn`. Where a console block shows a
command's output, that is all that the command prints, line for line, unless a line of `...` stands for some.
Another machine may round otherwise, so values must agree within their errors, and the errors nearly.
"""

import doctest
import inspect
import json
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import spn
from spn.cli.main import COMMANDS, cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VALUE = re.compile(r"(-?[\d.]+(?:e-?\d+)?) +± ([\d.]+(?:e-?\d+)?)")
PROGRESS = re.compile(r"spn: (compiling kernels|.* \(\d+ s\)$)")


def same_line(shown, printed):
    def words(line):
        return re.sub("-+", "-", VALUE.sub("±", line)).split()

    def same_number(shown, printed):
        (value, error), (other, doubt) = map(float, shown), map(float, printed)
        rounding = max(error, doubt) < 1e-9 * max(1, abs(value))
        return abs(value - other) <= error + doubt and max(error, doubt) <= min(error, doubt) * (
            4 if rounding else 1.1
        )

    return words(shown) == words(printed) and all(
        map(same_number, VALUE.findall(shown), VALUE.findall(printed))
    )


def same_lines(shown, printed):
    if shown[:1] == ["..."]:
        return any(same_lines(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
    if not (shown and printed):
        return shown == printed
    return same_line(shown[0], printed[0]) and same_lines(shown[1:], printed[1:])


def lines_of(text):
    return [line for line in map(str.strip, text.splitlines()) if line and not PROGRESS.match(line)]


def run_console(block, *, all_shown):
    for entry in re.split(r"^\$ ", block.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        command, _, shown = entry.partition("\n")
        if command.startswith("spn "):
            done = CliRunner().invoke(cli, shlex.split(command, comments=True)[1:], catch_exceptions=False)
            assert done.exit_code == 0 or shown.strip(), f"{command}: {done.output}"
            if shown.strip() or (all_shown and done.stdout):
                assert same_lines(lines_of(shown), lines_of(done.output)), f"$ {command}\n{done.output}"


@pytest.mark.parametrize(
    "stale",
    [
        "m  0.5012 ± 2.0e-7",
        "m  0.50000000 ± 3.0e-7",
        "n  0.50000000 ± 2.0e-7",
        "m  0.50000000 ± 2.0e-7\nmore",
    ],
)
def test_stale_output_is_noticed(stale):
    printed = ["m  0.50000001 ± 2.0e-7"]
    assert same_lines(["m 0.50000000 ± 2.1e-7"], printed) and not same_lines(lines_of(stale), printed)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        if kind == "spn":
            file = named[1] if (named := re.match(r"# (\S+\.spn)\n", block)) else "example.spn"
            Path(file).write_text(block, "utf-8")
            assert spn.load(file).places or "component" in block
        elif kind == "python":
            Path("example.py").write_text(block, "utf-8")
            names = runpy.run_path("example.py", names)
        elif kind == "console":
            run_console(block, all_shown=page.name == "tutorial.md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page_and_the_reference_every_public_name():
    readme, reference = (ROOT / "README.md").read_text("utf-8"), (ROOT / "docs/python.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    for module in (spn, spn.grid):
        assert [name for name in module.__all__ if not (getattr(module, name) and name in reference)] == []


def test_the_command_reference_lists_every_command():
    reference = (ROOT / "docs/command-line.md").read_text("utf-8")
    assert [name for name in COMMANDS if f"| `spn {name}" not in reference] == []


PUBLIC = [getattr(module, name) for module in (spn, spn.grid) for name in module.__all__]


@pytest.mark.parametrize("function", [*filter(inspect.isfunction, PUBLIC)], ids=lambda f: f.__name__)
def test_a_public_function_has_an_example_that_holds(function, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "data", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(function.__doc__, {"spn": spn}, function.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_the_notebook_runs(tmp_path):
    cells = json.loads((ROOT / "examples/first_net.ipynb").read_text("utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    (tmp_path / "cells.py").write_text(code, "utf-8")
    names = runpy.run_path(tmp_path / "cells.py")
    assert "<svg" in names["net"]._repr_svg_() and "cost_rate" in names["result"]._repr_html_()
