"""Finds indices that lie past an array's end, for which JAX silently takes the nearest entry."""

from typing import Any

import numpy as np

from jaxschro.formulas.formula import Formula
from jaxschro.formulas.operations import COMPARISONS
from jaxschro.formulas.tree import Step
from jaxschro.shapes import Values

# A strict formula has these names in place of such an entry. The second is for a constant index.
PAST, ALWAYS_PAST = "past the end", "always past the end"


def reads_past_an_end(formula: Formula, strict: Formula, values: Values) -> bool:
    """Whether such an entry decides the value at any of the `x` and `t` in `values`."""
    if ALWAYS_PAST in strict.names:
        return True
    marked = {**values, PAST: np.nan}
    found, usual = (np.isnan(tree.evaluate(np, marked, _keeping_nan)) for tree in (strict, formula))
    return bool((found & ~usual).any())


def _keeping_nan(step: Step, operands: list[Any], value: Any) -> Any:
    """A NaN passes through conditions, but not through a guard that makes it irrelevant."""
    if step.operation in COMPARISONS:
        return np.where(np.isnan(operands[0]) | np.isnan(operands[1]), np.nan, value)
    if step.operation == "where":
        return np.where(np.isnan(operands[0]), np.nan, value)
    if step.operation in ("multiply", "both", "either"):
        deciding = int(step.operation == "either")
        return np.where((operands[0] == deciding) | (operands[1] == deciding), deciding, value)
    return value
