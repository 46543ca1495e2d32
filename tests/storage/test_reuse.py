"""A rerun, a resumed run and `load` give what a fresh run gives."""

import json
import logging
import shutil
import warnings
from functools import partial

import numpy as np
import pytest
from combined import checks
from combined.cases import draw, to_tolerance
from coupled import cases as coupled
from helpers import DATA, ROOT

import jaxschro
import sweeps
from jaxschro import Problem, load, solve_many

ADIABATIC = [0.16057, 0.16143, 0.16735]  # by splitting


@pytest.fixture(autouse=True)
def a_file_for_each_delivery(monkeypatch):
    monkeypatch.setattr("jaxschro.execution.local._DELIVERY", 0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        yield


def assert_alike(found, fresh, *, to_rounding=False):
    """In every column, and in every series over the saved times."""
    assert found.columns == fresh.columns and found.observables.keys() == fresh.observables.keys()
    pairs = [(name, found[name], fresh[name]) for name in fresh.columns]
    pairs += [(name, found.observables[name], series) for name, series in fresh.observables.items()]
    for name, values, expected in pairs:
        if to_rounding and np.issubdtype(expected.dtype, np.inexact):
            np.testing.assert_allclose(values, expected, 1e-9, 1e-13, err_msg=name)
        else:
            np.testing.assert_array_equal(values, expected, name)


def assert_is_reproduced(run, folder):
    """`run(out=...)` solves a sweep. It is resumed from the first of its files, and from some."""
    fresh = run(out=folder / "whole")
    assert_alike(run(), fresh)
    assert_alike(load(folder / "whole"), fresh)
    assert_alike(run(out=folder / "whole"), fresh)
    files = sorted((folder / "whole" / "batches").iterdir(), key=lambda path: path.stat().st_mtime_ns)  # fmt: skip
    losses = {"cut": files[len(files) // 2 :], "holed": files[::2]}
    if len({row["basis"] for row in fresh if row.assured}) > 1:
        # One basis took what another had left, so no interrupt keeps the later rows alone.
        losses |= {"holed": files[1:]}
    for name, lost in losses.items():
        out = shutil.copytree(folder / "whole", folder / name)
        for path in lost:
            (out / "batches" / path.name).unlink()
        assert "not run" in load(out)["status"]
        # Rows that stepped side by side may round otherwise without the finished ones.
        assert_alike(resumed := run(out=out), fresh, to_rounding=True)
        assert_alike(load(out), resumed)
    return fresh


def seeds(few, many):
    return [*range(few), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(few, many))]


@pytest.mark.parametrize("seed", seeds(3, 40))
def test_combined_features(seed, tmp_path):
    case = to_tolerance(draw(seed))
    problem, settings = checks.stated(case, over := checks.sweep_of(case))
    assert_is_reproduced(partial(jaxschro.sweep, problem, over, **settings), tmp_path)


@pytest.mark.parametrize("seed", seeds(3, 30))
def test_many_rows_in_modes(seed, tmp_path, monkeypatch):
    """Small tiles, and a smaller basis for the easy rows, as in a sweep of thousands."""
    monkeypatch.setattr("jaxschro.solvers.modes.costs.rows_in_a_tile", lambda *_: 5)
    monkeypatch.setattr("jaxschro.solvers.modes.refinement._MANY_ROWS", 10)
    sweep = sweeps.draw(seed, 24)
    outputs = {"observables": {"position": "a * x"}, "regions": {"right": [0, 5]}}
    run = partial(solve_many, sweep.problem, sweep.over, **sweep.settings, **outputs)
    assert assert_is_reproduced(run, tmp_path)["assured"].all()


@pytest.mark.parametrize("seed", seeds(2, 20))
def test_coupled_surfaces(seed, tmp_path):
    assert assert_is_reproduced(coupled.draw(seed).solve, tmp_path)["assured"].all()


def polynomial_coupling():
    coupling = "0.02 * hermite(n, x) * exp(-x**2 / 2)"
    matrix = [["x**2 / 2", coupling], [coupling, "(x - 1)**2 / 2 + 0.2"]]
    initial = ["pi**-0.25 * exp(-x**2 / 2)", 0]
    return Problem((-8, 8), 2, eps=1, potential=matrix, initial=initial, parameters={"n": 1})


def test_rows_that_share_a_stored_basis_keep_their_own_populations(tmp_path):
    run = partial(solve_many, polynomial_coupling(), {"n": [1, 2, 3]}, tolerance=1e-4, out=tmp_path)
    # Other questions are answered from the stored waves.
    for results in (run(), run(), load(tmp_path), run(observables={"q": "x"}), load(tmp_path)):
        assert results["adiabatic_1"] == pytest.approx(ADIABATIC, abs=1e-5)
        assert results["adiabatic_1_bound"].max() < 1e-4
    assert results.observables["mean_energy"] == pytest.approx(0.5, abs=1e-4)


def test_populations_that_a_rerun_of_format_3_spoilt_are_renewed():
    assert load(DATA / "format-3-rerun")["adiabatic_1"] == pytest.approx(ADIABATIC, abs=1e-5)


def test_other_questions_are_answered_without_solving(tmp_path, caplog):
    problem = Problem((-8, 8), 1, eps=1, potential="x**2 / 2", initial="exp(-(x - 1)**2 / 2)")
    run = partial(solve_many, problem, {"final_time": [1, 2]}, tolerance=1e-5, out=tmp_path)
    run(observables={"q": "x"})
    with caplog.at_level(logging.INFO, "jaxschro"):
        doubled = run(observables={"q": "2 * x"})
    assert "2 reused" in caplog.text
    assert doubled["q"] == pytest.approx(2 * np.pi**0.5 * np.cos([1, 2]), abs=1e-4)
    assert_alike(load(tmp_path), doubled)
    assert load(tmp_path / "previous" / "1")["q"] == pytest.approx(doubled["q"] / 2)


def test_a_stop_for_lack_of_memory_is_tried_again_with_more(tmp_path):
    run = partial(
        solve_many, polynomial_coupling(), {"n": [1]}, tolerance=1e-4, basis="modes", out=tmp_path
    )
    (status,) = run(memory="1MB")["status"]
    assert "too much memory" in status and "of a budget of 1.0 MB" in status
    assert run(memory="1GB").ok and load(tmp_path).ok and run(memory="1MB").ok


def test_the_cap_on_a_basis_is_not_called_a_lack_of_memory(monkeypatch):
    monkeypatch.setattr("jaxschro.solvers.modes.refinement._MOST_SAMPLES", 1000)
    results = solve_many(polynomial_coupling(), {"n": [1]}, tolerance=1e-4, basis="modes")
    (status,) = results["status"]
    assert "at most 1,000" in status and "memory" not in status


def test_static_rows_in_modes_of_format_3_are_solved_again(tmp_path, caplog):
    """That release took the eigenvectors on trust."""
    released = ROOT / "tests" / "released" / "data-3"
    out = shutil.copytree(released / "surfaces", tmp_path / "out")
    with caplog.at_level(logging.INFO, "jaxschro"):
        for reused in (0, 2):
            assert jaxschro.run(released / "surfaces.toml", out=out).ok
            assert f"{reused} reused" in caplog.messages[-1]
    assert json.loads((out / "record.json").read_text())["format"] == 4


def test_rows_that_format_3_blamed_for_a_neighbour_are_solved_again(tmp_path):
    out = shutil.copytree(DATA / "format-3-neighbours", tmp_path / "out")
    assert not load(out)["assured"].any()
    results = jaxschro.run(DATA / "format-3-neighbours.toml", out=out)
    assert results["assured"].tolist() == load(out)["assured"].tolist() == [True, False]


def test_an_interrupted_rerun_does_not_show_the_answers_of_another_table(tmp_path, monkeypatch):
    def run(factor):
        x = np.linspace(-6, 6, 50)
        data = {"initial": "exp(-x**2)", "tables": {"w": (x, factor * np.ones(50))}}
        problem = jaxschro.Problem((-6, 6), 0.1, eps=1, **data)
        return jaxschro.solve(problem, tolerance=1e-3, observables={"o": "w(x)"}, out=tmp_path)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    first = run(1)["o"]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxschro.analysis.questions.observe", interrupt)
        run(2)
    assert jaxschro.load(tmp_path)[0]["o"] is None
    assert run(2)["o"] == pytest.approx(2 * first)
