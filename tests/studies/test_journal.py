import hashlib
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pytest

import spn
from spn.studies import journal as journals
from spn.studies import sweeping
from spn.support import progress

VARY = {"fail": range(40)}


class Counting(ThreadPoolExecutor):
    points = 0

    def submit(self, task, job, indices, rows):
        self.points += len(indices)
        return super().submit(task, job, indices, rows)


def resumed(net, path, **options):
    with Counting(1) as executor:
        return spn.sweep(net, VARY, [1], journal=path, executor=executor, **options), executor.points


def interrupt_at(count):
    def listen(stage, done, _total):
        if stage == "sweeping" and done >= count:
            raise KeyboardInterrupt

    return progress.listening(listen)


def test_an_interrupted_sweep_resumes_where_it_stopped(unit, tmp_path):
    with pytest.raises(KeyboardInterrupt) as stop, interrupt_at(10):
        spn.sweep(unit, VARY, [1], journal=tmp_path / "j")
    assert stop.value.result.status.count("ok") == 10
    result, solved = resumed(unit, tmp_path / "j")
    assert solved == 30
    assert result.to_json() == spn.sweep(unit, VARY, [1]).to_json()
    assert resumed(unit, tmp_path / "j")[1] == 0


def test_a_torn_or_damaged_line_costs_only_its_points(unit, tmp_path):
    path = tmp_path / "j"
    whole, _ = resumed(unit, path)
    lines = path.read_bytes().split(b"\n")
    lines[5] = lines[5].replace(b'"ok"', b'"OK"')
    path.write_bytes(b"\n".join(lines)[:-20])
    result, solved = resumed(unit, path)
    assert (solved, result.to_json()) == (2, whole.to_json())
    assert resumed(unit, path)[1] == 0


def test_a_drawn_seed_is_kept(unit, tmp_path):
    options = {"method": "simulate", "runs": 50, "measures": "working"}
    with pytest.raises(KeyboardInterrupt) as stop, interrupt_at(10):
        resumed(unit, tmp_path / "j", **options)
    result, _ = resumed(unit, tmp_path / "j", **options)
    assert result.to_csv() == spn.sweep(unit, VARY, [1], seed=stop.value.result.seed, **options).to_csv()


def test_the_journal_of_another_sweep_is_refused(unit, tmp_path, monkeypatch):
    path = tmp_path / "j"
    resumed(unit, path)
    assert resumed(spn.parse(f"# a comment changes nothing\n{unit}"), path)[1] == 0
    with pytest.raises(spn.SpnError, match="another model"):
        resumed(spn.parse(str(unit).replace("repair = 2", "repair = 3")), path)
    for change in ({"tol": 1e-6}, {"params": {"n": 2}}, {"measures": "working"}):
        with pytest.raises(spn.SpnError, match="another set of options"):
            resumed(unit, path, **change)
    with pytest.raises(spn.SpnError, match="another set of points"):
        spn.sweep(unit, {"repair": range(40)}, [1], journal=path)
    monkeypatch.setattr(journals, "VERSION", 2)
    with pytest.raises(spn.SpnError, match="another version"):
        resumed(unit, path)


def test_no_other_file_is_taken_for_a_journal(run, tmp_path):
    before = (tmp_path / "unit.spn").read_text()
    for flag in ("--resume", "--restart"):
        outcome = run(f"sweep unit.spn --vary n=1,2 --journal unit.spn {flag}")
        assert outcome.exit_code == 2 and "not the journal" in outcome.stderr
    assert (tmp_path / "unit.spn").read_text() == before


def test_the_command_keeps_its_journal_until_the_output_is_whole(run, tmp_path):
    line = "sweep unit.spn --vary fail=1:40 --output out.csv"
    journal = tmp_path / "out.csv.journal"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("spn.cli.sweep.showing_progress", lambda: interrupt_at(10))
        outcome = run(line)
        assert outcome.exit_code == 130 and "10 of 40 points are kept" in outcome.stderr
        assert journal.exists() and not (tmp_path / "out.csv").exists()
        assert len(run("sweep unit.spn --vary fail=1:40 --format csv").stdout.splitlines()) == 11
    assert "--restart" in run(line + " --set n=2").stderr
    assert run(line + " --set n=2 --restart").exit_code == 0
    assert not journal.exists()


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
@pytest.mark.slow
def test_a_stopped_process_leaves_no_worker_and_resumes(run, tmp_path, stop):
    line = "sweep unit.spn --vary fail=1:1500 --output out.csv"
    journal = tmp_path / "out.csv.journal"
    command = [sys.executable, "-m", "spn", *line.split()]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    while process.poll() is None and not (journal.exists() and journal.read_bytes().count(b"\n") > 3):
        time.sleep(0.005)
    (os.killpg if stop == "SIGINT" else os.kill)(process.pid, getattr(signal, stop))
    messages = process.communicate(timeout=30)[1]  # the pipe ends when the last worker has
    assert "Traceback" not in messages and process.returncode in (130, -signal.SIGKILL)
    assert "came from the journal" in run(line).stderr
    rows = [row.split(",") for row in (tmp_path / "out.csv").read_text().splitlines()[1:]]
    assert [float(row[1]) for row in rows] == pytest.approx([2 / (2 + k) for k in range(1, 1501)])


@pytest.fixture
def released(tmp_path):
    """Three points, written by the first release."""
    return shutil.copy(Path(__file__).with_name("release_0_1.journal"), tmp_path)


def test_a_journal_of_the_first_release_resumes(unit, released, monkeypatch):
    with pytest.raises(spn.SpnError, match="another set of options"):
        resumed(unit, released, rtol=1e-6)
    result, solved = resumed(unit, released)
    assert solved == 37 and result["long_run"] == pytest.approx([2 / (2 + fail) for fail in range(40)])
    for notes in (result.notes, resumed(unit, released)[0].notes):
        assert ["spn, 0.1.0, solved 3 of" in note for note in notes if "version" in note] == [True]
    this = journals.build()
    monkeypatch.setattr(journals, "build", lambda: "9.9")
    assert any(f"{this}, solved 37 of" in note for note in resumed(unit, released)[0].notes)


@dataclass(frozen=True, kw_only=True)
class LaterLimits(spn.Limits):
    minutes: float = 60.0


def test_options_of_a_later_release_count_only_where_they_are_set(unit, released, monkeypatch):
    plain = sweeping.job_for
    monkeypatch.setattr(sweeping, "job_for", lambda *given, **options: plain(*given, remarks=True, **options))
    with pytest.raises(spn.SpnError, match="another set of options"):
        resumed(unit, released, limits=LaterLimits(minutes=1))
    assert resumed(unit, released, limits=LaterLimits())[1] == 37


def test_the_journal_of_a_shipped_model_outlives_its_shortening(tmp_path):
    now = spn.load("voting_channels")
    released = spn.parse(str(now).replace("sum(ok)", "sum(ok[i] for i in 1..n)"))
    first = spn.sweep(released, {"k": [1]}, params={"n": 1}, journal=tmp_path / "journal")
    with Counting(1) as executor:
        again = spn.sweep(now, {"k": [1]}, params={"n": 1}, journal=tmp_path / "journal", executor=executor)
    assert str(released) != str(now) and executor.points == 0 and again["pfd"] == first["pfd"]
    digests = {hashlib.sha256(str(spn.load(name)).encode()).hexdigest()[:24] for name in spn.models()}
    assert digests >= set(journals._SHORTENED.values())
