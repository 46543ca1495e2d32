"""The terms of a separated formula add up to it, and are finite wherever it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxschro.errors import InputError
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.given import as_formula
from jaxschro.formulas.separation import Inseparable, separate

DOMAIN = (-2.0, 2.0)
SHAPES = ["x", "cos(x)", "exp(-x**2)", "(x > 0.3)", "exp(2j * x)", "log(x)", "(1 / x)", "1.5", "2j"]
COEFFICIENTS = ["a", "t", "sin(b * t)", "(t < 1)", "exp(1j * a)", "sqrt(b)", "(a - 1j)", "0"]
CONDITIONS = ["x > 0", "t < 1", "b > 0", "(x > 0) & (t < 1)", "(x > 0) | (b > 0)", "x > a", "1 > 2"]
FORMS = [
    *("(P + Q)", "(P - Q)", "(P * Q)", "(P * Q)", "(P / Q)", "(-P)", "(P)**2", "(P)**3"),
    *("square(P)", "where(C, P, Q)", "((C) * P)", "exp(P)", "sin(P)", "cos(P)"),
]


def formula_of(given):
    examples = {"x": np.linspace(-2, 2, 7), "t": np.linspace(0.2, 2, 7), "a": 1.5, "b": 2.0}
    return as_formula(given, list(examples), examples)


def random_values(random):
    x = np.append(0, random.uniform(*DOMAIN, 39))
    a, b = random.uniform(-2, 2, (2, 40))
    return {"x": x, "t": random.uniform(0, 2, 40), "a": a, "b": b}


def random_text(random, depth):
    if depth == 0:
        return random.choice(SHAPES + COEFFICIENTS)
    text = random.choice(FORMS).replace("C", random.choice(CONDITIONS))
    for letter in "PQ":
        text = text.replace(letter, random_text(random, random.integers(depth // 2, depth)))
    return text


def require_equal(terms, expected, values):
    products = []
    for term in terms:
        coefficient, shape = Formula(term.coefficient), Formula(term.shape)
        assert "x" not in coefficient.names and shape.names <= {"x"}
        assert not shape.is_complex and np.isrealobj(shape.evaluate(np, values))
        with np.errstate(all="ignore"):
            product = coefficient.evaluate(np, values) * shape.evaluate(np, values)
        products.append(np.broadcast_to(product, np.shape(values["x"])))
    assert sum(a.is_constant and not a.is_complex for a, _ in terms) <= 1
    expected = np.broadcast_to(expected, np.shape(values["x"]))
    is_finite = np.isfinite(expected)
    finite = np.array(products)[:, is_finite]
    assert np.isfinite(finite).all()
    error = abs(finite.sum(axis=0) - expected[is_finite])
    assert (error <= 1e-10 * (abs(finite).sum(axis=0) + 1e-3)).all()


@pytest.mark.parametrize("domain", [None, DOMAIN])
def test_the_terms_of_random_expressions_add_up(domain):
    random, mixed = np.random.default_rng(1), 0
    for _ in range(600):
        text, values = random_text(random, 3), random_values(random)
        try:
            formula = formula_of(text)
        except InputError:  # a number was divided by zero
            continue
        try:
            terms = separate(formula.tree({}), domain)
        except Inseparable as refusal:
            assert refusal.names and refusal.names <= formula.names - {"x"}, text
        else:
            require_equal(terms, formula.evaluate(np, values), values)
            mixed += "x" in formula.names and len(formula.names) > 1
    assert mixed > 120


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda x, t, a, b: (1 - jnp.exp(-x)) ** 2 + a * x * jnp.sin(t) ** 2 * jnp.sin(b * t), 2),
        (lambda x, t, a, b: a * jnp.cos(3 * x - b * t), 2),
        (lambda x, t, a, b: a * jnp.exp(1j * (3 * x - b * t)), 2),
        (lambda x, t, a, b: b * (x - a * jnp.sin(t)) ** 2 / 2, 3),
        (lambda x, t, a, b: (a / (x + 3)) ** 12 - (b * (x + 3)) ** -6, 2),
        (lambda x, t, a, b: jnp.where(jnp.abs(x) < 1, -a, b * x), 2),
        (lambda x, t, a, b: jnp.where(t < 1, a / jnp.sqrt(x**2 + 1), b / jnp.cosh(x) ** 2), 2),
        (lambda x, t, a, b: b * jnp.exp(-((t / a) ** 2)) * (jnp.abs(x) < 1), 1),
        (lambda x, t, a, b: jnp.where((x > 0) & (t < b), a, 0), 1),
        (lambda x, t, a, b: jnp.exp(-(x**2) - (t - a) ** 2) - 1j * b * x**4, 2),
        (lambda x, t, a, b: a * x - 1j * b * x**2 * (x > 1), 2),
        (lambda x, t, a, b: jnp.real(jnp.exp(1j * b * t) * jnp.exp(2j * x)), 2),
        (lambda x, t, a, b: a * jnp.interp(x, jnp.arange(-3.0, 4), jnp.arange(7.0) ** 2), 1),
    ],
)
def test_ordinary_functions_separate(function, count):
    values = random_values(np.random.default_rng(2))
    terms = separate(formula_of(function).tree({}))
    with jax.enable_x64(True):
        require_equal(terms, np.asarray(function(**values)), values)
    assert len(terms) == count


@pytest.mark.parametrize(
    ("given", "names"),
    [
        ("b * exp(-(x - a)**2)", "a"),
        ("a * cos(b * x) * sin(t)", "b"),
        ("b * (x < a * t)", "at"),
        ("a / (x + t)", "t"),
        ("where(x < a, b, t)", "a"),
        ("(" + " + ".join(f"sin({n} * x) * cos({n} * t)" for n in range(1, 21)) + ")**8", "t"),
        (lambda x, t, a, b: b * t * jnp.tanh(x - a), "a"),
    ],
)
def test_a_refusal_names_what_is_mixed_with_x(given, names):
    with pytest.raises(Inseparable) as refusal:
        separate(formula_of(given).tree({}))
    assert refusal.value.names == set(names)


@pytest.mark.parametrize(
    ("text", "x", "a"),
    [
        ("exp(x - a)", 800, 800),
        ("exp(a - x)", 800, 800),
        ("exp(x + 1j * a - 800)", 800, 1),
        ("cos(1j * x - 1j * a)", 800, 800),
        ("(x / a)**40", 1e-9, 1e-9),
        ("((x / a)**8)**5", 1e-9, 1e-9),
        ("where(a > 0, a / x, 0)", 0, -1),
        ("(a > 0) * sin(1 / x)", 0, -1),
        ("where(a > 0, sqrt(x), x)", -1, -1),
        ("where(a > 0, exp(x), 0)", 800, -1),
        ("where(x > 5, log(a), 0)", 1, -1),
        ("where(x > 5, 0 / sqrt(a), 0)", 1, -1),
    ],
)
def test_what_would_lose_a_finite_value_is_refused(text, x, a):
    formula = formula_of(text)
    assert np.isfinite(formula.sample({"a": a}, x))
    for domain in (None, (x - 1, x + 1)):
        with pytest.raises(Inseparable):
            separate(formula.tree({}), domain)


@pytest.mark.parametrize("text", ["(1 - exp(a - x))**2", "where(t < 1, exp(-x), a * log(x + 3))"])
def test_a_domain_rules_out_overflow(text):
    formula, values = formula_of(text), random_values(np.random.default_rng(3))
    require_equal(separate(formula.tree({}), DOMAIN), formula.evaluate(np, values), values)
