"""Rows on the host go to other processes, which change no result and leave nothing behind."""

import enum
import os
import signal
import subprocess
import sys
import threading
import types
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from helpers import SHAPE, STUDY, python, read_csv, well
from watched import visits, wait_for, watching

import jaxschro
from jaxschro import InputError
from jaxschro.cli import main
from jaxschro.execution import backlog, limits
from jaxschro.execution.handover import Handover
from jaxschro.execution.local import Workers, run_locally
from jaxschro.execution.process import Assignment, Unavailable, WorkerProcess
from jaxschro.problem.rows import Rows
from jaxschro.results.block import keys_of
from jaxschro.results.status import Status
from jaxschro.solvers.monitor import Monitor
from jaxschro.study import planning
from jaxschro.study.planning import Resources, make_plan
from jaxschro.study.study import Study

OVER = {"eps": np.linspace(0.2, 0.5, 8)}
METHOD = {"degree": 1, "cells": 16, "steps": 64, "estimate": "none", "times": [0.1, 0.5]}
SCRIPT = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import jaxschro, watched
from jaxschro.study import planning
planning.plan = watched.watching(*sys.argv[1:])
print("began", flush=True)
problem = jaxschro.Problem((-3, 3), 0.5, eps=1, initial="exp(-4 * x**2)", time_breakpoints=[0.1])
try:
    results = jaxschro.sweep(problem, {{"eps": [0.2, 0.3]}}, **{METHOD}, workers=2, out=sys.argv[1] + "/out")
    print(results.ok)
except KeyboardInterrupt:
    print("interrupted")
"""


def is_running(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def in_two_batches(plan):
    def planned(*given, **keywords):
        whole = replace(plan(*given, **keywords)[0], rows=given[1])
        return [whole.without(whole.keys[1:]), whole.without(whole.keys[:1])]

    return planned


@pytest.mark.parametrize(
    ("over", "settings"),
    [
        (OVER, METHOD),
        ({"eps": [0.3, 0.4, 0.5]}, {"tolerance": 1e-3, "basis": "splines"}),
        ({"eps": [0.3, 0.4], "degree": [4, 5]}, {"tolerance": 1e-3, "basis": "modes"}),
    ],
    ids=["uniform", "adaptive", "modes"],
)
def test_another_process_gives_the_same_results(over, settings, tmp_path, monkeypatch):
    lock = threading.Lock()  # so that the function itself cannot be pickled
    problem = well(potential=lambda x: lock and jnp.cosh(x / 2))
    alone = jaxschro.solve_many(problem, over, **settings, workers=1)
    monkeypatch.setattr(planning, "plan", watching(tmp_path))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    monkeypatch.setenv("JAX_PLATFORMS", "cuda,cpu")
    shared = jaxschro.solve_many(problem, over, **settings, workers=2)
    assert shared.ok and shared.table("csv") == alone.table("csv")
    assert np.array_equal(shared.fields(33)["u"], alone.fields(33)["u"])
    visit = visits(tmp_path)[0]
    assert (visit["blas"], visit["platforms"]) == ([1], "cpu") and not is_running(visit["pid"])


def test_a_row_that_kills_every_process_costs_no_other(tmp_path, monkeypatch):
    over = {"eps": OVER["eps"][:5]}
    alone = jaxschro.sweep(well(), over, **METHOD, workers=1)
    monkeypatch.setattr(planning, "plan", in_two_batches(watching(tmp_path, "die")))
    shared = jaxschro.sweep(well(), over, **METHOD, workers=2)
    (failed,) = (row for row, solution in enumerate(shared) if solution.status != "ok")
    assert shared[failed].status == Status.WORKERS_DIED
    assert all(shared[row].u(0.1) == alone[row].u(0.1) for row in range(5) if row != failed)
    first, *later = visits(tmp_path)
    assert later and all(first["rows"][0] not in visit["rows"] for visit in later)


def test_an_error_in_another_process_is_raised_here_and_keeps_its_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "plan", in_two_batches(watching(tmp_path, "raise")))
    with pytest.raises(ZeroDivisionError, match="in the second row") as raised:
        jaxschro.sweep(well(), OVER, **METHOD, workers=2, out=tmp_path / "out")
    assert "watched.py" in raised.value.__notes__[0]
    finished = Study(well(), METHOD, OVER).keys.index(visits(tmp_path)[0]["rows"][0])
    assert read_csv(tmp_path / "out" / "results.csv")[finished]["status"] == "ok"


def test_progress_comes_back_and_a_strange_row_stays_here(monkeypatch):
    study = Study(well(), METHOD, {})
    (batch,) = make_plan(study, Resources()).batches
    (key,), seen, solved = batch.keys, [], []
    strange = enum.StrEnum("Estimate", ["none"], module="__main__")
    monkeypatch.setattr(sys.modules["__main__"], "Estimate", strange, raising=False)
    process = WorkerProcess(Assignment(study.problem, None, 60, tuple))
    try:
        process.solve(
            batch, Monitor(report=lambda *told: seen.append(told)), Handover(solved.extend)
        )
        assert seen[-1] == ((key,), 1) and solved[0].keys == [key]
        rows = Rows.of(replace(batch.rows.first, estimate=strange.none), key)
        with pytest.raises(Unavailable):
            process.solve(replace(batch, rows=rows), Monitor(), Handover(solved.extend))
    finally:
        process.close()


@pytest.mark.parametrize("cause", ["opaque", "pickling"])
def test_what_cannot_be_sent_is_solved_here(cause, monkeypatch):
    def called_back(x):
        return jax.pure_callback(np.square, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    launches, solved = [], []
    monkeypatch.setattr(WorkerProcess, "_launch", lambda process: launches.append(process))
    study = Study(well(potential=called_back) if cause == "opaque" else well(), METHOD, OVER)
    batches = make_plan(study, Resources(solver="host")).batches
    prepare = tuple if cause == "opaque" else lambda: None
    workers = Workers(1, 3, only_if_they_pay=False)
    run_locally(
        study.problem,
        batches,
        workers,
        device="cpu",
        monitor=Monitor(),
        deliver=solved.extend,
        prepare=prepare,
    )
    assert keys_of(solved) == set(study.keys) and not launches


@pytest.mark.slow
def test_an_adaptive_row_compiles_in_another_process(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "plan", watching(tmp_path, "compile"))
    settings = {"tolerance": 1e-2, "basis": "splines", "frame": "fixed", "order": 2}
    results = jaxschro.solve_many(well(), {"eps": [0.4, 0.5]}, **settings, workers=2)
    assert [solution.outcome.backend for solution in results] == ["host", "sequential"]
    assert all(solution.assured for solution in results)


@contextmanager
def lingering_script(folder):
    """It has no main guard, and its other process waits in the middle of a row."""
    (folder / "script.py").write_text(SCRIPT)
    arguments = [sys.executable, folder / "script.py", folder, "linger"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, **pipes, start_new_session=True) as script:
        try:
            wait_for((folder / "lingering").exists)
            yield script
        finally:
            script.kill()


def test_ctrl_c_leaves_the_checkpoint_of_another_process(tmp_path):
    # A shell ignores Ctrl-C for what it runs in the background, and the script would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with lingering_script(tmp_path) as script:
            os.killpg(script.pid, signal.SIGINT)
            assert script.communicate(timeout=60) == ("began\ninterrupted\n", "")
    finally:
        signal.signal(signal.SIGINT, previous)
    (visit,) = visits(tmp_path)
    assert (tmp_path / "out" / "checkpoints" / f"{visit['rows'][0]}.npz").exists()
    assert not is_running(visit["pid"])


def test_no_process_outlives_a_killed_parent(tmp_path):
    with lingering_script(tmp_path) as script:
        children = [child.pid for child in psutil.Process(script.pid).children(recursive=True)]
        assert visits(tmp_path)[0]["pid"] in children
    wait_for(lambda: not any(map(is_running, children)), 20)


@pytest.mark.slow
def test_a_program_that_has_no_file(tmp_path):
    arguments = [sys.executable, "-", tmp_path, "nothing"]
    done = subprocess.run(arguments, input=SCRIPT, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("began\nTrue\n", "") and visits(tmp_path)


def test_a_small_sweep_and_one_worker_load_no_library_for_processes():
    code = f"""
import sys, jaxschro
from jaxschro.execution import backlog, limits
limits.cores = lambda: 4
problem = jaxschro.Problem((-3, 3), 0.5, eps=1, initial="exp(-4 * x**2)", time_breakpoints=[0.1])
backlog._TELLING = 30  # The machine may be busy.
jaxschro.sweep(problem, {{"eps": [0.2, 0.3, 0.4]}}, **{METHOD})
backlog._TELLING = backlog._WORTH_A_PROCESS = 0
jaxschro.sweep(problem, {{"eps": [0.2, 0.3, 0.4]}}, **{METHOD}, workers=1)
print({{"loky", "threadpoolctl"}} & set(sys.modules))
"""
    assert python(code) == "set()\n"


def test_by_default_a_long_sweep_starts_processes(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "cores", lambda: 2)
    monkeypatch.setattr(backlog, "_WORTH_A_PROCESS", 1.5)
    monkeypatch.setattr(planning, "plan", watching(tmp_path))
    assert jaxschro.sweep(well(), OVER, **METHOD).ok and visits(tmp_path)


@pytest.mark.parametrize(
    ("seconds", "done", "granted"), [(0.4, 1, 0), (0.6, 6, 0), (0.6, 1, 2), (60, 1, 7), (60, 8, 0)]
)
def test_processes_are_granted_by_the_work_that_is_left(seconds, done, granted, monkeypatch):
    clock = types.SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(backlog, "time", clock)
    monkeypatch.setattr(backlog, "_WORTH_A_PROCESS", 1.5)
    (batch,) = make_plan(Study(well(), METHOD, {}), Resources()).batches
    waiting = backlog.Backlog([batch] * 8)
    for _ in range(done):
        next(waiting.batches(timed=True))
    clock.monotonic = lambda: seconds
    assert sum(waiting.grants_a_process(only_if_it_pays=True) for _ in range(20)) == granted


@pytest.mark.parametrize(("memory", "processes"), [("100MB", 1), ("400MB", 3), ("8GB", 6)])
def test_the_budget_limits_the_processes(memory, processes):
    plan = make_plan(Study(well(), METHOD, OVER), Resources(memory=memory, workers=6))
    assert plan.workers_for(plan.batches).processes == processes


@pytest.mark.parametrize("workers", [0, -1, 1.5, True, "many", [2], float("nan"), 10**6])
def test_bad_numbers_of_workers(workers):
    with pytest.raises(InputError, match="^workers: "):
        jaxschro.solve(well(), **METHOD, workers=workers)


def test_workers_do_not_go_with_a_scheduler():
    with pytest.raises(InputError, match="workers: .* scheduler"):
        jaxschro.solve(well(), **METHOD, workers=2, client=object())


def test_a_parameter_may_be_named_workers(tmp_path, capsys):
    problem = well(potential="workers * x**2", parameters={"workers": 1})
    named = jaxschro.sweep(problem, {"workers": [0.5]}, **SHAPE, steps=8, workers=1)
    assert named[0].u(0.1) == pytest.approx(jaxschro.solve(well(), **SHAPE, steps=8).u(0.1))
    (study := tmp_path / "study.toml").write_text(STUDY.replace("omega", "workers"))
    arguments = ["run", str(study), "--set", "workers=[1, 2, 3]", "--dry-run", "--workers"]
    assert main([*arguments, "2"]) == 0 and "3 configurations" in capsys.readouterr().out
    assert main([*arguments, "0"]) == 2 and "workers: must be" in capsys.readouterr().err


def test_a_dry_run_names_a_batch_of_modes(capsys):
    assert main(["run", "pulse-map", "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert "chooses its basis" in printed and "adaptive" not in printed
    assert main(["run", "pulse-map", "--dry-run", "--set", 'basis="modes"']) == 0
    assert "a basis of modes" in capsys.readouterr().out
