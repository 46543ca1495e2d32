import itertools
import math

import jax
import numpy as np
import pytest
from helpers import SHAPE, well
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from jaxschro import InputError, solve
from jaxschro.backend.elementary import LIBRARY
from jaxschro.formulas.expression import FUNCTIONS, Expression
from jaxschro.formulas.special import ARGUMENTS

X = np.linspace(-2, 2, 9)
VALUES = {"x": X, "eps": 0.5, "lambda": 3.0}


def value_of(text):
    return Expression(text, tuple(VALUES)).evaluate(np, VALUES)


def combined(parts):
    """Pairs of a text and its value by NumPy."""
    operators = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
    functions = {
        name: getattr(np, name) for name in ("sin", "cos", "exp", "tanh", "abs", "real", "conj")
    }

    def apply(function, *arguments):
        with np.errstate(all="ignore"):
            return function(*arguments)

    return st.one_of(
        st.builds(
            lambda op, a, b: (f"({a[0]} {op} {b[0]})", apply(operators[op], a[1], b[1])),
            st.sampled_from(list(operators)),
            parts,
            parts,
        ),
        st.builds(
            lambda prefix, f, a: (f"{prefix}{f}({a[0]})", apply(functions[f], a[1])),
            st.sampled_from(["", "np."]),
            st.sampled_from(list(functions)),
            parts,
        ),
        st.builds(
            lambda op, a, n: (f"(-{a[0]}{op}{n})", apply(lambda v: -(v**n), a[1])),
            st.sampled_from(["**", "^"]),
            parts,
            st.integers(0, 3),
        ),
        st.builds(
            lambda a, b: (f"where(x < 0.3, {a[0]}, {b[0]})", np.where(X < 0.3, a[1], b[1])),
            parts,
            parts,
        ),
    )


LEAVES = [
    ("x", X),
    ("eps", 0.5),
    ("pi", np.pi),
    ("2", 2.0),
    ("0.25", 0.25),
    ("1j", 1j),
    ("3e-1", 0.3),
]
VALID = st.recursive(
    st.sampled_from([(text, np.float64(1) * value) for text, value in LEAVES]),
    combined,
    max_leaves=8,
)


@given(VALID)
@settings(max_examples=400)
def test_valid_input_agrees_with_numpy(case):
    text, expected = case
    try:
        np.testing.assert_allclose(value_of(text), expected, rtol=1e-12)
    except InputError as error:
        assert "not a finite number" in str(error)


TOKENS = [
    *"x()[]{},.:;+-*/^%<>=!&|~@'\"\\# \n\0",
    "**",
    "9",
    "1e999",
    "1j",
    "sin",
    "where",
    "lambda",
    "if",
    "else",
    "and",
    "not",
    "__import__",
    "ε",
    "²",
    "True",
    "0x",
    "_",
]


@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=20))
@settings(max_examples=1500)
def test_anything_else_gives_only_our_own_error(text):
    try:
        problem = well(potential=text)
    except InputError as error:
        assert str(error).startswith("problem.potential: ")
    else:
        assert not (np.imag(problem.data["potential"].evaluate(np, VALUES | {"t": 0.1})) > 0).any()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9", "not a finite number"),
        ("9" * 5000, "cannot read"),
        ("(" * 3000 + "x" + ")" * 3000, "nested"),
        ("-" * 5000 + "x", "nested"),
        ("sin(" * 160 + "x" + ")" * 160, "nested"),
        ("x+" * 4000 + "x", "nested"),
        ("x" * 20_000, "limit"),
        ("__import__('os')", "unknown function"),
        ("x.real", "not allowed"),
        ("x**True", "not allowed"),
        ("2x", "product"),
        ("exp(i * x)", "1j"),
        ("0,5 * x", "point"),
        ("x > 0 & x < 1", "parentheses"),
        ("1 if x else 2", "where"),
        ("epsilon * x", "Did you mean 'eps'"),
        ("cso(x)", "Did you mean 'cos'"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        value_of(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x^2 + 1", 2 * X**2 + 1),
        ("-x^2", -(X**2)),
        ("2^3^2 * x", 512 * X),
        ("np.exp(−x²) × π / ε", np.exp(-(X**2)) * np.pi / 0.5),
        ("lambda * x\u00a0+\n 1", 3 * X + 1),
        ("(x > 0) - (x > 1)", 1.0 * ((X > 0) & (X <= 1))),
        ("where(-1 < x <= 1 and not x == 0, 2, 0)", 2.0 * ((X > -1) & (X <= 1) & (X != 0))),
        ("sin(" * 140 + "0 * x" + ")" * 140, 0 * X),
    ],
    ids=lambda value: str(value)[:20],
)
def test_spellings(text, expected):
    assert value_of(text) == pytest.approx(expected)


def test_compiled_expressions_agree_with_those_on_the_host(x64):
    texts = [
        f"{name}({', '.join(['0.1 * x + 0.4', '0.3', '0.5'][:count])})"
        for name, count in FUNCTIONS.items()
    ]
    texts += [
        "(1j*x + 2)^2 / (x + 3j) - 1 / (1j + x)",
        "2^(1j*x) * (x + 1j)^3",
        "sqrt(1j*x) * sin(1j + x) * cos(2j*x)",
        "where(x < 0, 1j, exp(1j*x - x)) - abs(1j + x)",
        "3 - 2j",
    ]
    expressions = [Expression(text, ("x",)) for text in texts]
    compiled = jax.jit(lambda x: [one.evaluate(LIBRARY, {"x": x}) for one in expressions])(X)
    for expression, value in zip(expressions, compiled, strict=True):
        np.testing.assert_allclose(
            value,
            expression.evaluate(np, {"x": X}),
            rtol=1e-13,
            atol=1e-15,
            err_msg=expression.text,
        )


FORMS = [
    *(f"{name}({', '.join(['{}'] * count)})" for name, count in FUNCTIONS.items()),
    *(
        f"{name}({degree}{', '.join(['{}'] * (count - bool(degree)))})"
        for name, counts in ARGUMENTS.items()
        for count in counts
        for degree in (("3, ", "n, ", "n / 2, ") if count > 1 else ("",))
    ),
    *(f"{{}} {sign} {{}}" for sign in ("+", "-", "*", "/", "**", "%", "//", "<", "<=", "==", "!=")),
    *(
        "{}**3",
        "{}**0",
        "{}**-2",
        "(x > 0) * {}",
        "{} * (x > 0) * (t < 1)",
        "(x > 0) * 1 * log({})",
    ),
]


def agree_when_compiled(texts):
    """On a grid that holds zeros, poles and branch cuts. What the host refuses is left out."""
    line = np.array([-2.5, -2, -1, -0.3, 0, 0.5, 1, 1.7, 3])
    values, on_host = {"x": line[:, None], "t": line, "n": 3.0}, {}
    for text in texts:
        try:
            expression = Expression(text, tuple(values))
            on_host[expression] = expression.evaluate(np, values)
        except (InputError, TypeError):
            assert "j" in text
    compiled = jax.jit(lambda given: [one.evaluate(LIBRARY, given) for one in on_host])(values)
    for (expression, expected), found in zip(on_host.items(), compiled, strict=True):
        finite = [np.where(np.isfinite(value), value, np.nan) for value in (found, expected)]
        np.testing.assert_allclose(
            *np.broadcast_arrays(*finite), rtol=1e-12, atol=1e-14, err_msg=expression.text
        )


def test_every_operation_is_the_same_when_compiled(x64):
    operands = ("x", "t", "0.7"), ("(x + 1j * t)", "(t + 0.5j * x)", "1j")
    agree_when_compiled(form.format(*some) for form in FORMS for some in operands)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_operation_is_the_same_when_compiled_for_mixed_operands(form, x64):
    choices = (
        ["x", "(x + 1j * t)", "(-(x + 0j))", "((x + 0j) * -1)", "(1j * x)"],
        ["t", "(t + 0.5j * x)", "2"],
        ["0.7", "1j"],
    )
    agree_when_compiled(
        form.format(*some) for some in itertools.product(*choices[: form.count("{}")])
    )


def test_a_branch_cut_is_met_from_above_whatever_the_sign_of_a_zero(x64):
    agree_when_compiled(
        f"{name}({operand})"
        for name in ("log", "sqrt", "angle", "arcsin", "arccosh")
        for operand in ("-(x + 0j)", "(x + 0j) * -1")
    )
    assert value_of("log(-(x**2 + 1 + 0j))") == pytest.approx(np.log(X**2 + 1) + 1j * np.pi)


def test_a_false_factor_gives_zero():
    for text in ("(x > 0) * sqrt(x)", "sqrt(x) * (x > 0)", "(x > 0) * (x < 9) * sqrt(x)"):
        assert value_of(text) == pytest.approx(np.sqrt(np.maximum(X, 0)))


def test_a_complex_erf_is_compiled():
    problem = well(exact="erf(x + 1j * t)")
    compiled = solve(problem, **SHAPE, steps=4, estimate="none", solver="sequential")
    x = np.linspace(-3, 3, 6001)
    gap = abs(compiled.u(x) - special.erf(x + 0.5j)) ** 2
    assert compiled.error == pytest.approx(np.sqrt(np.trapezoid(gap, x)), rel=1e-3)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: np.exp(-x), "jax.numpy"),
        (lambda x: math.exp(x), "jax.numpy"),
        (lambda x: 1.0 if x < 0 else 0.0, "jnp.where"),
        (lambda x, epz: x, "Did you mean 'eps'"),
        (lambda x: 1j * x, "must be real"),
    ],
)
def test_callables_get_an_explanation(function, cause):
    with pytest.raises(InputError, match=cause) as caught:
        well(potential=function)
    assert "racer" not in str(caught.value)
