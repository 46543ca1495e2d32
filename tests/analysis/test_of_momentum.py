"""Observables of the momentum, against Gaussians and plane waves."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

from jaxschro import InputError, Problem, solve, solve_many

PACKET = Problem(
    (-5, 5),
    2,
    eps=0.1,
    potential="x**2 / 2",
    amplitude="exp(-(x - 1)**2 / (2 * eps))",
    normalize=True,
)
BOUNDED = {
    "cos(p)": np.cos,
    "cos(70 * p)": lambda p: np.cos(70 * p),
    "p > -0.8": lambda p: p > -0.8,
    "exp(-((p + 0.9) / 0.003)**2)": lambda p: np.exp(-(((p + 0.9) / 0.003) ** 2)),
    "p**2 / (1 + p**2)": lambda p: p**2 / (1 + p**2),
}
UNBOUNDED = {"p": lambda p: p, "(p - 1)**2 / 2": lambda p: (p - 1) ** 2 / 2, "p**4": lambda p: p**4}
UNBOUNDED |= {"log(1 + p**2)": lambda p: np.log(1 + p**2)}


def mean(function, t, eps=0.1):
    def weighted(p):
        return function(p) * np.exp(-((p + np.sin(t)) ** 2) / eps) / np.sqrt(np.pi * eps)

    return quad(weighted, -4, 4, points=[-0.92, -0.9, -0.88, -0.8], limit=2000, epsabs=1e-12)[0]


@pytest.mark.parametrize(
    "method",
    [{"basis": "modes"}, {"basis": "fourier"}, {"frame": "fixed"}, {"frame": "moving"}],
    ids=str,
)
@pytest.mark.parametrize("boundary", [None, "periodic"])
def test_a_coherent_state(method, boundary):
    # On a ring the allowed momenta are too far apart for the narrow and the rough functions.
    functions = ({"cos(p)": np.cos} if boundary else BOUNDED) | UNBOUNDED
    observables = {f"a{n}": text for n, text in enumerate(functions)}
    given = {"basis": "splines"} | method | {"times": [1.0], "observables": observables}
    solution = solve(replace(PACKET, boundary=boundary), tolerance=1e-6, **given)
    for name, text in observables.items():
        values, bars = (solution.observables[key] for key in (name, f"{name}_bound"))
        errors = abs(values - [mean(functions[text], t) for t in (0, 1, 2)])
        has_warning = any(warning.startswith(f"bar: {name} ") for warning in solution.warnings)
        if text in BOUNDED:
            assert (errors <= bars).all() and bars.max() < (1e-2 if ">" in text else 1e-5), text
            assert not has_warning
        else:
            assert errors.max() < 1e-5 and np.isnan(bars).all() and has_warning, text


def test_a_ring_has_its_allowed_momenta_alone():
    ring = Problem(
        (0, 2 * np.pi),
        1,
        eps=0.5,
        initial="exp(3j * x) + 2 * exp(-1j * x)",
        boundary="periodic",
        normalize=True,
    )
    solution = solve(ring, tolerance=1e-7, observables={"a": "cos(p)", "b": "p > 1.4"})
    assert abs(solution["a"] - (np.cos(1.5) + 4 * np.cos(0.5)) / 5) <= solution["a_bound"] < 1e-6
    assert abs(solution["b"] - 1 / 5) <= solution["b_bound"] < 1e-6


def test_a_wave_that_touches_its_walls():
    box = Problem((0, 1), 0.1, eps=1, initial="sqrt(2) * sin(pi * x)", boundary="walls")
    solution = solve(
        box, tolerance=1e-7, observables={"kinetic": "p**2 / 2", "shift": "cos(p / 2)"}
    )
    assert solution["kinetic"] == pytest.approx(np.pi**2 / 2, rel=1e-6)
    assert abs(solution["shift"] - 1 / np.pi) <= solution["shift_bound"] < 1e-6


def test_rows_times_and_functions():
    observables = {"a": lambda p, c, t: jnp.cos(c * p * t), "b": "c * t * p**2"}
    over = {"eps": [0.2, 0.1], "c": [1, 2]}
    problem = replace(PACKET, parameters={"c": 1})
    for row in solve_many(problem, over, tolerance=1e-6, observables=observables):
        c, eps = row["c"], row["eps"]
        assert abs(row["a"] - mean(lambda p, c=c: np.cos(2 * c * p), 2, eps)) <= row["a_bound"]
        assert row["b"] == pytest.approx(2 * c * (np.sin(2) ** 2 + eps / 2), abs=1e-5)


@pytest.mark.parametrize("boundary", [None, [None, "periodic"]])
def test_two_axes(boundary):
    gaussian = "exp(-(x**2 + y**2) / (2 * eps))"
    problem = Problem(
        [(-6, 7), (-6, 6)],
        0.5,
        eps=0.5,
        amplitude=gaussian,
        phase="x - y / 2",
        normalize=True,
        boundary=boundary,
    )
    observables = {"wave": "cos(px + 2 * py)", "product": "px * py", "kinetic": "px**2 + py**2"}
    solution = solve(problem, tolerance=1e-6, observables=observables)
    assert abs(solution["wave"] - np.exp(-5 / 8)) <= solution["wave_bound"] < 1e-5
    assert (solution["product"], solution["kinetic"]) == pytest.approx((-0.5, 1.75), abs=1e-5)


def test_each_surface_has_its_part():
    coupled = Problem(
        (-8, 8),
        1,
        eps=1,
        potential=[[0, 0.5], [0.5, 0]],
        amplitude=["exp(-x**2)", 0],
        phase="x",
        normalize=True,
    )
    solution = solve(coupled, tolerance=1e-6, observables={"a": "cos(p)"})
    expected = np.cos(1) * np.exp(-0.5) * np.sin(0.5) ** 2
    assert abs(solution["a_1"] - expected) <= solution["a_1_bound"] < 1e-5


def test_a_users_own_p_stays_theirs():
    given = {"cells": 128, "steps": 8}
    square = solve(PACKET, observables={"a": "x**2"}, **given)["a"]
    with_default = solve(PACKET, observables={"a": lambda x, p=2: x**p}, **given)
    declared = solve(replace(PACKET, parameters={"p": 2}), observables={"a": "p * x**2"}, **given)
    assert (with_default["a"], declared["a"]) == pytest.approx((square, 2 * square))


def test_places_and_momenta_do_not_mix():
    with pytest.raises(InputError, match="places or on momenta"):
        solve(PACKET, tolerance=1e-3, observables={"a": "x * p"})
    with pytest.raises(InputError, match="Only an observable can hold the momentum"):
        replace(PACKET, potential="p * x")
