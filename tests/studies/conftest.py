import os
import shlex

import pytest
from click.testing import CliRunner

import spn
from spn.cli.main import cli
from spn.solving.front import Request

UNIT = """
param fail = 0.5
param repair = 2
param n = 1
place up = n, down
exp breaks: up -> down  rate fail    servers inf
exp mends:  down -> up  rate repair  servers inf
measure working = mean(up)
measure long_run = steady(up)
"""


@pytest.fixture
def unit():
    return spn.parse(UNIT, file="unit.spn")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line in an empty folder that has unit.spn."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "unit.spn").write_text(UNIT)
    return lambda line: CliRunner().invoke(cli, shlex.split(line), catch_exceptions=False)


@pytest.fixture
def before_solving(monkeypatch):
    """Installs a hook that forked workers call with the parameters of each point."""
    parent, solve = os.getpid(), Request.solve

    def install(hook):
        def hooked(request, params=None, **options):
            if os.getpid() != parent:
                hook(params)
            return solve(request, params, **options)

        monkeypatch.setattr(Request, "solve", hooked)

    if not hasattr(os, "sched_getaffinity"):
        pytest.skip("workers are forked on Linux only")
    return install
