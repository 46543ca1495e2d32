"""The Wigner and Husimi functions, against those of coherent states and cats."""

import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import jaxschro
from jaxschro import InputError, Problem, plot, solve

PACKET = Problem(
    (-5, 5),
    1,
    eps=0.1,
    potential="x**2 / 2",
    amplitude="exp(-(x - 1)**2 / (2 * eps))",
    normalize=True,
)
CAT = replace(PACKET, amplitude="exp(-(x - 2)**2 / (2 * eps)) + exp(-(x + 2)**2 / (2 * eps))")
X, P = np.linspace(-2.6, 2.9, 37), np.linspace(-2.5, 2.4, 43)


def turned_back(x, p, t=1):
    return x[:, None] * np.cos(t) - p * np.sin(t), x[:, None] * np.sin(t) + p * np.cos(t)


def cat_wigner(x, p, eps=0.1):
    x, p = turned_back(x, p)
    humps = sum(np.exp(-((x - side) ** 2 + p**2) / eps) for side in (-2, 2))
    return (humps + 2 * np.exp(-(x**2 + p**2) / eps) * np.cos(4 * p / eps)) / (2 * np.pi * eps)


@pytest.mark.parametrize("basis", ["splines", "modes", "fourier"])
def test_a_cat_has_its_fringes(basis, tmp_path):
    solved = solve(CAT, tolerance=1e-6, basis=basis, out=tmp_path)
    for solution in (solved, jaxschro.load(tmp_path)[0]):
        error = abs(solution.wigner(X, P) - cat_wigner(X, P)).max()
        assert error <= 2 * solution.bound / (np.pi * 0.1)
    assert solved.wigner(X, P).min() < -1


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, {}),
        ({"boundary": "periodic"}, {}),
        ({"eps": 1e-5}, {"frame": "moving", "basis": "splines"}),
    ],
)
def test_a_coherent_state(changes, method):
    problem = replace(PACKET, **changes)
    solution, eps = solve(problem, tolerance=1e-5, **method), problem.eps
    x, p = np.cos(1) + X * eps**0.5, -np.sin(1) + P * eps**0.5
    squares = X[:, None] ** 2 + P**2
    assert abs(np.pi * eps * solution.wigner(x, p) - np.exp(-squares)).max() <= 2 * solution.bound
    assert (
        abs(2 * np.pi * eps * solution.husimi(x, p) - np.exp(-squares / 2)).max()
        <= 2 * solution.bound
    )
    wider = 0.8 * np.exp(-(X[:, None] ** 2 + 4 * P**2) / 5)
    found = 2 * np.pi * eps * solution.husimi(x, p, width=2 * eps**0.5)
    assert abs(found - wider).max() <= 2 * solution.bound
    assert solution.wigner(1, 0, t=0) == pytest.approx(1 / (np.pi * eps), rel=1e-4)


def test_nothing_lies_far_away():
    solution = solve(PACKET, tolerance=1e-6)
    far = np.linspace(6, 400, 500)
    for function in (solution.wigner, solution.husimi):
        assert abs(function(far + 1, P)).max() < 1e-6 and abs(function(X, far)).max() < 1e-6


def test_the_ground_state_of_a_box():
    box = Problem((0, 1), 0.1, eps=1, initial="sqrt(2) * sin(pi * x)", boundary="walls")
    x, p = np.linspace(0.05, 0.5, 7)[:, None], np.linspace(-20, 20, 12)
    sincs = [np.sin(2 * x * (p + shift)) / (p + shift) for shift in (np.pi, -np.pi, 0)]
    expected = ((sincs[0] + sincs[1]) / 2 - np.cos(2 * np.pi * x) * sincs[2]) / np.pi
    assert abs(solve(box, tolerance=1e-7).wigner(x[:, 0], p) - expected).max() < 1e-6


def test_each_surface_has_its_own():
    potential = [["x**2 / 2", 0.05], [0.05, "x**2 / 2"]]
    solution = solve(
        replace(CAT, potential=potential, amplitude=[CAT.amplitude, 0]), tolerance=1e-6
    )
    expected = np.multiply.outer([np.cos(0.5) ** 2, np.sin(0.5) ** 2], cat_wigner(X, P))
    assert abs(solution.wigner(X, P) - expected).max() < 1e-5


def drawn(solution, **given):
    ax = plot.phase_space(solution, Figure().subplots(), **given)
    (image,) = ax.images
    values, edges = np.asarray(image.get_array()).T, np.reshape(image.get_extent(), (2, 2))
    x, p = (
        np.linspace(*ends, 2 * n + 1)[1::2] for ends, n in zip(edges, values.shape, strict=True)
    )
    return ax, x, p, values


@pytest.mark.parametrize(("eps", "name"), [(0.1, "Wigner"), (0.005, "Husimi")])
def test_a_picture_holds_the_wave_and_does_not_alias(eps, name):
    solution = solve(replace(CAT, eps=eps), tolerance=1e-4)
    ax, x, p, values = drawn(solution)
    assert name in ax.figure.axes[1].get_ylabel() and ax.get_title() == f"ε = {eps}, t = 1"
    assert values.sum() * (x[1] - x[0]) * (p[1] - p[0]) == pytest.approx(1, abs=2e-3)
    _, x, p, values = drawn(solution, kind="wigner")
    assert abs(values - cat_wigner(x, p, eps)).max() * eps < 2e-3
    assert (x[1] - x[0]) * 4 * np.sin(1) / eps < np.pi
    assert (p[1] - p[0]) * 4 * np.cos(1) / eps < np.pi


def test_rays_are_laid_over_it_and_it_animates():
    sheet = replace(PACKET, eps=0.05, amplitude="exp(-2 * x**2)", phase="x**2 / 4")
    solution = solve(sheet, tolerance=1e-3, times={"count": 4})
    x, p = drawn(solution, problem=sheet)[0].lines[0].get_data()
    slope = (np.cos(1) / 2 - np.sin(1)) / (np.cos(1) + np.sin(1) / 2)
    assert np.nanmax(abs(p - slope * x)) < 1e-7
    plot.animate(solution, file := io.BytesIO(), problem=sheet, phase_space=True)
    assert Image.open(file).n_frames == 4


def test_bad_input():
    solution = solve(replace(CAT, eps=0.001), tolerance=1e-2)
    with pytest.raises(InputError, match="fringes"):
        drawn(solution, kind="wigner")
    with pytest.raises(InputError, match="x must be"):
        solution.wigner(np.zeros((2, 2)), P)
    with pytest.raises(InputError, match="width"):
        solution.husimi(X, P, width=0)
    flat = solve(Problem([(-4, 4)] * 2, 0.1, eps=1, initial="exp(-x**2 - y**2)"), cells=16, steps=2)
    with pytest.raises(InputError, match="one dimension"):
        flat.wigner(X, P)
