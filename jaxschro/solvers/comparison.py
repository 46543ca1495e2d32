"""The error of a run, from a much better one. That has a bound of its own, which brackets it."""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby

import numpy as np

from jaxschro.notices import Code, Notice
from jaxschro.problem.configuration import Adaptive, Configuration
from jaxschro.problem.problem import Problem
from jaxschro.results.solution import Solution
from jaxschro.results.status import Status
from jaxschro.solvers.monitor import Monitor
from jaxschro.solvers.moving_frame.solver import adapt, solve_group
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import add_effectivity
from jaxschro.solvers.uniform.solver import watched_times
from jaxschro.space.wave import Wave, distances

_AIM, _ENOUGH = 0.01, 0.04  # the reference's bound, as a part of the error
_ATTEMPTS = 3
_LEAST_WORK, _WORK_FACTOR = 2e7, 30  # that the reference may take, beside the run's own


def add_error(
    solution: Solution,
    problem: Problem,
    key: str,
    solver: str,
    compiled: Callable[[], str] | None,
    monitor: Monitor,
) -> None:
    """At the watched time levels of a uniform run, and at the saved times of an adaptive one."""
    configuration = solution._configuration
    if configuration.reference is not True or "exact" in problem.data or not solution.times:
        return
    is_uniform = solution["mesh_changes"] is None and solution["frame"] == "fixed"
    times = watched_times(Setup(problem, configuration)) if is_uniform else solution.times
    waves, kept = solution._waves, {0.0, *configuration.times, solution.times[-1]}
    solution._waves = {t: wave for t, wave in waves.items() if t in kept}
    if solution._status != Status.OK:
        return
    norm = np.sqrt(solution.mass()) or 1
    error, errors = min(solution.bound or solution.total or norm, norm / 10), None
    work = max(_LEAST_WORK, _WORK_FACTOR * solution["cells"] * solution["steps"])
    for attempt in range(_ATTEMPTS):
        finer = _finer(configuration, times, Adaptive(_AIM * error))
        reference = adapt(
            problem, finer, f"{key}-reference-{attempt}", solver, compiled, monitor, most_work=work
        )
        if reference._status != Status.OK and errors is None:
            # Rough data put the tolerance out of reach, so take what a fixed effort gives.
            twin = replace(
                finer,
                adaptive=None,
                cells=2 * solution["cells"],
                steps=max(16, 2 * solution["steps"]),
            )
            reference = solve_group(problem, {f"{key}-fixed": twin}, 0, 1, "host", monitor)[
                f"{key}-fixed"
            ]
        if reference._status != Status.OK:
            break
        errors = _distances([waves[t] for t in times], [reference._waves[t] for t in times])
        error, uncertainty = float(errors.max()), reference.numbers["bound"]
        solution.numbers |= {"error": error, "error_uncertainty": uncertainty}
        if uncertainty <= _ENOUGH * error or reference._configuration.adaptive is None or not error:
            break
    if errors is None:
        solution.warnings.append(Notice(Code.REFERENCE, f"the finer run {reference.status}."))
        return
    if uncertainty > error / 2:
        solution.warnings.append(
            Notice(
                Code.REFERENCE,
                "no run was found that is surely much better; see error_uncertainty.",
            )
        )
    if is_uniform:
        latest = np.searchsorted(times, solution.history["t"] * (1 + 1e-12), "right") - 1
        solution.history["error"] = np.maximum.accumulate(errors)[latest]
    add_effectivity(solution)


def _finer(
    configuration: Configuration, times: tuple[float, ...], adaptive: Adaptive
) -> Configuration:
    return replace(
        configuration,
        adaptive=adaptive,
        degree=5,
        order="auto",
        cells=30 + len(configuration.cuts),
        steps=len(configuration.time_cuts),
        estimate="bound",
        energy_shift="auto",
        reference=False,
        frame="fixed" if configuration.frame == "fixed" else "auto",
        times=times,
    )


def _distances(ours: list[Wave], theirs: list[Wave]) -> np.ndarray:
    """Many at once, while both meshes stay the same."""
    parts = []
    for _, group in groupby(
        zip(ours, theirs, strict=True), lambda pair: [it.nodes.tobytes() for it in pair]
    ):
        pairs = list(group)
        size = max(1, 100_000 // sum(it.nodes.size for it in pairs[0]))
        parts += [
            distances(*zip(*pairs[i : i + size], strict=True)) for i in range(0, len(pairs), size)
        ]
    return np.concatenate(parts)
