"""Dask on loopback, and Hydra's launchers."""

import importlib
import subprocess
import sys
from contextlib import ExitStack

import pytest
from distributed import Client, LocalCluster

import msbench

from support import ENVIRONMENT, SMALL_WORDS, assert_same_results, command, in_process, plugins

MODULE = "from msbench.estimators import AalenJohansen\nclass Mine(AalenJohansen): pass\n"


@pytest.fixture
def scheduler(tmp_path):
    """A scheduler and two worker processes that are not restarted, in a folder of their own."""
    (tmp_path / "remote").mkdir()
    with ExitStack() as stack:
        cluster = stack.enter_context(
            LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
        )
        words = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
        ]
        for _ in range(2):
            worker = stack.enter_context(
                subprocess.Popen(words, cwd=tmp_path / "remote", env=ENVIRONMENT, stderr=subprocess.DEVNULL)
            )
            stack.callback(worker.kill)
        with Client(cluster) as client:
            client.wait_for_workers(2, timeout=120)
        yield cluster


def test_dask_survives_a_killed_worker_and_reports_unfit_ones(scheduler, run, tmp_path, monkeypatch):
    keys = {
        "estimator": ["haj_cox", plugins.KillsItsWorker(str(tmp_path / "died"))],
        "replicates": 400,
        "block_size": 50,
    }
    store = run(**keys, scheduler=scheduler.scheduler_address)
    assert len(scheduler.scheduler.workers) == 1
    assert_same_results(store, run("local", **keys))
    assert not list((tmp_path / "remote").rglob("*.parquet"))

    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "only_here.py").write_text(MODULE)
    mine = importlib.import_module("only_here").Mine()
    with pytest.raises(msbench.PluginError, match="lacks only_here"):
        run("lacking", estimator=mine, scheduler=scheduler.scheduler_address)
    (tmp_path / "remote" / "only_here.py").write_text(MODULE + "VERSION = 2\n")
    with pytest.raises(msbench.PluginError, match="another version of only_here"):
        run("lacking", estimator=mine, scheduler=scheduler.scheduler_address)


@pytest.mark.parametrize("launcher", ["submitit_local", "joblib"])
def test_a_multirun_through_a_launcher(tmp_path, run, launcher):
    words = [
        "run",
        "-m",
        f"hydra/launcher={launcher}",
        *SMALL_WORDS,
        "estimator.level=0.2",
        "replicates=60",
        "store=out",
    ]
    done = in_process(command(*words), tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Integrated RMSE" in done.stdout
    assert len(msbench.open_store(tmp_path / "out").runs()) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert_same_results(msbench.open_store(tmp_path / "out"), run(parameters={"estimator.level": 0.2}))
