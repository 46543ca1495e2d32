"""The derivative of a tree, beside differences of the tree itself."""

import numpy as np
import pytest

from jaxschro import Tabulated
from jaxschro.formulas.derivative import derivative
from jaxschro.formulas.expression import FUNCTIONS, Expression
from jaxschro.formulas.formula import Formula

KNOTS = np.linspace(-3, 3, 13)
TABLES = {
    "line": Tabulated(KNOTS, np.sin(KNOTS)),
    "curve": Tabulated(KNOTS, np.sin(KNOTS), "cubic"),
}
ARGUMENTS = {1: "0.3 + t * x / 4", 2: "1 + t * x, 0.7 + t**2", 3: "t - 0.4, x * t, 0.2 + t / 9"}
TEXTS = [
    *(
        f"{name}({'2 + t' if name == 'arccosh' else ARGUMENTS[count]})"
        for name, count in FUNCTIONS.items()
        if name != "where"
    ),
    *(
        "where(t < x, t**3, 1 / t)",
        "x**t * t**x",
        "t % 0.3 + t // 0.3",
        "t**0 + t**1",
        "-t / (x - t + 2)",
    ),
    *("abs(exp(1j * t) + x)", "angle(t + 1j * x)", "conj(exp(1j * x * t))", "hermite(3, x * t)"),
    *("airy_ai(x - t)", "line(2 * t)", "curve(x * t)", "sqrt(maximum(t - 0.5, 0))"),
    "exp(-1 / maximum(t - 0.5, 0))",
]


@pytest.mark.parametrize("text", TEXTS)
def test_each_operation(text):
    formula = Expression(text, ["x", "t"], TABLES)
    x, t = np.random.default_rng(0).uniform(0.05, 0.95, (2, 40))
    slopes = Formula(derivative(formula.tree({}), "t")).sample({}, x, t)
    differences = (formula.sample({}, x, t + 1e-6) - formula.sample({}, x, t - 1e-6)) / 2e-6
    assert np.isfinite(differences).all()
    np.testing.assert_allclose(slopes, differences, rtol=1e-6, atol=1e-7)
