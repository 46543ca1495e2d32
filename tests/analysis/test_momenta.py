"""Momenta, against closed forms."""

import json
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, interpolate, special

import jaxschro
from jaxschro import InputError, Problem
from jaxschro.space.transforms import masses_on_lattice, transform
from jaxschro.space.wave import Wave

INF = np.inf
GAUSSIAN = "(pi * eps)**-0.25 * exp(-x**2 / (2 * eps) + 1j * kick * x / eps)"


def pushed(eps, **changes):
    """Its momenta stay normal, with the variance `eps / 2` and the mean `kick + force t`."""
    stated = {"domain": (-12, 12), "final_time": 1, "potential": "-force * x", "initial": GAUSSIAN}
    return Problem(**stated | changes, eps=eps, parameters={"kick": 0.5, "force": 0.7})


def share(left, right, mean, eps):
    return np.diff(special.erf((np.array([left, right]) - mean) / eps**0.5))[0] / 2


def assert_within_bar(row, column, truth):
    """The bar must also be about what the bound alone allows."""
    bar, bound = row[f"{column}_bound"], row["bound"]
    assert abs(row[column] - truth) <= bar <= 1.2 * (2 * truth**0.5 * bound + 2 * bound**2) + 1e-9


@pytest.mark.parametrize(
    ("eps", "method"),
    [
        (1, {"tolerance": 1e-6, "basis": "modes"}),
        (1, {"tolerance": 1e-5, "basis": "splines"}),
        (1, {"cells": 200, "steps": 30, "order": 4, "degree": 3}),
        (1e-8, {"tolerance": 1e-5, "frame": "moving"}),
    ],
)
def test_a_constant_force_shifts_the_momenta(eps, method):
    width = eps**0.5
    regions = {
        "fast": [1.2 + 0.3 * width, INF],
        "slow": [-INF, 1.2 - width],
        "band": [1.2 - width / 2, 1.2 + 2 * width],
        "all": [-INF, INF],
        "none": [50, 1e30],
    }
    run = jaxschro.solve(pushed(eps), momentum_regions=regions, **method)
    assert run.assured
    for name, ends in regions.items():
        assert_within_bar(run, f"momentum_{name}", share(*ends, 1.2, eps))

    p = 1.2 + width * np.linspace(-8, 8, 401)
    phase = (p**3 - (p - 0.7) ** 3) / (6 * 0.7 * eps)
    truth = (np.pi * eps) ** -0.25 * np.exp(-((p - 1.2) ** 2) / (2 * eps) - 1j * phase)
    assert np.trapezoid(abs(run.momentum(p) - truth) ** 2, p) ** 0.5 <= run.bound
    assert abs(run.momentum(0.5, t=0) * (np.pi * eps) ** 0.25 - 1) <= 10 * run.bound


def test_rows_that_share_modes_have_their_own_ends_and_are_loaded(tmp_path):
    results = jaxschro.solve_many(
        pushed(1),
        {"force": np.linspace(-1, 1, 9), "kick": [0, 1]},
        tolerance=1e-5,
        basis="modes",
        momentum_regions={"ahead": ["kick", "inf"], "back": [-INF, 0]},
        out=tmp_path,
    )
    for row in results.rows:
        mean = row["kick"] + row["force"]
        assert_within_bar(row, "momentum_ahead", share(row["kick"], INF, mean, 1))
        assert_within_bar(row, "momentum_back", share(-INF, 0, mean, 1))
    assert jaxschro.load(tmp_path).rows == results.rows
    json.loads((tmp_path / "record.json").read_text(), parse_constant=pytest.fail)


def test_the_slow_tails_of_a_box_in_si_units():
    hbar, length = 1.054571817e-34, 1e-9
    box = Problem(
        (5 * length, 6 * length),
        1e-15,
        hbar=hbar,
        particle_mass="constants.m_e",
        initial="eigenstate(0)",
        boundary="walls",
    )
    unit = hbar / length
    run = jaxschro.solve(box, tolerance=1e-6, momentum_regions={"fast": [20 * unit, INF]})
    slow, _ = integrate.quad(lambda k: 4 * np.pi * (np.cos(k / 2) / (np.pi**2 - k**2)) ** 2, 0, 20)
    assert_within_bar(run, "momentum_fast", 0.5 - slow)
    assert abs(run.momentum(0)) ** 2 * unit == pytest.approx(4 / np.pi**3, abs=1e-6)


def test_a_packet_in_a_very_wide_domain():
    problem = pushed(1, domain=(-1e5, 1e5), potential=0)
    run = jaxschro.solve(problem, tolerance=1e-4, momentum_regions={"forward": [0, INF]})
    assert_within_bar(run, "momentum_forward", share(0, INF, 0.5, 1))


def test_a_ring_counts_the_lower_end_and_not_the_upper():
    initial = "(0.6 * exp(3j * x) + 0.8 * exp(-1j * x)) / sqrt(2 * pi)"
    ring = Problem((0, "2 * pi"), 1, eps=0.1, initial=initial, boundary="periodic")
    regions = {"from": [0.3, INF], "until": [-INF, 0.3], "between": [-0.099, 0.299]}
    run = jaxschro.solve(ring, tolerance=1e-6, momentum_regions=regions)
    for name, truth in zip(regions, (0.36, 0.64, 0), strict=True):
        assert_within_bar(run, f"momentum_{name}", truth)
    amplitudes = run.momentum([0.3, -0.1, 0.2]) * 0.1**0.5
    assert abs(amplitudes - [0.6 * np.exp(-0.45j), 0.8 * np.exp(-0.05j), 0]).max() <= run.bound


@pytest.mark.parametrize("eps", [1e-3, 1e-8])
def test_a_moving_window_on_a_ring(eps):
    problem, edge = pushed(eps, potential=0, boundary="periodic"), 0.5 + 0.2 * eps**0.5
    regions = {"fast": [edge, INF]}
    run = jaxschro.solve(problem, tolerance=1e-6, frame="moving", momentum_regions=regions)
    spacing = 2 * np.pi * eps / 24
    p = spacing * np.arange(np.ceil(edge / spacing), (0.5 + 7 * eps**0.5) / spacing)
    truth = spacing * np.exp(-((p - 0.5) ** 2) / eps).sum() / np.sqrt(np.pi * eps)
    assert_within_bar(run, "momentum_fast", truth)


def test_coupled_surfaces_share_out_the_momenta():
    potential = [["-force * x", 0.4], [0.4, "-force * x"]]
    problem = pushed(1, potential=potential, initial=[GAUSSIAN, 0])
    run = jaxschro.solve(problem, tolerance=1e-5, momentum_regions={"fast": [1, INF]})
    for end, part in (("", 1), ("_0", np.cos(0.4) ** 2), ("_1", np.sin(0.4) ** 2)):
        assert_within_bar(run, f"momentum_fast{end}", part * share(1, INF, 1.2, 1))
    first, second = run.momentum([[1.0, 1.5]])
    assert first.shape == (1, 2) and abs(second + 1j * np.tan(0.4) * first).max() < 1e-4


def test_the_transform_of_a_spline_with_repeated_knots_and_tiny_cells():
    nodes = np.array([-1, -0.4, 0, 0, 0, 1e-9, 0.3, 0.3, 1.7, 2])
    coefficients = np.random.default_rng(0).normal(size=(nodes.size + 2, 2)) @ [1, 1j]
    coefficients[[0, -1]] = 0
    spline = interpolate.BSpline(np.pad(nodes, 3, "edge"), coefficients, 3)
    k = np.arange(-32, 32) * np.pi / 3
    truth = sum(
        integrate.fixed_quad(lambda x: spline(x) * np.exp(-1j * np.outer(k, x)), *cell, n=60)[0]
        for cell in pairwise(np.unique(nodes))
    ) / np.sqrt(2 * np.pi)
    wave = Wave(nodes, coefficients[:, None])
    assert abs(transform(wave, k)[:, 0] - truth).max() < 1e-13
    ((_, masses),) = masses_on_lattice(wave, (-1, 2), 6, 64)
    assert abs(masses[:, 0] - abs(truth) ** 2 * np.pi / 3).max() < 1e-13


def test_the_bar_holds_what_a_short_lattice_misses(monkeypatch):
    monkeypatch.setattr("jaxschro.waves.momenta._MOST_POINTS", 64)
    problem = pushed(1, initial=f"{GAUSSIAN} * exp(4j * x)")
    run = jaxschro.solve(problem, tolerance=1e-4, momentum_regions={"fast": [1, INF]})
    error = abs(run["momentum_fast"] - share(1, INF, 5.2, 1))
    assert 100 * run.bound < error <= run["momentum_fast_bound"]


def test_a_run_without_a_bound_has_no_bar():
    settings = {"cells": 200, "steps": 200, "estimate": "none"}
    run = jaxschro.solve(pushed(1), momentum_regions={"fast": [1, INF]}, **settings)
    assert run["momentum_fast"] == pytest.approx(share(1, INF, 1.2, 1), abs=1e-3)
    assert run["momentum_fast_bound"] is None


def test_a_users_own_names_go_first():
    problem = Problem(
        (-8, 8),
        0.1,
        eps=1,
        potential="momentum_regions * spectra * momentum_slow",
        initial="pi**-0.25 * exp(-x**2 / 2)",
        parameters={"momentum_regions": 1, "spectra": 1, "momentum_slow": 1},
    )
    (row,) = jaxschro.solve_many(
        problem,
        {"spectra": [2], "momentum_slow": [3]},
        tolerance=1e-4,
        observables={"momentum_fast": "x**2"},
        momentum_regions={"fast": [1, INF], "slow": [-1, 1]},
    ).rows
    assert row["momentum_fast"] == pytest.approx(0.505, abs=1e-3)
    assert (row["spectra"], row["momentum_slow"]) == (2, 3)
    assert_within_bar(row, "method_momentum_fast", share(1, INF, 0, 1))
    assert_within_bar(row, "method_momentum_slow", share(-1, 1, 0, 1))


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ([0, 1], "expected a table"),
        ({"a": [1, 0]}, "lowest < highest"),
        ({"a": [INF, INF]}, "lowest < highest"),
        ({"a": 1}, "lowest < highest"),
        ({"a": [0, np.nan]}, "finite"),
        ({"a": [0, "kik"]}, "kick"),
        ({"a b": [0, 1]}, "plain word"),
        ({"a": [0, 1], "a_bound": [0, 1]}, "Rename"),
    ],
)
def test_bad_regions_are_refused(regions, message):
    with pytest.raises(InputError, match=f"output.momentum_regions.*{message}"):
        jaxschro.solve(pushed(1), tolerance=1e-3, momentum_regions=regions)
