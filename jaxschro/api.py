"""The host-level functions. They use double precision whatever JAX is set to, and return NumPy.

Their keyword arguments are the keys of a study file's `method`, `adaptive` and `output` tables,
and `out`, `device`, `solver`, `memory`, `client`, `checkpoint_seconds` and `progress`.
"""

import logging
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxschro.errors import InputError
from jaxschro.problem import checks
from jaxschro.problem.configuration import ADAPTIVE_KEYS, METHOD_KEYS
from jaxschro.problem.problem import TOLERANCES, Problem
from jaxschro.results.results import Results
from jaxschro.results.solution import Solution
from jaxschro.results.status import Status
from jaxschro.study.file import read_study
from jaxschro.study.session import RESOURCE_KEYS, Resources, run_study
from jaxschro.study.study import OUTPUT_KEYS, Study

_log = logging.getLogger("jaxschro")


def solve(problem: Problem, **settings: Any) -> Solution:
    """One run: `solve(problem, tolerance=1e-6)`, or `solve(problem, cells=400, steps=1000)`."""
    given = {name for name, value in settings.items() if value is not None}
    if paper := given & {"tol_space", "tol_time"}:
        raise InputError(f"{paper.pop()} is an argument of solve_adaptive.")
    if "tolerance" in given:
        settings["estimate"] = settings.get("estimate") or "bound"
    elif adaptive := given & set(ADAPTIVE_KEYS):
        raise InputError(f"{adaptive.pop()} goes with a tolerance.")
    return _announced(_sweep(problem, {}, "", settings))[0]


def solve_adaptive(problem: Problem, tolerance: float | None = None, **settings: Any) -> Solution:
    """One run whose bound ends below `tolerance`, or the paper's with `tol_space`, `tol_time`."""
    settings["tolerance"] = tolerance
    if all(settings.get(name) is None for name in TOLERANCES):
        raise InputError("give a tolerance, or the paper's tol_space and tol_time.")
    return _announced(_sweep(problem, {}, "", settings))[0]


def sweep(
    problem: Problem,
    over: Mapping[str, Any],
    *,
    together: Sequence[Sequence[str]] = (),
    title: str = "",
    **settings: Any,
) -> Results:
    """Every combination of the lists in `over`, apart from names that move `together`."""
    return _announced(
        _sweep(problem, {"together": together, **checks.table(over)}, title, settings)
    )


def run(study: str | Path, *changes: str, **resources: Any) -> Results:
    """A study file, or a shipped study by name, with `changes` such as `"degree=3"`."""
    checks.table(resources, RESOURCE_KEYS)
    return _announced(
        run_study(read_study(study, changes), Resources(**resources), _log.info, _log.warning)
    )


def _sweep(
    problem: Problem, over: Mapping[str, Any], title: str, settings: dict[str, Any]
) -> Results:
    title = settings.pop("title", title)
    checks.table(settings, (*METHOD_KEYS, *ADAPTIVE_KEYS, *OUTPUT_KEYS, *RESOURCE_KEYS))
    resources = {name: settings.pop(name) for name in RESOURCE_KEYS if name in settings}
    study = Study(problem, settings, over, title)
    return run_study(study, Resources(**resources), _log.info, _log.warning)


def _announced(results: Results) -> Results:
    """A run that stopped early looks like any other, unless its status is read."""
    stopped = [it for it in results if it is not None and it.outcome.status == Status.STOPPED]
    if stopped:
        which = (
            "the run"
            if len(results) == 1
            else f"{len(stopped)} of {len(results)} runs did not finish; the first"
        )
        warnings.warn(f"{which} {stopped[0].status}.", RuntimeWarning, stacklevel=3)
    return results
