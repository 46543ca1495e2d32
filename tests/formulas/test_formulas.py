"""Python functions as frozen trees, and the search of a tree."""

import pickle
import sys
import types

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SHAPE, well
from jax import lax
from scipy import special

from jaxschro import InputError, Tabulated, solve
from jaxschro.formulas.expression import Expression
from jaxschro.formulas.features.survey import survey

METHOD = SHAPE | {"steps": 20}
X, T = np.linspace(-2.9, 2.9, 41)[:, None] + 0.013, np.array([0.1, 0.37])
GRID = np.linspace(0, 1, 5)


def probed(problem, **settings):
    """The final wave at one place, which tells these problems apart."""
    return solve(problem, **METHOD, **settings).u(0.3)


def like(potential, **tolerance):
    return pytest.approx(probed(well(potential=potential)), **tolerance)


def by_callback(function):
    return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@pytest.mark.parametrize("solver", ["host", "sequential"])
def test_functions_made_in_a_loop_keep_their_own_values(solver):
    driven = [well(potential=lambda x, t: w * x**2 * (1 + t)) for w in (1, 2)]  # noqa: B023
    for w, problem in zip((1, 2), driven, strict=True):
        assert probed(problem, estimate="none", solver=solver) == like(f"{w} * x**2 * (1 + t)")


def test_later_changes_to_arrays_do_nothing():
    weights, table, domain = np.array([1.0, 0, 0]), Tabulated([-3, 3], [0.0, 6]), [-3, 3]
    problems = (
        well(potential=lambda x: jnp.polyval(weights, x)),
        well(potential=table, domain=domain),
    )
    weights[0], table.values[1], domain[0] = 5, 0, -1
    for problem, text in zip(problems, ("x**2", "x + 3"), strict=True):
        assert probed(problem) == like(text)


def test_a_pickled_problem_needs_neither_the_function_nor_its_module():
    module = types.ModuleType("users_module")
    exec("depth = 1\ndef potential(x):\n    return depth * x**2", vars(module))
    module.depth = 2
    problem = pickle.loads(pickle.dumps(well(potential=module.potential)))
    assert "users_module" not in sys.modules
    assert probed(problem) == like("2 * x**2")


def test_identity_comes_from_the_tree():
    def spelled_out(x):
        square = x * x
        return jax.jit(lambda y: 2 * y)(square)

    first, second, third = (
        well(potential=function).data["potential"]
        for function in (lambda x: 2 * (x * x), spelled_out, lambda x: 3 * (x * x))
    )
    assert first == second != third


def test_callbacks_run_unassured_and_share_no_rows(tmp_path):
    runs = [
        solve(well(potential=by_callback(function)), **METHOD, out=tmp_path)
        for function in (special.j0, special.dawsn)
    ]
    x = np.linspace(-3, 3, 601)
    for run, function in zip(runs, (special.j0, special.dawsn), strict=True):
        assert run.u(0.3) == like(Tabulated(x, function(x), "cubic"), abs=1e-5)
        assert not run.assured and "pure_callback" in run.warnings[0]


def test_an_opaque_function_that_changed_is_refused():
    size = [1.0]
    problem = well(potential=by_callback(lambda x: size[0] * x**2))
    assert solve(cloudpickle.loads(cloudpickle.dumps(problem)), **METHOD).status == "ok"
    size[0] = 2.0
    with pytest.raises(InputError, match="has changed since"):
        solve(problem, **METHOD)


def test_an_opaque_function_is_compiled_too():
    problem = well(potential=lambda x, t: t * jax.scipy.special.gammaln(0 * x + 3) * x)
    compiled = probed(problem, solver="sequential", estimate="none")
    assert compiled == like("t * log(2) * x", abs=1e-6)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: (x - x.mean()) ** 2 / 2, "a mean"),
        (lambda x: jnp.exp(-(x**2)) / jnp.linalg.norm(jnp.exp(-(x**2))), "a norm"),
        (lambda x: x / x.max(), "a maximum"),
        (lambda x: jnp.cumsum(x, axis=0), "a running sum"),
        (lambda x, t: x * t.sum(), "from the array t"),
        (lambda x: x[::-1], "other points"),
        (lambda x: x / len(x), "number of points"),
        (lambda x: x - jnp.median(x), "other points"),
        (by_callback(lambda x: x - x.mean()), "other points"),
    ],
)
def test_what_is_not_pointwise_is_refused(function, cause):
    with pytest.raises(InputError, match=f"problem.potential: .*not pointwise.*{cause}"):
        well(potential=function)


@pytest.mark.parametrize(
    "function",
    [
        *(
            lambda x, t, ends=ends: jnp.interp(x + t, GRID, GRID**2, **ends)
            for ends in ({}, {"left": 2.0}, {"right": "extrapolate"}, {"period": 1.3})
        ),
        lambda x, t: jnp.select([x < t, x < 1], [x, t], 2.0),
        lambda x, t: jnp.arange(12.0).reshape(4, 3)[
            jnp.floor(x).astype(int), (t > 0.2).astype(int)
        ],
        lambda x, t: jnp.take(GRID * 1j, jnp.round(x).astype(int), mode="clip").imag,
        lambda x, t: (x.astype(int) // 2 + x.astype(int) % 3) * t,
        lambda x, t: lax.scan(lambda total, n: (total * x + n, None), 0 * x, GRID)[0],
        lambda x, t: jnp.vectorize(
            lambda a, b: lax.switch(a.astype(int), [jnp.sin, jnp.cos, jnp.exp], b)
        )(x, t),
        lambda x, t: jnp.einsum(
            "...i,i", jnp.stack(jnp.broadcast_arrays(x, t, x * t), -1), GRID[1:4]
        ),
        lambda x, t: jnp.polyval(GRID, x * t) + jnp.log2(1 + x**2) + jax.scipy.special.ndtr(x),
        lambda x, t: (
            abs((t - (2 + 1j) * x) / (1 + t) + x) * jnp.imag(x * (1j - t) - t + 3 / (x + 1j))
        ),
        lambda x, t: jnp.exp(-((x[..., None] - jnp.linspace(-1, 1, 300)) ** 2)).max(axis=-1),
        lambda x, t: (
            jnp.nan_to_num(jnp.sqrt(1 - x**2))
            + jnp.arctan2(x, t)
            + jnp.hypot(x, t)
            + jnp.logaddexp(x, t)
        ),
        lambda x, t: (
            abs(jnp.sqrt(x + 0j) + t)
            + jnp.angle(x + 1j * t)
            + jax.nn.gelu(x)
            + jnp.sign(x) * (x % t)
        ),
    ],
)
def test_a_tree_computes_what_jax_does(function):
    formula = well(potential=function).data["potential"]
    assert not formula.details("opaque")
    with jax.enable_x64(True):
        expected = np.broadcast_to(jax.jit(function)(X, T), (X.size, T.size))
    assert formula.sample({}, X, T) == pytest.approx(expected, rel=1e-12, abs=1e-14)


def test_a_functions_identity_is_the_same_under_every_jax():
    """`.ci/versions` runs this at both ends of the range, so stored rows are reused across it."""

    def potential(x, t):
        return jnp.where(abs(x) < 1, jnp.sin(t) * x**2, jnp.exp(-x)) + jnp.interp(x, GRID, GRID**2)

    assert well(potential=potential).data["potential"].identity.startswith("tree c8eb602d4a401b73")


def found(text, domain=(-60.0, 60.0), end=10.0):
    return survey(Expression(text, ("x", "t")), {}, domain, end)


def test_jumps_and_kinks_are_found_where_they_were_typed():
    assert list(found("where(abs(x - 0.3) < 0.005, 200, 0)").x.jumps) == [0.295, 0.305]
    assert not found("where(abs(x - 0.3) < 0.005, 200, 0)").x.kinks.size
    assert list(found("max(0, 1 - abs(x))").x.kinks) == [-1, 0, 1]
    kicks = found("x * where((mod(t, 1) > 0.333) & (mod(t, 1) < 0.334), 500, 0)")
    assert kicks.t.jumps == pytest.approx(
        (np.arange(10)[:, None] + [0.333, 0.334]).ravel(), abs=1e-14
    )
    widening = found("abs(x) < where(t < 1, 1, 2)")
    assert (list(widening.x.jumps), list(widening.t.jumps), widening.unseen) == (
        [-2, -1, 1, 2],
        [1],
        None,
    )


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ("exp(-((x - 0.3) / 1e-6)**2)", 1e-6 * np.sqrt(np.pi)),
        ("exp(60) * exp(-60 - ((x - 0.3) / 1e-6)**2)", 1e-6 * np.sqrt(np.pi)),
        ("1 / cosh((x - 1) / 1e-5)**2", 2e-5),
        ("1 / (1 + exp((x - 1.001) / 1e-5)) - 1 / (1 + exp((x - 1) / 1e-5))", 1e-3),
        ("abs(1 / (x - 1 + 1e-5j))**2", np.pi * 1e5),
        ("(1 - (x / 60)**2)**1e8", 6e-3 * np.sqrt(np.pi)),
        ("cos(x) > 1 - 1e-8", 19 * 2 * np.sqrt(2e-8)),
        ("(" * 12 + "1 - (x / 60)**2" + ")**2" * 12, 60 * np.sqrt(np.pi / 2**12)),
    ],
)
def test_a_gauss_rule_on_the_pieces_sees_everything(text, area):
    cuts = found(text).x.cuts
    points, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(cuts)[:, None] / 2
    values = Expression(text, ("x",)).sample({}, cuts[:-1, None] + half * (points + 1))
    assert (half * weights * values).sum() == pytest.approx(area, rel=1e-3)


def test_rows_share_the_search_of_data_that_they_share():
    formula = Expression("a * abs(x)", ("x", "a", "eps"))
    first, same_data, other_data = (
        survey(formula, {"a": a, "eps": eps}, (-3.0, 3.0), 1.0)
        for a, eps in ((2.0, 0.2), (2.0, 0.3), (3.0, 0.2))
    )
    assert first is same_data and first is not other_data


@pytest.mark.parametrize(
    "potential",
    [
        "abs(x - t)**2",
        "abs((x + 1j * t + 0.1j)**-2)",
        "arctan2(x, 1 + t)",
        lambda x, t: jax.nn.softplus(x - t),
    ],
)
def test_smooth_data_are_not_taken_for_moving_kinks(potential):
    assert survey(well(potential=potential).data["potential"], {}, (-3.0, 3.0), 1.0).unseen is None


def test_integers_that_wrap_around_are_left_to_jax():
    formula = well(
        potential=lambda x: (x > 0).astype("uint8") - 2 * (abs(x - 0.7) < 0.01).astype("uint8")
    ).data["potential"]
    assert formula.details("opaque") and formula.sample({}, np.array([0.7]))[0] == 255
