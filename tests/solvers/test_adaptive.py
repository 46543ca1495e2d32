import dense
import numpy as np
import oracles
import pytest
from helpers import ESTIMATORS, SHAPE, caustic, true_error, well

from jaxschro import InputError, Problem, solve, solve_adaptive, sweep
from jaxschro.problem.settings import configure
from jaxschro.results.solution import solution_of
from jaxschro.results.status import FINISHED
from jaxschro.scheme.advance import NO_LIMITS
from jaxschro.solvers.adaptive.loop import first_state
from jaxschro.solvers.adaptive.steps import accept, attempt
from jaxschro.solvers.paper.controller import PaperState, begin, change_mesh
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import summarise

TIMES = {"count": 9}


def test_without_changes_it_gives_the_sweeps_numbers():
    problem, method = well(time_breakpoints=[0.123]), SHAPE | {"steps": 90, "times": [0.3]}
    adaptive = solve_adaptive(problem, tol_time=1e9, theta2=0, **method)
    uniform = solve(problem, **method)
    assert adaptive["mesh_changes"] == 0 and adaptive["mean_unknowns"] == pytest.approx(129)
    for name in (*ESTIMATORS, "total", "bound"):
        assert adaptive[name] == pytest.approx(uniform[name], rel=1e-10), name
    for t in (0.3, 0.5):
        assert adaptive.u(uniform.nodes(), t) == pytest.approx(
            uniform.u(uniform.nodes(), t), abs=1e-10
        )


@pytest.mark.parametrize(
    ("degree", "driven", "solver"),
    [(1, False, "host"), (3, True, "host"), (1, False, "sequential")],
)
def test_forced_changes_agree_with_a_dense_implementation(x64, degree, driven, solver):
    def g(x, t):
        return (1 + driven * t) * x**2 / 2

    def exact(x, t):
        return (1 - x**2) * (x + 1j * np.cos(3 * t)) if driven else free(x, t)

    def f(x, t):
        return driven * (
            -3j * np.sin(3 * t) * (1 - x**2)
            + 0.1j * (6 * x + 2j * np.cos(3 * t))
            + 1j * g(x, t) * exact(x, t)
        )

    free = oracles.sine_basis(
        (-1, 1), 0.1, lambda x: (1 - x**2) ** 3 * np.exp(1j * x), lambda x: g(x, 0)
    )
    data = {"potential": "x^2 / 2", "initial": "(1 - x^2)^3 * exp(1j * x)"}
    if driven:
        data = {"potential": "(1 + t) * x^2 / 2", "initial": "(1 - x^2) * (x + 1j)"}
        data["source"] = (
            "-3j*sin(3*t)*(1-x^2) + 0.1j*(6*x + 2j*cos(3*t)) + 0.5j*(1+t)*x^2*(1-x^2)*(x + 1j*cos(3*t))"
        )
    problem = Problem((-1, 1), 0.4, alpha=0.1, **data)
    configuration = configure(
        problem,
        {
            "degree": degree,
            "cells": 32,
            "steps": 8,
            "tol_time": 1e9,
            "max_time_step": 1,
            "times": [0.07, 0.4],
        },
    )
    state = begin(first_state(PaperState, Setup(problem, configuration), solver))
    meshes, rng = [state.mesh.nodes], np.random.default_rng(5)
    for change in (False, True, True, False, False, True, False, True):
        if change:
            levels = state.mesh.levels
            shifts = np.repeat(rng.integers(-1, 2, levels.size), 6)[: levels.size]
            state = change_mesh(state, state.mesh.with_levels(levels + shifts))
        else:
            state = accept(*attempt(state, NO_LIMITS, most=1))
        meshes.append(state.mesh.nodes)
    run = solution_of(summarise(state.run, [""], FINISHED, "host")[0])
    start = (lambda x: exact(x, 0)) if driven else lambda x: (1 - x**2) ** 3 * np.exp(1j * x)
    expected, totals = dense.run(meshes, degree, 0.05, 0.1, g, f, start)
    assert run.u(meshes[-1]) == pytest.approx(expected(meshes[-1]), abs=1e-11)
    assert totals["C"] > 0
    for name, value in totals.items():
        assert run[name] == pytest.approx(value, rel=1e-6), name
    assert true_error(run, exact) <= run.bound


def harmonic_case():
    problem = Problem((-3, 3), 2, eps=0.04, potential="x^2 / 2", amplitude="exp(-12 * (x - 1)^2)")
    return problem, oracles.gaussian(0.04, lambda t: 1, 12, 1, 0, 2)


def barrier_case():
    problem = Problem(
        (-5, 5),
        3,
        eps=0.1,
        potential="where(abs(x) < 0.1, 0.6, 0)",
        breakpoints=(-0.1, 0.1),
        amplitude="exp(-4 * (x + 2)^2)",
        phase="x",
    )
    return problem, oracles.sine_basis(
        (-5, 5),
        0.05,
        lambda x: np.exp(-4 * (x + 2) ** 2 + 10j * x),
        boxes=[(-0.1, 0.1, 6)],
        modes=2000,
    )


@pytest.mark.parametrize(
    "case",
    [harmonic_case, lambda: (caustic(0.005), oracles.caustic_solution(0.005)), barrier_case],
    ids=["well", "caustic", "barrier"],
)
def test_solving_to_a_tolerance(case):
    problem, exact = case()
    tolerances = [1e-2, 1e-3, 1e-4]
    for tolerance, run in zip(
        tolerances,
        sweep(problem, {"tolerance": tolerances}, times=TIMES),
        strict=True,
    ):
        error = true_error(run, exact, 4097)
        print(
            f"{tolerance:g}: bound {run.bound:.2e}, error {error:.2e}, {run['mean_unknowns']:.0f} unknowns, {run['steps']} steps"
        )
        assert run.status == "ok" and run.assured
        assert error <= run.bound <= tolerance
        assert tolerance / 5 <= run.bound <= 10 * error


@pytest.mark.parametrize(("height", "tolerance"), [(0, 1e-2), (0, 1e-4), (300, 1e-3)])
def test_a_time_dependent_potential_and_an_undeclared_short_pulse(height, tolerance):
    # The pulse is constant in space, so it only turns the phase.
    pulse = "height * exp(-((t - 0.4321) / 0.0003)^2)"
    problem = well(
        final_time=1,
        eps=0.1,
        potential=f"(1 + sin(4 * t)) * x^2 / 2 + {pulse}",
        parameters={"height": height},
    )
    packet = oracles.gaussian(0.1, lambda t: 1 + np.sin(4 * t), 6, 0, 0.5, 1)
    run = solve_adaptive(problem, tolerance, times=TIMES, estimate="bound", basis="splines")
    angle = height * 0.0003 * np.sqrt(np.pi) / 0.1
    assert (
        true_error(run, lambda x, t: packet(x, t) * np.exp(-1j * angle * (t > 0.4321)))
        <= run.bound
        <= tolerance
    )
    assert run.history["time_step"].max() <= 1 / 64 * (1 + 1e-9)


@pytest.mark.parametrize(
    ("limits", "reason"),
    [
        ({"tolerance": 1e-4, "max_steps": 40}, "max_steps"),
        ({"tolerance": 1e-4, "max_unknowns": 60}, "max_unknowns"),
        ({"tolerance": 1e-13}, "rounding"),
    ],
)
def test_it_stops_and_says_why(limits, reason):
    with pytest.warns(RuntimeWarning, match=f"stopped at t = .*{reason}"):
        run = solve_adaptive(harmonic_case()[0], estimate="bound", **limits)
    assert run.status.startswith("stopped") and reason in run.status
    assert run["time_reached"] < 2 and run.mass(t=run["time_reached"]) > 0 and not run.assured


def test_largest_step_breakpoints_and_reference():
    problem = well(breakpoints=[0.123], time_breakpoints=[0.217])
    run = solve_adaptive(problem, 1e-2, max_time_step=0.005, estimate="bound", reference=True)
    assert run.history["time_step"].max() <= 0.005 * (1 + 1e-9)
    assert abs(run.history["t"] - 0.217).min() < 1e-14 and 0.123 in run.nodes()
    assert run.error == pytest.approx(
        true_error(run, oracles.gaussian(0.25, lambda t: 1, 6, 0, 0.5, 0.5)), rel=0.1
    )


def test_the_papers_algorithm_keeps_its_tolerances_and_beats_a_uniform_mesh():
    problem, exact = harmonic_case()
    run = solve_adaptive(
        problem,
        tol_space=0.3,
        tol_time=0.03,
        degree=3,
        time_step=0.1,
        compare_uniform=True,
        times=TIMES,
    )
    assert run.status == "ok" and run["mesh_changes"] > 2 and run["C"] > 0
    assert 0.1 * 0.03 < run["global_time"] < 1.5 * 0.03 and run["global_space"] < 3 * 0.3
    assert run.total <= run["global_total"] and run.total < run["uniform_total"]
    assert run["total_dofs"] == int(2 * run["mean_unknowns"]) + 1
    assert true_error(run, exact) <= run.bound
    cells = round(run["mean_unknowns"]) - 1  # cubic splines between walls have one unknown more
    uniform = solve(problem, degree=3, cells=cells, steps=run["steps"])
    assert run.uniform.nodes() == pytest.approx(np.linspace(*problem.domain, cells + 1))
    assert run["uniform_total"] == pytest.approx(uniform.total, rel=1e-9)


def test_observables_are_labelled_as_heuristic_and_keep_the_step():
    problem, _ = harmonic_case()
    run = solve_adaptive(problem, tol_space=0.05, target="observables", degree=3, steps=400)
    assert run["steps"] == 400 and any(text.startswith("heuristic") for text in run.warnings)
    with pytest.raises(InputError, match="adaptive.target"):
        solve_adaptive(problem, 1e-3, target="observables")
