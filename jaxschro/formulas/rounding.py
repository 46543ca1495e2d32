"""How far rounding can move a formula's values: a running error analysis of its tree."""

from typing import Any

import numpy as np

from jaxschro.coordinates import COORDINATES
from jaxschro.formulas.arrays import numbers_of
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.operations import STEPWISE, compute
from jaxschro.formulas.tree import Step, walk
from jaxschro.shapes import Values

UNIT_ROUNDOFF = 2.0**-53
# An operand is moved by this many times its error, so that the effect stands out from rounding.
_MAGNIFICATION = 2.0**10
# For these operations, rounding only moves the places of the jumps. `heaviside` may return an
# operand, and with it that operand's error.
_ONLY_JUMPING = STEPWISE - {"heaviside"}
_GIVEN = {"constant", "array", "random", "entry", "pieces"}  # their values are data, not results
_EXACT = {"negative", "abs", "real", "imag", "conj", "where", "minimum", "maximum", "clip"}
ARITHMETIC = {"add", "subtract", "multiply", "divide"}  # rounded correctly, unlike functions


def with_rounding(formula: Formula, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The formula's values and, to first order, their errors. Places and times count as rounded.

    Values that are not finite count as zero: they end a run by themselves, if they matter.
    """

    def visit(index: int, step: Step, operands: list[tuple[Any, Any]]) -> tuple[Any, Any]:
        if step.operation == "variable":
            value = np.asarray(numbers_of(values[step.detail]), float)
            return value, UNIT_ROUNDOFF * abs(value) if step.detail in COORDINATES else None
        arguments = [value for value, _ in operands]
        result = compute(np, step.operation, step.detail, *arguments)
        if step.operation in _GIVEN or step.operation in _ONLY_JUMPING:
            return result, None
        roundings = 0 if step.operation in _EXACT else 1 if step.operation in ARITHMETIC else 2
        total = roundings * UNIT_ROUNDOFF * np.abs(result)
        for place, (_, error) in enumerate(operands):
            if error is not None:
                total = total + _effect(step, arguments, place, error, result)
        return result, total

    with np.errstate(all="ignore"):
        ((result, error),) = walk(formula.steps, visit).values()
    error = 0.0 if error is None else error
    return np.where(np.isfinite(result), result, 0), np.where(np.isfinite(error), error, 0)


def _effect(step: Step, arguments: list[Any], place: int, error: Any, result: Any) -> Any:
    """Estimates how far the error of the operand at `place` moves the result."""
    if step.operation in ("add", "subtract"):
        return error
    if step.operation == "multiply":
        return error * np.abs(arguments[1 - place])
    if step.operation == "where":  # the error of a branch counts only where it is taken
        return 0.0 if place == 0 else np.where((arguments[0] != 0) == (place == 1), error, 0.0)
    changes = []
    # The smaller of the two sides leaves out a jump that happens to lie beside the point.
    for shift in (_MAGNIFICATION * error, -_MAGNIFICATION * error):
        moved = [*arguments[:place], arguments[place] + shift, *arguments[place + 1 :]]
        changes.append(np.abs(compute(np, step.operation, step.detail, *moved) - result))
    return np.fmin(*changes) / _MAGNIFICATION
