import os
import signal

import pytest
from click.testing import CliRunner

from spn.cli.main import cli
from spn.grid import repair_study
from spn.support import progress
from spn.support.executors import cluster

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def workers():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local


@pytest.mark.slow
def test_the_command_gives_the_same_on_a_cluster(workers):
    args = ["repair", "--random-grid", "30,36", "--runs", "10", "--format", "json"]
    outcome = CliRunner().invoke(cli, [*args, "--scheduler", workers.scheduler_address])
    assert outcome.stdout == repair_study(random_grid=(30, 36), runs=10).to_json()


@pytest.mark.slow
def test_a_worker_killed_mid_run_changes_nothing(workers):
    victims = [next(iter(workers.workers.values())).pid]

    def kill_one(_stage, done, _total):
        if done and victims:
            os.kill(victims.pop(), signal.SIGTERM)

    with cluster(workers.scheduler_address) as executor, progress.listening(kill_one):
        study = repair_study(random_grid=(104, 124), runs=60, executor=executor)
    assert not victims
    assert study.to_json() == repair_study(random_grid=(104, 124), runs=60).to_json()
