"""The classical limit, against flows that are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.special import erf

import jaxschro
from jaxschro import InputError, Problem, plot, semiclassical_limit, solve, solve_many

WELL = Problem(
    (-6, 6), 2.5, eps=0.1, potential="x**2 / 2", amplitude="exp(-2 * (x - 1)**2)", phase="x / 2"
)
X = np.linspace(-2, 2, 41)
COARSE = {"cells": 32, "steps": 8, "estimate": "none", "classical": True}


def harmonic_limit(x, t, shift=0.0, speed=0.0):
    start = (x - shift - np.sin(t) / 2) / np.cos(t)
    density = np.exp(-4 * (start - 1) ** 2) / abs(np.cos(t))
    return density, density * (np.cos(t) / 2 - start * np.sin(t) + speed)


@pytest.mark.parametrize("t", [0, 0.7, 2.5, 7.0])
def test_the_harmonic_flow_before_and_after_its_focus(t):
    assert np.allclose(semiclassical_limit(WELL, X, t), harmonic_limit(X, t), atol=1e-6)


def test_a_driven_well():
    driven = replace(WELL, potential="x**2 / 2 - a * x * t", parameters={"a": 0})
    expected = harmonic_limit(X, 2.2, 0.3 * (2.2 - np.sin(2.2)), 0.3 * (1 - np.cos(2.2)))
    assert np.allclose(semiclassical_limit(driven, X, 2.2, {"a": 0.3}), expected, atol=1e-6)


@pytest.mark.parametrize(
    "pulse", ["(t > 1) * (t < 1.001) * 1000", "exp(-((t - 1.0005) / w)**2) / w / sqrt(pi)"]
)
def test_a_short_kick_is_not_stepped_over(pulse):
    kicked = replace(WELL, potential=f"-x * {pulse}", parameters={"w": 1e-3})
    density, current = semiclassical_limit(kicked, X + 3, 2)
    assert np.allclose(density, np.exp(-4 * (X + 3 - 2 - 0.9995) ** 2), atol=1e-6)
    assert np.allclose(current, 1.5 * density, atol=1e-6)


def test_three_rays_arrive_behind_a_caustic():
    focusing = replace(WELL, potential=0, amplitude="exp(-x**2 / 2)", phase="-x**2 / 2 + x**4 / 40")
    starts = np.roots([0.2, 0, -1, -0.3]).real
    expected = sum(np.exp(-(starts**2)) / abs(0.6 * starts**2 - 1))
    wide = replace(focusing, domain=(-30, 30))
    assert semiclassical_limit(wide, 0.3, 2)[0] == pytest.approx(expected, rel=1e-5)


def test_walls_reflect_and_a_ring_wraps():
    flight = Problem((0, 2), 1, eps=0.1, amplitude="exp(-30 * (x - 1)**2)", phase="3 * x")
    x, bump = np.linspace(0.01, 1.99, 50), lambda y: np.exp(-60 * y**2)
    density, current = semiclassical_limit(flight, x, 1.7)  # the centre is at 6.1, if unfolded
    assert np.allclose(density, bump(x - 2.1) + bump(x - 1.9), atol=1e-6)
    assert np.allclose(current, 3 * (bump(x - 2.1) - bump(x - 1.9)), atol=1e-5)
    density, current = semiclassical_limit(replace(flight, boundary="periodic"), x, 1.7)
    assert np.allclose([density, current / 3], bump(x - 0.1) + bump(x - 2.1), atol=1e-6)


def test_a_ball_bounces():
    ball = Problem((0, 4), 7, eps=0.1, potential="x", amplitude="exp(-20 * (x - 2)**2)")

    def height(start):
        fall = np.sqrt(2 * start)
        return start - ((7 + fall) % (2 * fall) - fall) ** 2 / 2

    expected = quad(lambda y: height(y) * np.exp(-40 * (y - 2) ** 2), 1, 3, limit=200)[0]
    found = solve(ball, observables={"height": "x"}, **COARSE)["height_classical"]
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("basis", ["splines", "modes", "fourier"])
def test_regions_and_observables_get_their_values_along_rays(basis, tmp_path):
    asked = {
        "regions": {"left": [-np.inf, -0.4]},
        "momentum_regions": {"slow": [-1, np.inf]},
        "observables": {"position": "x", "kinetic": "p**2 / 2"},
    }
    given = {"tolerance": 1e-4, "basis": basis, "times": [1.0], "classical": True, "out": tmp_path}
    solved = solve_many(replace(WELL, normalize=True), {"eps": [0.2, 0.1]}, **given, **asked)
    cos, sin = np.cos(2.5), np.sin(2.5)
    place, momentum = cos + sin / 2, cos / 2 - sin
    for results in (solved, jaxschro.load(tmp_path)):
        assert results["position_classical"] == pytest.approx([place] * 2, abs=1e-8)
        assert (abs(results["position"] - place) <= results["position_bound"]).all()
        assert results["kinetic_classical"] == pytest.approx((momentum**2 + sin**2 / 8) / 2)
        left, slow = (1 + erf(2 * np.array([(0.4 + place) / cos, (momentum + 1) / sin]))) / 2
        assert results["mass_left_classical"] == pytest.approx(left, abs=1e-6)
        assert results["momentum_slow_classical"] == pytest.approx(slow, abs=1e-6)
        series = results[0].observables["position_classical"]
        assert series == pytest.approx([1, np.cos(1) + np.sin(1) / 2, place])
        assert "position_classical" in repr(results)


@pytest.mark.parametrize("axes", [2, 3])
def test_several_axes_with_their_own_masses(axes):
    squares = " + ".join(f"{letter}**2" for letter in "xyz"[:axes])
    problem = Problem(
        [(-5, 5)] * axes,
        1,
        hbar=0.5,
        particle_mass=[1, 4, 1][:axes],
        potential=f"({squares}) / 2",
        amplitude=f"exp(-2 * ({squares}))",
        phase="x + 2 * y",
        normalize=True,
    )
    box = [[0.9, 5], [-5, 0.5], [-5, 5]][:axes]
    asked = {"observables": {"product": "x * y", "across": "py"}, "regions": {"corner": box}}
    solution = solve(problem, cells=16, steps=4, classical=True, **asked)
    x, y = np.sin(1), np.sin(0.5)
    assert solution["product_classical"] == pytest.approx(x * y, abs=1e-7)
    assert solution["across_classical"] == pytest.approx(2 * np.cos(0.5), abs=1e-7)
    corner = (1 + erf(2 * (x - 0.9) / np.cos(1))) * (1 + erf(2 * (0.5 - y) / np.cos(0.5))) / 4
    assert solution["mass_corner_classical"] == pytest.approx(corner, abs=2e-3)


def test_si_units():
    electron = Problem(
        (-5e-8, 5e-8),
        1e-13,
        hbar="constants.hbar",
        particle_mass="constants.m_e",
        potential="particle_mass * (2e13 * x)**2 / 2",
        amplitude="exp(-((x - 1e-8) / 4e-9)**2)",
        normalize=True,
    )
    found = solve(electron, observables={"position": "x"}, **COARSE)["position_classical"]
    assert found / 1e-8 == pytest.approx(np.cos(2), abs=1e-8)


def test_the_caustics_spread_nears_its_classical_value_like_eps_squared():
    changes = "eps=[0.008, 0.004, 0.002, 0.0002]", "output.classical=true"
    results = jaxschro.run("caustic", *changes)
    gaps = abs(results["spread"] - results["spread_classical"])
    assert np.array_equal(gaps, abs(results["spread - spread_classical"]))
    assert list(gaps > results["spread_bound"]) == [True, True, True, False]
    (power,) = (p for p in results.eps_powers if p["quantity"] == "spread - spread_classical")
    assert power["fitted"] == pytest.approx(2, abs=0.02)
    labels = plot.sensitivity(results, Figure().subplots()).get_legend_handles_labels()[1]
    assert any(label.startswith("spread - spread_classical: 2.0") for label in labels)


def test_the_density_is_drawn_beside_its_limit():
    solution = solve(WELL, tolerance=1e-3)
    for draw, part in ((plot.density, 0), (plot.current, 1)):
        x, values = draw(solution, Figure().subplots(), problem=WELL).lines[1].get_data()
        assert np.allclose(values, harmonic_limit(x, 2.5)[part], atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"amplitude": None, "phase": None, "initial": "exp(-x**2)"}, "amplitude and phase"),
        ({"amplitude": "exp(-x**2 + 1j * x / eps)"}, "put that into phase"),
        ({"absorber": 1}, "no absorber"),
        ({"potential": "0.01 * (x > 2)"}, "jump of the potential, near x = 2"),
        ({"potential": "(x > 2) * (x < 2.01)"}, "jump of the potential, near x = 2"),
        ({"potential": "-x", "domain": (-3, 4), "boundary": "periodic"}, "jump of the potential"),
    ],
)
def test_what_has_no_limit_is_refused(changes, cause):
    problem = replace(WELL, **changes)
    with pytest.raises(InputError, match=cause):
        semiclassical_limit(problem, X, 2.5)
    with pytest.raises(InputError, match=f"output.classical: .*{cause}"):
        solve(problem, observables={"position": "x"}, **COARSE)


def test_a_jump_matters_only_in_the_rows_whose_rays_meet_it():
    step = replace(WELL, potential="x > a", final_time=1, parameters={"a": 1})
    results = jaxschro.sweep(step, {"a": [1, 5]}, observables={"speed": "p"}, **COARSE)
    assert np.isnan(results["speed_classical"][0]) and "rays: " in results["warnings"][0]
    assert results["speed_classical"][1] == pytest.approx(np.sqrt(np.pi) / 4)


def test_users_names_keep_their_columns():
    named = replace(WELL, potential="classical * x**2 / 2", parameters={"classical": 1})
    observables = {"a": "x", "a_classical": 1}
    results = jaxschro.sweep(named, {"classical": [1]}, observables=observables, **COARSE)
    assert results["a_classical_classical"] == pytest.approx(np.sqrt(np.pi) / 2)
    assert results["method_a_classical"] < 0 < results["a_classical"]


def test_a_narrow_start_with_long_tails_gets_more_rays():
    wide = Problem((-500, 500), 0.1, eps=0.1, amplitude="1 / (1 + x**2)", normalize=True)
    found = solve(wide, regions={"core": [-1, 1]}, **COARSE)["mass_core_classical"]
    assert found == pytest.approx(1 / 2 + 1 / np.pi, abs=1e-5)


def test_rays_run_backward_too_and_an_empty_start_stays_empty():
    assert np.allclose(semiclassical_limit(WELL, X, -0.7), harmonic_limit(X, -0.7), atol=1e-6)
    assert not np.any(semiclassical_limit(replace(WELL, amplitude=0), X, 1))


def test_the_error_of_coarse_steps_is_not_fitted_as_a_quantum_effect():
    stiff = replace(WELL, potential="x**2 / 2 + x**4 / 8", final_time=1, domain=(-3, 4))
    given = {"basis": "fourier", "order": 2, "cells": 512, "reference": True, "classical": True}
    over = {"steps": [4, 400], "eps": [0.1, 0.07, 0.05]}
    results = jaxschro.sweep(stiff, over, observables={"kinetic": "p**2 / 2"}, **given)
    (power,) = (power for power in results.eps_powers if " - " in power["quantity"])
    assert power["steps"] == 400 and power["fitted"] == pytest.approx(2, abs=0.1)
