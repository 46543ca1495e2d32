"""The derivative of a tree, as another tree. A jump adds nothing to it."""

from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np

from jaxschro.formulas.operations import STEPWISE
from jaxschro.formulas.tree import Node, Step, apply, as_node, flatten, nodes_of, walk

_LINEAR = {"negative", "real", "imag", "conj", "stop_gradient"}
_NUDGE = 2.0**-17  # of an operand; a central difference over it keeps about ten digits
_SMALL = 2.0**-10  # below which an operand is nudged as if it had this size

# From an operation's value and its operands, its partial derivative in each operand.
_PARTIALS: dict[str, Callable[..., list[Node | float]]] = {
    "add": lambda value, a, b: [1, 1],
    "subtract": lambda value, a, b: [1, -1],
    "multiply": lambda value, a, b: [b, a],
    "divide": lambda value, a, b: [1 / b, -value / b],
    "power": lambda value, a, b: [b * apply("power", a, b - 1), value * apply("log", a)],
    "mod": lambda value, a, b: [1, (value - a) / b],
    "fmod": lambda value, a, b: [1, (value - a) / b],
    "square": lambda value, a: [2 * a],
    "sqrt": lambda value, a: [0.5 / value],
    "cbrt": lambda value, a: [value / (3 * a)],
    "hypot": lambda value, a, b: [a / value, b / value],
    "arctan2": lambda value, a, b: [b / (a * a + b * b), -a / (a * a + b * b)],
    "exp": lambda value, a: [value],
    "log": lambda value, a: [1 / a],
    "log2": lambda value, a: [1 / (np.log(2) * a)],
    "log10": lambda value, a: [1 / (np.log(10) * a)],
    "sin": lambda value, a: [apply("cos", a)],
    "cos": lambda value, a: [-apply("sin", a)],
    "tanh": lambda value, a: [1 - value * value],
    "sech": lambda value, a: [-value * apply("tanh", a)],
    "sinh": lambda value, a: [apply("cosh", a)],
    "cosh": lambda value, a: [apply("sinh", a)],
    "erf": lambda value, a: [2 / np.sqrt(np.pi) * apply("exp", -a * a)],
}
_ALWAYS_FINITE = {"add", "subtract", "multiply", "whole_power", "exp", "sin", "cos", "tanh", "sech"}


def derivative(root: Node, name: str) -> Node:
    """The derivative in the variable of this name. The tree's arrays must have been filled in."""
    steps, _ = flatten([root])
    nodes = nodes_of(steps)

    def visit(index: int, step: Step, slopes: list[Node | None]) -> Node | None:
        """None stands for zero."""
        if step.operation == "variable" and step.detail == name:
            return as_node(1)
        if step.operation in STEPWISE or not any(slopes):
            return None
        return _chained(nodes[index], slopes)

    (slope,) = walk(steps, visit).values()
    return slope or as_node(0)


def _chained(node: Node, slopes: list[Node | None]) -> Node:
    a, *others = node.operands
    first, *later = (slope or as_node(0) for slope in slopes)
    match node.operation:
        case "where":
            return apply("where", a, *later)
        case "minimum" | "maximum" | "clip":  # The result is one of the operands.
            for operand, rival in zip(others, later, strict=True):
                first = apply("where", apply("equal", node, operand), rival, first)
            return first
        case "abs":
            return apply("where", apply("equal", node, 0), 0, node * apply("real", first / a))
        case "angle":
            return apply("imag", first / a)
        case linear if linear in _LINEAR:
            return apply(linear, first)
    terms = []
    for place, slope in enumerate(slopes):
        if slope is None:
            continue
        term = _times(_partial(node, place), slope)
        # An operand that rests at a singular place, as in sqrt(maximum(t, 0)), changes nothing.
        if node.operation not in _ALWAYS_FINITE and not slope.is_constant:
            term = apply("where", apply("equal", slope, 0), 0, term)
        terms.append(term)
    return reduce(add, terms)


def _partial(node: Node, place: int) -> Node:
    operation, operands = node.operation, node.operands
    if operation in _PARTIALS:
        return as_node(_PARTIALS[operation](node, *operands)[place])
    if operation == "table":
        return apply("table", *operands, detail=node.detail.derivative)
    if operation == "whole_power":
        lower = apply(operation, *operands, detail=node.detail - 1) if node.detail else as_node(0)
        return node.detail * (operands[0] if node.detail == 2 else lower)
    nudge = _NUDGE * (apply("abs", operands[place]) + _SMALL)
    above, below = (
        apply(operation, *operands[:place], moved, *operands[place + 1 :], detail=node.detail)
        for moved in (operands[place] + nudge, operands[place] - nudge)
    )
    return (above - below) / (2 * nudge)


def _times(a: Node, b: Node) -> Node:
    """Each operation that is spared here is spared at every point and time."""
    factors = [factor for factor in (a, b) if not (factor.is_constant and factor.detail == 1)]
    return a * b if len(factors) == 2 else next(iter(factors), a)
