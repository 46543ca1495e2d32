"""JAX's primitives that move or combine entries, on arrays whose entries are nodes."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from jaxschro.formulas.tables import Lookup
from jaxschro.formulas.tracing.indices import ALWAYS_PAST, PAST
from jaxschro.formulas.tracing.primitives import select
from jaxschro.formulas.tree import Node, apply, as_node, variable

_FOLDS = {
    "sum": "add",
    "prod": "multiply",
    "max": "maximum",
    "min": "minimum",
    "and": "both",
    "or": "either",
}

Arrays = Sequence[np.ndarray]


def each(rule: Callable[..., Node], *operands: np.ndarray) -> np.ndarray:
    result = np.empty(np.broadcast_shapes(*(array.shape for array in operands)), object)
    entries = zip(*(np.broadcast_to(array, result.shape).flat for array in operands), strict=True)
    for i, values in enumerate(entries):
        result.flat[i] = rule(*map(as_node, values))
    return result


def as_numbers(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if array.dtype != object or any(not as_node(entry).is_constant for entry in array.flat):
        return array
    numbers = np.array([as_node(entry).detail for entry in array.flat])
    return numbers.astype(dtype).reshape(array.shape)


def _broadcast(
    array: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new), shape)


REARRANGING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, axis: [
        part[0, ...] for part in np.split(np.moveaxis(a, axis, 0), a.shape[axis])
    ],
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "slice": lambda a, start_indices, limit_indices, strides: a[
        (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    ],
}


def structural(name: str, equation: Any, operands: Arrays, *, is_strict: bool) -> Any:
    """If `is_strict`, an index past an array gives a mark, where JAX would move it inside."""
    parameters = equation.params
    if name in REARRANGING:
        return REARRANGING[name](*operands, **parameters)
    if name == "iota":
        return np.indices(parameters["shape"], parameters["dtype"])[parameters["dimension"]]
    fold = _FOLDS.get(name.removeprefix("reduce_").removeprefix("cum"))
    if fold and name.startswith("reduce_") and operands[0].size:
        axes = parameters["axes"]
        moved = np.moveaxis(operands[0], axes, range(len(axes)))
        return _fold(fold, moved.reshape(-1, *moved.shape[len(axes) :]))
    if fold and name.startswith("cum") and not parameters["reverse"]:
        moved = np.moveaxis(operands[0], parameters["axis"], 0)
        totals = [_fold(fold, moved[: i + 1]) for i in range(len(moved))]
        return np.stack(totals, parameters["axis"])
    if name in ("argmax", "argmin"):
        entries = np.moveaxis(operands[0], parameters["axes"][0], 0)
        return _place_of_extreme(entries, least=name == "argmin")
    if name == "dot_general":
        return _dot(operands, *parameters["dimension_numbers"])
    if name == "dynamic_slice":
        sizes, starts = parameters["slice_sizes"], dict(enumerate(operands[1:]))
        fill = variable(PAST) if is_strict else None
        return _indexed(operands[0], starts, sizes, np.indices(sizes), fill)
    return _gather(equation, *operands, is_strict=is_strict) if name == "gather" else None


def _fold(operation: str, terms: np.ndarray) -> np.ndarray:
    combine = partial(each, partial(apply, operation))
    return reduce(combine, (terms[i, ...] for i in range(len(terms))))


def _place_of_extreme(entries: np.ndarray, *, least: bool) -> np.ndarray:
    def place(*values: Node) -> Node:
        best, where = values[0], as_node(0)
        for i, value in enumerate(values[1:], 1):
            is_better = apply("less", value, best) if least else apply("less", best, value)
            best = select(is_better, best, value, is_condition=True)
            where = select(is_better, where, as_node(i), is_condition=True)
        return where

    return each(place, *(entries[i, ...] for i in range(len(entries))))


def _dot(
    operands: Arrays, summed: Sequence[Sequence[int]], shared: Sequence[Sequence[int]]
) -> np.ndarray:
    lead = len(summed[0]) + len(shared[0])
    left, right = (
        np.moveaxis(operands[side], [*summed[side], *shared[side]], range(lead)) for side in (0, 1)
    )
    # After the axes that both have come the left one's other axes, and then the right one's.
    wide_left = left.reshape(left.shape + (1,) * (right.ndim - lead))
    wide_right = np.expand_dims(right, list(range(lead, left.ndim)))
    products = each(partial(apply, "multiply"), wide_left, wide_right)
    return _fold("add", products.reshape(-1, *products.shape[len(summed[0]) :]))


def _gather(
    equation: Any, array: np.ndarray, indices: np.ndarray, *, is_strict: bool
) -> np.ndarray | None:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    if numbers.operand_batching_dims:
        return None
    shape = equation.outvars[0].aval.shape
    places, offsets = np.indices(shape), np.zeros((array.ndim, *shape), int)
    kept = [axis for axis in range(array.ndim) if axis not in numbers.collapsed_slice_dims]
    offsets[kept] = places[list(numbers.offset_dims)]
    starts = {
        axis: np.expand_dims(indices[..., i], numbers.offset_dims)
        for i, axis in enumerate(numbers.start_index_map)
    }
    fills = {"FILL_OR_DROP": equation.params["fill_value"], "CLIP": None}
    fill = fills.get(equation.params["mode"].name, variable(PAST) if is_strict else None)
    return _indexed(array, starts, sizes, offsets, fill)


def _filled(last: int, fill: float | Node, start: Node, value: Node) -> Node:
    inside = apply("both", apply("less", -0.5, start), apply("less", start, last + 0.5))
    if inside.is_constant and isinstance(fill, Node):
        fill = variable(ALWAYS_PAST)
    return select(inside, as_node(fill), value, is_condition=True)


def _indexed(
    array: np.ndarray,
    starts: dict[int, np.ndarray],
    sizes: Sequence[int],
    offsets: np.ndarray,
    fill: float | Node | None,
) -> np.ndarray | None:
    """Takes slices of `sizes` from `starts`. One that does not fit gives the `fill`, if any."""
    result = _clamped(array, starts, sizes, offsets)
    if result is None or fill is None:
        return result
    for axis, start in starts.items():
        result = each(partial(_filled, array.shape[axis] - sizes[axis], fill), start, result)
    return result


def _clamped(
    array: np.ndarray, starts: dict[int, np.ndarray], sizes: Sequence[int], offsets: np.ndarray
) -> np.ndarray | None:
    """As in JAX, a slice is moved until it fits."""
    strides = [int(np.prod(array.shape[axis + 1 :])) for axis in range(array.ndim)]
    flat = np.asarray(np.tensordot(strides, offsets, 1))
    for axis, start in starts.items():
        last, stride = array.shape[axis] - sizes[axis], strides[axis]
        flat = each(lambda at, i, n=last, s=stride: at + s * apply("clip", i, 0, n), flat, start)
    flat = as_numbers(flat, np.dtype(int))
    if flat.dtype != object:
        return np.asarray(array.ravel()[flat])
    if array.dtype == object:
        pattern = _pattern([as_node(entry) for entry in array.flat])
        return None if pattern is None else each(pattern, flat)
    real, imaginary = (
        each(partial(apply, "lookup", detail=Lookup(part.ravel())), flat)
        for part in (array.real, array.imag)
    )
    return each(lambda a, b: a + 1j * b, real, imaginary) if np.iscomplexobj(array) else real


def _pattern(nodes: list[Node]) -> Callable[[Node], Node] | None:
    """A rule that gives each of the nodes from its place, if they differ only in their numbers."""
    first = nodes[0]
    if all(node.digest == first.digest for node in nodes):
        return lambda place: first
    if any(node.operation != first.operation for node in nodes):
        return None
    if first.is_constant:
        numbers = np.array([node.detail for node in nodes])
        if np.iscomplexobj(numbers):
            return None
        if (np.diff(numbers) == 1).all():
            return lambda place: place + first
        return partial(apply, "lookup", detail=Lookup(numbers))
    if not first.operands or any(node.detail != first.detail for node in nodes):
        return None
    by_position = zip(*(node.operands for node in nodes), strict=True)
    rules = [_pattern(list(alike)) for alike in by_position]
    if not all(rules):
        return None
    operands = cast(list[Callable[[Node], Node]], rules)
    return lambda at: apply(first.operation, *(rule(at) for rule in operands), detail=first.detail)
