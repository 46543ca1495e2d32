"""However a sweep ends, what has finished is kept: here, and on a real Dask cluster."""

import _thread
import signal
import threading
import time
from contextlib import contextmanager

import dask
import numpy as np
import oracles
import pytest
from distributed import Client, LocalCluster
from helpers import SHAPE, read_csv, true_error, well

import jaxschro
from jaxschro.errors import ClusterError
from jaxschro.execution.batch import solve_batch
from jaxschro.solvers.monitor import Cancelled, Monitor
from jaxschro.storage.store import Store
from jaxschro.study.session import Resources, make_plan
from jaxschro.study.study import Study

OVER = {"eps": np.linspace(0.2, 0.5, 128)}  # four rows to a batch, which are stepped together
METHOD = {"degree": 1, "cells": 16, "steps": 64, "estimate": "none"}
PROBLEM = well(time_breakpoints=[0.1])  # so that a run takes two calls


@contextmanager
def cluster(**options):
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(
            processes=False, **{"n_workers": 1, "threads_per_worker": 1} | local | options
        ) as it,
        Client(it, timeout=2) as client,
    ):
        yield client


@pytest.fixture(params=["here", "dask"])
def where(request):
    if request.param == "here":
        yield {"memory": "0.7MB"}  # room for one thread
    else:
        with cluster() as client:
            yield {"client": client}


def in_the_second_batch(monkeypatch, action):
    real, finished, done = Monitor.passing, [], []

    def passing(monitor, key, fraction, state):
        if len(finished) == 4 and not done:
            done.append(key)
            action(monitor)
        finished.extend([key] * (fraction == 1))
        real(monitor, key, fraction, state)

    monkeypatch.setattr(Monitor, "passing", passing)
    return finished


def statuses(folder):
    return [row["status"] for row in read_csv(folder / "results.csv")]


def as_on_unix():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def as_on_windows():
    """The signal is noted, but wakes no thread that waits for a lock."""
    time.sleep(0.3)  # until the main thread waits
    _thread.interrupt_main()


@pytest.mark.parametrize("interrupt", [as_on_unix, as_on_windows])
def test_ctrl_c_stops_the_runs_and_keeps_checkpoints_and_finished_rows(
    interrupt, where, tmp_path, monkeypatch
):
    def press(monitor):
        interrupt()
        deadline = time.monotonic() + 30
        while not monitor.cancelled() and time.monotonic() < deadline:
            time.sleep(0.01)

    finished = in_the_second_batch(monkeypatch, press)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jaxschro.sweep(PROBLEM, OVER, **METHOD, **where, out=tmp_path)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert statuses(tmp_path).count("ok") == len(finished) == 4
    assert len(list((tmp_path / "checkpoints").glob("*.npz"))) == 4
    resumed = jaxschro.sweep(PROBLEM, OVER, **METHOD, **where, out=tmp_path)
    assert resumed.ok and len(finished) == 128


def test_any_error_leaves_the_table_of_finished_rows(where, tmp_path, monkeypatch):
    finished = in_the_second_batch(monkeypatch, lambda monitor: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jaxschro.sweep(PROBLEM, OVER, **METHOD, **where, out=tmp_path)
    assert 4 <= statuses(tmp_path).count("ok") == len(finished) < 128


def test_a_lost_scheduler_leaves_the_table_of_finished_rows(tmp_path, monkeypatch):
    real = Store.add
    with cluster() as client:

        def add_and_lose(store, solutions):
            real(store, solutions)
            client.cluster.sync(client.cluster.scheduler.close)

        monkeypatch.setattr(Store, "add", add_and_lose)
        with pytest.raises(ClusterError, match="scheduler was lost"):
            jaxschro.sweep(PROBLEM, OVER, **METHOD, client=client, out=tmp_path)
    assert set(statuses(tmp_path)) == {"ok", "not run"}


@pytest.mark.slow
def test_rows_that_finish_early_side_by_side_are_kept():
    study = Study(well(), SHAPE | {"estimate": "none"}, {"steps": [2048, 2100]})
    (batch,) = make_plan(study, Resources(solver="parallel")).batches
    solved, seen = {}, []
    monitor = Monitor(
        report=lambda key, fraction: seen.append(fraction), cancelled=lambda: bool(seen)
    )
    with pytest.raises(Cancelled):
        solve_batch(study.problem, batch, "cpu", 0, monitor, solved)
    assert batch.width == 2 and [row.numbers["steps"] for row in solved.values()] == [2048]


def test_a_sweep_in_a_basis_of_modes_on_a_cluster(tmp_path):
    data = {"potential": "k * x**2 / 2", "initial": "exp(-(x - 1)**2)", "parameters": {"k": 1}}
    problem = jaxschro.Problem((-11, 11), 2, eps=1, **data)
    over, settings = {"degree": [4, 5], "k": [1, 1.5, 2]}, {"tolerance": 1e-5, "basis": "modes"}
    with cluster(n_workers=2) as client:
        results = jaxschro.solve_many(problem, over, **settings, client=client, out=tmp_path)
    assert results.table("csv") == jaxschro.solve_many(problem, over, **settings).table("csv")
    assert len({id(solution.outcome.waves.modes) for solution in results}) < len(results)
    for solution, k in zip(jaxschro.load(tmp_path), results["k"], strict=True):
        exact = oracles.gaussian(1, lambda t, k=k: k, 1, 1, 0, 2)
        assert solution.assured and true_error(solution, exact) <= solution.bound <= 1e-5


def test_the_plan_keeps_to_a_workers_memory():
    study = Study(well(), {"degree": 3, "cells": 20_000, "steps": 8}, {})
    with cluster(memory_limit="8GB", threads_per_worker=2) as client:
        assert make_plan(study, Resources(), client).hardware.memory <= 2e9
