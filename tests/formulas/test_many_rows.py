"""A search of many rows finds whatever the searches of the single rows find."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

from jaxschro.formulas.features import many_rows
from jaxschro.formulas.features.many_rows import survey_rows
from jaxschro.formulas.features.survey import merged, near, survey
from jaxschro.formulas.given import as_formula

DOMAIN, END = (0.0, 10.0), 10.0
KNOTS = np.linspace(0, 10, 23)
HEIGHTS = np.cos(KNOTS**2)


def formula_of(given):
    examples = {"x": np.linspace(0.1, 9, 7), "t": np.linspace(0.2, 8, 7), "a": 1.5, "b": 2.0}
    return as_formula(given, list(examples), examples)


def together(given, a, b):
    a, b = np.broadcast_arrays(a, b)
    return survey_rows(formula_of(given), {"a": a.ravel(), "b": b.ravel()}, DOMAIN, END)


def require_all_of_the_single_searches(given, a, b):
    formula, found = formula_of(given), together(given, a, b)
    rows = sorted(zip(*np.broadcast_arrays(a, b), strict=True))
    singles = merged([survey(formula, {"a": p, "b": q}, DOMAIN, END) for p, q in rows])
    assert bool(found.unseen) == bool(singles.unseen)
    assert set(found.notices) == set(singles.notices)
    for ours, theirs in ((found.x, singles.x), (found.t, singles.t)):
        assert near(theirs.jumps, ours.jumps, 1e-12).all()
        assert near(ours.jumps, theirs.jumps, 1e-12).all()
        assert near(theirs.kinks, np.union1d(ours.kinks, ours.jumps), 1e-12).all()
        assert near(theirs.cuts, ours.cuts, 1e-11).all()
    return found


@pytest.mark.parametrize(
    "given",
    [
        "a * sin(pi * t / 10)**2 * cos(b * t)",
        "exp(-(x - a)**2 / 0.01 + 3j * b * x)",
        "exp(-((t - b) / 10**(-a))**2)",
        "exp(-(x + 4 * a)**2 * b)",
        "a * (t < 3) * cos(b * t)",
        "(t < a) + abs(t - b)",
        "tanh((t - 3) / a) * b",
        "exp(-(t - 3)**2 / a) + b",
        "1 / (t - 3 * b + a)",
        "a / (t - 3)",
        "1 / ((x - b)**2 + 1e-40**a)",
        "where(a > 2, t > b, sech(50 * (t - b)))",
        "(a > 2) * sqrt(abs(x - b))",
        "abs(t - 4)**a * b",
        "a**t * gamma(b) * (t < round(b))",
        "hermite(a, x - b) * exp(-(x - b)**2)",
        "sinc(a * (t - b)) + mod(t, b + 2)",
        "sqrt(a - 2 + 0j) * exp(1j * x / (b + 1j * a))",
        "sin(10**a * t) * b",
        "sin(300 * a * exp(-t)) + floor(b * t / 9)",
        "log(t - a) * (t > b + a)",
        "a * x**30 + b",
        "a * b",
        "exp(-(x - a * t)**2) * b",
        lambda t, a, b: a * jnp.interp(t, KNOTS, HEIGHTS) * jnp.cos(b * t),
        lambda t, a, b: b * jnp.interp(t - a, KNOTS, HEIGHTS),
        lambda t, a, b: jnp.where(t < b, jnp.interp(3 * t, KNOTS, HEIGHTS), a),
        lambda t, a, b: jnp.interp(3 * a, KNOTS, HEIGHTS) * jnp.cos(b * t),
        lambda t, a, b: jnp.asarray(HEIGHTS)[(a * t / 3).astype(int)] * b,
    ],
)
def test_nothing_that_a_single_search_finds_is_lost(given):
    random = np.random.default_rng(3)
    a, b = np.append(0, random.integers(1, 5, 8)), np.append(2.5, random.uniform(0.5, 7, 8))
    require_all_of_the_single_searches(given, a, b)
    require_all_of_the_single_searches(given, a[1:], b[1:])


def test_each_of_many_narrow_pulses_is_seen():
    centres = np.random.default_rng(0).uniform(1, 9, 40)
    widths = np.geomspace(1e-7, 1, 40)
    cuts = together("exp(-((t - a) / b)**2)", centres, widths).t.cuts
    points, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(cuts)[:, None] / 2
    t = cuts[:-1, None] + half * (points + 1)
    for centre, width in zip(centres, widths, strict=True):
        area = np.sqrt(np.pi) / 2 * width * (erf(centre / width) + erf((END - centre) / width))
        measured = (half * weights * np.exp(-(((t - centre) / width) ** 2))).sum()
        assert measured == pytest.approx(area, rel=1e-7, abs=0)


def test_a_faint_row_is_judged_by_its_own_peak():
    pulse = "exp(-((t - 3.3) / 1e-5)**2 / b - a)"
    cuts = together(pulse, [0, 100], [1e12, 1]).t.cuts
    assert np.diff(cuts)[np.searchsorted(cuts, 3.3) - 1] <= 4e-5  # the exponent spans at most 4
    assert together("a * (t > 3) + b * abs(t - 3)", [0, 1e-20], [1, 0]).t.jumps.tolist() == [3]
    assert "pole" in together("a / (t - 3) + b", [0, 1e-30], [1e9, 0]).unseen


def test_the_pieces_of_other_rows_do_not_end_the_search_of_a_wave():
    pulses = np.linspace(1, 9, 100)
    cuts = together("exp(-((t - a) / 0.003)**2) + sin(b * t)", pulses, 200 * (pulses == 1)).t.cuts
    assert 200 * np.diff(cuts).max() <= 4


def test_jumps_of_different_rows_do_not_fuse():
    places = 3 + 5e-13 * np.arange(12)
    assert near(places, together("t < a", places, 0).t.jumps, 1e-13).all()


@pytest.mark.parametrize(
    "text",
    [
        "a * sin(pi * t / 10)**2 * cos(4 * b * t)",
        "exp(-(x - 4)**2 / a + 4j * b * x)",
        "a * (t < 3) * cos(b * t)",
    ],
)
def test_like_rows_share_their_search_and_their_cuts(text, monkeypatch):
    monkeypatch.setattr(many_rows, "survey", lambda *_: pytest.fail("a row was searched alone"))
    few, many = (
        together(text, np.linspace(1, 2, count)[:, None], np.linspace(1, 2, count))
        for count in (2, 40)
    )
    assert many.x.cuts.size + many.t.cuts.size <= 1.1 * (few.x.cuts.size + few.t.cuts.size)
