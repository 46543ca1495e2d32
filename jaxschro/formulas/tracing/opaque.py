"""A function that cannot be turned into a tree. It runs as JAX traced it, but is not searched."""

import copy
import math
import threading
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxschro.coordinates import COORDINATES
from jaxschro.errors import InputError
from jaxschro.formulas.arrays import Entries, numbers_of
from jaxschro.shapes import Array, Values

_CHUNK = 2048  # a jaxpr has fixed shapes, so it sees this many points at a time
_ONE_AT_A_TIME = threading.Lock()


class Opaque:
    def __init__(
        self, names: list[str], trace: Callable[..., Any], cause: str, examples: Values
    ) -> None:
        """`trace` returns the function's jaxpr for shapes of `x` and `t`."""
        self.names, self.trace, self.cause = names, trace, cause
        # Nothing tells two callbacks apart, so no two are ever taken for the same.
        self.identity = uuid.uuid4().hex
        self._examples = [np.asarray(numbers_of(examples[name]), float) for name in names]
        self._arrays = {name for name in names if isinstance(examples[name], Entries)}
        self._compile()
        self.first_values = self.evaluate(np, *self._examples)
        self.is_complex = np.iscomplexobj(self.first_values)

    def evaluate(self, library: Any, *operands: Array) -> Array:
        xp: Any = np if library is np else jnp
        given = dict(zip(self.names, operands, strict=True))
        shape = np.broadcast_shapes(*(np.shape(given[key]) for key in given.keys() - self._arrays))
        size = math.prod(shape)
        count = math.ceil(size / _CHUNK)
        chunks = {
            name: xp.resize(xp.broadcast_to(given[name], shape), (count, _CHUNK))
            for name in given.keys() & COORDINATES
        }

        def on(chunk: dict[str, Array]) -> Array:
            return self._compiled(*(given | chunk).values())[0]

        if library is not np:
            values = jax.lax.map(on, chunks) if chunks else on({})
            return library.enter(1.0 * values.ravel()[:size].reshape(shape))
        # One call at a time: a queued one runs its callbacks on a thread that has single precision.
        with jax.enable_x64(True), _ONE_AT_A_TIME:
            parts = [np.asarray(on({key: chunks[key][i] for key in chunks})) for i in range(count)]
        return 1.0 * np.ravel(parts)[:size].reshape(shape)

    def is_pointwise(self) -> bool:
        """Checks that a few examples, in reverse order, give what they gave among all."""
        few = [
            example[2::-1] if name in COORDINATES else example
            for name, example in zip(self.names, self._examples, strict=True)
        ]
        expected = self.first_values[2::-1] if self.first_values.ndim else self.first_values
        return _agree(self.evaluate(np, *few), expected)

    def require_unchanged(self) -> None:
        """A callback, or a trace made anew in another process, reads the present globals."""
        if not _agree(self.evaluate(np, *self._examples), self.first_values):
            raise InputError(
                f"a function cannot be frozen, since it uses {self.cause}, and it has changed "
                "since the Problem was made, or differs on a worker. Make what varies a parameter."
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._compile()

    def _compile(self) -> None:
        traced = self.trace((_CHUNK,), (_CHUNK,))
        frozen = ClosedJaxpr(traced.jaxpr, copy.deepcopy(traced.consts))
        self._compiled: Any = jax.jit(jaxpr_as_fun(frozen))


def _agree(first: Array, second: Array) -> bool:
    return np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
