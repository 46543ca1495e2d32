"""Compares a tree with the function that it was made from, at sample points."""

from typing import Any

import numpy as np

from jaxschro.formulas.formula import Formula
from jaxschro.formulas.operations import CONDITIONS, STAIRS
from jaxschro.formulas.tree import Step
from jaxschro.shapes import Array, Values

_SINGLE = 1e-6  # a function may round to single precision on the way, which a tree does not
_ROUNDING = 2e-15  # of one operation, in NumPy or in XLA
_TRIALS = 24  # each has an even chance to cross a jump that lies within the rounding
_MARGIN = 8  # on the largest change that the trials show
_EXACT = {*CONDITIONS, *STAIRS, "sign", "constant", "where", "lookup", "entry"}


def agrees(formula: Formula, values: Values, expected: Array) -> bool:
    """Whether the formula gives `expected`, but for what rounding can do at each point."""
    found, expected = np.broadcast_arrays(formula.evaluate(np, values), 1.0 * np.asarray(expected))
    finite = expected[np.isfinite(expected)]
    with np.errstate(all="ignore"):
        # Neither a large offset nor a few huge values may hide a difference.
        spread = abs(finite - finite[:1]).max(initial=0)
        size = np.minimum(spread, abs(expected) + (np.median(abs(finite)) if finite.size else 0))
        gap = _distance(found, expected)
        differs = gap > np.nan_to_num(_SINGLE * size) + np.finfo(float).tiny
        if not differs.any():
            return True
        random = np.random.default_rng(0)

        def rounded(step: Step, operands: list[Any], value: Any) -> Any:
            if step.operation in _EXACT:
                return value
            is_exact = np.round(value) == value  # arithmetic on whole numbers, such as indices
            for operand in operands:
                is_exact = is_exact & (np.round(operand) == operand)
            return value * (1 + _ROUNDING * random.uniform(-1, 1, np.shape(value)) * ~is_exact)

        trials = [_distance(formula.evaluate(np, values, rounded), found) for _ in range(_TRIALS)]
        return bool((gap <= _MARGIN * np.max(trials, axis=0))[differs].all())


def _distance(first: Any, second: Any) -> np.ndarray:
    """Values that are not finite are alike, and infinitely far from the others."""
    is_finite = np.isfinite(first), np.isfinite(second)
    apart = np.where(is_finite[0] == is_finite[1], 0, np.inf)
    return np.where(is_finite[0] & is_finite[1], abs(first - second), apart)
