"""Each of many rows gets exactly the survey that it gets alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

from jaxschro.formulas.features import many_rows
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import survey
from jaxschro.formulas.given import as_formula

DOMAIN, END = (0.0, 10.0), 10.0
KNOTS = np.linspace(0, 10, 23)
HEIGHTS = np.cos(KNOTS**2)


def formula_of(given):
    examples = {"x": np.linspace(0.1, 9, 7), "t": np.linspace(0.2, 8, 7), "a": 1.5, "b": 2.0}
    return as_formula(given, list(examples), examples)


def together(given, a, b):
    a, b = np.broadcast_arrays(a, b)
    return survey_each(formula_of(given), {"a": a.ravel(), "b": b.ravel()}, DOMAIN, END)


def content(found):
    return (
        *(tuple(places) for places in (*found.x, *found.t)),
        found.unseen,
        found.degree,
        found.notices,
    )


def require_the_single_surveys(given, a, b):
    formula, found = formula_of(given), together(given, a, b)
    for shared, p, q in zip(found, *np.broadcast_arrays(a, b), strict=True):
        alone = survey(formula, {"a": p, "b": q}, DOMAIN, END)
        assert content(shared) == content(alone), (given, p, q)
    assert len(set(map(id, found))) == len(set(map(content, found)))
    return found


def random_text(random, depth):
    if not depth:
        return random.choice(["x", "a", "b", "2", "(x - a)", "(x - b)", "(b * x)", "(x / a)"])
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} * {}", "{} / (1 + {}**2)", "exp(-{}**2)"]
    forms += ["sin({})", "tanh({})", "abs({})", "{}**3", "where({} < 3, {}, 0)", "maximum({}, {})"]
    parts = (random_text(random, random.integers(depth // 2, depth)) for _ in range(2))
    return f"({random.choice(forms).format(*parts)})"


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
        "(x - a) * (x - b) * exp(-(x / a) * (x * b))",
        "sin(a * t) + sin(2 * t) + sin(3000 * t) * b",
        "(t < 3) * (a - 2) + abs(t - 3) * b",
        "exp(-x**2 / a**3) * (t < b**3 / 40) / (a - 1)",
        "a * ((x < 3) & (t < b)) * exp(-x)",
        "exp(-(x - a * t)**2) * b",
        "exp(-((x - a * sin(t)) * b)**2) * (t < b) + abs(x - a)",
        "exp(-1 / maximum(0, 1 - ((x - b - t / 3) * a)**2))",
        "(x < a * t) * exp(-b * t)",
        lambda t, a, b: a * jnp.interp(t, KNOTS, HEIGHTS) * jnp.cos(b * t),
        lambda t, a, b: b * jnp.interp(t - a, KNOTS, HEIGHTS),
        lambda t, a, b: jnp.where(t < b, jnp.interp(3 * t, KNOTS, HEIGHTS), a),
        lambda t, a, b: jnp.interp(3 * a, KNOTS, HEIGHTS) * jnp.cos(b * t),
        lambda t, a, b: jnp.asarray(HEIGHTS)[(a * t / 3).astype(int)] * b,
    ],
)
def test_each_row_gets_its_own_survey(given):
    random = np.random.default_rng(3)
    a, b = random.integers(1, 5, 8), random.uniform(0.5, 7, 8)
    # The tree of a row is simpler if a value is 0 or 1, or equals another.
    require_the_single_surveys(given, [*a, 0, 0, 3, 4, 4], [*b, 2.5, 1, 3, 4, 0.25])


@pytest.mark.parametrize("count", [25, pytest.param(300, marks=pytest.mark.slow)])
def test_each_row_of_a_random_formula_gets_its_own_survey(count):
    random = np.random.default_rng(count)
    for _ in range(count):
        text = random_text(random, 3)
        text += random.choice(["", " * cos(b * t)", " * exp(1j * a * x)", " + x * (t < a)"])
        values = np.append([0, 1, 2, 0.5], random.uniform(-3, 9, 8))
        require_the_single_surveys(text, *random.choice(values, (2, 10)))


def test_each_of_many_narrow_pulses_is_seen():
    centres = np.random.default_rng(0).uniform(1, 9, 40)
    widths = np.geomspace(1e-7, 1, 40)
    surveys = together("exp(-((t - a) / b)**2)", centres, widths)
    points, weights = np.polynomial.legendre.leggauss(10)
    for found, centre, width in zip(surveys, centres, widths, strict=True):
        half = np.diff(found.t.cuts)[:, None] / 2
        t = found.t.cuts[:-1, None] + half * (points + 1)
        area = np.sqrt(np.pi) / 2 * width * (erf(centre / width) + erf((END - centre) / width))
        measured = (half * weights * np.exp(-(((t - centre) / width) ** 2))).sum()
        assert measured == pytest.approx(area, rel=1e-7, abs=0)


def test_a_faint_row_is_judged_by_its_own_peak():
    pulse = "exp(-((t - 3.3) / 1e-5)**2 / b - a)"
    cuts = require_the_single_surveys(pulse, [0.5, 100], [1e12, 1.5])[1].t.cuts
    assert np.diff(cuts)[np.searchsorted(cuts, 3.3) - 1] <= 4e-5  # the exponent spans at most 4
    steps = require_the_single_surveys("a * (t > 3) + b * abs(t - 3)", [1e-30, 1e-20], [2, 1e-40])
    assert [found.t.jumps.tolist() for found in steps] == [[], [3]]


def test_the_pieces_of_other_rows_do_not_end_the_search_of_a_wave():
    rates = np.geomspace(30, 3e4, 12)
    surveys = require_the_single_surveys("exp(-((t - a) / 0.003)**2) + sin(b * t)", 3, rates)
    assert rates[3] * np.diff(surveys[3].t.cuts).max() <= 4


def test_rows_that_need_too_many_pieces_together_are_parted():
    surveys = together("sin(a * t) + sin(b * t) + cos(t)", np.linspace(3e3, 6e3, 24), 7)
    assert not any(found.unseen for found in surveys)
    assert 6e3 * np.diff(surveys[-1].t.cuts).max() <= 4


@pytest.mark.parametrize(
    "text",
    [
        "a * sin(pi * t / 10)**2 * cos(4 * b * t)",
        "exp(-(x - 4)**2 / a + 4j * b * x)",
        "a * (t < 3) * cos(b * t)",
    ],
)
def test_like_rows_share_their_search_and_their_surveys(text, monkeypatch):
    monkeypatch.setattr(many_rows, "survey", lambda *_: pytest.fail("a row was searched alone"))
    surveys = together(text, np.linspace(1.1, 1.9, 40)[:, None], np.linspace(2.1, 2.9, 40))
    assert len(set(map(id, surveys))) <= 20
