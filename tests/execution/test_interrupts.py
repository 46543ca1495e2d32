"""However a sweep ends, what has finished is kept: here, and on a real Dask cluster."""

import _thread
import signal
import threading
import time
import zipfile
from contextlib import contextmanager
from itertools import count

import dask
import numpy as np
import oracles
import pytest
from distributed import Client, Future, LocalCluster
from helpers import SHAPE, read_csv, true_error, well

import jaxschro
from jaxschro.errors import ClusterError
from jaxschro.execution.batch import solve_batch
from jaxschro.solvers.monitor import Cancelled, Monitor
from jaxschro.storage.store import Store
from jaxschro.study.planning import Resources, make_plan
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
        ) as started,
        Client(started, timeout=2) as client,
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

    def passing(monitor, keys, fraction, state):
        if len(finished) == 4 and not done:
            done.append(keys)
            action(monitor)
        finished.extend(keys if fraction == 1 else [])
        real(monitor, keys, fraction, state)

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


def until_cancelled(monitor):
    deadline = time.monotonic() + 30
    while not monitor.cancelled() and time.monotonic() < deadline:
        time.sleep(0.01)
    return monitor.cancelled()


@contextmanager
def ending_by_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("interrupt", [as_on_unix, as_on_windows])
def test_ctrl_c_stops_the_runs_and_keeps_checkpoints_and_finished_rows(
    interrupt, where, tmp_path, monkeypatch
):
    def press(monitor):
        interrupt()
        until_cancelled(monitor)

    finished = in_the_second_batch(monkeypatch, press)
    with ending_by_ctrl_c():
        jaxschro.sweep(PROBLEM, OVER, **METHOD, **where, out=tmp_path)
    assert statuses(tmp_path).count("ok") == len(finished) == 4
    assert len(list((tmp_path / "checkpoints").glob("*.npz"))) == 4
    resumed = jaxschro.sweep(PROBLEM, OVER, **METHOD, **where, out=tmp_path)
    assert resumed.ok and len(finished) == 128


@pytest.mark.parametrize(
    ("owner", "name", "fatal_call"),
    [(Client, "submit", 20), (Client, "_gather_remote", 2), (zipfile.ZipFile, "open", 1)],
    ids=["submitting", "fetching", "storing"],
)
def test_ctrl_c_amid_the_clients_own_work_loses_no_rows_and_leaves_the_client_usable(
    owner, name, fatal_call, tmp_path, monkeypatch
):
    real, calls = getattr(owner, name), count(1)
    first_batch_done, stopped = threading.Event(), threading.Event()

    def interrupted(*arguments, **keywords):
        if next(calls) == fatal_call:
            first_batch_done.wait(30)
            as_on_unix()
            time.sleep(0.3)  # until the main thread has seen it
        return real(*arguments, **keywords)

    def hold(monitor):
        first_batch_done.set()
        if until_cancelled(monitor):
            stopped.set()

    finished = in_the_second_batch(monkeypatch, hold)
    with cluster() as client:
        monkeypatch.setattr(owner, name, interrupted)
        with ending_by_ctrl_c():
            jaxschro.sweep(PROBLEM, OVER, **METHOD, client=client, out=tmp_path)
        assert statuses(tmp_path).count("ok") == len(finished) == 4 and stopped.is_set()
        assert jaxschro.sweep(PROBLEM, OVER, **METHOD, client=client, out=tmp_path).ok


def test_ctrl_c_ends_the_wait_for_a_result_that_was_lost_with_the_last_worker(
    tmp_path, monkeypatch
):
    real = Future.result

    def lost(future):
        if future.key.startswith("_work"):
            (worker,) = client.cluster.workers.values()
            client.cluster.sync(worker.close)
            as_on_unix()
        return real(future)

    monkeypatch.setattr(Future, "result", lost)
    with cluster() as client, ending_by_ctrl_c():
        jaxschro.sweep(PROBLEM, {"eps": [0.2]}, **METHOD, client=client, out=tmp_path)
    assert statuses(tmp_path) == ["not run"]


def test_any_error_leaves_the_table_of_finished_rows(where, tmp_path, monkeypatch):
    finished = in_the_second_batch(monkeypatch, lambda monitor: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jaxschro.sweep(PROBLEM, OVER, **METHOD, **where, out=tmp_path)
    assert 4 <= statuses(tmp_path).count("ok") == len(finished) < 128


def test_after_a_failed_write_no_batch_is_waited_for_in_vain(tmp_path, monkeypatch):
    real, calls, given_up = Store.add, count(1), []
    monkeypatch.setattr(Store, "add", lambda *both: real(*both) if next(calls) > 1 else 1 / 0)
    monkeypatch.setattr(Client, "cancel", lambda client, futures: given_up.extend(futures))
    with cluster() as client, pytest.raises(ZeroDivisionError):
        jaxschro.sweep(PROBLEM, OVER, **METHOD, client=client, out=tmp_path)
    assert not given_up and "not run" in statuses(tmp_path)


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
    solved, seen = [], []
    monitor = Monitor(
        report=lambda key, fraction: seen.append(fraction), cancelled=lambda: bool(seen)
    )
    with pytest.raises(Cancelled):
        solve_batch(study.problem, batch, "cpu", 0, monitor, solved=solved)
    assert batch.width == 2 and [block.numbers["steps"].item() for block in solved] == [2048]


def test_a_sweep_in_a_basis_of_modes_on_a_cluster(tmp_path):
    data = {"potential": "k * x**2 / 2", "initial": "exp(-(x - 1)**2)", "parameters": {"k": 1}}
    problem = jaxschro.Problem((-11, 11), 2, eps=1, **data)
    over, settings = {"degree": [4, 5], "k": [1, 1.5, 2]}, {"tolerance": 1e-5, "basis": "modes"}
    with cluster(n_workers=2) as client:
        results = jaxschro.solve_many(problem, over, **settings, client=client, out=tmp_path)
    assert results.table("csv") == jaxschro.solve_many(problem, over, **settings).table("csv")
    assert len({id(solution.outcome.waves.waves.shapes) for solution in results}) < len(results)
    for solution, k in zip(jaxschro.load(tmp_path), results["k"], strict=True):
        exact = oracles.gaussian(1, lambda t, k=k: k, 1, 1, 0, 2)
        assert solution.assured and true_error(solution, exact) <= solution.bound <= 1e-5


def test_the_plan_keeps_to_a_workers_memory():
    study = Study(well(), {"degree": 3, "cells": 20_000, "steps": 8}, {})
    with cluster(memory_limit="8GB", threads_per_worker=2) as client:
        assert make_plan(study, Resources(), client).hardware.memory <= 2e9
