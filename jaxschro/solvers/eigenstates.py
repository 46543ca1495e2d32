"""The public function that finds the lowest levels and states."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxschro.analysis.advice import level_warnings
from jaxschro.errors import InputError
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.problem import Problem
from jaxschro.problem.settings import configure
from jaxschro.results.status import Ending
from jaxschro.spectrum.eigenstates import MOST_STATES, Eigenstates
from jaxschro.spectrum.lowest import spectrum_of


def eigenstates(
    problem: Problem, count: int, values: Mapping[str, float] | None = None
) -> Eigenstates:
    """The lowest levels and states of the real potential at `t = 0`, without absorbers.

    Args:
        problem: Its initial value and its final time are not used.
        count: How many, from 1 to 500.
        values: Numbers in place of the problem's `eps`, `alpha` or parameters.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}.")
    problem.require_one_surface(
        "eigenstates", "For the levels of a diagonal entry, pass problem.surface(j)."
    )
    with about("count"):
        count = checks.count(count, MOST_STATES)
    with about("values"):
        values = checks.table(values or {}, problem.definitions.given)
    try:
        with np.errstate(all="ignore"):
            configuration = configure(problem, {"tolerance": 1}, values)
            found = spectrum_of(problem, configuration, count)
            advice = level_warnings(problem, configuration, found)
    except Ending as ending:
        raise InputError(f"eigenstates: {ending}.") from None
    return replace(found, notices=[*found.notices, *advice])
