"""The forms that a function of `x` and `t` may be given in."""

from collections.abc import Collection, Mapping
from numbers import Number
from typing import Any, TypeAlias

import numpy as np

from jaxschro.arrays import Array
from jaxschro.errors import InputError
from jaxschro.problem.expression import Expression
from jaxschro.problem.function import Function
from jaxschro.problem.tabulated import Tabulated

Field: TypeAlias = Expression | Function | Tabulated


def as_field(given: Any, known: Collection[str]) -> Field:
    if isinstance(given, Tabulated):
        return given
    if isinstance(given, str):
        return Expression(given, known)
    if isinstance(given, Number) and not isinstance(given, bool):
        return Expression(str(given), known)
    if callable(given):
        return Function(given, known)
    if isinstance(given, tuple | list) and len(given) == 2:
        return Tabulated(*given)
    raise InputError(f"expected an expression, a number or a function, not {given!r:.60}.")


def sample_field(field: Field, values: Mapping[str, float], x: Array, t: Array = 0.0) -> np.ndarray:
    """On the host, at every pair of the broadcast `x` and `t`."""
    samples = field.evaluate(np, {**values, "x": x, "t": t})
    return np.broadcast_to(samples, np.broadcast_shapes(np.shape(x), np.shape(t)))
