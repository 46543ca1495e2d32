"""Orders above 2, the bound of panels, rough data, and the front door."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from helpers import DATA, SHAPE, true_error, well
from scipy.linalg import eigh_tridiagonal

import jaxschro
from jaxschro import InputError, Problem, evolve, solve, solve_adaptive, sweep
from jaxschro.bench.exact import square_barrier
from jaxschro.study.file import read_study

README = Problem((-3, 3), 1, eps=0.05, potential="x**2 / 2", amplitude="exp(-10 * (x - 1)**2)")
TIMES = {"count": 8}


def forced(eps, end):
    """`V = x² / 2 + x sin(2t)`: the packet follows a path that is known in closed form."""

    def path(t):
        return 0.5 * np.cos(t) + (np.sin(2 * t) - 2 * np.sin(t)) / 3, -0.5 * np.sin(t) + 2 * (
            np.cos(2 * t) - np.cos(t)
        ) / 3

    def exact(x, t):
        times, weights = np.polynomial.legendre.leggauss(40)
        s = t * (times + 1) / 2
        q, p = path(s)
        action = t / 2 * weights @ (p**2 / 2 - q**2 / 2 - q * np.sin(2 * s))
        q, p = path(t)
        return np.exp(-((x - q) ** 2) / (2 * eps) + 1j * (p * (x - q) + action) / eps - 0.5j * t)

    return Problem(
        (-4, 4),
        end,
        eps=eps,
        potential="x**2 / 2 + x * sin(2 * t)",
        amplitude="exp(-(x - 0.5)**2 / (2 * eps))",
    ), exact


def observed_order(problem, exact, order, steps, cells=600):
    runs = sweep(
        problem, {"steps": [steps, 2 * steps]}, degree=5, cells=cells, order=order, estimate="none"
    )
    assert max(runs["mass_drift"]) < 1e-13 or "source" in problem.data
    return np.log2(true_error(runs[0], exact) / true_error(runs[1], exact))


@pytest.mark.parametrize(("order", "steps"), [(4, 40), (6, 24), (8, 16)])
def test_static_orders(order, steps):
    problem = Problem((0, 1), 1, alpha=0.2, initial="sin(pi * x) + 1j * sin(3 * pi * x)")

    def exact(x, t):
        return sum(
            c * np.sin(n * np.pi * x) * np.exp(-0.2j * (n * np.pi) ** 2 * t)
            for n, c in ((1, 1), (3, 1j))
        )

    assert observed_order(problem, exact, order, steps, 200) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("order", [4, 6])
def test_a_driven_potential_has_order_4(order):
    # With longer Padé steps inside, the term of order 4 takes over only near the rounding.
    assert 3.8 < observed_order(*forced(0.1, 2), order, 100, 800) < order + 0.2
    run = solve(forced(0.2, 2)[0], **SHAPE, steps=40, order=order)
    assert run["order"] == 4 and any(text.startswith("order:") for text in run.warnings) == (
        order > 4
    )


@pytest.mark.parametrize(
    ("potential", "order", "expected", "steps"),
    [("0", 4, 4, 24), ("0", 6, 6, 24), ("t * cos(pi * x)", 4, 4, 100)],
)
def test_the_order_with_a_source(potential, order, expected, steps):
    source = f"sin(pi * x) * exp(3j * t**2) * 1j * (6 * t + pi**2 + {potential})"
    problem = Problem((0, 1), 1, alpha=1, potential=potential, initial="sin(pi * x)", source=source)
    observed = observed_order(
        problem, lambda x, t: np.sin(np.pi * x) * np.exp(3j * t**2), order, steps, 100
    )
    assert observed == pytest.approx(expected, abs=0.2)


def barrier():
    """Against the exact scattering states in the box: sines outside, and hyperbolic ones inside."""
    problem = Problem(
        (-8, 8),
        3,
        eps=0.1,
        potential="where(abs(x) < 0.1, 0.6, 0)",
        amplitude="exp(-8 * (x + 2)**2)",
        phase="x",
    )
    return problem, square_barrier(
        wall=8,
        alpha=0.05,
        edge=0.1,
        height=6,
        u0=lambda x: np.exp(-8 * (x + 2) ** 2 + 10j * x),
        largest=50,
    )


def anharmonic():
    problem = Problem(
        (-3, 3), 1, eps=0.05, potential="x**2 / 2 + x**4 / 4", amplitude="exp(-10 * (x - 1)**2)"
    )
    return problem, oracles.sine_basis(
        (-3, 3), 0.025, lambda x: np.exp(-10 * (x - 1) ** 2), lambda x: (x**2 / 2 + x**4 / 4) / 0.05
    )


@pytest.mark.parametrize(
    ("case", "most_steps"),
    [
        (lambda: (README, oracles.gaussian(0.05, lambda t: 1, 10, 1, 0, 1)), 1000),
        (anharmonic, 1000),
        (lambda: forced(0.02, 2), 5000),
        (barrier, 5000),
    ],
    ids=["README", "anharmonic", "forced", "barrier"],
)
def test_1e_8_on_request(case, most_steps):
    problem, exact = case()
    run = solve(problem, tolerance=1e-8, times=TIMES)
    assert run.assured and true_error(run, exact) <= run.bound <= 1e-8 and run["steps"] < most_steps


def test_knots_at_a_jump_restore_the_order():
    problem, exact = barrier()
    runs = sweep(problem, {"cells": [400, 800]}, degree=5, steps=400, order=6, energy_shift="auto")
    assert all(run.assured and {-0.1, 0.1} <= set(run.nodes()) for run in runs)
    assert (
        true_error(runs[0], exact) > 50 * true_error(runs[1], exact)
        and runs["order_bound_h"][1] > 5.5
    )


def box_error(run, length, alpha, coefficients):
    """From the sine series, by Parseval for the modes that are left out."""
    x, weights = np.linspace(0, length, 4097, retstep=True)
    n = np.arange(1, 1001)
    sines = np.sqrt(2 / length) * np.sin(np.outer(x, n) * np.pi / length)
    exact = sines @ (
        coefficients(n) * np.exp(-1j * alpha * (n * np.pi / length) ** 2 * run.times[-1])
    )
    return np.sqrt(
        weights * np.sum(abs(run.u(x) - exact) ** 2)
        + np.sum(coefficients(np.arange(1001, 10**6)) ** 2)
    )


@pytest.mark.parametrize("changes", [(), ("estimate=bound",)])
@pytest.mark.parametrize(
    ("name", "length", "tolerance", "coefficients"),
    [
        ("box-parabola", 1, 0.1, lambda n: n % 2 * 8 * np.sqrt(15) / (np.pi * n) ** 3),
        ("box-widened", 2, 1e-2, lambda n: (np.sinc(1 - n / 2) - np.sinc(1 + n / 2)) / np.sqrt(2)),
    ],
)
def test_boxes(name, length, tolerance, coefficients, changes):
    (run,) = jaxschro.run(DATA / "cases" / f"{name}.toml", *changes)
    assert run.assured and box_error(run, length, 0.5, coefficients) <= run.bound <= tolerance


@pytest.mark.parametrize(
    ("initial", "tolerance", "coefficients"),
    [
        ("sqrt(30) * x * (1 - x)", 1e-4, lambda n: n % 2 * 8 * np.sqrt(15) / (np.pi * n) ** 3),
        ("min(x, 1 - x)", 3e-3, lambda n: np.sqrt(8) * np.sin(n * np.pi / 2) / (np.pi * n) ** 2),
    ],
)
def test_rough_initial_values(initial, tolerance, coefficients):
    run = solve(Problem((0, 1), 0.1, eps=1, initial=initial), tolerance=tolerance)
    assert run.assured and box_error(run, 1, 0.5, coefficients) <= run.bound <= tolerance


def test_a_tabulated_ground_state_under_a_long_pulse():
    grid = np.linspace(-10, 10, 201)
    potential, spacing = -1 / np.cosh(grid) ** 2 * 3, grid[1] - grid[0]
    state = np.pad(
        abs(
            eigh_tridiagonal(potential[1:-1] + spacing**-2, np.full(198, -0.5 * spacing**-2))[1][
                :, 0
            ]
        ),
        1,
    ) / np.sqrt(spacing)
    problem = Problem(
        (-10, 10),
        40,
        eps=1,
        potential="-3 * sech(x)**2 + 0.05 * x * sin(pi * t / 40)**2 * sin(1.5 * t)",
        initial=lambda x: jnp.interp(x, grid, state),
    )
    run = solve(problem, tolerance=1e-2)
    # Splitting in the sine basis, on a grid that holds the table's.
    exact = oracles.splitting(
        (-10, 10),
        0.5,
        lambda x, t: (
            -3 / np.cosh(x) ** 2 + 0.05 * x * np.sin(np.pi * t / 40) ** 2 * np.sin(1.5 * t)
        ),
        lambda x: np.interp(x, grid, state),
        40,
        1600,
        8000,
    )
    x = np.linspace(-10, 10, 1601)
    assert run.assured and np.sqrt(np.trapezoid(abs(run.u(x) - exact) ** 2, x)) <= run.bound <= 1e-2


@pytest.mark.parametrize(
    ("problem", "tolerance"),
    [(Problem((0, 1), 0.01, eps=1, initial="abs(x - 0.5) < 0.2"), 1e-3), (README, 1e-14)],
    ids=["jump", "rounding"],
)
def test_a_tolerance_out_of_reach_says_at_once_what_is_not(problem, tolerance):
    with pytest.warns(RuntimeWarning, match=r"stopped at t = 0: .*\d can be reached"):
        run = solve(problem, tolerance=tolerance)
    reachable = float(run.status.split(" can be reached")[0].split()[-1])
    assert solve(problem, tolerance=3 * reachable).assured


def test_a_reference_brackets_the_error_of_experiment_2():
    study = read_study("experiment-2")
    for cells, steps in ((75, 80), (120, 160), (185, 320)):
        known, measured = (
            solve(problem, degree=2, cells=cells, steps=steps, reference=True)
            for problem in (study.problem, replace(study.problem, exact=None))
        )
        assert (
            abs(measured.error - known.error)
            <= measured["error_uncertainty"]
            < 0.05 * measured.error
        )
        assert measured.times == (0, 1) and measured.history["error"][-1] == measured.error


def test_the_order_is_a_setting_like_any_other():
    results = sweep(well(), {"order": [2, 4, "auto"]}, **SHAPE, steps=20)
    assert list(results["order"]) == [2, 4, 6] and list(np.isnan(results["total"])) == [
        False,
        True,
        True,
    ]
    assert (
        solve_adaptive(well(), 1e-2)["order"] == 2
        and solve_adaptive(well(), 1e-2, estimate="bound", basis="splines")["order"] == 6
    )
    for settings in ({"order": 3}, {"order": 4, "estimate": "paper"}, {"order": 4, "tol_space": 1}):
        with pytest.raises(InputError, match="method.order"):
            sweep(well(), {}, **SHAPE, steps=20, **settings)


def test_a_high_order_is_differentiable(x64):
    problem, method = (
        well(potential="w * x**2", parameters={"w": 1}),
        {"degree": 3, "cells": 96, "steps": 27, "order": 4},
    )

    def right(w):
        end = evolve(problem, {"w": w}, **method, estimate="bound")
        return end.mass(left=0), end.bound

    (mass, bound), slope = jax.jit(jax.value_and_grad(right, has_aux=True))(1.0)
    runs = sweep(problem, {"w": [0.9999, 1, 1.0001]}, **method, regions={"right": [0, 3]})
    assert mass == pytest.approx(runs["mass_right"][1]) and bound == pytest.approx(
        runs["bound"][1], rel=1e-2
    )
    assert slope == pytest.approx(np.diff(runs["mass_right"][::2])[0] / 2e-4, rel=1e-6)
