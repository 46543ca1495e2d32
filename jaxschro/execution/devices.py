"""What there is to compute on."""

import math
import os
import pkgutil
import re
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

from jaxschro.errors import InputError
from jaxschro.execution import limits
from jaxschro.problem import checks
from jaxschro.problem.checks import about

_CALLS_PER_DEVICE = 32
_ADVICE = (
    'For an NVIDIA card, install the extra for its CUDA: pip install ".[cuda12]" or ".[cuda13]"'
)
_OUT_OF_MEMORY = re.compile(
    r"resource.exhausted|out.?of.?memory|failed to allocate|alloc_failed|bad_alloc", re.IGNORECASE
)


@dataclass(frozen=True)
class Hardware:
    platform: str
    description: str
    workers: int  # batches that run at once
    memory: int  # bytes: of each accelerator, or for all the workers of a CPU
    trouble: str | None = None  # why a GPU that was expected is not used


def device_named(given: str) -> str:
    with about("device"):
        return checks.choice(given, ("auto", "cpu", "gpu"))


def find_devices(wanted: str) -> list[Any]:
    import jax

    if device_named(wanted) != "cpu":
        gpus, trouble = _gpus()
        if gpus:
            return gpus
        if wanted == "gpu":
            raise InputError(
                f"device: JAX finds no GPU. {trouble or _ADVICE}; or choose the device auto or cpu."
            )
    # JAX starts all of its backends at once, and raises only the first time that one fails.
    _gpus()
    try:
        return jax.local_devices(backend="cpu")
    except (RuntimeError, AssertionError):
        if cause := _without_the_cpu():
            raise InputError(f"device: JAX may not use the CPU. {cause}.") from None
        raise


def _without_the_cpu() -> str | None:
    """What to say if JAX has been told to use other platforms only."""
    import jax

    named = jax.config.jax_platforms  # type: ignore[attr-defined]
    if not named or "cpu" in named.split(","):
        return None
    return f"JAX_PLATFORMS is {named!r}. If there is no such device, unset it or add cpu to it"


@cache
def _gpus() -> tuple[list[Any], str | None]:
    """Returns the GPUs, or none and the reason, if something was installed to provide them."""
    import jax

    trouble = None
    for backend in ("gpu", "cuda", "rocm"):
        try:
            return jax.local_devices(backend=backend), None
        except AssertionError:  # how JAX says that it has no platform at all
            return [], _without_the_cpu()
        except RuntimeError as error:
            if not str(error).startswith("Unknown backend"):
                trouble = trouble or str(error).rstrip(".")
    if trouble is None and not os.environ.get("JAX_PLATFORMS") and (plugins := _gpu_plugins()):
        trouble = f"The plugin {plugins[0]} is installed, but did not load or sees no card"
    return [], trouble


def _gpu_plugins() -> list[str]:
    from importlib.metadata import entry_points

    names = [entry.value for entry in entry_points(group="jax_plugins")]
    if package := sys.modules.get("jax_plugins"):
        names += [module.name for module in pkgutil.iter_modules(package.__path__)]
    return [name for name in names if "cuda" in name or "rocm" in name]


def is_out_of_memory(error: Exception) -> bool:
    """JAX has no type for this error. XLA, CUDA and their wrappers each have their own words."""
    return isinstance(error, MemoryError) or (
        not isinstance(error, InputError) and bool(_OUT_OF_MEMORY.search(str(error)))
    )


def use_every_core() -> None:
    """For a process of our own, before JAX loads: one CPU device runs at most 32 calls at once."""
    needed = math.ceil(limits.cores() / _CALLS_PER_DEVICE)
    if needed > 1 and "host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(needed))


def local_hardware(wanted: str) -> Hardware:
    devices = find_devices(wanted)
    first = devices[0]
    if first.platform != "cpu":
        memory = (first.memory_stats() or {}).get("bytes_limit", 4 << 30)
        description = f"{len(devices)} GPU(s), {first.device_kind}"
        return Hardware(first.platform, description, len(devices), int(0.7 * memory))
    host = host_hardware()
    description, trouble = host.description, None
    if len(devices) > 1:
        description += f", {len(devices)} devices"
    if wanted == "auto":
        description += " (no GPU found)"
        if cause := _gpus()[1]:
            trouble = f"No GPU is used. {cause}."
    return Hardware("cpu", description, max(host.workers, len(devices)), host.memory, trouble)


def host_hardware() -> Hardware:
    """Describes this machine's CPU, without loading JAX."""
    cores = limits.cores()
    return Hardware("cpu", f"the CPU, {cores} core(s)", cores, limits.memory() // 2)
