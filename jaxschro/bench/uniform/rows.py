"""What the host spends on each row of a uniform sweep, beside the steps themselves."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxschro.api import sweep
from jaxschro.bench.timing import DeviceTime, Entry, device_time, in_turn, medians
from jaxschro.bench.uniform.throughput import WELL, compiled
from jaxschro.problem.problem import Problem

_WIDE, _ALONE = 256, 8  # rows in the wide batch, and those that are solved one by one beside it
_KICKED = Problem(
    (-4, 4),
    1,
    eps=0.5,
    potential="x**2 / 2",
    initial="eigenstate(0) * exp(1j * k * x)",
    parameters={"k": 1},
)
_KINDS: dict[str, tuple[Problem, str, dict[str, Any]]] = {
    "plain": (WELL, "eps", {}),
    "absorber": (replace(WELL, absorber=0.5), "eps", {}),
    "eigenstate of one well": (_KICKED, "k", {}),
    "eigenstate of each well": (_KICKED, "eps", {}),
    "41 times, an observable": (
        WELL,
        "eps",
        {"times": {"count": 41}, "observables": {"place": "x"}},
    ),
}
_RANDOM = np.random.default_rng(0)  # Each sweep has new values, so that no search is remembered.


def _timed(kind: str, count: int, cells: int, **resources: Any) -> DeviceTime:
    problem, name, outputs = _KINDS[kind]
    over = {name: _RANDOM.uniform(0.5, 1, count)}
    with device_time() as taken:
        sweep(problem, over, cells=cells, steps=64, progress=False, **outputs, **resources)
    return taken


def whole_against_steps(repeats: int, *, device: str, solver: str) -> Iterator[Entry]:
    run = partial(_timed, "plain", 1024, 64, device=device, solver=compiled(device, solver))
    _, *runs = (run() for _ in range(1 + repeats))
    entry = medians([(taken.whole, taken.running) for taken in runs])
    entry["device_waited"] = 1 - 1 / entry["ratio"]
    yield {"what": "1024 x 64 cells x 64 steps: whole call / steps, s"} | entry


def host_time(repeats: int, *, device: str, solver: str) -> Iterator[Entry]:
    """The wide batch takes the accelerator's path, on any device."""

    def milliseconds(kind: str, count: int, calls: int, solver: str) -> float:
        runs = [_timed(kind, count, 256, device=device, solver=solver) for _ in range(calls)]
        return 1e3 * sum(taken.whole - taken.running for taken in runs) / (count * calls)

    for kind in _KINDS:
        alone = partial(milliseconds, kind, 1, _ALONE, compiled(device, solver))
        entry = in_turn(alone, partial(milliseconds, kind, _WIDE, 1, "parallel"), repeats)
        entry.pop("device_waited")
        yield {"what": f"host, {kind}: alone / in a batch, ms"} | entry
