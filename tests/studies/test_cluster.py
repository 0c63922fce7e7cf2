"""A real Dask cluster of worker processes, on the loopback interface only."""

import itertools
import os
import signal
import socket
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

import spn
from spn.grid import repair_study
from spn.studies.sweeping import SweepWarning
from spn.support import executors, progress

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

RECOVERY = spn.load("recovery_automation")
GRID = {"q": np.linspace(0, 1, 21), "r": np.linspace(0, 1, 11)}


def local_cluster(**options):
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs=scheduler,
        silence_logs=100,
        **options,
    )


@pytest.fixture(scope="module")
def workers():
    with local_cluster(n_workers=2, threads_per_worker=2) as local:
        yield local


@pytest.fixture
def victims():
    """A cluster for one test, since Dask does not always replace the workers that earlier tests killed."""
    with local_cluster(n_workers=2, threads_per_worker=2) as local:
        yield local


@contextmanager
def killing_a_worker(workers, at_task=2):
    """Gives the cluster's executor. Workers are paused around one task, so that the one killed holds work."""
    if os.name != "posix":
        pytest.skip("needs signals")
    workers.wait_for_workers(2, timeout=120)
    pids, numbers = {name: nanny.pid for name, nanny in workers.workers.items()}, itertools.count(1)

    def submit(*task):
        if next(numbers) != at_task:
            return plain_submit(*task)
        for pid in pids.values():
            os.kill(pid, signal.SIGSTOP)
        future, busy = plain_submit(*task), []
        while not busy:
            time.sleep(0.02)
            busy = [state.name for state in list(workers.scheduler.workers.values()) if state.processing]
        for name, pid in pids.items():
            os.kill(pid, signal.SIGKILL if name == busy[0] else signal.SIGCONT)
        return future

    with executors.cluster(workers.scheduler_address) as executor:
        plain_submit, executor.submit = executor.submit, submit
        yield executor
    assert next(numbers) > at_task


@pytest.mark.parametrize(
    "line",
    [
        "sweep unit.spn --vary fail=0:2:0.5 --vary n=1,2 --at 1",
        "sweep unit.spn --vary fail=1,2 --at 1 --measure working --method simulate --runs 500 --seed 3",
        "sensitivity unit.spn --at 1",
        "optimize unit.spn --minimize 'repair + 9 * (n - long_run)' --over repair=0.1..5",
        "uncertainty unit.spn --draw 'fail=uniform(0, 1)' --samples 32 --seed 1 --at 1",
        "solve unit.spn --at 1 --measure working --method simulate --runs 20000 --seed 3",
    ],
)
def test_commands_give_the_same_on_a_cluster(workers, run, line):
    remote = run(f"{line} --format json --scheduler {workers.scheduler_address}")
    assert (remote.exit_code, remote.stdout) == (0, run(f"{line} --format json").stdout)


def test_a_sweep_survives_a_killed_worker(victims):
    with killing_a_worker(victims, at_task=65) as executor:  # after the first results
        remote = spn.sweep(RECOVERY, GRID, [1], executor=executor)
    assert remote.to_json() == spn.sweep(RECOVERY, GRID, [1]).to_json()
    assert remote["ens"][-2] == spn.solve(RECOVERY, [1], params={"q": 1, "r": 0.9})["ens"]


def test_a_simulation_survives_a_killed_worker(victims):
    options = {"method": "simulate", "runs": 100_000, "seed": 1}
    with killing_a_worker(victims) as executor:
        remote = spn.solve(RECOVERY, [1], executor=executor, **options)
    assert remote.to_json() == spn.solve(RECOVERY, [1], **options).to_json()


def test_a_repair_study_survives_a_killed_worker(victims):
    with killing_a_worker(victims) as executor:
        remote = repair_study(random_grid=(30, 36), runs=40, executor=executor)
    assert remote.to_json() == repair_study(random_grid=(30, 36), runs=40).to_json()


def test_a_net_carries_what_it_includes_to_the_workers(workers, tmp_path):
    (tmp_path / "unit.spn").write_text(
        "component unit(age) { place up = 1 gen t: up -> none delay aged(age, uniform(0, 4)) speed 2 * up }"
    )
    (tmp_path / "m.spn").write_text('include "unit.spn" part a = unit(0) measure m = time_to(not a.up)')
    net = spn.load(tmp_path / "m.spn")
    (tmp_path / "unit.spn").unlink()
    with executors.cluster(workers.scheduler_address) as executor:
        assert spn.sweep(net, {"a.age": [0, 2]}, executor=executor)["m"] == pytest.approx([1, 0.5])


def test_a_client_serves_as_an_executor(workers, unit):
    with distributed.Client(workers, set_as_default=False) as client:
        assert spn.sweep(unit, {"fail": [2, 6]}, executor=client)["long_run"] == pytest.approx([0.5, 0.25])


def test_workers_with_another_version_are_refused(workers, run, monkeypatch):
    monkeypatch.setattr(executors, "spn_version", lambda: "99.0")
    outcome = run(f"sweep unit.spn --vary n=1,2 --scheduler {workers.scheduler_address}")
    assert outcome.exit_code == 2 and "needs spn-toolkit 99.0" in outcome.stderr


@pytest.fixture
def held_port(monkeypatch):
    """A port that stays ours and answers nobody, unless a scheduler of ours listens on it."""
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 1)
    with socket.socket() as held:
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.mark.skipif(sys.platform != "linux", reason="shares a port as Linux allows")
def test_a_sweep_that_loses_its_cluster_resumes_elsewhere(tmp_path, held_port):
    with (
        local_cluster(n_workers=1, threads_per_worker=1, scheduler_port=held_port) as doomed,
        executors.cluster(doomed.scheduler_address) as executor,
        progress.listening(lambda *_: doomed.close()),
        pytest.warns(SweepWarning),
    ):
        broken = spn.sweep(RECOVERY, GRID, executor=executor, journal=tmp_path / "j")
    assert set(broken.status) == {"ok", "unsolved"}
    assert spn.sweep(RECOVERY, GRID, journal=tmp_path / "j").to_json() == spn.sweep(RECOVERY, GRID).to_json()


@pytest.mark.parametrize("scheme", ["tcp", "nonsense"])
def test_an_unreachable_scheduler_gets_a_message(run, held_port, scheme):
    outcome = run(f"sweep unit.spn --vary n=1,2 --scheduler {scheme}://127.0.0.1:{held_port}")
    assert outcome.exit_code == 2 and "cannot reach a Dask scheduler" in outcome.stderr
