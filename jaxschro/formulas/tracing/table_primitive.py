"""A table as one step of JAX, which keeps its knots and its ends under `grad` and `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxschro.formulas.tables import Pieces
from jaxschro.shapes import Array

TABLE = Primitive("jaxschro_table")


def interpolate(x: Array, pieces: Pieces) -> Array:
    return TABLE.bind(jnp.asarray(x, float), pieces=pieces)


def _at_once(x: Array, pieces: Pieces) -> Array:
    return jax.device_put(np.asarray(pieces.evaluate(np, np.asarray(x, float)), x.dtype))


def _compiled(x: Array, pieces: Pieces) -> Array:
    return pieces.evaluate(jnp, x).astype(x.dtype)


def _tangent(tangent: Any, x: Array, pieces: Pieces) -> Array:
    return tangent * interpolate(x, pieces.derivative)


TABLE.def_impl(_at_once)
TABLE.def_abstract_eval(lambda x, pieces: x)
mlir.register_lowering(TABLE, mlir.lower_fun(_compiled, multiple_results=False))
ad.defjvp(TABLE, _tangent)
batching.defvectorized(TABLE)
