import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from filelock import FileLock

import spn
from spn.jit.cache import folder_for
from spn.jit.compiler import compile_once

FILES = {
    "__init__": "",
    "names": "FIRST, SECOND = 1, 2",
    "relay": "from toy.names import FIRST",
    "other": "UNUSED = 1",
    "main": "from spn.jit.kernels import kernel\nfrom toy import relay\n"
    "@kernel\ndef times(x):\n    return x * relay.FIRST",
}


@pytest.fixture
def run(tmp_path):
    """Gives the kernel's result, and whether it had to be compiled."""
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(text)
    home = str(Path(spn.__file__).parent.parent)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": home, "SPN_THREADS": "1"}
    script = "import spn.jit.kernels as k, toy.main as m; k.leave_plain_python(); print(m.times(10))"
    command = [sys.executable, "-B", "-c", script]

    def once():
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)
        return int(done.stdout), "compiling" in done.stderr

    return once


def test_only_a_change_that_a_kernel_imports_compiles_it_again(run, tmp_path):
    assert run() == (10, True)
    (tmp_path / "toy/other.py").write_text("UNUSED = 2")
    assert run() == (10, False)
    (tmp_path / "toy/names.py").write_text("SECOND, FIRST = 1, 2")
    assert run() == (20, True)


@pytest.mark.slow
def test_a_damaged_file_is_replaced(run, tmp_path):
    def flipped(data):
        at = data.index(b"ELF") + 100 if b"ELF" in data else len(data) // 2
        return data[:at] + bytes([data[at] ^ 255]) + data[at + 1 :]

    run()
    for ending, damage in [("nbi", lambda data: data[:40]), ("nbc", lambda _: b""), ("nbc", flipped)]:
        (path,) = (tmp_path / "cache").rglob(f"*.{ending}")
        path.write_bytes(damage(path.read_bytes()))
        assert run() == (10, True)
    assert run() == (10, False)


def test_a_kernel_that_another_process_has_taken_is_left_to_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    compiled = numba.njit(lambda x: x + 1)
    with FileLock(Path(folder_for(__name__, str(tmp_path)), "<lambda>.lock")):
        assert not compile_once(compiled, (1,), wait=False)
        assert not compiled.signatures
    assert compile_once(compiled, (1,), wait=False)
    assert compiled.signatures == [(numba.int64,)]
