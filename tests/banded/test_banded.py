import jax
import numpy as np
import pytest
from scipy.linalg import solve_banded

from jaxschro.backend.elementary import LIBRARY
from jaxschro.banded.system import factor
from jaxschro.space.space import make_space

pytestmark = pytest.mark.usefixtures("x64")


def step_matrices(degree, unknowns):
    """`M + ikH/2` on a graded mesh, for k/ε from 1e-8 to 1e8, with a well below zero."""
    rng = np.random.default_rng(degree)
    cells = max(unknowns + 2 - degree, 1)
    space = make_space(np.cumsum(rng.uniform(0.3, 1, cells + 1)) / cells, degree)
    for eps, ratio in [(1, 1e-8), (1e-4, 1e-2), (1e-2, 1), (1e-4, 1e4), (1, 1e8)]:
        potential = space.basis.assemble(space.grid, np.cos(9 * space.grid.x) / eps)
        band = space.mass + 0.5j * ratio * eps * (eps / 2 * space.stiffness + potential)
        yield band[:, 1 : unknowns + 1] * (np.arange(unknowns) >= np.arange(degree + 1)[:, None])


def lapack_solve(band, rhs):
    width, rows = band.shape[0] - 1, band.shape[1]
    lower = [np.pad(band[d], (0, d))[d:] for d in range(1, width + 1)]
    return solve_banded((width, width), np.array([*band[::-1], *lower])[:, :rows], rhs)


@pytest.mark.parametrize("method", ["sequential", "chunked", "parallel"])
@pytest.mark.parametrize(
    ("degree", "unknowns"), [(1, 3), (3, 3), (5, 4), (1, 37), (2, 22), (4, 19), (5, 41), (3, 600)]
)
def test_solves_agree_with_lapack(method, degree, unknowns):
    @jax.jit
    def solve(band, rhs):
        system = factor(
            band,
            "parallel" if method == "parallel" else "sequential",
            for_stepping=method == "chunked",
        )
        return system.layout.restore(system.solve(system.layout.arrange(rhs)))

    rhs = np.random.default_rng(0).normal(size=(unknowns, 2)) @ [1, 1j]
    for band in step_matrices(degree, unknowns):
        expected = lapack_solve(band, rhs)
        assert np.linalg.norm(solve(band, rhs) - expected) <= 1e-10 * np.linalg.norm(expected)


def test_the_vectorised_sine_is_as_good_as_numpys():
    angles = np.random.default_rng(1).uniform(-1, 1, (5, 2000)) * np.array(
        [[1e-8], [1], [10], [1e4], [1e8]]
    )
    sine, cosine = jax.jit(lambda x: (LIBRARY.sin(x), LIBRARY.cos(x)))(angles)
    assert abs(sine - np.sin(angles)).max() < 4e-16
    assert abs(cosine - np.cos(angles)).max() < 4e-16
    assert jax.grad(LIBRARY.cos)(0.7) == pytest.approx(-np.sin(0.7), rel=1e-15)
