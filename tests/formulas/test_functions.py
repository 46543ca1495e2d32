"""Derivatives and mapped copies of JAX's functions, and how arguments are bound."""

import functools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SHAPE, well
from scipy import special

from jaxschro import Problem, eigenstates, solve
from jaxschro.formulas.features.survey import survey
from jaxschro.formulas.tracing import primitives, replay
from jaxschro.formulas.tree import apply

X = np.append(np.linspace(-2.9, 2.9, 41) + 0.013, [1e-12, -1e-7])
KNOTS = np.linspace(-4, 4, 9)


def frozen(function):
    formula = well(potential=function).data["potential"]
    assert not formula.details("opaque")
    return formula


def unseen(formula):
    return survey(formula, {}, (-3.0, 3.0), 1.0).unseen


def backward(function):
    return jnp.vectorize(jax.grad(function))


def forward(function):
    return lambda y: jax.jvp(function, (y,), (jnp.ones_like(y),))[1]


def sinc_derivative(order, x):
    """From `sinc(x) = ∫ cos(π x s) ds` over (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(40)
    rates = np.pi * (points + 1) / 2
    return rates**order * np.cos(x[:, None] * rates + order * np.pi / 2) @ weights / 2


DERIVATIVES = {
    "remainder": (lambda y: jnp.sin(y % (2 * np.pi)), np.cos(X), -np.sin(X)),
    "floor_divide": (lambda y: y**2 * (y // 2), 2 * X * (X // 2), 2 * (X // 2)),
    "sinc": (jnp.sinc, sinc_derivative(1, X), sinc_derivative(2, X)),
    "softplus": (jax.nn.softplus, special.expit(X), special.expit(X) * special.expit(-X)),
    "logaddexp": (lambda y: jnp.logaddexp(y, -y), np.tanh(X), np.cosh(X) ** -2),
    "hypot": (lambda y: jnp.hypot(y, 2), X / np.hypot(X, 2), 4 / np.hypot(X, 2) ** 3),
    "maximum": (lambda y: jnp.maximum(y, 1) ** 2, 2 * X * (X > 1), 2.0 * (X > 1)),
    "interp": (lambda y: jnp.interp(y, KNOTS, KNOTS**2), 2 * np.floor(X) + 1, 0 * X),
}


@pytest.mark.parametrize("name", DERIVATIVES)
@pytest.mark.parametrize("modes", [[backward], [forward], [backward] * 2, [backward, forward]])
def test_a_derivative_is_not_taken_for_its_function(name, modes):
    derivative = functools.reduce(lambda inner, mode: mode(inner), modes, DERIVATIVES[name][0])
    formula = frozen(lambda x: derivative(x))
    assert formula.sample({}, X) == pytest.approx(DERIVATIVES[name][len(modes)], abs=1e-12)
    assert unseen(formula) is None


def test_a_third_derivative_of_sinc():
    formula = frozen(lambda x: backward(jax.grad(jax.grad(jnp.sinc)))(x))
    assert formula.sample({}, X) == pytest.approx(sinc_derivative(3, X), abs=1e-11)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("remainder", "cos(x)"),
        ("sinc", "cos(pi*x) / x - sin(pi*x) / (pi * x**2)"),
        ("hypot", "x / sqrt(x**2 + 4)"),
    ],
)
def test_a_gradient_as_potential_is_assured_and_right(name, text):
    problem = well(potential=lambda x: backward(DERIVATIVES[name][0])(x))
    run, x = solve(problem, tolerance=1e-4), np.linspace(-3, 3, 2001)
    reference = solve(well(potential=text), cells=128, steps=100, degree=5, order=6)
    assert run.assured
    assert np.sqrt(np.trapezoid(abs(run.u(x) - reference.u(x)) ** 2, x)) < run.bound


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, t: jnp.vectorize(jnp.hypot)(x - t, 2.0), np.hypot(X - 0.3, 2)),
        (lambda x, t: jnp.vectorize(jnp.sinc)(x - t), np.sinc(X - 0.3)),
        (
            lambda x, t: jax.vmap(jnp.hypot, (None, 0), -1)(x - t, KNOTS[5:]) @ KNOTS[5:],
            np.hypot(X[:, None] - 0.3, KNOTS[5:]) @ KNOTS[5:],
        ),
        (
            lambda x, t: jax.vmap(jnp.logaddexp, (0, 2))(
                jnp.stack([x - t, x + t]), jnp.stack([x * t, 2 * x * t], -1)
            )[1],
            np.logaddexp(X + 0.3, 0.6 * X),
        ),
    ],
)
def test_a_mapped_copy_is_still_smooth(function, expected):
    formula = frozen(function)
    assert formula.sample({}, X, 0.3) == pytest.approx(expected)
    assert unseen(formula) is None


def test_an_interpolation_that_is_mapped_over_its_values():
    rows = np.stack([KNOTS**2, KNOTS**3])
    formula = frozen(lambda x: jax.vmap(jnp.interp, (None, None, 0))(x, KNOTS, rows)[1])
    assert formula.sample({}, X) == pytest.approx(np.interp(X, KNOTS, KNOTS**3))


def test_a_users_function_may_have_the_name_of_a_librarys():
    @jax.jit
    def sinc(y):
        return jnp.sin(y) / y

    @jax.jit
    def hypot(a, b):
        return jnp.hypot(a, 2 * b)

    formula = frozen(lambda x: sinc(x) + hypot(x, 1.0))
    assert formula.sample({}, X) == pytest.approx(np.sin(X) / X + np.hypot(X, 2))


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_wrong_tree_makes_the_function_opaque(monkeypatch, offset):
    monkeypatch.setitem(primitives._RULES, "sin", partial(apply, "tanh"))
    formula = well(potential=lambda x: offset + jnp.sin(x)).data["potential"]
    assert formula.sample({}, X) - offset == pytest.approx(np.sin(X), abs=1e-6)
    assert "NumPy computes otherwise" in unseen(formula)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.scipy.special.erfc(x) + jax.scipy.special.erf(x) - 1,
        lambda x: jnp.floor(jnp.arcsinh(jnp.sinh(x)) / x),
        lambda x: jnp.where(jnp.cbrt(x) ** 3 > x, 1.0, 0.0),
        lambda x: (jnp.hypot(1e7, x) - 1e7) * 1e7,
        lambda x: jnp.sin(1e13 * jnp.tan(x)),
        lambda x: jnp.exp(x.astype("float32")),
    ],
)
def test_rounding_does_not_make_a_function_opaque(function):
    assert not well(potential=function).data["potential"].details("opaque")


def test_comparing_an_ordinary_function_compiles_nothing(monkeypatch):
    monkeypatch.delattr(replay, "by_jax")
    formula = frozen(lambda x, t: jnp.where(abs(x) < 1, x**2 * jnp.cos(3 * t), jnp.exp(-x) / 2))
    assert formula.sample({}, 0.5, 0.0) == 0.25


def test_a_false_factor_gives_zero_as_in_jax():
    formula = frozen(lambda x: (x > 0) * jnp.sqrt(x))
    assert formula.sample({}, X) == pytest.approx(np.sqrt(np.maximum(X, 0)))
    assert solve(well(potential=lambda x: (x > 0) * jnp.sqrt(x)), tolerance=1e-3).assured


def test_a_false_factor_leaves_the_identity_as_released():
    assert frozen(lambda x: (x > 0) * x).identity.startswith("tree 546744a4c9cfe0d5")


def morse(x, depth, alpha):
    return depth * (1 - jnp.exp(-alpha * x)) ** 2


def oscillator(potential):
    return Problem((-2, 12), 1, hbar=1, particle_mass=2, potential=potential, initial="1")


def test_a_bound_argument_stays_bound():
    levels = np.sqrt(10) * np.array([0.5, 1.5]) - np.array([0.5, 1.5]) ** 2 / 4
    found = eigenstates(oscillator(partial(morse, depth=10, alpha=1.0)), 2)
    assert found.energies == pytest.approx(levels, abs=1e-6)


def decorated(function):
    return functools.wraps(function)(lambda *values, **named: function(*values, **named))


@pytest.mark.parametrize(
    "potential",
    [
        partial(partial(morse, alpha=1.0), depth=10),
        partial(jax.jit(partial(morse, alpha=1.0)), depth=10),
        jax.tree_util.Partial(morse, depth=10, alpha=1.0),
        jax.tree_util.Partial(partial(morse, alpha=1.0), depth=10),
        jax.jit(partial(morse, depth=10, alpha=1.0)),
        decorated(partial(morse, depth=10, alpha=1.0)),
        functools.update_wrapper(partial(morse, depth=10, alpha=1.0), morse),
        partial(lambda alpha, x, depth=10: morse(x, depth, alpha), 1.0),
    ],
)
def test_every_kind_of_partial_binds(potential):
    problem = oscillator(potential)
    found = problem.data["potential"].sample(problem.values, X)
    assert found == pytest.approx(10 * (1 - np.exp(-X)) ** 2)
    assert not problem.notices()


def test_a_default_is_replaced_with_a_notice():
    problem = well(potential=lambda x, t=0, eps=0.125, depth=2: depth * eps * x**2)
    (notice,) = map(str, problem.notices())
    assert notice.startswith("default: ") and "eps, not its default 0.125" in notice
    run = solve(problem, **SHAPE, steps=4)
    expected = solve(well(potential="2 * eps * x**2"), **SHAPE, steps=4)
    assert notice in run.warnings and run.u(0.3) == pytest.approx(expected.u(0.3))
