"""What each further row of a large sweep costs: in Python calls, in memory and outside kernels."""

import cProfile
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxschro.api import sweep
from jaxschro.backend import kernels
from jaxschro.bench.sweeps.cases import PULSE_MAP, WELL_MAP, Case
from jaxschro.bench.sweeps.measures import peak_megabytes
from jaxschro.bench.timing import DeviceTime, Entry, device_time, medians, once
from jaxschro.bench.uniform.throughput import WELL, compiled
from jaxschro.results.results import Results

_FEWER, _MORE = 2048, 4096  # rows, whose difference leaves out what a sweep does only once
_HUGE, _HUGE_TIMES = 100_000, 41
_LEFT: dict[str, Any] = {"regions": {"left": ["-inf", 0]}}


def _in_modes(case: Case, count: int, **settings: Any) -> Results:
    """Solves the case with `count` rows, in the same ranges."""
    (outer, outer_values), (inner, values) = case.over.items()
    over = {
        outer: outer_values,
        inner: np.linspace(min(values), max(values), count // len(outer_values)),
    }
    return replace(case, over=over).solve(workers=1, **_LEFT, **settings)


def _uniform(count: int, **settings: Any) -> Results:
    over = {"eps": np.linspace(0.5, 1, count)}
    return sweep(WELL, over, cells=64, steps=64, progress=False, **_LEFT, **settings)


def _calls(program: Callable[[], object]) -> int:
    """Counts the calls of Python functions and of built-in ones, in all threads."""
    profiles = [cProfile.Profile()]

    def watch_thread(*event: Any) -> None:
        profiles.append(profile := cProfile.Profile())
        profile.enable()

    # From Python 3.12 on, one profile sees every thread.
    threading.setprofile(watch_thread if sys.version_info < (3, 12) else None)
    try:
        profiles[0].runcall(program)
    finally:
        threading.setprofile(None)
    return sum(entry.callcount for profile in profiles for entry in profile.getstats())


def python_calls(repeats: int, *, device: str, solver: str) -> Iterator[Entry]:
    """A count does not vary, so it is taken once. A first run imports and compiles."""
    sweeps: dict[str, Callable[[int], Results]] = {
        "static, in modes": partial(_in_modes, WELL_MAP),
        "driven, in modes, with an overlap": partial(_in_modes, PULSE_MAP),
        "uniform, compiled": partial(_uniform, device=device, solver=compiled(device, solver)),
    }
    for name, solve in sweeps.items():
        solve(64)
        fewer, more = (_calls(partial(solve, count)) for count in (_FEWER, _MORE))
        yield once(f"{name}: Python calls / further rows", more - fewer, _MORE - _FEWER)


def without_waves(repeats: int, **resources: Any) -> Iterator[Entry]:
    """A peak only rises, so it is measured once."""
    outputs = {"times": {"count": _HUGE_TIMES}, "observables": {"place": "x"}, "waves": "none"}
    _in_modes(WELL_MAP, 64, **outputs)
    before = peak_megabytes()
    results = _in_modes(WELL_MAP, _HUGE, **outputs)
    taken = peak_megabytes() - before
    series = [block.observed.series for block in results.contents.blocks if block.observed]
    answers = sum(array.nbytes for part in series for array in part.values() if array.strides[0])
    entry = once(f"{_HUGE:,} rows without waves: peak / answers, MB", taken, answers / 1e6)
    yield entry | {"details": {"assured": f"{results['assured'].sum():,} rows"}}


def outside_kernels(repeats: int, *, device: str, solver: str) -> Iterator[Entry]:
    """Modes take the accelerator's path, on any device."""

    def timed(case: Case, count: int) -> DeviceTime:
        with device_time() as taken:
            _in_modes(case, count, device=device, solver="parallel")
        return taken

    for case in (WELL_MAP, PULSE_MAP):
        kernels.forget()
        before = kernels.USAGE.kernels
        timed(case, len(case.rows))
        details = {"kernels": str(kernels.USAGE.kernels - before)}
        timed(case, _FEWER), timed(case, _MORE)
        pairs = []
        for _ in range(repeats):
            fewer, more = timed(case, _FEWER), timed(case, _MORE)
            whole, running = more.whole - fewer.whole, more.running - fewer.running
            pairs.append((whole - running, whole))
        what = f"{case.name}: further rows, outside kernels / in all, s"
        yield {"what": what} | medians(pairs) | {"details": details}
