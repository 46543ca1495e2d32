import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from jaxschro.space.meshes.bisection import first_mesh
from jaxschro.space.meshes.mesh import share_out, uniform_mesh
from jaxschro.space.space import make_space
from jaxschro.space.wave import Wave, transfer

degrees, seeds = st.integers(1, 5), st.integers(0, 10**6)


def random_wave(rng, degree):
    nodes = np.cumsum(np.append(0, rng.uniform(0.01, 1, rng.integers(2, 20))))
    return Wave(
        nodes / nodes[-1], np.pad(rng.normal(size=(nodes.size + degree - 3, 2)) @ [1, 1j], 1)
    )


@given(degrees, seeds)
def test_splines_on_any_mesh_agree_with_scipy(degree, seed):
    wave = random_wave(np.random.default_rng(seed), degree)
    space = make_space(wave.nodes, degree)
    spline = BSpline(np.pad(wave.nodes, degree, "edge"), wave.coefficients, degree)
    for derivative in range(3):
        expected = spline(space.grid.x, derivative)
        assert space.basis.evaluate(wave.coefficients, derivative) == pytest.approx(
            expected, abs=1e-11 * abs(expected).max()
        )


@given(degrees, seeds)
def test_transfer_is_the_orthogonal_projection(degree, seed):
    rng = np.random.default_rng(seed)
    wave, other = random_wave(rng, degree), random_wave(rng, degree)
    projected = Wave(other.nodes, transfer(wave, other.nodes, make_space(other.nodes, degree)))
    assert wave.distance(other) ** 2 == pytest.approx(
        wave.distance(projected) ** 2 + projected.distance(other) ** 2
    )


@given(seeds)
def test_bisection_is_graded_and_as_fine_as_asked(seed):
    rng, mesh = np.random.default_rng(seed), first_mesh((0, 0.25, 1), 64)
    for _ in range(3):
        wanted = mesh.levels + rng.choice([-2, 0, 3], mesh.cells, p=[0.5, 0.45, 0.05])
        new = mesh.with_levels(wanted, rng.choice([0, 0.2]))
        assert abs(np.diff(new.levels)).max() <= 1
        assert 0.25 in new.nodes
        assert (
            new.levels[np.searchsorted(new.marks, mesh.marks[:-1], "right") - 1] >= wanted
        ).all()
        mesh = new


@given(st.lists(st.floats(0.001, 1), min_size=1, max_size=6), st.integers(6, 500))
def test_breakpoints_are_nodes(lengths, cells):
    cuts = tuple(np.cumsum([0, *lengths]))
    nodes = uniform_mesh(cuts, cells)
    assert nodes.size == cells + 1 and set(cuts) <= set(nodes)
    assert share_out(cuts, cells).min() >= 1
