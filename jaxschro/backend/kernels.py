"""Calls into compiled code: one compilation for each shape, also when threads ask at once."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from jaxschro.backend import cache

WORK_OF_COMPILING = 5e7  # cells times steps that take about as long as one shape's compilation


@dataclass
class Stopwatch:
    """Seconds so far in this process, which the benchmarks read."""

    compiling: float = 0.0


STOPWATCH = Stopwatch()


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Any = None


_slots_lock = threading.Lock()


@lru_cache(maxsize=256)
def _slot(*key: Any) -> _Slot:
    return _Slot()


def forget() -> None:
    """The next call of each shape compiles, or loads, as in a new process."""
    _slot.cache_clear()


@lru_cache(maxsize=1)
def _keep_freed_memory() -> None:
    """glibc gives a block's temporaries back to the system, and faults them in again for the next.

    That can double the host's time. Once a large array is freed, it keeps twice that size.
    """
    np.empty(30_000_000, np.uint8)


def call(solver: str, function: Callable[..., Any], outputs: int, *arguments: Any) -> list[Any]:
    """Runs `function`, which returns `outputs` arrays, and brings them to the host."""
    if solver != "host":
        return [np.asarray(array) for array in launch(function, outputs, arguments)]
    _keep_freed_memory()
    return [np.asarray(array) for array in function(*arguments)]


def launch(
    function: Callable[..., Any],
    outputs: int,
    arguments: tuple[Any, ...],
    axes: tuple[int | None, ...] | None = None,
) -> list[Any]:
    """Starts compiled code, whose outputs stay on the device. With `axes`, it runs under `vmap`."""
    import jax

    from jaxschro.backend.xla import compile_kernel, without_jaxs_cache

    leaves, structure = jax.tree.flatten(arguments)
    shapes, device = tuple((leaf.shape, leaf.dtype) for leaf in leaves), jax.default_device.value
    with _slots_lock:
        slot = _slot(function, axes, structure, shapes, device)

    def flat(*leaves: Any) -> list[Any]:
        mapped = jax.vmap(function, axes) if axes else function
        return list(mapped(*jax.tree.unflatten(structure, leaves)))

    with jax.enable_x64(True):
        with slot.lock:
            if slot.compiled is None:
                start = time.perf_counter()
                kind = device and device.device_kind
                key = repr((function.__name__, axes, structure, shapes, device, kind))
                slot.compiled = cache.load(key, len(leaves), outputs)
                if slot.compiled is None:
                    with without_jaxs_cache():
                        slot.compiled = compile_kernel(flat).lower(*leaves).compile()
                    cache.store(key, slot.compiled)
                STOPWATCH.compiling += time.perf_counter() - start
        return slot.compiled(*leaves)
