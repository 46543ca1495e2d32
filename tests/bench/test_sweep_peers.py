"""The peers of the benchmark `sweeps` solve the equation that they claim to."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxschro.bench.exact import packet_in_well, parabola_in_box
from jaxschro.bench.sweeps.peers import CoupledGridProblem, GridProblem, diagonalise, split, strang


def distance(waves, exact, x):
    return np.sqrt(x[1] - x[0]) * np.linalg.norm(waves - exact, axis=-1).max()


@pytest.mark.parametrize("method", ["diagonalise", "ring"])
def test_static_peers_follow_a_squeezed_packet(method):
    exact, x = packet_in_well(0.2, 4.0, 2)[1], np.linspace(-5, 5, 301)
    problem = GridProblem((-5, 5), 2, 0.2, lambda x, lift: x**2 / 2 + lift, lambda x: exact(x, 0))
    lifts = np.array([[0.0], [0.3]])
    if method == "ring":
        waves = split(replace(problem, reaches_walls=False), lifts, 96, 64)
    else:
        waves = diagonalise(problem, lifts, 96)
    assert distance(waves(x), np.exp(-1j * lifts * 2 / 0.2) * exact(x, 2), x) < 1e-7


def test_both_peers_reflect_at_the_walls():
    box = GridProblem((0, 1), 0.3, 1, lambda x, _: 0 * x, lambda x: np.sqrt(30) * x * (1 - x))
    rows, x = np.zeros((1, 1)), np.linspace(0, 1, 301)
    for waves in (diagonalise(box, rows, 64), split(box, rows, 64, 2)):
        assert distance(waves(x), parabola_in_box(x, 0.3), x) < 2e-5


def test_splitting_has_order_4_on_a_driven_oscillator():
    """From the ground state, the wave is a coherent state on the classical path."""
    problem = GridProblem(
        (-8, 9), 3, 1, lambda x, _: x**2 / 2, field=lambda t, force: -force * jnp.cos(2 * t)
    )
    forces, x = np.array([[0.5], [1.0]]), np.linspace(-8, 9, 301)
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def path(t):
        return forces / 3 * (np.cos(t) - np.cos(2 * t)), forces / 3 * (
            2 * np.sin(2 * t) - np.sin(t)
        )

    t = 1.5 * (nodes + 1)
    q, p = path(t)
    action = 1.5 * (p**2 / 2 - q**2 / 2 + forces * np.cos(2 * t) * q - 0.5) @ weights
    q, p = path(3)
    exact = np.pi**-0.25 * np.exp(-((x - q) ** 2) / 2 + 1j * (p * (x - q) + action[:, None]))
    coarse, fine = (distance(split(problem, forces, 64, n)(x), exact, x) for n in (16, 32))
    assert fine < 1e-7
    assert coarse / fine == pytest.approx(16, rel=0.1)


def test_strang_splitting_has_order_2_on_coupled_wells():
    """The wells are equal, so a ground state only turns among them."""
    mixing, x = np.array([[0, 0.3 + 0.4j], [0.3 - 0.4j, 0]]), np.linspace(-6, 6, 301)
    problem = CoupledGridProblem(
        (-6, 6),
        2,
        mass=2,
        potential=lambda x: np.eye(2)[..., None] * x**2 + mixing[..., None],
        initial=lambda x, height: np.outer([height, 0], np.exp(-(x**2))),
    )
    exact = np.outer([np.cos(1), -2j * mixing[1, 0] * np.sin(1)], np.exp(-(x**2) - 1j))
    heights = np.array([[1.0], [0.5]])
    coarse, fine = (
        distance(strang(problem, heights, 64, n)(x), heights[..., None] * exact, x)
        for n in (64, 128)
    )
    assert fine < 1e-4
    assert coarse / fine == pytest.approx(4, rel=0.05)
