import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ESTIMATORS, SHAPE, well

from jaxschro import InputError, evolve, solve

PROBLEM = well(
    potential="x**2 / 2 + where(abs(x) < 0.3, height, 0)",
    breakpoints=(-0.3, 0.3),
    time_breakpoints=[0.2],
    parameters={"height": 0.4},
)


def central_differences(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.array(
        [(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts]
    )


def test_it_gives_the_numbers_of_solve(x64):
    method = SHAPE | {"steps": 50, "energy_shift": "auto", "estimate": "all"}
    pure, hosted = evolve(PROBLEM, **method), solve(PROBLEM, **method)
    x = np.linspace(-3, 3, 11)
    assert np.asarray(pure.u(x)) == pytest.approx(hosted.u(x), abs=1e-12)
    assert pure.mass(0.3, 3) == pytest.approx(hosted.mass(0.3, 3), rel=1e-12)
    for name in (*ESTIMATORS, "total"):
        assert pure.estimates[name] == pytest.approx(hosted[name], rel=1e-8), name
    # Only `solve` charges the data's misfit.
    assert hosted.bound * (1 - 1e-6) <= pure.bound <= hosted.bound * 1.01


@pytest.mark.parametrize(
    ("driven", "solver", "estimate"),
    [
        (True, "sequential", "none"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (False, "sequential", "none"),
                (False, "parallel", "none"),
                (False, "sequential", "all"),
            ]
        ),
    ],
)
def test_gradients_agree_with_central_differences_under_vmap(x64, driven, solver, estimate):
    problem = PROBLEM
    if driven:
        problem = well(
            potential=lambda x, t, height: height * jnp.cos(t) * x**2,
            source="height * exp(-x^2 + 1j*t/eps)",
            parameters={"height": 1},
        )

    def loss(point):
        values = {"eps": point[0], "height": point[1]}
        run = evolve(
            problem,
            values,
            degree=2,
            cells=40,
            steps=70,
            energy_shift="auto",
            solver=solver,
            estimate=estimate,
        )
        return run.mass(0.3, 3) + run.u(0.1).imag + sum(run.estimates.values())

    points = np.array([[0.25, 0.4], [0.4, -0.3]])
    gradients, plain = jax.jit(jax.vmap(jax.grad(loss)))(points), jax.jit(loss)
    for point, gradient in zip(points, gradients, strict=True):
        assert np.asarray(gradient) == pytest.approx(central_differences(plain, point), rel=1e-6)


def test_a_gradients_memory_grows_like_the_root_of_the_steps(x64):
    def memory(steps):
        gradient = jax.grad(
            lambda eps: evolve(well(), {"eps": eps}, degree=1, cells=64, steps=steps).mass(0, 3)
        )
        return jax.jit(gradient).lower(0.25).compile().memory_analysis().temp_size_in_bytes

    assert memory(1_000_000) < 10 * memory(10_000) < 64 * 16 * 1_000_000 / 50


def test_single_precision_is_refused():
    with pytest.raises(InputError, match="double precision"):
        evolve(well(), **SHAPE, steps=10)


def test_a_value_that_would_move_the_mesh_is_refused(x64):
    with pytest.raises(InputError, match="depends on eps"):
        evolve(well(), {"eps": 0.1}, mesh_size="eps / 4", steps=10)
