"""The search follows the edge of a smooth moving bump, and still finds whatever hides near it."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy.fft import dst
from scipy.integrate import quad

from jaxschro import Problem, solve
from jaxschro.formulas.features.survey import survey

DOMAIN = (-3.0, 3.0)
BUMP = "where(abs(Y) < 1, exp(-1 / (1 - Y**2)), 0)"
MOVING = "((x - t) / 0.5)"


def bump(y):
    return np.where(abs(y) < 1, np.exp(-1 / np.maximum(1 - y**2, 1e-300)), 0)


def written(text, y=MOVING):
    return text.replace("BUMP", BUMP).replace("Y", y)


def surveyed(given):
    source = written(given) if isinstance(given, str) else given
    formula = Problem(DOMAIN, 1, eps=1, source=source, initial="exp(-4 * x**2)").data["source"]
    return formula, survey(formula, {}, DOMAIN, 1.0)


def integral(values, cuts):
    """By five points on each piece, which is fewer than the probes in space have."""
    points, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(cuts)[:, None] / 2
    return (half * weights * values(cuts[:-1, None] + half * (points + 1))).sum()


def guarded(x, t):
    inside = jnp.abs(x - t) < 0.5
    return jnp.where(inside, jnp.exp(-1 / (1 - jnp.where(inside, 2 * (x - t), 0) ** 2)), 0)


def piecewise(x, t):
    y = 2 * (x - t)
    return jnp.piecewise(y, [jnp.abs(y) < 1], [lambda y: jnp.exp(-1 / (1 - y * y)), 0.0])


def distance(run, values):
    x, spacing = np.linspace(*run.nodes()[[0, -1]], values.size, retstep=True)
    return np.linalg.norm(run.u(x) - values) * np.sqrt(spacing)


@pytest.mark.parametrize(
    ("potential", "values", "domain"),
    [
        (written("BUMP", "sin(2 * pi * (x - t))"), lambda x, t: bump(np.sin(2 * np.pi * (x - t))), (0, 1)),
        (written("20 * BUMP"), lambda x, t: 20 * bump(2 * (x - t)), (-1, 2)),
        (guarded, lambda x, t: bump(2 * (x - t)), (-1, 2)),
    ],
)  # fmt: skip
def test_a_moving_bump_as_potential(potential, values, domain):
    start, length = domain[0], np.ptp(domain)
    initial = f"sin(pi * (x - {start}) / {length})"
    problem = Problem(domain, 0.4, eps=1, potential=potential, initial=initial)
    exact = oracles.splitting(
        domain, 0.5, values, lambda x: np.sin(np.pi * (x - start) / length), 0.4, 512, 4000
    )
    run = solve(problem, tolerance=1e-3)
    assert run.assured and distance(run, exact) <= run.bound <= 1e-3
    coarse = solve(problem, degree=3, cells=12, steps=10)
    assert distance(coarse, exact) <= coarse.bound


def test_a_moving_bump_as_source():
    source = written("3 * exp(-1 / maximum(1 - Y**2, 0))")
    problem = Problem((-1, 2), 0.4, eps=1, source=source, initial="sin(pi * (x + 1) / 3)")
    run = solve(problem, tolerance=1e-3)
    # Duhamel's integral in the sine basis, by the midpoint rule.
    x, t = np.linspace(-1, 2, 257)[1:-1], (np.arange(4000)[:, None] + 0.5) * 1e-4
    energies = 0.5 * (np.pi * np.arange(1, 256) / 3) ** 2
    added = 1e-4 * (np.exp(1j * energies * t) * dst(3 * bump(2 * (x - t)), 1, norm="ortho")).sum(0)
    modes = (dst(np.sin(np.pi * (x + 1) / 3), 1, norm="ortho") + added) * np.exp(-0.4j * energies)
    assert run.assured and distance(run, np.pad(dst(modes, 1, norm="ortho"), 1)) <= run.bound


@pytest.mark.parametrize(
    ("given", "factor"),
    [
        ("BUMP", 1),
        ("1e6 * BUMP", 1e6),
        ("1e-19 * BUMP", 1e-19),
        (written("BUMP", "((x - t) / 0.04)"), 0.08),
        (written("BUMP", "((x - sin(3 * t)) / 0.5)"), 1),
        ("exp(-1 / maximum(1 - Y**2, 0))", 1),
        ("(abs(Y) < 1) * exp(-1 / maximum(1 - Y**2, 1e-12))", 1),
        ("where(Y**2 < 1, exp(1 / (Y**2 - 1)), 0)", 1),
        ("where(abs(Y) >= 1, 0, exp(Y**2 / (Y**2 - 1)))", np.e),
        ("where(abs(Y) <= 1, exp(1 - 1 / (1 - Y**2)), 0)", np.e),
        ("where(abs(x - t) < 0.3, exp(-0.3**2 / (0.3**2 - (x - t)**2)), 0)", 0.6),
        ("where((x > t - 0.5) & (x < t + 0.5), exp(-1 / (1 - Y**2)), 0)", 1),
        ("where(1 - Y**2 > 0, exp(-1 / ((1 - Y) * (1 + Y))), 0)", 1),
        ("where(abs(Y) < 1, x + exp(-1 / (1 - Y**2)), x)", 1),
        ("where(abs(Y) < 1, 2j * exp(-1 / (1 - Y**2)), 0)", 2j),
        (guarded, 1),
        (piecewise, 1),
    ],
)
def test_the_pieces_hold_all_of_a_moving_bump(given, factor):
    formula, found = surveyed(given)
    assert found.unseen is None
    area = factor * quad(bump, -1, 1)[0] / 2
    for t in (0.0, 0.37, 0.9):
        measured = integral(lambda x, t=t: formula.sample({}, x, t), found.x.cuts)
        assert measured == pytest.approx(area, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        "BUMP > 0",
        "BUMP + 1e-12 * (x < t)",
        "1e-19 * (x < t)",
        "where(x < t, 1e-30 / (x + 3.001)**12, 0)",
        "BUMP * abs(Y)",
        "BUMP * (abs(Y - 0.9) < 1e-6)",
        "where(abs(Y) < 0.97, exp(-1 / (1 - Y**2)), 0)",
        "where(abs(Y) < 1, exp(-1 / (1 - Y**2)), 1e-9)",
        "where((Y < 1) | (Y > 2), exp(-1 / maximum(1 - Y**2, 0)) + (Y > 3), 0)",
        "where(floor(Y) <= 1, exp(-Y**2) * (floor(Y) >= 1), 0)",
        "1e30 * where(abs(Y) < 0.99, exp(-1 / (1 - Y**2)), 0)",
        "exp(-50 * t - (x < t) * (t > 0.9)) * exp(50 * t)",
    ],
)
def test_a_real_moving_jump_or_kink_is_named(text):
    assert "moves with t" in surveyed(text)[1].unseen


@pytest.mark.parametrize(
    "text",
    ["where(abs(Y) < 1.1, exp(-1 / (1 - Y**2)), 0)", written("BUMP", "((x - t) / 1e-6)")],
)
def test_a_moving_pole_or_a_very_narrow_bump_is_not_called_a_jump(text):
    assert "more detail" in surveyed(text)[1].unseen


@pytest.mark.parametrize(
    "text",
    [
        "BUMP * (1 + SPOT)",
        "where(abs(Y) < 1, exp(-1 / (1 - Y**2) + SPOT), 0)",
        "where(abs(Y) < 1, exp(-1 / (1 - Y**2 + SPOT / 20)), 0)",
        "where(abs(Y) < 1, exp(-(1 + SPOT) / (1 - Y**2)), 0)",
        "where(abs(Y) < 1, exp(-1 / (1 - Y**2)) + SPOT, 0)",
        "exp(-60 * Y**2 + SPOT) * exp(60 * minimum(Y**2, 1e9))",
        "1e25 * exp(-60 * Y**2 + SPOT)",
        "log(exp(-60 * Y**2 + SPOT) + 1e-40)",
    ],
)
@pytest.mark.parametrize("y", [0.93, 0.97])
def test_a_spot_in_the_tail_is_found(text, y):
    x, t, width = 0.4 + y / 2, 0.4, 1e-6
    spot = f"exp(-((x - {x})**2 + (t - {t})**2) / {width}**2)"
    found = surveyed(text.replace("SPOT", spot))[1]
    assert found.unseen is None
    for cuts, centre in ((found.x.cuts, x), (found.t.cuts, t)):
        assert np.diff(cuts)[np.searchsorted(cuts, centre) - 1] < 3 * width


@pytest.mark.parametrize("height", [0.04, 0.1, 1])
def test_a_small_bump_is_found_beside_a_large_one(height):
    """One exponential makes both, so the small one lies far below its peak."""
    spot = f"{height} - ((x + 2.01)**2 + (t - 0.4)**2) / 1e-8"
    for divisor in (spot, f"maximum({spot}, 1 - Y**2)"):
        found = surveyed(f"exp(-1 / maximum({divisor}, 0))")[1]
        if found.unseen is None:
            assert np.diff(found.x.cuts)[np.searchsorted(found.x.cuts, -2.01) - 1] < 1e-4
        else:
            assert divisor != spot
