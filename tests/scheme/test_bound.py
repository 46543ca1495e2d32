import numpy as np
import oracles
import pytest
from helpers import SHAPE, solve_padded, true_error, well

from jaxschro import Problem, solve, sweep

STATIC = "a * cos(b * x) + c * x**2 + where((left < x) & (x < right), height, 0)"
DRIVEN = "(c + a * sin(b * t)) * x**2 + where((left < x) & (x < right), height, 0) * where(t < switch, 1, -1)"
MADE = "cos(pi * x / 8) * exp(1j * (p * x - q * t**2))"
SOURCE = (
    f"made * (1j * ({DRIVEN}) / eps * {MADE} - 2j * q * t * {MADE} + 0.5j * eps * exp(1j * (p * x - q * t**2))"
    " * ((p**2 + pi**2 / 64) * cos(pi * x / 8) + 1j * p * pi / 4 * sin(pi * x / 8)))"
)


def random_case(seed, degree):
    """Smooth, discontinuous, time-dependent or manufactured; resolved or badly not."""
    rng, kind = np.random.default_rng([seed, degree]), seed % 4
    eps, end = 10 ** rng.uniform(-1, -0.3), rng.uniform(0.1, 0.5)
    names = dict.fromkeys(("a", "b", "c", "centre", "p", "q", "height"))
    values = dict(
        zip(names, rng.uniform([-1, 0, 0, -0.5, -1, -5, -2], [1, 5, 1, 0.5, 1, 5, 2]), strict=True)
    )
    values |= {
        "left": rng.uniform(-1, 0),
        "right": rng.uniform(0.1, 1),
        "switch": rng.uniform(0.1, 0.9) * end,
    }
    values |= {"made": float(kind == 3), "height": values["height"] * (kind % 2)}
    a, b, c, centre, p, q = (values[name] for name in list(names)[:6])
    packet = "exp(-3 * (x - centre)**2 + 1j * p * x / eps)"
    given = {"eps": eps, "parameters": values, "breakpoints": ["left", "right"] if kind % 2 else []}
    if kind < 2:
        problem = Problem((-4, 4), end, potential=STATIC, initial=packet, **given)
        exact = oracles.sine_basis(
            (-4, 4),
            eps / 2,
            lambda x: np.exp(-3 * (x - centre) ** 2 + 1j * p * x / eps),
            lambda x: (a * np.cos(b * x) + c * x**2) / eps,
            [(values["left"], values["right"], values["height"] / eps)],
        )
    else:
        initial = f"made * {MADE} + (1 - made) * {packet}"
        problem = Problem(
            (-4, 4),
            end,
            potential=DRIVEN,
            initial=initial,
            source=SOURCE,
            time_breakpoints=["switch"] if kind % 2 else [],
            **given,
        )
        exact = oracles.gaussian(eps, lambda t: 2 * (c + a * np.sin(b * t)), 3, centre, p, end)
        if kind == 3:
            exact = lambda x, t: np.cos(np.pi * x / 8) * np.exp(1j * (p * x - q * t**2))  # noqa: E731
    method = {
        "degree": degree,
        "cells": round(10 ** rng.uniform(0.7, np.log10(128))),
        "steps": round(10 ** rng.uniform(0.35, 2.6)),
        "energy_shift": [0, "auto", rng.uniform(-10, 10)][rng.integers(3)],
        "times": [*np.sort(rng.uniform(0, end, 4)), end],
        "estimate": "bound",
    }
    return problem, method, exact


def effectivities(degree, seeds):
    """At the orders 2, 4, 6 and 8."""
    for seed in seeds:
        problem, method, exact = random_case(seed, degree)
        runs = solve_padded(problem, 128, *(method | {"order": order} for order in (2, 4, 6, 8)))
        assert all(run.status == "ok" for run in runs)
        yield [run.bound / true_error(run, exact, 2001) for run in runs]


@pytest.mark.parametrize("degree", range(1, 6))
def test_the_bound_is_never_below_the_error(degree):
    assert 1 <= np.min(list(effectivities(degree, range(8)))) < 3


@pytest.mark.slow
def test_the_bound_on_a_thousand_cases():
    ratios = np.array(
        [case for degree in range(1, 6) for case in effectivities(degree, range(100, 300))]
    )
    print(f"{len(ratios)} cases: least {ratios.min(axis=0)}, median {np.median(ratios, axis=0)}")
    assert ratios.min() >= 1


@pytest.mark.optimised
def test_transmission_through_a_square_barrier():
    eps, height, width = 0.1, 0.55, 0.2
    problem = Problem(
        (-14, 14),
        10,
        eps=eps,
        potential=f"where(abs(x) < {width / 2}, {height}, 0)",
        breakpoints=(-width / 2, width / 2),
        amplitude="(1 / pi)**0.25 * exp(-(x + 4.5)**2 / 2)",
        phase="x",
    )
    method = {"degree": 3, "cells": 4096, "steps": 3000, "energy_shift": "auto"}
    run = solve(problem, **method, estimate="bound", solver="sequential")
    momenta, spacing = np.linspace(0.4, 1.6, 2000, retstep=True)
    weights = np.exp(-(((momenta - 1) / eps) ** 2)) / (eps * np.sqrt(np.pi))
    expected = spacing * weights @ oracles.transmission(momenta, eps, height, width)
    assert run.assured and run.bound < 1e-3
    assert abs(np.sqrt(run.mass(left=width / 2)) - np.sqrt(expected)) <= run.bound


def test_the_bound_says_what_to_refine():
    few_cells, few_steps = solve_padded(
        well(), 128, {"cells": 24, "steps": 500}, {"cells": 128, "steps": 10}
    )
    assert (few_cells["dominant"], few_steps["dominant"]) == ("space", "time")
    history = few_cells.history
    assert (np.diff(history["bound"]) >= 0).all() and history["t"][-1] == pytest.approx(0.5)
    assert history["bound_space"] + history["bound_time"] == pytest.approx(history["bound"])


def codes(run):
    return {warning.partition(":")[0] for warning in run.warnings}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, set()),
        ({"potential": "where(x < 0.31, 0, 1)", "breakpoints": [0.31]}, set()),
        ({"potential": "where(x < 0.31, 0, 1)"}, {"unresolved"}),
        ({"potential": "where(x < 0.0001, 0, 1)"}, {"unresolved"}),
        ({"potential": "50 * exp(-((x - 0.2345) / 0.001)**2)"}, {"unresolved", "vacuous"}),
        ({"amplitude": "1 + 0 * x", "phase": "0"}, {"wall-data", "walls", "vacuous"}),
        ({"phase": "3 * x", "final_time": 1, "potential": 0}, {"walls"}),
    ],
)
def test_warnings(changes, expected):
    run = solve(well(**changes), **SHAPE, steps=400)
    # A jump scatters a little mass as far as the walls.
    assert expected <= codes(run) <= expected | ({"walls"} if "potential" in changes else set())
    assert run.assured == ("unresolved" not in expected)


def test_an_aliased_phase_is_not_assured_and_is_in_the_table():
    results = sweep(well(), {"eps": [0.25, 1e-4]}, **SHAPE, steps=10)
    assert list(results["assured"]) == [True, False]
    assert "initial value" in results["warnings"][1] and "unresolved" in results.table()


def test_an_undeclared_jump_in_time_is_noticed():
    problem, method, _ = random_case(3, 2)
    described = problem.describe() | {"time_breakpoints": []}
    (declared,) = solve_padded(problem, 128, method | {"cells": 128, "steps": 50})
    (hidden,) = solve_padded(Problem(**described), 128, method | {"cells": 128, "steps": 50})
    assert declared.assured and not hidden.assured
    assert "time_breakpoints" in " ".join(hidden.warnings)
