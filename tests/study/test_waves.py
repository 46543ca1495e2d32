"""Sweeps that keep their answers and drop their waves, and batches that workers share."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import read_csv

import jaxschro
from jaxschro import InputError, Problem, solve_many
from jaxschro.execution import limits
from jaxschro.plot.gallery import write_figures
from jaxschro.storage.archive import digest
from jaxschro.study import session, study
from jaxschro.study.study import Study

OVER = {"a": [0.5, 1.0, 1.5]}
ASKED = {
    "times": {"count": 5},
    "observables": {"place": "x"},
    "regions": {"right": [0, "inf"]},
    "momentum_regions": {"forward": [0, "inf"]},
}
METHODS = {
    "modes": {"tolerance": 1e-5, "basis": "modes"},
    "splines": {"tolerance": 1e-4, "basis": "splines", "frame": "fixed"},
    "moving": {"tolerance": 1e-4, "frame": "auto", "basis": "splines", "compare_uniform": True},
    "uniform": {"cells": 100, "steps": 50, "order": 4, "reference": True},
}


def well(**changes):
    given = {"potential": "x**2 / 2", "initial": "exp(-(x - a)**2 / 2)", "normalize": True}
    return Problem((-9, 9), 1, eps=1, parameters={"a": 1}, **given | changes)


def run(method="modes", **settings):
    solve = jaxschro.sweep if method == "uniform" else solve_many
    return solve(well(), OVER, **METHODS[method] | ASKED | settings)


@pytest.fixture
def solved(monkeypatch):
    """The number of rows that each run has solved."""
    counts, real = [], session.run_locally

    def counting(problem, batches, *others, **keywords):
        counts.append(sum(len(batch.rows) for batch in batches))
        return real(problem, batches, *others, **keywords)

    monkeypatch.setattr(session, "run_locally", counting)
    return counts


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("waves", ["final", "none"])
def test_the_answers_stay_and_the_waves_go(method, waves, tmp_path):
    whole = run(method)
    for results in (run(method, waves=waves, out=tmp_path), jaxschro.load(tmp_path)):
        assert results.rows == whole.rows and results["assured"].all()
        series = results.observables
        exact = np.array(OVER["a"])[:, None] * np.cos(series["t"])
        assert series["t"].shape == (3, 5)
        assert (abs(series["place"] - exact) <= series["place_bound"]).all()
        row = results[1]
        assert row.times == whole[1].times
        assert np.array_equal(row.history["bound"], whole[1].history["bound"])
        with pytest.raises(InputError, match='t = 0.5 was not kept.*waves = "all"'):
            row.u(0.3, 0.5)
        if waves == "final":
            assert row.u(0.3) == pytest.approx(whole[1].u(0.3), abs=1e-14)
            assert results.fields(9)["u"] == pytest.approx(whole.fields(9)["u"][:, -1:], abs=1e-14)
            continue
        for asking in (row.mass, row.nodes, row.as_state, lambda: results.fields(9)):  # noqa: B023
            with pytest.raises(InputError, match="not kept"):
                asking()


def test_a_rerun_solves_again_only_if_it_needs_waves_that_are_gone(tmp_path, solved):
    other = {"observables": {"square": "x**2"}}
    run(waves="none", out=tmp_path)
    run(waves="none", out=tmp_path)
    assert run(waves="final", out=tmp_path)[0].mass() == pytest.approx(1)
    halves = run(waves="none", out=tmp_path, observables={}, regions={"all": [-9, 9]})
    assert halves["mass_all"] == pytest.approx(1, abs=1e-4)
    squares = run(waves="final", out=tmp_path, **other)["square"]
    assert squares == pytest.approx(0.5 + (np.array(OVER["a"]) * np.cos(1)) ** 2, abs=1e-3)
    assert jaxschro.load(tmp_path)["square"].tolist() == squares.tolist()
    assert run(out=tmp_path)[0].mass(t=0.5) == pytest.approx(1)
    run(waves="none", out=tmp_path, observables={"cube": "x**3"})
    assert solved == [3, 3, 3, 3]
    assert read_csv(tmp_path / "results.csv")[0]["cube"]


@pytest.mark.parametrize("waves", ["final", "none"])
def test_figures_leave_out_what_needs_dropped_waves(waves, tmp_path):
    complaints = []
    drawn = {path.name for path in write_figures(run(waves=waves), tmp_path, complaints.append)}
    assert not complaints and {"sweep.png", "expectations.png"} <= drawn
    assert ("snapshots.png" in drawn) == (waves == "final")


def test_a_large_sweep_thins_its_histories_but_keeps_their_ends(monkeypatch):
    whole = run("uniform", reference=False)[0].history
    monkeypatch.setattr(study, "_MOST_HISTORY", 3 * 4)
    thin = run("uniform", reference=False, waves="none")[0].history
    assert 2 <= thin["t"].size <= 4 and thin["t"][-1] == 1
    assert thin["bound"].tolist() == whole["bound"][np.isin(whole["t"], thin["t"])].tolist()


@pytest.mark.parametrize("method", METHODS)
def test_waves_that_cannot_fit_are_refused_before_anything_is_solved(method, monkeypatch, solved):
    monkeypatch.setattr(limits, "memory", lambda: 5000)
    with pytest.raises(InputError, match='output.waves: .* "final" or "none"'):
        run(method, memory="1GB")
    assert not solved and run(method, memory="1GB", waves="none").ok


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"waves": "last"}, "output.waves"), ({"waves": "none", "points": 9}, "fields need waves")],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        run(**settings)


@pytest.mark.parametrize("potential", ["a * x**2 / 2", "x**2 / 2 + a * x * sin(t)"])
def test_the_parts_of_a_shared_batch_find_one_basis(potential, monkeypatch):
    given = well(potential=potential), {"a": np.linspace(0.8, 1.2, 400)}
    whole, real = solve_many(*given, tolerance=1e-4), session.make_plan

    def shared(*arguments):
        plan = real(*arguments)
        batches = [part for batch in plan.batches for part in batch.shared(8)]
        assert [len(batch.rows) for batch in batches] == [134, 133, 133]
        return replace(plan, batches=batches)

    monkeypatch.setattr(session, "make_plan", shared)
    parts = solve_many(*given, tolerance=1e-4)
    assert parts["assured"].all() and set(parts["modes"]) <= set(whole["modes"])
    gaps = abs(parts.fields(181)["u"] - whole.fields(181)["u"]) ** 2
    assert (np.sqrt(0.1 * gaps.sum(axis=(1, 2))) <= parts["bound"] + whole["bound"]).all()


def test_keys_are_those_of_earlier_releases():
    """Those hashed the whole JSON text of each row."""
    parameters = {"a": 1, "ω": "2 * a", "seed": 1, "c": "random(3, seed)", "b": 0.1}
    problem = Problem(
        (-9, 9), 1, eps=1, potential="ω * c[1] * x + b", initial="exp(-x**2)", parameters=parameters
    )
    over = {"a": [1, 1e-7], "seed": [1, 2], "b": [3, 1e22, "a"], "eps": [1, 0.3], "steps": [4, 8]}
    found = Study(problem, {"cells": 8}, over)
    assert found.keys == [digest([found.fingerprint, row.identity()]) for row in found.rows]
    assert [row.values["ω"] for row in found.rows] == [2.0] * 24 + [2e-7] * 24


def test_load_finds_what_the_last_run_gave_among_several_copies(tmp_path):
    def run(values, **settings):
        return solve_many(well(), {"a": values}, **METHODS["modes"], out=tmp_path, **settings)

    run([1, 2, 3], waves="final")
    run([1], memory="500MB")
    assert jaxschro.load(tmp_path)[0].mass(t=0) == pytest.approx(1)
    last = run([1, 2, 3], waves="final", regions={"right": [0, 9]})
    assert jaxschro.load(tmp_path).rows == last.rows and (last["mass_right"] > 0.7).all()


def test_fields_at_more_times_are_set_aside(tmp_path):
    for waves in ("all", "final"):
        run(points=5, waves=waves, out=tmp_path)
    assert np.load(tmp_path / "fields.npz")["t"].tolist() == [1]
    assert np.load(tmp_path / "previous" / "1" / "fields.npz")["t"].size == 5
