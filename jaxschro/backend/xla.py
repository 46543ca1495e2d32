"""Hints that make XLA's code fast. No result depends on them."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxschro.backend.structs import register_structs
from jaxschro.shapes import Array

# The hints are experimental, and XLA aborts the process on one that it takes badly.
TRIED_VERSIONS = (0, 10), (0, 12)
IS_TRIED = TRIED_VERSIONS[0] <= jax.__version_info__[:2] <= TRIED_VERSIONS[1]
# XLA leaves half of an AVX-512 register idle unless it is asked not to.
_COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512} if IS_TRIED else None
register_structs(jax.tree_util.register_dataclass)
_in_kernel = ContextVar("in_kernel", default=False)


def compile_kernel(function: Callable[..., Any]) -> jax.stages.Wrapped:
    """`jax.jit` for the outermost functions, which the solvers call from the host."""
    return jax.jit(function, compiler_options=_COMPILER_OPTIONS)


def without_jaxs_cache() -> AbstractContextManager:
    """Kernels have a cache of their own, so JAX need not store what this thread compiles."""
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs
    except ImportError:
        return nullcontext()
    return persistent_cache_min_compile_time_secs(float("inf"))


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a row loop to one piece of machine code.

    The CPU runtime otherwise dispatches every operation of every row. That emitter knows no
    scatter, which is what `vmap` makes of a row update, so a batch runs one member at a time.
    """
    if not IS_TRIED:
        return function

    @jax.jit
    def inner(*arguments: Any) -> Any:
        token = _in_kernel.set(True)
        try:
            return function(*arguments)
        finally:
            _in_kernel.reset(token)

    @sequential_vmap
    def marked(*arguments: Any) -> Any:
        return _hinted(inner(*arguments), xla_cpu_small_call="true", inlineable="false")

    # XLA aborts on one such kernel inside another.
    return lambda *arguments: (function if _in_kernel.get() else marked)(*arguments)


def stored(array: Array) -> Array:
    """On a CPU, compute an array once, in its own shape.

    XLA would recompute it inside each of its users, however costly, or loop over it in a user's
    flattened shape, which does not vectorise. Its optimisation barrier is gone before fusion; a
    call that may not be inlined is not. On a card this does nothing, since memory is slower there
    than arithmetic.
    """
    return _STORED.bind(array) if IS_TRIED else array


def _behind_a_call(array: Array) -> Array:
    return _hinted(_opaque(array), inlineable="false")[0]


_STORED = Primitive("jaxschro_stored")
_STORED.def_impl(lambda array: array)
_STORED.def_abstract_eval(lambda array: array)
mlir.register_lowering(_STORED, lambda _, array: [array])
mlir.register_lowering(_STORED, mlir.lower_fun(_behind_a_call, multiple_results=False), "cpu")
ad.deflinear(_STORED, lambda cotangent: [stored(cotangent)])
batching.defvectorized(_STORED)


@custom_vmap
def in_any_row(flag: Array) -> Array:
    """Under `vmap`, one flag for all the rows."""
    return flag


@in_any_row.def_vmap
def _over_the_rows(rows: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_row(flags.any()), False


def _hinted(result: Any, **attributes: str) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(result, **attributes)


@jax.jit
def _opaque(array: Array) -> Array:
    return array[None]


def row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
