"""Calls into compiled code: one compilation for each shape, also when threads ask at once."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from jaxschro.backend import cache

WORK_OF_COMPILING = 5e7  # cells times steps that take about as long as one shape's compilation


@dataclass
class Usage:
    """What compiled code has taken so far in this process, which the benchmarks read."""

    compiling: float = 0.0  # seconds
    kernels: int = 0  # that were compiled, or loaded from the disk
    running: dict[Any, float] = field(default_factory=lambda: defaultdict(float))  # by device
    planned_bytes: float = 0  # the most that a solver has planned for one batch or tile
    kernel_bytes: int = 0  # the most that one kernel holds, by XLA's count


USAGE = Usage()


@dataclass(frozen=True)
class _Kernel:
    code: Any
    is_from_disk: bool


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.kernel: _Kernel | None = None


_slots_lock = threading.Lock()
_device_locks: dict[Any, threading.Lock] = {}


@lru_cache(maxsize=256)
def _slot(*key: Any) -> _Slot:
    return _Slot()


def _turn_on(device: Any) -> Any:
    """Two threads feed an accelerator, whose memory has room for the work of only one call."""
    if device is None or device.platform == "cpu":
        return nullcontext()
    return _device_locks.setdefault(device, threading.Lock())


def bytes_held(kernel: Any) -> int:
    """Returns the memory that a kernel needs by XLA's count, or 0 where it gives none."""
    sizes = getattr(kernel, "memory_analysis", lambda: None)()
    parts = "temp", "argument", "output"
    return sum(getattr(sizes, f"{part}_size_in_bytes", 0) for part in parts)


def forget() -> None:
    """The next call of each shape compiles, or loads, as in a new process."""
    _slot.cache_clear()


@lru_cache(maxsize=1)
def keep_freed_memory() -> None:
    """glibc gives a block's temporaries back to the system, and faults them in again for the next.

    That can double the host's time. Once a large array is freed, it keeps twice that size.
    """
    np.empty(30_000_000, np.uint8)


def call(solver: str, function: Callable[..., Any], outputs: int, *arguments: Any) -> list[Any]:
    """Runs `function`, which returns `outputs` arrays, and brings them to the host."""
    if solver != "host":
        return [np.asarray(array) for array in launch(function, outputs, arguments)]
    return [np.asarray(array) for array in function(*arguments)]


def launch(
    function: Callable[..., Any],
    outputs: int,
    arguments: tuple[Any, ...],
    axes: tuple[Any, ...] | None = None,
) -> list[Any]:
    """Runs compiled code, whose outputs stay on the device. With `axes`, it runs under `vmap`."""
    return _launched(function, outputs, arguments, axes)[0]


def launch_in_turn(
    function: Callable[..., Any],
    outputs: int,
    first: tuple[Any, ...],
    every: tuple[Any, ...],
    count: int,
) -> Iterator[list[np.ndarray]]:
    """Runs the code of a single row for so many rows, and brings their outputs to the host.

    `first` are the arguments of the first row. In `every`, some arrays have a last axis of rows.
    The thread must have JAX's double precision switched on.
    """
    import jax

    results, code = _launched(function, outputs, first, None)
    yield list(map(np.asarray, results))
    leaves, device = jax.tree.leaves(first), jax.default_device.value
    columns = {
        place: column
        for place, column in enumerate(jax.tree.leaves(every))
        if column.ndim > leaves[place].ndim
    }
    turn = _turn_on(device)
    for row in range(1, count):
        for place in columns:
            leaves[place] = columns[place][..., row]
        with turn:
            start = time.perf_counter()
            results = list(map(np.asarray, code(*leaves)))
            USAGE.running[device] += time.perf_counter() - start
        yield results


def _launched(
    function: Callable[..., Any],
    outputs: int,
    arguments: tuple[Any, ...],
    axes: tuple[Any, ...] | None,
) -> tuple[list[Any], Any]:
    """Returns the outputs, and the code that gave them."""
    import jax

    from jaxschro.backend.xla import compile_kernel, without_jaxs_cache

    leaves, structure = jax.tree.flatten(arguments)
    shapes, device = tuple((leaf.shape, leaf.dtype) for leaf in leaves), jax.default_device.value
    with _slots_lock:
        slot = _slot(function, axes, structure, shapes, device)

    def flat(*leaves: Any) -> list[Any]:
        mapped = jax.vmap(function, axes) if axes else function
        return list(mapped(*jax.tree.unflatten(structure, leaves)))

    def prepared(may_load: bool) -> _Kernel:
        start, kind = time.perf_counter(), device and device.device_kind
        key = repr((function.__name__, axes, structure, shapes, device, kind))
        code = cache.load(key, len(leaves), outputs) if may_load else None
        if not (is_from_disk := code is not None):
            with without_jaxs_cache():
                lowered = compile_kernel(flat).lower(*leaves)
                code = lowered.compile()
            cache.store(key, lowered, code)
            USAGE.kernel_bytes = max(USAGE.kernel_bytes, bytes_held(code))
        USAGE.compiling += time.perf_counter() - start
        USAGE.kernels += 1
        return _Kernel(code, is_from_disk)

    def run(kernel: _Kernel) -> tuple[list[Any], Any]:
        with _turn_on(device):
            start = time.perf_counter()
            results = jax.block_until_ready(kernel.code(*leaves))
            USAGE.running[device] += time.perf_counter() - start
        return results, kernel.code

    with jax.enable_x64(new_val=True):
        with slot.lock:
            kernel = slot.kernel = slot.kernel or prepared(may_load=True)
        try:
            return run(kernel)
        except jax.errors.JaxRuntimeError:
            if not kernel.is_from_disk:
                raise
        # JAX leaves out the machine code when it stores a kernel that it had only loaded. Such a
        # file loads, and fails only when it runs.
        with slot.lock:
            if slot.kernel is kernel:
                slot.kernel = prepared(may_load=False)
        return run(slot.kernel)
