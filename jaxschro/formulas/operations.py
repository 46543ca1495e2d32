"""What the nodes of a tree compute. Conditions have the values 0.0 and 1.0.

An operation that is not listed is the array library's function of that name.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxschro.formulas.arrays import READINGS, drawn, read
from jaxschro.formulas.special import SPECIAL, on_host

COMPARISONS = ("less", "less_equal", "equal")
CONDITIONS = {*COMPARISONS, "isnan", "both", "either", "not"}
STAIRS = ("floor", "ceil", "round", "trunc")
STEPWISE = {*CONDITIONS, *STAIRS, "floor_divide", "sign", "heaviside", "lookup"}  # flat, or a jump
REAL_VALUED = {*CONDITIONS, "real", "imag", "abs", "angle"}
_WITH_BRANCH_CUT = {
    *("sqrt", "power", "angle", "log", "log2", "log10", "log1p"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": operator.pow,
    "both": operator.mul,
    "either": lambda a, b: a + b - a * b,
    "not": lambda a: 1 - a,
}


def compute(library: Any, operation: str, detail: Any, *operands: Any) -> Any:
    """`library` is NumPy on the host, and `backend.elementary.LIBRARY` in a trace."""
    if operation in _WITH_BRANCH_CUT:
        # The sign of a zero would choose the side of the cut, and the two libraries differ in it.
        unsigned = _without_signed_zeros if library is np else library.without_signed_zeros
        operands = (unsigned(operands[0]), *operands[1:])
    if operation in _ARITHMETIC:
        return _ARITHMETIC[operation](*operands)
    if operation in COMPARISONS:
        return getattr(library, operation)(*operands) * 1.0
    if operation in SPECIAL:
        special = on_host if library is np else library.special
        return special(operation, *operands)
    if operation in READINGS:
        return read(library, operation, *operands)
    match operation:
        case "all":  # several trees, which share their common parts
            return list(operands) if library is np else list(map(library.leave, operands))
        case "array":
            return detail.array
        case "random":
            return drawn(*operands).array
        case "eigenstate":  # stands in until the potential is known; see `inputs/states.py`
            return operands[1] * 0
        case "constant":
            return detail if library is np else library.enter(detail)
        case "whole_power":  # compiles to multiplications
            return operands[0] ** detail
        case "table" | "lookup" | "opaque" | "series":
            return detail.evaluate(library, *operands)
        case "plateau":
            return compute(library, detail, None, *operands[1:])
        case "nan_if":
            return library.where(operands[1], np.nan, operands[0])
        case "sech":
            return 1 / library.cosh(*operands)
        case "stop_gradient" if library is np:
            return operands[0]
    return getattr(library, operation)(*operands)


def _without_signed_zeros(value: Any) -> Any:
    return value + 0j if np.iscomplexobj(value) else value
