"""Planning a study: the hardware, the batches, and how many of them run at once."""

import re
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxschro.banded.system import compiled_solver
from jaxschro.errors import InputError
from jaxschro.execution import limits
from jaxschro.execution.cluster import cluster_hardware
from jaxschro.execution.devices import Hardware, device_named, host_hardware, local_hardware
from jaxschro.execution.local import Workers
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.configuration import Configuration
from jaxschro.results.block import KEPT_WAVES
from jaxschro.solvers.choice import plan
from jaxschro.solvers.interface import Batch
from jaxschro.study.study import Study


@dataclass(frozen=True)
class Resources:
    """Where and how a study runs. None of it changes the results beyond rounding."""

    out: str | Path | None = None
    device: str = "auto"
    solver: str = "auto"
    memory: float | str | None = None
    client: Any = None
    checkpoint_seconds: float = 60.0
    progress: bool = True
    workers: int | None = None


_SOLVERS = ("auto", "host", "sequential", "parallel")
RESOURCE_KEYS = tuple(item.name for item in fields(Resources))
_PREFIXES = ("", "k", "m", "g", "t")
_MOST_WORKERS = 4096  # more than any machine has cores
_THREADS_PER_ACCELERATOR = 2  # One prepares a batch while the device runs that of the other.
_PROCESS_MEMORY = 150_000_000  # bytes for Python, NumPy and SciPy in another process


@dataclass(frozen=True)
class Plan:
    hardware: Hardware
    batches: list[Batch]
    memory: int  # the budget, in bytes
    asked_workers: int | None

    def workers_for(self, batches: list[Batch]) -> Workers:
        """Returns as many as the budget has room for, if each takes the largest batch."""
        hardware, budget, asked = self.hardware, self.memory, self.asked_workers
        if hardware.platform != "cpu":
            return Workers(_THREADS_PER_ACCELERATOR * hardware.workers)
        each = max(1, *(batch.memory for batch in batches))
        room = 1 + max(0, budget - each) // (each + _PROCESS_MEMORY)
        processes = min(asked or host_hardware().workers, room)
        if any(batch.backend == "host" for batch in batches):
            budget -= (processes - 1) * _PROCESS_MEMORY
        threads = min(hardware.workers, budget // each)
        return Workers(threads, processes, only_if_they_pay=asked is None)


def make_plan(study: Study, resources: Resources, client: Any = None) -> Plan:
    device = device_named(resources.device)
    with about("solver"):
        solver = checks.choice(resources.solver, _SOLVERS)
    if solver == "host" and device == "gpu":
        raise InputError('solver: "host" runs on the CPU, so it cannot go with the device gpu.')
    with about("memory"):
        memory = None if resources.memory is None else _bytes(resources.memory)
    asked = _asked_workers(resources.workers, client)
    rows = study.rows.distinct()
    planned = partial(plan, study.problem, rows)
    batches: list[Batch] = []
    if client is None and device != "gpu" and solver in ("auto", "host"):
        hardware = host_hardware()
        # What the host finishes before JAX has compiled needs no look for a GPU.
        with suppress(InputError):
            batches = planned(solver, memory or hardware.memory)
    if not batches or any(batch.backend != "host" for batch in batches):
        device = "cpu" if solver == "host" else device
        hardware = local_hardware(device) if client is None else cluster_hardware(client, device)
        if solver == "auto" and hardware.platform != "cpu":
            from jaxschro.solvers.uniform.batching import host_beats_a_card

            is_uniform = batches and all(batch.capacity for batch in batches)
            if is_uniform and host_beats_a_card(study.problem, rows):
                solver, hardware = "host", host_hardware()
            else:
                solver = compiled_solver(hardware.platform)
            batches = []
        batches = batches or planned(solver, memory or hardware.memory)
        if resources.solver == "auto" and device != "gpu":
            # Modes gain little from a card, and a Fourier grid moves there once that pays.
            batches = [
                replace(batch, backend="host", may_compile=True) if batch.joint else batch
                for batch in batches
            ]
        if client is not None or hardware.platform != "cpu":
            batches = [part for batch in batches for part in batch.shared(hardware.workers)]
    _require_room_for_waves(study, batches)
    return Plan(hardware, batches, memory or hardware.memory, asked)


def _asked_workers(given: int | None, client: Any) -> int | None:
    if given is None:
        return None
    with about("workers"):
        count = checks.count(given, _MOST_WORKERS)
        if client is not None:
            raise InputError("counts processes on this machine, so it cannot go with a scheduler.")
    return count


def _require_room_for_waves(study: Study, batches: list[Batch]) -> None:
    """The `memory` setting is for solving. The waves that are kept must fit into the machine."""

    def least_bytes(row: Configuration, wave_size: int) -> float:
        kept = len(row.saved_times[KEPT_WAVES[study.waves]])
        return np.dtype(complex).itemsize * float(kept) * (wave_size or row.cells)

    needed = sum(
        batch.rows.setting(partial(least_bytes, wave_size=batch.wave_size)).sum()
        for batch in batches
    )
    if needed > (room := limits.memory()):
        raise InputError(
            f"output.waves: the saved waves need at least {needed / 1e9:,.1f} GB, but this machine "
            f'has {room / 1e9:,.1f} GB. Set waves = "final" or "none"; the answers are then still '
            "taken at every saved time."
        )


def _bytes(given: float | str) -> int:
    if not isinstance(given, str):
        return int(checks.positive(given))
    if (match := re.fullmatch(r"([\d.e+]+) *([kmgt]?)(i?)b?", given.strip().lower())) is None:
        raise InputError(f"expected a size such as 500MB or 2GB, not {given!r}.")
    number, prefix, binary = match.groups()
    return int(checks.positive(number) * (1024 if binary else 1000) ** _PREFIXES.index(prefix))
