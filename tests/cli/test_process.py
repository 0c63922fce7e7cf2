"""What only a whole process shows."""

import os
import signal
import subprocess
import sys

import pytest

SPN = [sys.executable, "-m", "spn"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and pipes")


def test_help_loads_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *SPN[1:], "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "solve" in done.stdout and "click" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "matplotlib", "pandas", "lark"}


@posix
def test_ctrl_c_ends_long_work_with_one_line(tmp_path):
    output = tmp_path / "result.json"
    arguments = ["solve", "kanban", "--set", "cards=4", "--at", "1e4", "--output", output]
    at_once = "import spn.cli.options as w, spn.cli.main as m; w._LOG_SECONDS = 0; m.main()"
    with subprocess.Popen(
        [sys.executable, "-c", at_once, *arguments], stderr=subprocess.PIPE, text=True
    ) as child:
        next(line for line in child.stderr if "exploring markings" in line)
        child.send_signal(signal.SIGINT)
        rest = child.stderr.read()
    assert child.returncode == 130
    assert rest.endswith("spn: interrupted\n") and "Traceback" not in rest
    assert not list(tmp_path.iterdir())


@posix
def test_a_closed_pipe_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*SPN, "models", "kanban"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, b"")
