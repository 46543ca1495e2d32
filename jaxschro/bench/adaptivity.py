"""Solving to a tolerance, against the cheapest uniform run with the same bound, and by frame."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxschro.api import solve, solve_adaptive
from jaxschro.backend import kernels
from jaxschro.bench.exact import packet_in_well
from jaxschro.bench.timing import Entry, Timed, compilations, once, seconds
from jaxschro.problem.problem import Problem

_TOLERANCE = 1e-2
_ALIKE = 1.5  # the factor by which the two bounds may differ in a fair comparison


def adaptive_against_uniform(repeats: int, **resources: Any) -> Iterator[Entry]:
    """The runs are long, so each is timed once."""
    problem, _ = packet_in_well(2.5e-4, 2000.0, np.pi)
    settings = {"basis": "splines", "estimate": "bound", "progress": False, **resources}
    moving = seconds(lambda: solve(problem, tolerance=_TOLERANCE, frame="moving", **settings))

    settings["frame"] = "fixed"  # or the frame's gain would count as the meshes'
    with compilations() as compiled:
        fixed = Timed(lambda: solve_adaptive(problem, _TOLERANCE, **settings)).run()
    adaptive = fixed.answer

    settings |= {"degree": 5, "order": adaptive["order"], "energy_shift": adaptive["energy_shift"]}
    cells, steps = _cheapest_uniform(problem, adaptive["bound"], adaptive["steps"], settings)
    kernels.forget()  # the trial runs may have compiled this shape
    with compilations() as compiled_uniform:
        uniform = Timed(lambda: solve(problem, cells=cells, steps=steps, **settings)).run()
    details = {
        "adaptive": {
            key: adaptive[key] for key in ("bound", "mean_unknowns", "steps", "mesh_changes")
        },
        "uniform": {key: uniform.answer[key] for key in ("bound", "cells", "steps")},
        "compilations": {"adaptive": compiled.count, "uniform": compiled_uniform.count},
    }
    cold = uniform.seconds, fixed.seconds
    warm = uniform.seconds - compiled_uniform.seconds, fixed.seconds - compiled.seconds
    is_fair = 1 / _ALIKE < uniform.answer["bound"] / adaptive["bound"] < _ALIKE
    faults = [] if is_fair else ["the uniform run did not come near the adaptive run's bound"]
    yield once("uniform / tolerance, without compiling, s", *warm) | {"faults": faults}
    yield once("uniform / tolerance, with compiling, s", *cold) | {"details": details}
    yield once("to the tolerance: fixed frame / moving, s", fixed.seconds, moving)


def _cheapest_uniform(
    problem: Problem, bound: float, steps: int, settings: dict[str, Any]
) -> tuple[int, int]:
    """With parts like h⁶ and k⁸, cells times steps is least when space has 4/7 of the bound.

    A trial run gives the two constants, and a second one near the optimum corrects them.
    """
    cells = 20_000
    for _ in range(2):
        trial = solve(problem, cells=cells, steps=steps, **settings)
        cells = round(cells * (trial["bound_space"] / (4 * bound / 7)) ** (1 / 6))
        steps = round(steps * (trial["bound_time"] / (3 * bound / 7)) ** (1 / 8))
    return cells, steps
