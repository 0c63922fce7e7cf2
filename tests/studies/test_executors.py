import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from spn.support.executors import WorkerLost, local_processes, results_in_order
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


def test_results_come_in_order_and_no_more_are_started_than_fit():
    started, third = [], Event()

    def work(number):
        started.append(number)
        if number == 2:
            third.set()
        return number if third.wait(60) else None

    with ThreadPoolExecutor(3) as pool:
        results = results_in_order(pool, work, zip(range(9)), lambda: None, window=3)
        assert next(results) == 0 and sorted(started) == [0, 1, 2]
        assert list(results) == list(range(1, 9))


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
