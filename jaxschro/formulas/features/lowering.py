"""A formula in the few real operations that have enclosures, with its parameters filled in."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxschro.coordinates import COORDINATES
from jaxschro.formulas.features.enclosures import RULES
from jaxschro.formulas.operations import CONDITIONS, REAL_VALUED
from jaxschro.formulas.special import polynomial
from jaxschro.formulas.tree import Node, Step, apply, as_node, flatten, names_of, on_plateaus, walk

_Parts = tuple[Node, Node]  # real and imaginary
_ZERO = as_node(0)
_COMPLEX_ONE = as_node(1), _ZERO
# These can give a whole number exactly, where their rewritten forms miss it by rounding.
INEXACT = {"divide", "floor_divide", "mod", "fmod", "power", "log2", "log10", "hypot"}


class Unsearchable(Exception):
    """Its text names what the formula uses."""


def real_trees(root: Node) -> _Parts:
    """The real and the imaginary part of a tree, in operations that have enclosures."""

    def visit(index: int, step: Step, operands: list[_Parts]) -> _Parts:
        operation, detail = step.operation, step.detail
        takes_complex = not complex_steps.isdisjoint(step.operands)
        is_complex = isinstance(detail, complex) or (operation == "series" and detail.is_complex)
        if is_complex or (takes_complex and operation not in REAL_VALUED):
            complex_steps.add(index)
        if operation == "constant":
            return as_node(detail.real), as_node(detail.imag)
        if operation == "variable":
            return Node(operation, detail), _ZERO
        if operation == "opaque":
            raise Unsearchable(detail.cause)
        if operation == "series":  # Only its range matters. The wrapper tells its parts apart.
            part = Node(operation, detail, [real for real, _ in operands])
            return part, Node("within", (-np.inf, np.inf), [part]) if detail.is_complex else _ZERO
        if takes_complex:
            return _complex(operation, detail, *operands)
        reals = [real for real, _ in operands]
        rewritten = _real(operation, *reals, detail=detail)
        if index in plateaus and operation in INEXACT:
            return Node("plateau", operation, [rewritten, *reals]), _ZERO
        return rewritten, _ZERO

    steps, _ = flatten([root])
    complex_steps, plateaus = set[int](), on_plateaus(steps)
    (parts,) = walk(steps, visit).values()
    return parts


def _real(operation: str, *operands: Any, detail: Any = None) -> Node:
    nodes = [as_node(operand) for operand in operands]
    if all(node.is_constant for node in nodes):
        return apply(operation, *nodes, detail=detail)
    if operation in ("hermite", "laguerre") and nodes[0].is_constant:
        return real_trees(polynomial(operation, nodes[0].detail, *nodes[1:]))[0]
    if operation in _REWRITES:
        return _REWRITES[operation](*nodes)
    if operation == "whole_power" and nodes[0].operation == "abs" and detail % 2 == 0:
        nodes = list(nodes[0].operands)
    if operation == "whole_power" and detail < 0:
        return _whole_power(_real("reciprocal", *nodes), -detail)
    if operation not in RULES:
        raise Unsearchable(operation)
    return apply(operation, *nodes, detail=detail)


def _is(node: Node, value: float) -> bool:
    return node.is_constant and node.detail == value


def _add(a: Node, b: Node) -> Node:
    return b if _is(a, 0) else a if _is(b, 0) else a + b


def _times(a: Node, b: Node) -> Node:
    if _is(a, 0) or _is(b, 0):
        return _ZERO
    if a.digest == b.digest:
        return _whole_power(a, 2)
    return b if _is(a, 1) else a if _is(b, 1) else a * b


def _whole_power(a: Node, n: int) -> Node:
    return a if n == 1 else as_node(1) if n == 0 else _real("whole_power", a, detail=n)


def _over(a: Any, b: Node) -> Node:
    return _times(as_node(a), _real("reciprocal", b))


def _power(a: Node, b: Node) -> Node:
    if b.is_constant and b.detail.is_integer():
        return _whole_power(a, int(b.detail))
    if b.is_constant:
        return _exp(_times(b, _real("log", a)))
    # A negative base has a power wherever the exponent is whole.
    sign = _where(_less(a, 0), _real("cos", b * np.pi), 1)
    power = _times(sign, _exp(_times(b, _real("log", _real("abs", a)))))
    if not (a.is_constant and a.detail >= 0):
        power = _nan_if(power, apply("both", _less(a, 0), _less(_floor(b), b)))
    # NaN to the power 0 is 1, and so is 1 to the power NaN.
    for unknown, other, neutral in ((a, b, 0), (b, a, 1)):
        if not unknown.is_constant and (not other.is_constant or _is(other, neutral)):
            is_one = apply("both", apply("isnan", unknown), apply("equal", other, neutral))
            power = _where(is_one, 1, power)
    return power


def _where(condition: Node, a: Any, b: Any) -> Node:
    if condition.is_constant:
        return as_node(a if condition.detail else b)
    if condition.operation not in CONDITIONS:
        condition = apply("not", apply("equal", condition, 0))
    return apply("where", condition, a, b)


def _nan_if(a: Node, condition: Node) -> Node:
    """A comparison with NaN is false, so a rewritten operation must keep its NaNs."""
    if condition.is_constant:
        return as_node(np.nan) if condition.detail else a
    return Node("nan_if", None, [a, condition])


def _equal(a: Node, b: Node) -> Node:
    # The derivative of a maximum asks which operand it equals, which intervals cannot decide.
    for one, extreme in ((a, b), (b, a)):
        if extreme.operation in ("maximum", "minimum"):
            for operand, other in (extreme.operands, extreme.operands[::-1]):
                if operand.digest == one.digest:
                    is_least = extreme.operation == "minimum"
                    lower, upper = (operand, other) if is_least else (other, operand)
                    return _real("less_equal", lower, upper)
    return apply("not", apply("isnan", a)) if a.digest == b.digest else apply("equal", a, b)


def _remainder(stairs: str, a: Node, b: Node) -> Node:
    remainder = a - b * _real(stairs, _over(a, b))
    return _nan_if(remainder, _real("equal", b, 0)) if names_of(b) & COORDINATES else remainder


def _size(a: Node, b: Node) -> Node:
    return _add(_whole_power(a, 2), _whole_power(b, 2))


_exp, _less, _floor, _isnan = (partial(_real, name) for name in ("exp", "less", "floor", "isnan"))
_REWRITES: dict[str, Callable[..., Node]] = {
    "add": _add,
    "subtract": lambda a, b: _ZERO if a.digest == b.digest else a - b,
    # Zero times NaN is no zero, so a user's own factor 0 stays.
    "multiply": lambda a, b: a * b if _is(a, 0) or _is(b, 0) else _times(a, b),
    "divide": lambda a, b: _real("multiply", a, _real("reciprocal", b)),
    "negative": lambda a: a * -1,
    "power": _power,
    "square": lambda a: _whole_power(a, 2),
    "where": _where,
    "equal": _equal,
    "clip": lambda a, low, high: _real("minimum", _real("maximum", a, low), high),
    "tan": lambda a: _over(apply("sin", a), apply("cos", a)),
    "sinh": lambda a: (_exp(a) - _exp(a * -1)) * 0.5,
    "cosh": lambda a: (_exp(a) + _exp(a * -1)) * 0.5,
    "expm1": lambda a: _exp(a) - 1,
    "log1p": lambda a: apply("log", a + 1),
    "log2": lambda a: apply("log", a) * (1 / np.log(2)),
    "log10": lambda a: apply("log", a) * (1 / np.log(10)),
    "arccos": lambda a: np.pi / 2 - apply("arcsin", a),
    "hypot": lambda a, b: apply("sqrt", _size(a, b)),
    "angle": lambda a: _nan_if(_real("signbit", a) * np.pi, _isnan(a)),
    "sign": lambda a: _nan_if(_less(0, a) - _less(a, 0), _isnan(a)),
    "heaviside": lambda a, at_zero: _nan_if(
        _where(_less(0, a), 1, _where(_less(a, 0), 0, at_zero)), _isnan(a)
    ),
    "floor_divide": lambda a, b: _floor(_over(a, b)),
    "mod": partial(_remainder, "floor"),
    "fmod": partial(_remainder, "trunc"),
    "imag": lambda a: _ZERO,
    **dict.fromkeys(("real", "conj", "stop_gradient"), lambda a: a),
}


def _product(a: _Parts, b: _Parts) -> _Parts:
    real = _real("subtract", _times(a[0], b[0]), _times(a[1], b[1]))
    return real, _add(_times(a[0], b[1]), _times(a[1], b[0]))


def _complex(operation: str, detail: Any, *operands: _Parts) -> _Parts:
    def call(name: str, *arguments: _Parts) -> _Parts:
        return _complex(name, None, *arguments)

    def scaled(factor: complex, value: _Parts) -> _Parts:
        return _product((as_node(factor.real), as_node(factor.imag)), value)

    z, other = operands[0], operands[-1]
    x, y = z
    match operation:
        case "add" | "subtract" | "negative" | "stop_gradient":
            reals, imaginaries = zip(*operands, strict=True)
            return _real(operation, *reals), _real(operation, *imaginaries)
        case "multiply":
            return _product(z, other)
        case "divide" if _is(other[1], 0):
            return _over(x, other[0]), _over(y, other[0])
        case "divide":
            real, imaginary = _product(z, call("conj", other))
            return _over(real, _size(*other)), _over(imaginary, _size(*other))
        case "whole_power" if detail < 0:
            return call("divide", _COMPLEX_ONE, _complex(operation, -detail, z))
        case "whole_power" if detail > 1:
            half = _complex(operation, detail // 2, z)
            return _product(_product(half, half), _complex(operation, detail % 2, z))
        case "whole_power":
            return z if detail else _COMPLEX_ONE
        case "square":
            return _product(z, z)
        case "power" if other[0].is_constant and _is(other[1], 0) and other[0].detail.is_integer():
            return _complex("whole_power", int(other[0].detail), z)
        case "power":
            return call("exp", _product(other, call("log", z)))
        case "sqrt":
            return call("exp", scaled(0.5, call("log", z)))
        case "exp":
            return _times(_exp(x), _real("cos", y)), _times(_exp(x), _real("sin", y))
        case "expm1":
            return call("subtract", call("exp", z), _COMPLEX_ONE)
        case "log":
            return _real("log", _size(x, y)) * 0.5, _real("arctan2", y, x)
        case "sinh" | "cosh":
            pair = call("exp", z), call("exp", scaled(-1, z))
            return scaled(0.5, call("add" if operation == "cosh" else "subtract", *pair))
        case "sin" | "cos":
            return scaled(-1j if operation == "sin" else 1, call(f"{operation}h", scaled(1j, z)))
        case "tan" | "tanh":
            return call("divide", call(f"sin{operation[3:]}", z), call(f"cos{operation[3:]}", z))
        case "sech":
            return call("divide", _COMPLEX_ONE, call("cosh", z))
        case "conj":
            return x, _real("negative", y)
        case "real" | "imag":
            return x if operation == "real" else y, _ZERO
        case "abs":
            return _real("hypot", x, y), _ZERO
        case "angle":
            return _real("arctan2", y, x), _ZERO
        case "equal":
            return apply("both", _equal(x, other[0]), _equal(y, other[1])), _ZERO
        case "where" if _is(y, 0):
            return _where(x, operands[1][0], other[0]), _where(x, operands[1][1], other[1])
    raise Unsearchable(f"{operation} of a complex number")
