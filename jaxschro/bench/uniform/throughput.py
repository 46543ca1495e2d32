"""Nanoseconds per unknown and step. Ours times the whole of `sweep`, host work included."""

import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxschro.api import sweep
from jaxschro.banded.system import compiled_solver
from jaxschro.bench.timing import Entry, Measure, against_each, compilations, in_turn, seconds
from jaxschro.bench.uniform import baseline
from jaxschro.execution.devices import find_devices
from jaxschro.problem.problem import Problem
from jaxschro.results.results import Results
from jaxschro.space.ends import unknowns_of
from jaxschro.study.file import read_study

DEGREES = (1, 3)
_DOMAIN = (-2.0, 2.0)
WELL = Problem(
    _DOMAIN, 1, eps=0.5, potential="x**2 / 2", amplitude="exp(-25 * (x - 0.5)**2)", phase="1 + x"
)
PULSE: dict[str, Any] = {
    "domain": (-4, 9),
    "final_time": 20,
    "eps": 1,
    "potential": "9 * (1 - exp(-x / 2))**2 + 0.1 * x * sin(pi * t / 20)**2 * cos(w * t)",
    "amplitude": "exp(-x**2)",
    "parameters": {"w": 2},
}
_EPS = 0.5, 1.0
_ESTIMATES = "paper", "all"
_STEPS = 2048
_STEPS_TO_COMPILE = 128  # A kernel serves any number of steps, so a short run compiles it.
_SCIPY_WORK = 1_000_000  # cells times steps; SciPy runs configurations in turn, so a few tell all


def _source(x: np.ndarray, t: float) -> np.ndarray:
    """The source of the paper's experiment 2, written to avoid complex temporaries."""
    s, c = x - t, 1 + t
    factor = s * (50 - 50 * c) + 1j * (26 + c**2 / 2 + x * (1 + c**2 / 2 * x) - 1250 * s * s)
    return np.exp(-25 * s * s + 1j * (c * (1 + x))) * factor


def scipy_run(
    eps: float, cells: int, degree: int, steps: int, *, driven: bool
) -> baseline.FinalWave:
    scheme = baseline.UniformScheme(_DOMAIN, cells, degree, steps, final_time=1.0, alpha=eps / 2)
    if driven:
        return baseline.solve_driven(
            scheme,
            lambda x, t: (1 + t) ** 2 / 2 / eps * x * x,
            _source,
            lambda x: np.exp(-25 * x**2 + 1j * (1 + x)),
        )
    return baseline.solve_static(
        scheme,
        lambda x: x**2 / 2 / eps,
        lambda x: np.exp(-25 * (x - 0.5) ** 2 + 1j * (1 + x) / eps),
    )


def compiled(device: str, solver: str) -> str:
    """What "auto" stands for where compiling is left out, and so always pays."""
    return compiled_solver(find_devices(device)[0].platform) if solver == "auto" else solver


def our_run(count: int, *, driven: bool = False, **settings: Any) -> Results:
    problem = replace(read_study("experiment-2").problem, exact=None) if driven else WELL
    settings.setdefault("estimate", "paper")
    over = {"eps": np.linspace(*_EPS, count)}
    return sweep(problem, over, progress=False, **_compiled_if_free(settings))


def _compiled_if_free(settings: dict[str, Any]) -> dict[str, Any]:
    if "solver" not in settings:
        return settings
    return settings | {"solver": compiled(settings.get("device", "auto"), settings["solver"])}


def ours(count: int, cells: int, steps: int, **settings: Any) -> Measure:
    """Returns a function that times the sweep, in nanoseconds per unknown and step."""
    work = count * unknowns_of(cells, settings["degree"]) * steps
    run = partial(our_run, count, cells=cells, steps=steps, **settings)
    return lambda: 1e9 * seconds(run) / work


def against_scipy(
    repeats: int, *, count: int, cells: int, driven: bool = False, **resources: Any
) -> Iterator[Entry]:
    """Both estimates are set beside the same runs of SciPy."""
    some = np.linspace(*_EPS, count)[: max(1, _SCIPY_WORK // (cells * _STEPS))]
    shape = f"driven, {count} x {cells} cells" if driven else f"{count} x {cells} cells"

    def scipy(degree: int) -> float:
        taken = seconds(
            lambda: [scipy_run(eps, cells, degree, _STEPS, driven=driven) for eps in some]
        )
        return 1e9 * taken / (some.size * unknowns_of(cells, degree) * _STEPS)

    for degree in DEGREES:
        timer = partial(ours, count, cells, driven=driven, degree=degree, **resources)
        compiling = {}
        for estimate in _ESTIMATES:
            with compilations() as compiling[estimate]:
                timer(steps=_STEPS_TO_COMPILE, estimate=estimate)()
        timers = [timer(steps=_STEPS, estimate=estimate) for estimate in _ESTIMATES]
        entries = against_each(partial(scipy, degree), timers, repeats)
        for estimate, entry in zip(_ESTIMATES, entries, strict=True):
            what = f'{shape}, degree {degree}, "{estimate}": SciPy / ours, ns'
            yield {"what": what} | entry | {"compile_seconds": compiling[estimate].seconds}


def pulse(repeats: int, **resources: Any) -> Iterator[Entry]:
    def timer(settings: dict[str, Any]) -> Measure:
        method: dict[str, Any] = {"degree": 5, "order": 4, "cells": 128, "steps": 800}
        over = {"w": np.linspace(1.5, 2.5, 4)}
        run = partial(sweep, Problem(**PULSE), over, progress=False, **method, **settings)
        return partial(seconds, run)

    entry = in_turn(timer(_compiled_if_free(resources)), timer({"solver": "host"}), repeats)
    yield {"what": "a pulse at order 4: compiled / host, s"} | entry


def cost_of_bound(repeats: int, **resources: Any) -> Iterator[Entry]:
    for degree in DEGREES:
        run = partial(ours, 8, 1024, 2048, degree=degree, **resources)
        entry = in_turn(run(estimate="all"), run(estimate="paper"), repeats)
        yield {"what": f'degree {degree}: estimate "all" / "paper", ns'} | entry


def scaling(repeats: int, **resources: Any) -> Iterator[Entry]:
    base = {"count": 2, "cells": 1024, "steps": 1024}

    def run(degree: int, name: str, factor: int) -> Results:
        sizes: dict[str, Any] = base | {name: factor * base[name]}
        return our_run(degree=degree, **sizes, **resources)

    for degree in DEGREES:
        for name in base:
            large, small = (partial(seconds, partial(run, degree, name, n)) for n in (10, 1))
            text = "configurations" if name == "count" else name
            entry = in_turn(large, small, repeats)
            yield {"what": f"degree {degree}: 10 times the {text} / once, s"} | entry

    def peak(factor: int) -> float:
        """The compiled call's own buffers have one size, whatever the number of steps."""
        tracemalloc.start()
        run(3, "steps", factor)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most / 1e6

    entry = in_turn(partial(peak, 40), partial(peak, 4), 1)
    yield {"what": "host memory: 40,960 steps / 4096, MB"} | entry
