"""What fd3b57f added to the library."""

import functools
import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import constants, special

import jaxschro
from jaxschro import InputError, Problem, Tabulated

WELL = {"eps": 0.1, "potential": "x**2 / 2", "normalize": True}
PACKET = "exp(-(x - 0.5)**2 / (2 * eps))"
METHOD = {"degree": 5, "cells": 96, "steps": 40}
RING = {"domain": (0, 2 * np.pi), "final_time": 1, "eps": 1, "boundary": "periodic"}
X = np.linspace(-3, 3, 6001)
NEEDED = inspect.Parameter.empty
# name: (the first positional arguments in order, keywords), each with its default
SIGNATURES = {
    "Problem": ({}, dict.fromkeys(["hbar", "particle_mass", "boundary", "absorber"]) | {"normalize": False}),
    "Tabulated.read": ({"file": NEEDED, "interpolation": "linear", "decimal": None, "columns": None}, {}),
    "eigenstates": ({"problem": NEEDED, "count": NEEDED, "values": None}, {}),
    "plot.expectation": ({"solution": NEEDED, "ax": None}, {"name": None}),
    "plot.cost": ({"results": NEEDED, "ax": None}, {}),
}  # fmt: skip

solve = functools.partial(jaxschro.solve, solver="host")
sweep = functools.partial(jaxschro.sweep, solver="host")


def well(**changes):
    return Problem((-3, 3), 1, **WELL | {"initial": PACKET} | changes)


def coherent(t, eps=0.1):
    q, p = 0.5 * np.cos(t), -0.5 * np.sin(t)
    exponent = -((X - q) ** 2) / 2 + 1j * (p * (X - q) + p * q / 2)
    return (np.pi * eps) ** -0.25 * np.exp(exponent / eps - 0.5j * t)


def norm(values, x=X):
    return np.sqrt(np.trapezoid(abs(values) ** 2, x))


def assert_is_coherent(run, tolerance, eps=0.1):
    assert run.status == "ok" and run.assured
    for t in run.times:
        assert norm(run.u(X, t) - coherent(t, eps)) <= run.bound <= tolerance


def codes(run):
    return {warning.partition(":")[0] for warning in run.warnings}


def in_order(wanted, present):
    return [name for name in present if name in wanted] == wanted


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_and_defaults(name):
    positional, keywords = SIGNATURES[name]
    parameters = inspect.signature(functools.reduce(getattr, name.split("."), jaxschro)).parameters
    assert list(parameters)[: len(positional)] == list(positional)
    for argument, default in (positional | keywords).items():
        assert parameters[argument].default == default
    assert name.partition(".")[0] in jaxschro.__all__


def test_solve_takes_a_tolerance():
    run = solve(well(), tolerance=1e-6, times=[0.3, 1])
    assert_is_coherent(run, 1e-6)
    assert run.times == (0, 0.3, 1) and run.total is None and run["frame"] == "fixed"
    assert {"order", "degree", "cells", "steps", "energy_shift"} <= run.numbers.keys()
    assert run["time_reached"] == pytest.approx(1) and run["mean_unknowns"] > 0
    assert {"t", "time_step", "unknowns", "bound"} <= run.history.keys()
    assert run.history["t"][-1] == pytest.approx(1)
    assert run.history["bound"][-1] == pytest.approx(run.bound)
    assert run.meshes[0][0] == 0
    for nodes in (run.meshes[0][1], run.nodes()):
        assert nodes[[0, -1]] == pytest.approx([-3, 3]) and (np.diff(nodes) >= 0).all()
    for mistake in ({"tol_space": 1, "tol_time": 1}, {"max_steps": 5, **METHOD}):
        with pytest.raises(InputError):
            solve(well(), **mistake)


def test_a_run_that_stops_warns():
    with pytest.warns(RuntimeWarning):
        run = solve(well(), tolerance=1e-6, order=4, max_steps=3)
    assert run.status.startswith("stopped at t = ") and not run.assured
    with pytest.warns(RuntimeWarning):
        run.u(0.0)


def test_defaults_of_order_frame_and_estimate():
    plain = solve(well(), cells=64, steps=20)
    assert (plain["order"], plain["frame"], plain["degree"]) == (2, "fixed", 3) and plain.total > 0
    swept = sweep(well(), {"eps": [0.1]}, tolerance=1e-2)[0]
    adapted = jaxschro.solve_adaptive(well(), 1e-2, solver="host")
    for run in (swept, adapted):
        assert (run["order"], run["frame"]) == (2, "fixed") and run.total > 0
    assert solve(well(), **METHOD, order="auto")["order"] == 6
    assert solve(well(), **METHOD, order="auto", estimate="none")["order"] == 8
    assert solve(well(potential="x**2 / 2 + t * x"), **METHOD, order="auto")["order"] == 4
    chosen = solve(well(), tolerance=1e-4, order=6)
    assert (chosen["order"], chosen["degree"]) == (6, 5) and chosen["energy_shift"] > 0


def test_higher_orders():
    results = sweep(well(), {"order": [2, 4, 6, 8]}, **METHOD | {"steps": 10})
    assert list(results["order"]) == [2, 4, 6, 8] and results[1].total is None
    for run, tolerance in zip(results, [0.3, 1e-2, 1e-3, 1e-3], strict=True):
        assert_is_coherent(run, tolerance)
    errors = [norm(run.u(X) - coherent(1)) for run in results]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


def test_evolve_takes_an_order(x64):
    end = jaxschro.evolve(well(), **METHOD, order=4)
    assert norm(np.asarray(end.u(X)) - coherent(1)) < 2e-5


def test_frames_and_their_cost():
    narrow = solve(well(eps=1e-4), tolerance=1e-4)
    assert narrow["frame"] == "moving" and narrow.u(-2.0) == 0
    assert_is_coherent(narrow, 1e-4, 1e-4)
    over = {"eps": [0.02, 0.01], "frame": ["fixed", "moving"]}
    results = sweep(well(), over, tolerance=1e-3, order=6)
    for row, run, frame in zip(results.rows, results, 2 * over["frame"], strict=True):
        assert row["frame"] == frame
        assert_is_coherent(run, 1e-3, row["eps"])
    axes = Figure().subplots()
    assert jaxschro.plot.cost(results, axes) is axes and len(axes.lines) >= 2
    assert_is_coherent(solve(well(eps=1e-3), **METHOD, order=4, frame="moving"), 1e-3, 1e-3)


def test_parameters_may_be_called_order_and_frame():
    problem = well(potential="order * frame * x**2 / 2", parameters={"order": 1, "frame": 1})
    results = sweep(problem, {"order": [1], "frame": [1]}, **METHOD)
    row = results.rows[0]
    assert (row["order"], row["method_order"], row["method_frame"]) == (1, 2, "fixed")
    assert_is_coherent(results[0], 0.1)


def test_units():
    problem = well(eps=None, hbar=0.2, particle_mass=2, potential="x**2", initial="exp(-5 * (x - 0.5)**2)")  # fmt: skip
    assert (problem.hbar, problem.particle_mass, problem.normalize) == (0.2, 2, True)
    run = solve(problem, tolerance=1e-5)
    assert_is_coherent(run, 1e-5)
    assert run["alpha"] == pytest.approx(0.05)
    assert jaxschro.eigenstates(problem, 2).energies == pytest.approx([0.1, 0.3])


def test_eigenstates():
    problem = well(potential="w**2 * x**2 / 2", parameters={"w": 2}, initial="eigenstate(1)")
    levels = jaxschro.eigenstates(problem, 2, {"w": 1})
    assert len(levels) == 2 and not levels.warnings and (levels.gaps > 0.05).all()
    assert (abs(levels.energies - [0.05, 0.15]) <= levels.bounds).all()
    assert (levels.bounds < 1e-4).all() and (levels.state_bounds < 1e-3).all()
    ground = (0.1 * np.pi) ** -0.25 * np.exp(-5 * X**2)
    exact = [ground, -np.sqrt(20) * X * ground]
    for state, wanted, bound in zip(levels.states(X), exact, levels.state_bounds, strict=True):
        assert norm(state - wanted) <= bound
    run = solve(well(initial="eigenstate(1)"), tolerance=1e-5)
    assert run.assured and norm(run.u(X) - exact[1] * np.exp(-1.5j)) <= run.bound <= 1e-5


def test_observables_and_overlaps():
    results = sweep(
        well(), {"eps": [0.1, 0.2]}, tolerance=1e-5, estimate="bound", times={"count": 3},
        observables={"position": "x"}, overlaps={"ground": "eigenstate(0)"},
    )  # fmt: skip
    t, series = np.array([0, 0.5, 1]), results[0].observables
    assert list(series["t"]) == list(t) and results.observables["position"].shape == (2, 3)
    overlap = np.exp(-0.625 - 0.5j * t)
    for name, exact in {"position": 0.5 * np.cos(t), "ground": overlap}.items():
        assert (abs(series[name] - exact) <= series[f"{name}_bound"]).all()
        assert (series[f"{name}_bound"] < 1e-4).all()
    assert series["mean_momentum"] == pytest.approx(-0.5 * np.sin(t), abs=1e-4)
    assert series["mean_energy"] == pytest.approx(0.175, abs=1e-4)
    row = results.rows[0]
    assert row["position"] == pytest.approx(series["position"][-1])
    assert abs(row["population_ground"] - np.exp(-1.25)) <= row["population_ground_bound"] < 1e-4
    columns = ["position", "position_bound", "population_ground", "population_ground_bound"]
    assert in_order([*columns, "assured", "warnings", "status"], results.columns)
    assert in_order(["degree", "order", "frame", "cells", "steps", "bound"], results.columns)
    assert "position = " in repr(results[0])
    axes = Figure().subplots()
    assert jaxschro.plot.expectation(results[0], axes, name="ground") is axes
    assert axes.lines[0].get_ydata() == pytest.approx(np.exp(-1.25), abs=1e-4)


def test_absorbers():
    problem = Problem((-20, 20), 12, eps=1, initial="exp(-x**2 / 8) * (exp(5j * x) + 2 * exp(-5j * x))", normalize=True, absorber=8)  # fmt: skip
    results = sweep(problem, {"eps": [1]}, tolerance=1e-2, estimate="bound")
    run = results[0]
    assert problem.absorber == 8 and run.assured and not codes(run) & {"absorber", "walls"}
    assert (run["absorbed_left"], run["absorbed_right"]) == pytest.approx((0.8, 0.2), abs=0.02)
    assert 0 <= run["absorber_leak"] < 1e-2
    assert in_order(["absorbed_left", "absorbed_right", "absorber_leak"], results.columns)


def test_a_complex_potential():
    run = solve(well(potential="x**2 / 2 - 0.05j"), tolerance=1e-4)
    assert run.assured and norm(run.u(X) - np.exp(-0.5) * coherent(1)) <= run.bound <= 1e-4
    with pytest.raises(InputError):
        solve(well(potential="x**2 / 2 + 0.05j"), **METHOD)


def test_rings_arrays_and_earlier_solutions():
    x = np.linspace(0, 2 * np.pi, 801)
    first = solve(Problem(**RING, initial=(x, np.exp(1j * x))), tolerance=1e-5)
    second = solve(Problem(**RING, potential=1, initial=first), tolerance=1e-4)
    assert first.assured and second.assured and first.bound <= second.bound <= 1e-4
    # The table itself is a plane wave only to about 1e-10.
    assert norm(first.u(x) - np.exp(1j * x - 0.5j), x) <= first.bound + 1e-9
    assert norm(second.u(x) - np.exp(1j * x - 2j), x) <= second.bound + 1e-9


def test_walls_may_be_meant():
    for boundary in (None, "walls"):
        problem = Problem((0, 1), 0.01, eps=1, initial="sin(pi * x)", boundary=boundary)
        assert problem.boundary == boundary
        assert ("walls" in codes(solve(problem, **METHOD))) == (boundary is None)


def test_tables_have_columns_and_can_be_called(tmp_path):
    x = np.linspace(-3, 3, 7)
    np.savetxt(tmp_path / "v.csv", np.c_[x, 0 * x, x**2], delimiter=",")
    table = Tabulated.read(tmp_path / "v.csv", "cubic", columns=[1, 3])
    assert float(table(0.5)) == pytest.approx(0.25)
    assert_is_coherent(solve(well(potential=lambda x: table(x) / 2), tolerance=1e-4), 1e-4)


def test_a_function_is_frozen():
    stiffness = [0.5]
    problem = well(potential=lambda x: stiffness[0] * jnp.square(x))
    stiffness[0] = 7
    assert_is_coherent(solve(problem, **METHOD, order=4), 1e-3)


def test_special_functions_and_constants():
    values = {
        "hermite(3, 0.3)": special.eval_hermite(3, 0.3),
        "laguerre(3, 0.3)": special.eval_laguerre(3, 0.3),
        "laguerre(3, 2, 0.3)": special.eval_genlaguerre(3, 2, 0.3),
        "factorial(5)": 120,
        "gamma(0.3)": math.gamma(0.3),
        "airy_ai(0.3)": special.airy(0.3)[0],
        "constants.hbar / constants.m_e": constants.hbar / constants.m_e,
    }
    for text, value in values.items():
        problem = Problem((0, 1), 1, eps=1, initial="x", parameters={"p": text})
        assert problem.describe()["parameters"]["p"] == pytest.approx(value), text


def test_a_reference_has_an_uncertainty():
    run = solve(well(), **METHOD, reference=True)
    assert 0 < run["error_uncertainty"] < run.error / 2
    assert abs(run.error - norm(run.u(X) - coherent(1))) <= run["error_uncertainty"]


def opaque(x):
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.square, shape, x, vmap_method="expand_dims") / 2


COARSE = np.linspace(-3, 3, 13)
# code: (a function that makes the problem, the settings)
WARNINGS = {
    "unseen": (lambda: well(potential=opaque), METHOD),
    "unresolved": (lambda: well(potential="x**2 / 2 + 50 * exp(-((x - 0.41) / 1e-4)**2)"), METHOD),
    "absorber": (lambda: Problem((-20, 10), 5, eps=1, initial="exp(-x**2 / 8 + 3j * x)", absorber=[0, 1]), {"degree": 5, "cells": 300, "steps": 200, "order": 4}),
    "window": (lambda: well(eps=1e-3, potential="x**2 / 2 + 3 * (x - 0.5 * cos(t))**3"), {"degree": 5, "cells": 200, "steps": 100, "order": 4, "frame": "moving"}),
    "reference": (lambda: well(), {"degree": 5, "cells": 900, "steps": 50, "order": 8, "reference": True}),
    "ring": (lambda: Problem(**RING, potential="x", initial="exp(1j * x)"), METHOD),
    "overlap": (lambda: Problem(**RING, initial="exp(1j * x)"), METHOD | {"overlaps": {"first": "eigenstate(1)"}}),
    "table": (lambda: well(potential=(COARSE, COARSE**2 / 2)), {"tolerance": 1e-2}),
    "euler": (lambda: well(potential="e * x**2 / 5"), METHOD),
    "order": (lambda: well(potential="x**2 / 2 + t * x"), METHOD | {"order": 6}),
    "tolerance": (lambda: well(initial=f"1e-6 * {PACKET}", normalize=False), {"tolerance": 1e-2}),
}  # fmt: skip


@pytest.mark.parametrize("code", WARNINGS)
def test_warning_codes(code):
    problem, settings = WARNINGS[code]
    run = solve(problem(), **settings)
    assert run.status == "ok" and code in codes(run)
    assert all(isinstance(warning, str) for warning in run.warnings)
    if code in ("unseen", "unresolved"):
        assert not run.assured
    if code in ("euler", "order", "table", "tolerance"):
        assert run.assured
