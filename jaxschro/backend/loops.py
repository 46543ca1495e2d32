"""Loops that Python runs on the host, and that XLA compiles elsewhere."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxschro.backend.arrays import namespace
from jaxschro.shapes import Array

Carry = TypeVar("Carry")


def while_loop(
    xp: Any, goes_on: Callable[[Carry], Any], turn: Callable[[Carry], Carry], state: Carry
) -> Carry:
    if xp is not np:
        from jax import lax

        return lax.while_loop(goes_on, turn, state)
    while goes_on(state):
        state = turn(state)
    return state


def for_loop(xp: Any, count: int, turn: Callable[[Any, Carry], Carry], state: Carry) -> Carry:
    if xp is not np:
        from jax import lax

        return lax.fori_loop(0, count, turn, state)
    for index in range(count):
        state = turn(index, state)
    return state


def iterate(step: Callable[[Any, Array], Array], u: Array, count: int) -> tuple[Array, Array]:
    """Returns `u` and its next `count` iterates, and each entry's largest square among them."""
    if (xp := namespace(u)) is np:
        levels = np.empty((count + 1, *u.shape), u.dtype)
        levels[0] = u
        for n in range(count):
            levels[n + 1] = u = step(n, u)
        return levels, (levels.real**2 + levels.imag**2).max(axis=0)
    from jax import lax

    from jaxschro.backend.xla import with_row

    def turn(n: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u = step(n, state[0])
        return u, with_row(state[1], n + 1, u), xp.maximum(state[2], u.real**2 + u.imag**2)

    first = u, xp.broadcast_to(u, (count + 1, *u.shape)), u.real**2 + u.imag**2
    return lax.fori_loop(0, count, turn, first)[1:]


def row(array: Array, index: Any) -> Array:
    if namespace(array, index) is np:
        return array[index]
    from jaxschro.backend import xla

    return xla.row(array, index)


def with_slice(array: Array, start: Any, part: Array, axis: int) -> Array:
    """Returns the array with `part` in it from `start` on. On the host that is `array` itself."""
    if namespace(array, part) is np:
        np.asarray(array)[(slice(None),) * axis + (slice(start, start + part.shape[axis]),)] = part
        return array
    from jax import lax

    return lax.dynamic_update_slice_in_dim(array, part, start, axis)


def scanned(
    step: Callable[[Any, Array], tuple[Any, Any]], state: Any, inputs: Array
) -> tuple[Any, Any]:
    """`lax.scan`, whose outputs are an array or a tuple of arrays."""
    if namespace(state, inputs) is not np:
        from jax import lax

        return lax.scan(step, state, inputs)
    outputs = []
    for entry in inputs:
        state, output = step(state, entry)
        outputs.append(output)
    if isinstance(outputs[0], tuple):
        return state, tuple(map(np.stack, zip(*outputs, strict=True)))
    return state, np.stack(outputs)
