"""The one form of all data: a tree of pointwise operations, which holds its constants by value."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxschro.coordinates import COORDINATES
from jaxschro.formulas.arrays import READINGS, Entries, as_table, drawn
from jaxschro.formulas.operations import CONDITIONS, REAL_VALUED, STEPWISE, compute

T = TypeVar("T")
_JUMPING = {*STEPWISE, "pieces", "mod", "fmod"}
_LEVELLING = {*STEPWISE, "pieces", "minimum", "maximum", "clip", "where", "table"}


class Node:
    """Equal trees have equal digests. Build them with `apply`, or with operators."""

    __slots__ = ("operation", "detail", "operands", "digest", "is_complex", "points")
    __array_ufunc__ = None

    def __init__(self, operation: str, detail: Any, operands: Sequence["Node"] = ()) -> None:
        self.operation, self.detail, self.operands = operation, detail, operands
        content = f"{operation} {getattr(detail, 'identity', detail)} ".encode()
        self.points = 0  # while a function is traced: a bit for each point that it depends on
        self.is_complex: bool = isinstance(detail, complex) or getattr(detail, "is_complex", False)
        for operand in operands:
            content += operand.digest
            self.points |= operand.points
            self.is_complex |= operand.is_complex and operation not in REAL_VALUED
        self.digest: bytes = hashlib.sha256(content).digest()

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def __add__(self, other: Any) -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: Any) -> "Node":
        return apply("subtract", self, other)

    def __rsub__(self, other: Any) -> "Node":
        return apply("subtract", other, self)

    def __mul__(self, other: Any) -> "Node":
        return apply("multiply", self, other)

    def __truediv__(self, other: Any) -> "Node":
        return apply("divide", self, other)

    def __rtruediv__(self, other: Any) -> "Node":
        return apply("divide", other, self)

    def __neg__(self) -> "Node":
        return apply("negative", self)

    __radd__, __rmul__ = __add__, __mul__


def as_node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, Entries):
        return Node("array", value)
    return Node("constant", np.complex128(value) if np.iscomplexobj(value) else np.float64(value))


def variable(name: str) -> Node:
    return Node("variable", name)


def marked(name: str, marks: Sequence[int]) -> np.ndarray:
    """An array of this variable, whose entries tracing tells apart by their `points`."""
    nodes = np.empty(len(marks), object)
    for index, mark in enumerate(marks):
        nodes[index] = node = variable(name)
        node.points = mark
    return nodes


def apply(operation: str, *operands: Any, detail: Any = None) -> Node:
    """Operations on constants are carried out at once."""
    nodes = [as_node(operand) for operand in operands]
    if operation in ("less", "less_equal") and any(node.is_complex for node in nodes):
        raise TypeError("complex numbers have no order")
    if operation in READINGS and nodes[0].operation == "array":
        (operation, detail), nodes = as_table(operation, nodes[0].detail), nodes[1:]
    is_constant = operation not in ("opaque", "array") and all(node.is_constant for node in nodes)
    if is_constant and operation == "random":
        return as_node(drawn(*(node.detail for node in nodes)))
    # A table that is read past its ends stays, so that the survey finds it.
    if is_constant and (operation != "table" or detail.covers(nodes[0].detail)):
        with np.errstate(all="ignore"):
            return as_node(compute(np, operation, detail, *(node.detail for node in nodes)))
    node = Node(operation, detail, nodes)
    return _selected(node) if operation == "multiply" else node


def _selected(product: Node) -> Node:
    """As in JAX, a false condition times anything is zero, even if that is not finite."""
    condition, other = sorted(product.operands, key=lambda node: node.operation not in CONDITIONS)
    if condition.operation not in CONDITIONS:
        return product
    if other.operation in CONDITIONS:
        selected = Node("both", None, [condition, other])
    elif other.is_constant and isinstance(other.detail, float) and other.detail == 1:
        selected = Node(condition.operation, None, condition.operands)
    else:
        selected = Node("where", None, [condition, other, as_node(0)])
    selected.digest = product.digest  # stored rows are keyed by the product's digest
    return selected


class Step(NamedTuple):
    """One node of a flattened tree."""

    operation: str
    detail: Any
    operands: tuple[int, ...]  # the indices of earlier steps
    last_uses: tuple[int, ...]  # the operands that no later step needs


def flatten(roots: Iterable[Node]) -> tuple[tuple[Step, ...], list[int]]:
    """Lists each distinct node once, operands first, and returns the roots' indices too.

    It does not recurse, since trees may be deep.
    """
    roots, order, places = list(roots), list[Node](), dict[bytes, int]()
    stack = roots[::-1]
    while stack:
        if missing := [child for child in stack[-1].operands if child.digest not in places]:
            stack += missing[::-1]
        elif (node := stack.pop()).digest not in places:
            places[node.digest] = len(order)
            order.append(node)
    outputs = [places[root.digest] for root in roots]
    needed, steps = set(outputs), []
    for node in reversed(order):
        operands = tuple(places[child.digest] for child in node.operands)
        steps.append(Step(node.operation, node.detail, operands, tuple(set(operands) - needed)))
        needed.update(operands)
    return tuple(reversed(steps)), outputs


def nodes_of(steps: Sequence[Step]) -> list[Node]:
    """Rebuilds the node of every step, without simplifying any."""
    nodes: list[Node] = []
    for step in steps:
        nodes.append(Node(step.operation, step.detail, [nodes[place] for place in step.operands]))
    return nodes


def walk(steps: Sequence[Step], visit: Callable[[int, Step, list[T]], T]) -> dict[int, T]:
    """Visits the steps in order. Only the roots' results are kept, to save memory."""
    results: dict[int, T] = {}
    for index, step in enumerate(steps):
        results[index] = visit(index, step, [results[place] for place in step.operands])
        for done in step.last_uses:
            del results[done]
    return results


def walk_trees(roots: Iterable[Node], visit: Callable[[int, Step, list[T]], T]) -> list[T]:
    """Visits each distinct node once, operands first, and returns the result of each root."""
    steps, outputs = flatten(roots)
    results = walk(steps, visit)
    return [results[index] for index in outputs]


def names_by_step(steps: Sequence[Step]) -> list[frozenset[str]]:
    """For each step, the names of the variables that it depends on."""
    names: list[frozenset[str]] = []
    for step in steps:
        found = frozenset([step.detail] if step.operation == "variable" else [])
        for place in step.operands:
            found |= names[place]
        names.append(found)
    return names


def names_of(*roots: Node) -> set[str]:
    """The names of the variables in these trees."""
    return {step.detail for step in flatten(roots)[0] if step.operation == "variable"}


def on_plateaus(steps: Sequence[Step]) -> set[int]:
    """The steps that may be constant along a stretch, and on whose value a jump depends.

    One rounding error there decides the whole stretch, as in `minimum(t, 49) / 49 >= 1`.
    """
    sloping, level, deciding = set[int](), set[int](), set[int]()
    for index, step in enumerate(steps):
        if step.operation == "variable" and step.detail in COORDINATES:
            sloping.add(index)
        elif not sloping.isdisjoint(step.operands):
            (level if step.operation in _LEVELLING else sloping).add(index)
        elif not level.isdisjoint(step.operands):
            level.add(index)
    for index, step in reversed(list(enumerate(steps))):
        jumps = step.detail.jumps.size if step.operation == "table" else step.operation in _JUMPING
        if jumps or index in deciding:
            deciding.update((index, *step.operands))
    return {index for index in level & deciding if sloping.isdisjoint(steps[index].operands)}


def without_zeros(root: Node) -> Node:
    """Drops the terms with a factor of zero.

    It takes zero times anything for zero, also where that is not finite.
    """

    def visit(index: int, step: Step, operands: list[Node]) -> Node:
        is_zero = [operand.is_constant and operand.detail == 0 for operand in operands]
        if step.operation == "multiply" and any(is_zero):
            return as_node(0)
        if step.operation in ("add", "subtract") and is_zero[1]:
            return operands[0]
        if step.operation == "add" and is_zero[0]:
            return operands[1]
        return Node(step.operation, step.detail, operands)

    return walk_trees([root], visit)[0]
