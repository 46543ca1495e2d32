"""Tables inside functions, and what lies past their ends."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SHAPE, well
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh

from jaxschro import InputError, Problem, Tabulated, solve
from jaxschro.formulas.features.survey import merged, survey
from jaxschro.study.file import read_study

KNOTS = np.linspace(-1, 1, 11)
CUBIC, LINEAR = (Tabulated(KNOTS, np.exp(KNOTS), kind) for kind in ("cubic", "linear"))
STEP = Tabulated([-1, 0.2, 0.2, 1], [0, 1, 3, 2])
X = np.linspace(-2.9, 2.9, 41) + 0.013


def surveyed(function, **parameters):
    problem = well(potential=function, parameters=parameters)
    return survey(problem.data["potential"], problem.values, (-3.0, 3.0), 2.0)


def slope(function):
    return jnp.vectorize(jax.grad(function))


def morse(r):
    return 4.7 * (1 - np.exp(-1.9 * (r - 0.74))) ** 2


def molecule(end):
    r = np.arange(0.3, end + 0.01, 0.05)
    table = Tabulated(r, morse(r), "cubic")
    return Problem(
        (0.6, 7),
        1500,
        hbar=1,
        particle_mass=918,
        potential=lambda x: table(0.52918 * x) / 27.2114,
        initial="exp(-10 * (x - 2)**2)",
        normalize=True,
    )


def test_a_curve_that_ends_early_is_not_assured():
    run = solve(molecule(1.2), tolerance=1e-2)
    assert run.status == "ok" and not run.assured
    assert any(text.startswith("unseen") and "ends at 1.2 " in text for text in run.warnings)


def test_a_curve_that_reaches_far_enough_is_assured():
    run = solve(molecule(4), tolerance=1e-3)
    # The whole curve, by diagonalising on a sine grid.
    modes = np.arange(1, 400)
    x, sines = 0.6 + 6.4 * modes / 400, np.sin(np.pi * np.outer(modes, modes) / 400) / np.sqrt(200)
    kinetic = sines * (np.pi * modes / 6.4) ** 2 / (2 * 918) @ sines
    levels, states = eigh(kinetic + np.diag(morse(0.52918 * x) / 27.2114))
    start = np.exp(-10 * (x - 2) ** 2) * (20 / np.pi) ** 0.25
    exact = states @ (np.exp(-1500j * levels) * (states.T @ start))
    assert run.assured
    assert np.linalg.norm(run.u(x) - exact) * np.sqrt(6.4 / 400) < run.bound
    assert np.average(x, weights=run.density(x)) == pytest.approx(1.793, abs=1e-3)


@pytest.mark.parametrize("table", [CUBIC, LINEAR, STEP])
@pytest.mark.parametrize(
    "use",
    [
        lambda table, x, t: table(x / 3),
        lambda table, x, t: table(-0.1 * x - 0.7),
        lambda table, x, t: table(jnp.sin(x)),
        lambda table, x, t: x * table(t - 1),
        lambda table, x, t: table(x / 3 * (1 + 1e-15)),
        lambda table, x, t: table(jnp.clip(x, -1, 1)),
        lambda table, x, t: jnp.where(abs(x) <= 1, table(x), 0),
        lambda table, x, t: jnp.where((abs(x) < 1) & (t < 1), table(x), 0),
        lambda table, x, t: (abs(x) < 1) * table(x),
        lambda table, x, t: slope(table)(x / 3),
        lambda table, x, t: slope(lambda y: jnp.where(abs(y) < 1, 2 * table(y) ** 2, 0))(x),
    ],
)
def test_a_table_that_is_read_within_its_ends_is_seen_whole(table, use):
    found = surveyed(lambda x, t: use(table, x, t))
    assert found.unseen is None and not found.notices


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: CUBIC(0.2 * x + 0.41), "ends at 1 is read at 1.00"),
        (lambda x: LINEAR(-0.2 * x - 0.41), "ends at -1 is read at -1.00"),
        (lambda x: STEP(x**2), "where x = "),
        (lambda x, t: x * CUBIC(t), "where t = 1.5"),
        (lambda x, t: CUBIC(x * t / 5.9), "and t = "),
        (lambda x: CUBIC(1.5 * jnp.exp(-(((x - 0.7) / 1e-4) ** 2))), "where x = 0.[67]"),
        (lambda x: jnp.where(abs(x) < 1.001, CUBIC(x), 0), "is read at -?1.000"),
        (lambda x: CUBIC(x) + jnp.where(abs(x) < 1, CUBIC(x), 0), "ends at"),
        (lambda x: slope(CUBIC)(x), "ends at"),
        (lambda x: jax.jit(LINEAR)(x), "ends at"),
        (lambda x: CUBIC(x / 3) - CUBIC(20.0), "ends at 1 is read at 20"),
        (lambda x, far: x * CUBIC(far), "ends at 1 is read at 7"),
    ],
)
def test_a_read_past_an_end_is_named(function, words):
    assert re.search(words, surveyed(function, far=7).unseen)


def test_derivatives_are_those_of_the_spline():
    spline, derivative = CubicSpline(KNOTS, np.exp(KNOTS)), CUBIC
    for order in range(1, 5):
        derivative = jax.grad(derivative)
        formula = well(potential=lambda x, d=derivative: jnp.vectorize(d)(x)).data["potential"]
        expected = spline(X, order) * (abs(X) < 1)
        assert len(formula.details("table")) == 1
        assert formula.sample({}, X) == pytest.approx(expected, abs=1e-12)
        with jax.enable_x64(True):
            assert np.asarray(jax.jit(jax.vmap(derivative))(X)) == pytest.approx(
                expected, abs=1e-12
            )


def test_the_slope_of_a_linear_table_jumps_at_its_knots():
    assert surveyed(lambda x: slope(LINEAR)(x / 3)).x.jumps == pytest.approx(3 * KNOTS[1:-1])


@pytest.mark.parametrize("is_called", [False, True])
@pytest.mark.parametrize(
    ("outside", "text"), [("hold", "clip(x, -1, 1) + 2"), ("zero", "where(abs(x) < 1, x + 2, 0)")]
)
def test_outside_says_what_lies_past_the_ends(outside, text, is_called):
    table = Tabulated([-1, 1], [1, 3], outside=outside)
    assert table(np.array([-1, 1])) == pytest.approx([1, 3])
    run = solve(well(potential=(lambda x: table(x)) if is_called else table), tolerance=1e-2)
    reference, x = solve(well(potential=text), tolerance=1e-2), np.linspace(-3, 3, 2001)
    assert run.assured and run.u(x) == pytest.approx(reference.u(x), abs=2e-2)
    assert well(potential=table).data["potential"].sample({}, X) == pytest.approx(
        well(potential=text).data["potential"].sample({}, X)
    )


def test_outside_is_part_of_the_identity_only_if_it_is_set():
    tables = [Tabulated([-3, 3], [1, 3], outside=outside) for outside in (None, "hold", "zero")]
    given = [*tables, *(lambda x, table=table: table(x) for table in tables)]
    identities = [well(potential=potential).data["potential"].identity for potential in given]
    assert len(set(identities)) == 6
    assert identities[0].startswith("linear table 545927fac60b30bd")
    assert identities[3].startswith("tree 0c081851e486057d")
    with pytest.raises(InputError, match='outside must be "hold" or "zero"'):
        Tabulated([0, 1], [0, 1], outside="extrapolate")


def test_outside_in_a_study_file(tmp_path):
    (tmp_path / "v.csv").write_text("-1,1\n1,3\n")
    (tmp_path / "study.toml").write_text(
        "[problem]\ndomain = [-3, 3]\nfinal_time = 1\neps = 1\n"
        'potential = { file = "v.csv", outside = "zero" }\n'
        'initial = { x = [-1, 1], values = [4, 5], outside = "hold" }\n'
        "[method]\ncells = 8\nsteps = 2\n"
    )
    data, x = read_study(tmp_path / "study.toml").problem.data, np.array([-2, 0, 2])
    assert data["potential"].sample({}, x) == pytest.approx([0, 2, 0])
    assert data["initial"].sample({}, x) == pytest.approx([4, 4.5, 5])


def test_an_initial_table_is_zero_past_its_ends_without_remark():
    table = Tabulated(KNOTS, (1 - KNOTS**2) ** 4, "cubic")
    problem = well(amplitude=table)
    found = survey(problem.data["amplitude"], {}, (-3.0, 3.0), 1.0)
    assert found.unseen is None and not found.notices
    assert solve(problem, **SHAPE, steps=4).status == "ok"


def test_interp_past_its_ends_is_the_function_as_written_with_a_notice():
    assert surveyed(lambda x: LINEAR(x)).unseen  # the same values, which must share no survey
    found = surveyed(lambda x: jnp.interp(x, KNOTS, np.exp(KNOTS)))
    (notice,) = found.notices
    assert found.unseen is None and str(notice).startswith("table: a table that ends at -1 is read")
    assert merged([surveyed(lambda x: x), found, found]).notices == (notice,)
    assert not surveyed(lambda x: jnp.interp(x / 3, KNOTS, np.exp(KNOTS))).notices
    assert not surveyed(lambda x: jnp.interp(x, KNOTS, np.exp(KNOTS), 0.0, 0.0)).notices
