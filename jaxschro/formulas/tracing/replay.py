"""Runs a jaxpr on numbers, with its own types and with no tree, as a check on the translation.

XLA takes far longer to compile a step than a small run takes, so NumPy does the plainest ones.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import Literal

from jaxschro.formulas.tracing.jaxprs import CALLS, by_jax
from jaxschro.formulas.tracing.node_arrays import REARRANGING, Arrays
from jaxschro.formulas.tracing.table_primitive import TABLE

_ALIKE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "square": np.square,
    "abs": np.abs,
    "real": np.real,
    "imag": np.imag,
    "conj": np.conj,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    **{name: getattr(np, name) for name in ("exp", "sin", "cos", "sinh", "cosh", "tanh")},
}
_ALIKE_IF_REAL: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "max": np.maximum,
    "min": np.minimum,
    "rem": np.fmod,
    "pow": np.power,
    "atan": np.arctan,
    **{name: getattr(np, name) for name in ("sqrt", "log", "log1p", "expm1", "floor", "sign")},
}


def replay(closed: Any, arguments: Arrays) -> Arrays:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    known |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.asarray(atom.val if isinstance(atom, Literal) else known[atom], atom.aval.dtype)

    for equation in jaxpr.eqns:
        if not equation.outvars:
            continue  # such as printing
        with np.errstate(all="ignore"):
            results = _step(equation, list(map(read, equation.invars)))
        results = results if equation.primitive.multiple_results else [results]
        known |= dict(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _step(equation: Any, operands: Arrays) -> Any:
    name, parameters = equation.primitive.name, equation.params
    is_real = not any(map(np.iscomplexobj, operands))
    is_inexact = equation.outvars[0].aval.dtype.kind in "fc"
    if name in CALLS:
        inner = parameters.get("jaxpr") or parameters["call_jaxpr"]
        # One compilation serves the many steps of an interpolation.
        if parameters.get("name") != "_interp":
            return replay(inner, operands)
    if name in REARRANGING:
        return REARRANGING[name](*operands, **parameters)
    if function := _ALIKE.get(name, _ALIKE_IF_REAL.get(name) if is_real else None):
        return function(*operands)
    if name == "div" and is_inexact:
        return operands[0] / operands[1]
    if name == "integer_pow":
        return operands[0] ** parameters["y"]
    if name == "convert_element_type" and is_real and is_inexact:
        return operands[0]  # reading it converts it
    if equation.primitive is TABLE:
        return parameters["pieces"].evaluate(np, *operands)
    results = by_jax(equation, operands)
    return results if equation.primitive.multiple_results else results[0]
