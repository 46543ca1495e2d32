"""The solving functions. They use double precision whatever JAX is set to, and return NumPy."""

import logging
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, Unpack

from jaxschro.api.keywords import (
    AllKeywords,
    Number,
    Range,
    ResourceKeywords,
    SolveKeywords,
    with_keywords,
)
from jaxschro.errors import InputError
from jaxschro.problem import checks
from jaxschro.problem.configuration import ADAPTIVE_KEYS
from jaxschro.problem.problem import Numbers, Problem
from jaxschro.problem.reading import PAPER_TOLERANCES, TOLERANCES
from jaxschro.problem.settings import with_solve_defaults
from jaxschro.results.results import Results
from jaxschro.results.solution import Solution
from jaxschro.results.status import Status
from jaxschro.study.planning import RESOURCE_KEYS, Resources
from jaxschro.study.session import run_study
from jaxschro.study.study import SETTING_KEYS, Study

Sweep: TypeAlias = Mapping[str, Numbers | Range | float | str]
_log = logging.getLogger("jaxschro")


@with_keywords
def solve(
    problem: Problem,
    *,
    tolerance: Number = None,
    title: str = "",
    **settings: Unpack[SolveKeywords],
) -> Solution:
    """Solves a problem once: to a `tolerance`, or on the `cells` and `steps` that you give.

    Example:
        >>> import jaxschro
        >>> problem = jaxschro.Problem(
        ...     (-3, 3), 1, eps=0.1, potential="x**2 / 2", initial="exp(-5 * (x - 0.5)**2)"
        ... )
        >>> solution = jaxschro.solve(problem, tolerance=1e-6)
        >>> solution.assured and solution.bound <= 1e-6
        True
        >>> print(solution.density([0.0, 0.27]).round(3))
        [0.482 1.   ]

    Args:
        problem: The equation and its data.
        tolerance: The largest L² error to allow. The order in time, the meshes, the steps and
            the frame are then chosen for you. Without it, give `cells` and `steps`.
        title: A heading for tables and figures.

    Returns:
        The solution. If it is `assured`, its L² error is within its `bound` at every time. A run
        that fails raises nothing and says why in its `status`; one that stops early also warns.

    Raises:
        InputError: If a keyword or its value cannot be used. The message names the cause.
    """
    given = _for_solve(_checked(settings, tolerance), swept=())
    return _solved(_study(problem, {}, title, given), given)[0]


@with_keywords
def solve_many(
    problem: Problem,
    over: Sweep,
    *,
    tolerance: Number = None,
    together: Sequence[Sequence[str]] = (),
    title: str = "",
    **settings: Unpack[SolveKeywords],
) -> Results:
    """Does what `solve` does, with the same defaults, for every row of a sweep.

    Example:
        >>> import jaxschro
        >>> problem = jaxschro.Problem(
        ...     (-6, 6), 1, eps=1, potential="force * x", initial="exp(-x**2 / 2)",
        ...     normalize=True, parameters={"force": 0},
        ... )
        >>> results = jaxschro.solve_many(
        ...     problem, {"force": [-1, 1]}, tolerance=1e-4, observables={"position": "x"}
        ... )
        >>> print(results["position"].round(2))
        [ 0.5 -0.5]

    Args:
        problem: The equation and its data.
        over: The values of each swept name: a list, or a range such as {"start": 0, "stop": 1,
            "count": 11}. A name is a parameter, `eps`, `final_time`, or a setting such as
            `tolerance` or `cells`. Every combination is a row; the last name varies fastest.
        tolerance: The largest L² error to allow in each row. Without it, here or in `over`, give
            `cells` and `steps`.
        together: Groups of swept names that move in step, such as [["cells", "steps"]].
        title: A heading for tables and figures.

    Returns:
        The results: `results[i]` is a row's solution, and `results["bound"]` is a column. A row
        that fails raises nothing and says why in its `status`.

    Raises:
        InputError: If a keyword or its value cannot be used. The message names the cause.
    """
    swept = {"together": together, **checks.table(over)}
    given = _for_solve(_checked(settings, tolerance), swept)
    return _solved(_study(problem, swept, title, given), given)


@with_keywords
def solve_adaptive(
    problem: Problem,
    tolerance: Number = None,
    *,
    title: str = "",
    **settings: Unpack[AllKeywords],
) -> Solution:
    """Solves a problem once, adaptively, at the paper's order 2 and with its estimators.

    To reach a tolerance, `solve` is usually much faster.

    Example:
        >>> import jaxschro
        >>> problem = jaxschro.Problem(
        ...     (-3, 3), 1, eps=0.1, potential="x**2 / 2", initial="exp(-5 * (x - 0.5)**2)"
        ... )
        >>> solution = jaxschro.solve_adaptive(problem, tolerance=1e-2)
        >>> print(solution["order"], solution.bound <= 1e-2)
        2 True

    Args:
        problem: The equation and its data.
        tolerance: The largest L² error to allow. For the paper's own algorithm, give `tol_space`
            and `tol_time` in its place.
        title: A heading for tables and figures.

    Returns:
        The solution. A run that fails raises nothing and says why in its `status`.

    Raises:
        InputError: If a keyword or its value cannot be used. The message names the cause.
    """
    given = _checked(settings, tolerance)
    if all(given.get(name) is None for name in TOLERANCES):
        raise InputError("give a tolerance, or the paper's tol_space and tol_time.")
    if isinstance(problem, Problem):
        problem.require_one_dimension("solve_adaptive takes", "Call solve.")
    if given.get("estimate") is None and given.get("order") is None:
        # This is the default, but stating it avoids the notice that order 2 was not asked for.
        given["estimate"] = "all"
    return _solved(_study(problem, {}, title, given), given)[0]


@with_keywords
def sweep(
    problem: Problem,
    over: Sweep,
    *,
    tolerance: Number = None,
    together: Sequence[Sequence[str]] = (),
    title: str = "",
    **settings: Unpack[AllKeywords],
) -> Results:
    """Solves every row of a sweep, by default at the paper's order 2 and with its estimators.

    This suits studies of convergence. To reach a tolerance, `solve_many` is usually much faster.

    Example:
        >>> import jaxschro
        >>> problem = jaxschro.Problem(
        ...     (-3, 3), 1, eps=0.1, potential="x**2 / 2", initial="exp(-5 * (x - 0.5)**2)"
        ... )
        >>> results = jaxschro.sweep(problem, {"steps": [50, 100]}, cells=128)
        >>> print(results["order_T1"][-1].round(1))
        2.0

    Args:
        problem: The equation and its data.
        over: The values of each swept name: a list, or a range such as {"start": 0, "stop": 1,
            "count": 11}. A name is a parameter, `eps`, `final_time`, or a setting such as
            `cells`. Every combination is a row; the last name varies fastest.
        tolerance: The largest L² error to allow in each row. With no `estimate` and no `order`,
            the rows take order 2, and a notice says so.
        together: Groups of swept names that move in step, such as [["cells", "steps"]].
        title: A heading for tables and figures.

    Returns:
        The results: `results[i]` is a row's solution, and `results["bound"]` is a column. A row
        that fails raises nothing and says why in its `status`.

    Raises:
        InputError: If a keyword or its value cannot be used. The message names the cause.
    """
    swept = {"together": together, **checks.table(over)}
    given = _checked(settings, tolerance)
    return _solved(_study(problem, swept, title, given), given)


@with_keywords
def run(study: str | Path, *changes: str, **resources: Unpack[ResourceKeywords]) -> Results:
    """Runs a study file, as the command `jaxschro run` does, but prints and draws nothing.

    Example:
        >>> import jaxschro
        >>> results = jaxschro.run("tunnelling", "eps=0.1", "height=[0.3, 0.9]")
        >>> print(results["mass_transmitted"].round(2))
        [0.82 0.11]

    Args:
        study: The path of a study file, or the name of a shipped study.
        changes: Keys to change, written as for `--set`: "degree=3" or "eps=[0.1, 0.05]".

    Returns:
        The results: `results[i]` is a row's solution, and `results["bound"]` is a column.

    Raises:
        InputError: If the study, a change or a keyword cannot be used.
    """
    from jaxschro.study.file import read_study  # on demand, for a quick start

    checks.table(resources, RESOURCE_KEYS)
    return _solved(read_study(study, changes), resources)


def _checked(settings: Mapping[str, Any], tolerance: Number) -> dict[str, Any]:
    """Joins the tolerance to the other keywords, and refuses any that is unknown."""
    given = checks.table(settings, (*SETTING_KEYS, *RESOURCE_KEYS))
    return given if tolerance is None else given | {"tolerance": tolerance}


def _for_solve(settings: dict[str, Any], swept: Collection[str]) -> dict[str, Any]:
    """Applies the rules and the defaults that `solve` and `solve_many` share."""
    given = {name for name, value in settings.items() if value is not None}
    given |= {name for name in swept if name in TOLERANCES}
    if paper := given & set(PAPER_TOLERANCES):
        raise InputError(f"{min(paper)} is an argument of solve_adaptive and of sweep.")
    if "tolerance" in given:
        return with_solve_defaults(settings)
    if adaptive := given & set(ADAPTIVE_KEYS):
        raise InputError(f"{min(adaptive)} goes with a tolerance.")
    return settings


def _study(
    problem: Problem, over: Mapping[str, Any], title: str, keywords: Mapping[str, Any]
) -> Study:
    settings = {name: value for name, value in keywords.items() if name not in RESOURCE_KEYS}
    return Study(problem, settings, over, title)


def _solved(study: Study, keywords: Mapping[str, Any]) -> Results:
    """A run that stopped early looks like any other unless its status is read, so it warns."""
    resources = {name: value for name, value in keywords.items() if name in RESOURCE_KEYS}
    results = run_study(study, Resources(**resources), say=_log.info, warn=_log.warning)
    table = results.contents
    texts = [block.status_text if block.status == Status.STOPPED else "" for block in table.blocks]
    if stopped := [text for text in table.gathered(texts) if text]:
        which = "the run"
        if len(results) > 1:
            which = f"{len(stopped)} of {len(results)} runs did not finish; the first"
        warnings.warn(f"{which} {stopped[0]}.", RuntimeWarning, stacklevel=3)
    return results
