"""No command loses a file, and redirected text is UTF-8."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import spn
from spn.cli.main import cli


def run(line):
    return CliRunner().invoke(cli, line.split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("kept").write_text(spn.models()["tmr"], "utf-8")


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize(
    ("line", "ending"),
    [
        ("solve kept --output", "csv"),
        ("solve kept --at 1 --plot", "svg"),
        ("check kept --output", "json"),
        ("draw kept --output", "svg"),
        ("convert kept", "spn"),
        ("sensitivity kept --output", "csv"),
        ("sweep tmr --scenarios kept --output", "csv"),
        ("feeder kept --output", "csv"),
        ("feeder other.csv --recovery kept --output", "txt"),
        ("storm other.csv --wind kept --output", "csv"),
        ("repair other.csv kept --draw", "svg"),
    ],
)
def test_an_output_that_is_an_input_is_refused(line, ending, link):
    if link:
        link("kept", f"link.{ending}")
    outcome = run(f"{line} {f'link.{ending}' if link else './kept'}")
    assert outcome.exit_code == 2 and "would replace the input kept" in outcome.stderr
    assert Path("kept").read_text("utf-8") == spn.models()["tmr"]


def test_a_conversion_in_python_keeps_its_source():
    os.rename("kept", "kept.spn")
    with pytest.raises(spn.SpnError, match="would replace the input"):
        spn.convert("kept.spn", Path("kept.spn").absolute())


@pytest.mark.parametrize(
    "output", ["other.spn", "a.PNG", "a.xls", "a.html --format json", "a.json --format table"]
)
@pytest.mark.parametrize("command", ["solve", "check", "sensitivity"])
def test_an_ending_that_promises_another_format_is_refused(command, output):
    outcome = run(f"{command} kept --output {output}")
    assert outcome.exit_code == 2 and "promises another format" in outcome.stderr
    assert os.listdir() == ["kept"]


@pytest.mark.parametrize("output", ["a.txt", "a.out --format csv", "csv --format json", "tmr", "mttf"])
def test_other_names_will_do_twice(output):
    model = "kept" if output == "tmr" else "tmr"
    for _ in range(2):
        assert run(f"solve {model} --measure mttf --output {output}").exit_code == 0
    assert "1750" in Path(output.split()[0]).read_text("utf-8")


def test_redirected_text_is_utf8_whatever_the_system_prefers():
    Path("net.spn").write_text("place λ = 1\nexp t: λ -> μ rate 1\n", "utf-8")
    Path("good.spn").write_text("place λ = 1\nexp t: λ -> λ rate 1\n", "utf-8")
    for model, stream in (("net.spn", "stderr"), ("good.spn", "stdout")):
        command = [sys.executable, "-m", "spn", "draw", model]
        done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
        assert "λ" in getattr(done, stream).decode("utf-8")
