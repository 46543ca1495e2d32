"""JAX's elementwise primitives as nodes of a tree."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxschro.formulas.tree import Node, apply, as_node


class Untranslatable(Exception):
    """Its text names what the function uses."""


_SAME_NAME = (
    "add sin cos tan sinh cosh tanh exp expm1 log log1p sqrt cbrt abs sign floor ceil erf erfc "
    "log2 real imag conj stop_gradient"
)
_RENAMED = (
    {name: name for name in _SAME_NAME.split()}
    | {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
    | {"sub": "subtract", "mul": "multiply", "neg": "negative", "pow": "power", "rem": "fmod"}
    | {"max": "maximum", "min": "minimum", "logistic": "expit", "eq": "equal", "eq_to": "equal"}
    | {"lt": "less", "lt_to": "less", "le": "less_equal", "le_to": "less_equal", "add_any": "add"}
)
_RULES: dict[str, Callable[..., Node]] = {
    **{primitive: partial(apply, operation) for primitive, operation in _RENAMED.items()},
    "gt": lambda a, b: apply("less", b, a),
    "ge": lambda a, b: apply("less_equal", b, a),
    "ne": lambda a, b: apply("not", apply("equal", a, b)),
    "square": lambda a: apply("whole_power", a, detail=2),
    "rsqrt": lambda a: 1 / apply("sqrt", a),
    "exp2": lambda a: apply("power", 2, a),
    "complex": lambda a, b: _rejoined(a, b) or a + 1j * b,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *rising: reduce(lambda total, c: total * x + c, rising[::-1]),
    "clamp": lambda low, a, high: apply("clip", a, low, high),
    "is_finite": lambda a: apply("less", apply("abs", a), np.inf),
    "shift_right_logical": lambda a, b: apply("floor", a / apply("power", 2, b)),
}
_ON_CONDITIONS: dict[str, Callable[..., Node]] = {
    "and": partial(apply, "both"),
    "or": partial(apply, "either"),
    "not": partial(apply, "not"),
    "xor": _RULES["ne"],
    "mul": partial(apply, "both"),
    "add": partial(apply, "either"),
}
_CHANGES_NOTHING = ("copy", "copy_p", "device_put", "optimization_barrier", "name")


def rule_for(name: str, equation: Any) -> Callable[..., Node] | None:
    """What the primitive does to single entries; None if it is not elementwise, or unknown."""
    if not equation.invars or len(equation.outvars) != 1:
        return None
    before = getattr(equation.invars[0].aval.dtype, "kind", "")
    after = getattr(equation.outvars[0].aval.dtype, "kind", "")
    if after == "b" and name in _ON_CONDITIONS:
        return _ON_CONDITIONS[name]
    match name:
        case "div" if after in "iu":
            return lambda a, b: apply("trunc", a / b)
        case "div":
            return lambda a, b: a / b
        case "integer_pow":
            return partial(apply, "whole_power", detail=int(equation.params["y"]))
        case "round" if equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
            return partial(apply, "round")
        case "round":
            return lambda a: apply("trunc", a + 0.5 * apply("sign", a))
        case "select_n":
            return partial(select, is_condition=before == "b")
        case "convert_element_type":
            return partial(_converted, before, after)
    return (lambda a: a) if name in _CHANGES_NOTHING else _RULES.get(name)


def select(which: Node, *cases: Node, is_condition: bool = False) -> Node:
    if which.is_constant:
        return cases[int(np.clip(which.detail, 0, len(cases) - 1))]
    if is_condition:
        return apply("where", which, cases[1], cases[0])
    chosen = cases[0]
    for n, case in enumerate(cases[1:], 1):
        chosen = apply("where", apply("less", which, n - 0.5), chosen, case)
    return chosen


def _converted(before: str, after: str, value: Node) -> Node:
    if after == "c":
        return value if value.is_complex else value + 0j
    if after == "b" and before != "b":
        return _RULES["ne"](value, 0)
    value = apply("real", value) if value.is_complex else value
    return apply("trunc", value) if after in "iu" and before in "fc" else value


def _rejoined(real: Node, imaginary: Node) -> Node | None:
    """Newer JAX combines a complex number with a real one part by part. This undoes that."""
    if (number := _whole_of(real, imaginary)) is not None:
        return number
    operation = real.operation
    if operation not in ("add", "subtract", "multiply", "divide"):
        return None
    for place in (0, 1):
        other, part = real.operands[1 - place], imaginary
        if operation in ("multiply", "divide"):
            is_alike = (
                part.operation == operation and part.operands[1 - place].digest == other.digest
            )
            if not is_alike or (operation, place) == ("divide", 1):
                continue
            part = part.operands[place]
        elif (operation, place) == ("subtract", 1):
            part = part.operands[0] if part.operation == "negative" else -part
        if (number := _whole_of(real.operands[place], part)) is not None:
            return apply(operation, *((number, other + 0j) if place == 0 else (other + 0j, number)))
    return None


def _whole_of(real: Node, imaginary: Node) -> Node | None:
    if real.is_constant and imaginary.is_constant:
        return as_node(complex(real.detail, imaginary.detail))
    if (real.operation, imaginary.operation) != ("real", "imag"):
        return None
    return real.operands[0] if real.operands[0].digest == imaginary.operands[0].digest else None
