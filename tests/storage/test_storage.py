import errno
import json
import logging
import os
import random
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from helpers import DATA, ROOT, SHAPE, STUDY, caustic, command, read_csv, true_error, well

import jaxschro
from jaxschro import InputError, StorageError, Tabulated, load, solve, solve_adaptive, sweep
from jaxschro.solvers import monitor
from jaxschro.solvers.monitor import Monitor
from jaxschro.solvers.uniform import solver as uniform
from jaxschro.study.file import read_study

METHOD = SHAPE | {"steps": 20}
EPS = {"eps": [0.2, 0.3, 0.4]}


@pytest.fixture
def solved(monkeypatch):
    """The values of ε that were really computed."""
    real, seen = uniform.solve_side_by_side, []

    def counting(setups, *rest):
        setups = list(setups)
        seen.extend(row.values["eps"] for _, setup in setups for row in setup.data.rows)
        return real(setups, *rest)

    monkeypatch.setattr(uniform, "solve_side_by_side", counting)
    return seen


def test_resuming_and_extending_compute_only_what_is_new(tmp_path, solved):
    first = sweep(well(), EPS, **METHOD, out=tmp_path)
    assert sweep(well(), EPS, **METHOD, out=tmp_path).table("csv") == first.table("csv")
    extended = sweep(well(), {"eps": [0.1, 0.2, 0.3, 0.4]}, **METHOD, out=tmp_path)
    assert sorted(solved) == [0.1, 0.2, 0.3, 0.4] and not (tmp_path / "previous").exists()
    loaded = load(tmp_path)
    assert loaded.table("csv") == extended.table("csv") == (tmp_path / "results.csv").read_text()
    assert loaded[1].u(0.3) == first[0].u(0.3)
    assert (loaded[1].history["bound"] == first[0].history["bound"]).all()


@pytest.mark.parametrize(
    "change", [{"potential": "x**2"}, {"domain": (-3, 3.5)}, {"breakpoints": [1]}]
)
def test_a_changed_problem_reuses_nothing_and_loses_nothing(tmp_path, solved, caplog, change):
    old = sweep(well(), EPS, **METHOD, out=tmp_path).table("csv")
    with caplog.at_level(logging.WARNING, "jaxschro"):
        new = sweep(well(**change), EPS, **METHOD, out=tmp_path).table("csv")
    assert len(solved) == 6 and new != old and "previous" in caplog.text
    kept = tmp_path / "previous" / "1"
    assert (kept / "results.csv").read_text() == old == load(kept).table("csv")


def test_a_changed_closure_is_a_changed_problem(tmp_path):
    strength = [1.0]

    def potential(x):
        return strength[0] * x**2

    weak = solve(well(potential=potential), **METHOD, out=tmp_path)
    strength[0] = 2.0
    strong = solve(well(potential=potential), **METHOD, out=tmp_path)
    assert (
        strong.bound
        == pytest.approx(solve(well(potential="2 * x**2"), **METHOD).bound)
        != weak.bound
    )


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: b"",
        lambda raw: raw[:-900] + bytes(8) + raw[-892:],
    ],
)
def test_a_damaged_batch_is_computed_again(tmp_path, solved, damage):
    table = sweep(well(), EPS, **METHOD, out=tmp_path).table("csv")
    path = next((tmp_path / "batches").glob("*.npz"))
    path.write_bytes(damage(path.read_bytes()))
    assert list(load(tmp_path)["status"]).count("not run") == 1
    assert sweep(well(), EPS, **METHOD, out=tmp_path).table("csv") == table and len(solved) == 4


def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path, monkeypatch, solved):
    table = sweep(well(), EPS, **METHOD, out=tmp_path).table("csv")
    real, allowed = os.fsync, [1]

    def full(descriptor):
        if not allowed:
            raise OSError(errno.ENOSPC, "No space left on device")
        allowed.pop()
        real(descriptor)

    with monkeypatch.context() as patch, pytest.raises(StorageError, match="No space left.*intact"):
        patch.setattr(os, "fsync", full)
        sweep(well(), {"eps": [0.2, 0.3, 0.4, 0.5]}, **METHOD, out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == table and not list(tmp_path.rglob("*.partial"))
    assert list(load(tmp_path)["status"]) == ["ok", "ok", "ok", "not run"]


@pytest.mark.parametrize("kind", ["uniform", "tolerance", "paper"])
def test_a_long_run_resumes_from_its_checkpoint(tmp_path, monkeypatch, kind):
    def run(**more):
        if kind == "uniform":
            return solve(well(), **SHAPE, steps=9000, times=[0.1, 0.4], estimate="bound", **more)
        if kind == "tolerance":
            return solve_adaptive(
                caustic(0.005), 1e-3, estimate="bound", basis="splines", times=[0.1, 0.4], **more
            )
        return solve_adaptive(
            caustic(0.02),
            tol_space=0.05,
            degree=3,
            steps=300,
            energy_shift="auto",
            times=[0.1, 0.4],
            **more,
        )

    expected, real, fractions = run(), Monitor.passing, []

    def crashing(monitor, key, fraction, state):
        real(monitor, key, fraction, state)
        if 0.3 < fraction < 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "passing", crashing)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path, checkpoint_seconds=0)
    monkeypatch.setattr(
        Monitor, "passing", lambda monitor, key, fraction, state: fractions.append(fraction)
    )
    resumed = run(out=tmp_path)
    assert min(fractions) > 0.3 and not list((tmp_path / "checkpoints").iterdir())
    assert resumed.numbers == expected.numbers and resumed.u(0.4, 0.1) == expected.u(0.4, 0.1)


@pytest.fixture(
    scope="module",
    params=[("host", 160, 2), pytest.param(("sequential", 5000, 20), marks=pytest.mark.slow)],
    ids=lambda case: case[0],
)
def long_study(request, tmp_path_factory):
    """Its file, its solver, how often to kill it, and the table of an undisturbed run."""
    solver, steps, kills = request.param
    path = tmp_path_factory.mktemp("long") / "study.toml"
    path.write_text(
        STUDY.replace("steps = 64", f'steps = {steps}\nestimate = "paper"')
        + "[sweep]\neps = {start = 0.2, stop = 0.5, count = 40}"
    )
    return path, solver, kills, jaxschro.run(path, solver=solver).table("csv")


def start(study, solver, out):
    arguments = "run", study, "--out", out, "--no-figures", "--checkpoint-seconds", 0
    arguments += "--solver", solver
    # A shell's background job ignores SIGINT. Children inherit that, but not a handler.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(
            command(*arguments), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )
    finally:
        signal.signal(signal.SIGINT, previous)


def wait_for_batches(process, out, count=1):
    while process.poll() is None and len(list((out / "batches").glob("*.npz"))) < count:
        time.sleep(0.005)


def test_sigkill_at_random_moments(long_study, tmp_path):
    study, solver, kills, table = long_study
    rng = random.Random(kills)
    for attempt in range(kills):
        out = tmp_path / str(attempt)
        with start(study, solver, out) as process:
            wait_for_batches(process, out, rng.randrange(15))
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
        assert process.returncode == -signal.SIGKILL
        jaxschro.run(study, out=out, solver=solver)
        assert (out / "results.csv").read_text() == table


def test_ctrl_c_leaves_a_partial_table_and_two_runs_share_a_folder(long_study, tmp_path):
    study, solver, _, table = long_study
    with start(study, solver, tmp_path) as process:
        wait_for_batches(process, tmp_path)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1] and process.returncode == 130
    assert {row["status"] for row in read_csv(tmp_path / "results.csv")} == {"ok", "not run"}
    with start(study, solver, tmp_path) as first, start(study, solver, tmp_path) as second:
        messages = first.communicate()[1] + second.communicate()[1]
    assert first.returncode == second.returncode == 0 and "40 reused" in messages
    assert (tmp_path / "results.csv").read_text() == table


@pytest.mark.parametrize("long_study", [("sequential", 5000, 0)], indirect=True, ids=["compiled"])
@pytest.mark.parametrize("written", [1, 2])
@pytest.mark.slow
def test_rows_that_resume_alone_give_their_cohorts_table(
    long_study, written, tmp_path, monkeypatch
):
    study, solver, _, table = long_study
    write, checkpoints = monitor.write_archive, []

    def write_and_interrupt(*arguments):
        if len(checkpoints) >= written:
            raise KeyboardInterrupt
        checkpoints.append(write(*arguments))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(monitor, "write_archive", write_and_interrupt)
        jaxschro.run(study, out=tmp_path, solver=solver, checkpoint_seconds=0)
    assert jaxschro.run(study, out=tmp_path, solver=solver).table("csv") == table


def test_format_1_opens_whole():
    results, stored = load(DATA / "format-1"), read_csv(DATA / "format-1" / "results.csv")
    for row, expected in zip(results.rows, stored, strict=True):
        for name, text in expected.items():
            value = row[name]
            assert (
                value == pytest.approx(float(text), rel=1e-12)
                if isinstance(value, float)
                else text == str(value if value is not None else "")
            )
    with np.load(DATA / "format-1" / "fields.npz") as fields:
        assert results.fields()["u"] == pytest.approx(fields["u"], abs=1e-14)
    assert results[0].meshes and results[0].uniform.history["bound"].size


def test_a_format_1_checkpoint_restarts_a_run_that_wants_a_reference(tmp_path):
    """It holds no waves at the earlier times at which the reference is compared."""
    released = ROOT / "tests" / "released" / "data"
    (stored,) = (released / "sweep-interrupted" / "checkpoints").iterdir()
    study = tmp_path / "study.toml"
    text = (released / "sweep-interrupted.toml").read_text().replace("0.3, 0.4, 0.5, 0.6", "0.5")
    study.write_text(text.replace("steps = 200", "steps = 200\nreference = true"))
    (key,) = read_study(study).keys
    (tmp_path / "out" / "checkpoints").mkdir(parents=True)
    shutil.copy(stored, tmp_path / "out" / "checkpoints" / f"{key}.npz")
    (solution,) = jaxschro.run(study, out=tmp_path / "out")
    assert not list((tmp_path / "out" / "checkpoints").iterdir())

    def coherent(x, t):
        q, p = 0.5 * np.cos(t), -0.5 * np.sin(t)
        return np.exp(-((x - q) ** 2) / 0.2 + 1j * (p * (x - q) + p * q / 2) / 0.1 - 0.5j * t)

    assert solution.error == pytest.approx(true_error(solution, coherent), rel=0.05)
    fresh = jaxschro.run(study, out=tmp_path / "fresh")[0]
    assert solution.history["error"] == pytest.approx(fresh.history["error"], rel=1e-9)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "record.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="newer jaxschro"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("changes", "is_reused"),
    [
        ({}, True),
        ({"absorber": 1}, False),
        ({"amplitude": "eigenstate(0)"}, False),
        ({"potential": "1e12 + x**2 / 2"}, False),
        ({"potential": "x**2 * minimum(t, 0.1) / 0.1"}, True),
        ({"potential": "x**2 * (minimum(t, 0.1) / 0.1 >= 1)"}, False),
        ({"potential": "logaddexp(0, x)"}, False),
        ({"potential": lambda x: Tabulated([-1, 1], [0, 1])(x)}, False),
    ],
)
def test_rows_that_format_2_may_have_got_wrong_are_solved_again(
    changes, is_reused, tmp_path, monkeypatch, caplog
):
    problem, settings = well(**changes), {**SHAPE, "steps": 40, "energy_shift": "auto"}
    with monkeypatch.context() as older:
        older.setattr("jaxschro.storage.archive.FORMAT_VERSION", 2)
        solve(problem, **settings, out=tmp_path)
    with caplog.at_level("INFO", "jaxschro"):
        for reused in (is_reused, True):
            solve(problem, **settings, out=tmp_path)
            assert f"{reused:d} reused" in caplog.messages[-1]
