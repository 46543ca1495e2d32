"""Reads an observable or an overlap, as a formula for each surface."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxschro.errors import InputError
from jaxschro.formulas.formula import Formula, Initial
from jaxschro.formulas.given import as_formula, as_wave
from jaxschro.problem.problem import Problem
from jaxschro.problem.reading import require_surfaces


def read_observable(given: Any, problem: Problem) -> list[Formula]:
    """A single formula weights all surfaces alike."""
    formulas = _read(as_formula, given, problem)
    if any(formula.is_complex or formula.details("eigenstate") for formula in formulas):
        raise InputError("an observable is a real function; states go into overlaps.")
    return formulas if _is_listed(given) else formulas * problem.surfaces


def read_overlap(given: Any, problem: Problem) -> list[Formula]:
    """A single formula lies on the surface that its eigenstates name; `initial` on all."""
    if problem.is_coupled and hasattr(given, "as_states"):
        given = given.as_states() or given
    formulas = _read(as_wave, given, problem)
    for formula in formulas:
        require_surfaces(formula, problem.surfaces)
    if _is_listed(given) or not problem.is_coupled:
        return formulas
    named = set(formulas[0].details("eigenstate"))
    if named == {Initial()}:
        return formulas * problem.surfaces
    if len(named) != 1 or None in named:
        example = [given if isinstance(given, str) else "state", *[0] * (problem.surfaces - 1)]
        raise InputError(
            f"it does not say which surface it lies on. Give an entry for each, as in {example}, "
            "or use eigenstate(n, surface=j) of one surface."
        )
    (nothing,) = _read(as_wave, 0, problem)
    return [formulas[0] if j in named else nothing for j in range(problem.surfaces)]


def _read(read: Callable[..., Formula], given: Any, problem: Problem) -> list[Formula]:
    known, examples = ("x", "t", *problem.values), problem.examples
    if not problem.is_coupled:
        if _is_listed(given) and any(isinstance(own, str) or callable(own) for own in given):
            raise InputError("a list of formulas needs coupled surfaces, and the problem has one.")
    elif _is_listed(given):
        if len(given) != problem.surfaces:
            raise InputError(
                f"the list needs an entry for each surface, so {problem.surfaces} and not "
                f"{len(given)}. Write 0 to leave a surface out."
            )
        return [read(own, known, examples) for own in given]
    return [read(given, known, examples)]


def _is_listed(given: Any) -> bool:
    """The pair `(x, values)` is one table."""
    if not isinstance(given, list | tuple) and getattr(given, "ndim", 0) == 0:
        return False
    return len(given) != 2 or any(np.asarray(own, object).ndim != 1 for own in given)
