"""The measured errors of answers, against answers that are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import erf

import jaxschro
from jaxschro import Problem, plot, solve, sweep

COHERENT = (
    "(pi * eps)**-0.25 * exp(-(x - cos(t))**2 / (2 * eps) "
    "- 1j * (sin(t) * (x - cos(t) / 2) / eps + t / 2))"
)
KNOWN = Problem((-5, 5), 1, eps=0.25, potential="x**2 / 2", initial=COHERENT, exact=COHERENT)
ASKED = {
    "regions": {"right": [0, 5]},
    "momentum_regions": {"back": [-np.inf, 0]},
    "observables": {"position": "x", "speed": "p"},
    "overlaps": {"ground": "eigenstate(0)"},
}
TRUE = {
    "mass_right": (1 + erf(2 * np.cos(1))) / 2,
    "momentum_back": (1 + erf(2 * np.sin(1))) / 2,
    "position": np.cos(1),
    "speed": -np.sin(1),
    "population_ground": np.exp(-2),
}


def assert_measured(results, true):
    for name, value in true.items():
        assert results[f"{name}_error"] == pytest.approx(abs(results[name] - value), 0.02, 1e-9)


@pytest.mark.parametrize("by", ["exact", "reference"])
@pytest.mark.parametrize("basis", ["splines", "fourier"])
def test_each_answer_gets_its_error_and_its_order(by, basis, tmp_path):
    problem = KNOWN if by == "exact" else replace(KNOWN, exact=None)
    method = {"cells": 256, "order": 2, "basis": basis, "reference": by == "reference"}
    solved = sweep(problem, {"steps": [40, 80]}, **method, **ASKED, out=tmp_path)
    for results in (solved, jaxschro.load(tmp_path)):
        assert_measured(results, TRUE)
        assert results["order_position_error_k"][1] == pytest.approx(2, abs=0.05)
        assert "reference" not in "".join(results["warnings"])
    labels = plot.convergence(
        solved, Figure().subplots(), against="steps"
    ).get_legend_handles_labels()[1]
    assert "position_error" in labels and "position_error" in repr(solved)


@pytest.mark.parametrize("method", [{"basis": "modes"}, {"basis": "splines", "frame": "moving"}])
def test_runs_to_a_tolerance(method):
    solution = solve(
        replace(KNOWN, eps=0.02), tolerance=1e-3, observables={"position": "x"}, **method
    )
    assert_measured(solution, {"position": np.cos(1)})


def test_a_constant_potential_has_its_own_reference():
    free = Problem((-8, 8), 1, eps=0.5, amplitude="exp(-x**2)", phase="x", normalize=True)
    given = {"degree": 1, "steps": 400, "reference": "fft", "observables": {"position": "x"}}
    results = sweep(free, {"cells": [100, 200]}, **given)
    assert_measured(results, {"position": 1})
    assert results["order_position_error_h"][1] > 1.9


def test_two_axes():
    wave = f"{COHERENT} * (pi * eps)**-0.25 * exp(-y**2 / (2 * eps) - 0.5j * t)"
    problem = Problem(
        [(-5, 5), (-4, 4)], 1, eps=0.25, potential="(x**2 + y**2) / 2", initial=wave, exact=wave
    )
    results = sweep(problem, {"steps": [10, 20]}, cells=48, order=2, observables={"position": "x"})
    assert_measured(results, {"position": np.cos(1)})


def test_a_stored_reference_serves_new_questions(tmp_path):
    given = {"cells": 128, "steps": 20, "reference": True, "out": tmp_path}
    solve(problem := replace(KNOWN, exact=None), **given)
    stored = sorted((tmp_path / "batches").iterdir())
    assert_measured(solve(problem, observables={"position": "x"}, **given), {"position": np.cos(1)})
    assert sorted((tmp_path / "batches").iterdir()) == stored


def test_absorbed_masses_have_errors_too():
    leaving = Problem((-6, 6), 2, eps=0.5, amplitude="exp(-x**2)", phase="2 * x", absorber=2)
    coarse = solve(leaving, cells=128, steps=40, reference=True)
    true = solve(leaving, tolerance=1e-5, basis="splines")["absorbed_right"]
    assert_measured(coarse, {"absorbed_right": true})


def test_an_error_that_the_reference_cannot_resolve_is_flagged():
    rough = Problem((-4, 4), 0.2, eps=1, initial="abs(x) < 1")
    solution = solve(rough, cells=64, steps=16, reference=True, observables={"position": "x"})
    assert any("position_error may be wrong" in warning for warning in solution.warnings)


def test_without_a_reference_the_columns_are_empty_and_left_out():
    results = sweep(replace(KNOWN, exact=None), {"steps": [8, 16]}, cells=32, **ASKED)
    assert np.isnan(results["position_error"]).all() and "position_error" not in results.columns
