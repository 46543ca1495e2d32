"""The whole wait for small runs, and whether `"auto"` picks the faster solver."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxschro.api import solve
from jaxschro.bench.accuracy import Contest
from jaxschro.bench.exact import packet_in_well
from jaxschro.bench.timing import Entry, in_turn, medians, once, seconds
from jaxschro.bench.uniform.throughput import PULSE
from jaxschro.problem.problem import Problem
from jaxschro.solvers.evolve import evolve

_PACKET = """
import jaxschro
problem = jaxschro.Problem(
    (-3, 3), 1, eps=0.05, potential="x**2 / 2", amplitude="exp(-10 * (x - 1)**2)"
)
"""
# As (rows, cells, steps): from 1e3 to 1e9 cells times steps.
_SIZES = [
    (1, 32, 32),
    (1, 320, 320),
    (1, 1000, 1000),
    (1, 1000, 3000),
    (1, 2000, 5000),
    (1, 3000, 10_000),
    (1, 10_000, 10_000),
    (1, 20_000, 50_000),
    (16, 64, 64),
    (64, 128, 128),
    (64, 128, 512),
    (64, 256, 1024),
    (128, 512, 2048),
]
# As (order, degree, rows), on both sides of the size at which compiling begins to pay.
_PULSES = [(4, 5, 4), (4, 5, 16), (4, 5, 32), (4, 5, 128), (2, 3, 16), (2, 3, 64)]


def small_runs(repeats: int, **resources: Any) -> Iterator[Entry]:
    answer = partial(_fresh, _PACKET + "assert jaxschro.solve(problem, tolerance=1e-6).assured")
    entry = in_turn(answer, partial(_fresh, "import jax, scipy.linalg"), repeats)
    yield {"what": "fresh process, to 1e-6 / importing JAX and SciPy, s"} | entry
    contest = Contest("", *packet_in_well(0.05, 10.0, 1, wall=3))
    again = partial(solve, contest.problem, tolerance=1e-6, **resources)
    entry = in_turn(
        partial(seconds, again), partial(seconds, contest.best_strang(1e-6)), 4 * repeats
    )
    yield {"what": "the same call again / Strang splitting to 1e-6, s"} | entry
    different = partial(_twenty, resources, are_different=True)
    shared = partial(_twenty, resources, are_different=False)
    entry = in_turn(different, shared, repeats)
    yield {"what": "20 functions of time / one with a parameter, s"} | entry


def choices(repeats: int) -> Iterator[Entry]:
    """Each is a fresh process with no cache, timed once."""
    for rows, cells, steps in _SIZES:
        over = {"eps": np.linspace(0.05, 0.1, rows).tolist()}
        sweep = f"{_PACKET}jaxschro.sweep(problem, {over}, cells={cells}, steps={steps}"
        yield _choice(f"{rows} x {cells} cells x {steps} steps", sweep)
    for order, degree, rows in _PULSES:
        over = {"w": np.linspace(1.5, 2.5, rows).tolist()}
        method = f"order={order}, degree={degree}, cells=128, steps=800"
        sweep = f"import jaxschro\njaxschro.sweep(jaxschro.Problem(**{PULSE}), {over}, {method}"
        yield _choice(f"{rows} pulses at order {order}", sweep)


def _choice(what: str, sweep: str) -> Entry:
    """`sweep` is a program that ends in a call, of which the solver and the bracket are missing."""
    auto = _fresh(f"{sweep}, solver='auto')")
    taken = {"sequential": _fresh(f"{sweep}, solver='sequential')")}
    with suppress(subprocess.TimeoutExpired):  # the host has lost by then
        taken["host"] = _fresh(f"{sweep}, solver='host')", taken["sequential"])
    best = min(taken, key=taken.__getitem__)
    return once(f"{what}: auto / {best}, s", auto, taken[best])


def _fresh(code: str, patience: float | None = None) -> float:
    """Returns the seconds that a new process takes for this code, with no cache."""
    environment = dict(os.environ)
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", code]
    return seconds(lambda: subprocess.run(command, env=environment, check=True, timeout=patience))


def _twenty(resources: dict[str, Any], *, are_different: bool) -> float:
    """Returns the seconds for 20 runs, with a function for each or with one for all."""

    def with_frequency(w: float) -> Callable[..., Any]:
        return lambda x, t: x**2 / 2 + x * jnp.sin(w * t)

    def shared(x: Any, t: Any, w: Any) -> Any:
        return x**2 / 2 + x * jnp.sin(w * t)

    def runs() -> None:
        for w in np.random.default_rng().uniform(1, 2, 20).tolist():
            potential = with_frequency(w) if are_different else shared
            problem = Problem(
                (-4, 4),
                1,
                eps=0.2,
                potential=potential,
                amplitude="exp(-3 * x**2)",
                parameters={"w": w},
            )
            solve(problem, cells=128, steps=200, progress=False, **resources)

    return seconds(runs)


def many_controls(repeats: int, **resources: Any) -> Iterator[Entry]:
    """A lattice on a ring is shaken by a phase that is constant on equal pieces of time."""

    def compiling(count: int) -> float:
        phases = np.cos(15.2 * np.arange(count) / count)
        potential = "-2.5 * cos(x + pieces(c, t / final_time))"
        data: dict[str, Any] = {"potential": potential, "initial": 1, "parameters": {"c": phases}}
        lattice = Problem((0, "2 * pi"), 7.6, alpha=1, boundary="periodic", **data)
        slopes = jax.grad(lambda c: evolve(lattice, {"c": c}, cells=32, steps=800).mass(0, 1))
        jax.clear_caches()
        with jax.enable_x64(True):
            return seconds(lambda: jax.jit(slopes).lower(phases).compile())

    entry = medians([(compiling(400), compiling(1)) for _ in range(repeats)])
    yield {"what": "compiling a gradient: 400 controls / one, s"} | entry
