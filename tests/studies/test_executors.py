import multiprocessing
import os
import subprocess
import sys
import time

import pytest

from spn.support.executors import WorkerLost, local_processes
from spn.support.limits import usable_cores


def test_workers_are_single_threaded_processes():
    with local_processes() as pool:
        assert pool.submit(os.getpid).result() != os.getpid()
        assert pool.submit(usable_cores).result() == 1


def test_faults_come_back_and_a_dead_worker_costs_only_its_task():
    with local_processes(1) as pool:
        futures = [pool.submit(os._exit, 1), pool.submit(int, "x"), pool.submit(pow, 2, 5)]
        assert isinstance(futures[0].exception(), WorkerLost)
        assert isinstance(futures[1].exception(), ValueError)
        assert futures[2].result() == 32


def test_an_interrupt_stops_running_tasks():
    before = set(multiprocessing.active_children())
    with pytest.raises(KeyboardInterrupt), local_processes() as pool:
        pool.submit(int).result()
        futures = [pool.submit(time.sleep, 3600) for _ in range(5)]
        raise KeyboardInterrupt
    assert all(future.done() for future in futures)
    assert set(multiprocessing.active_children()) <= before


def test_a_script_needs_no_main_guard_where_workers_are_spawned(tmp_path):
    (tmp_path / "script.py").write_text(
        "from spn.support import executors\n"
        "executors._START_METHOD = 'spawn'\n"
        "print('once')\n"
        "with executors.local_processes() as pool:\n"
        "    print(*pool.map(abs, [-1, -2]))\n"
    )
    outcome = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (outcome.stdout, outcome.stderr) == ("once\n1 2\n", "")
