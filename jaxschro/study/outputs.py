"""Reads what a study asks of its waves: observables, overlaps, regions and spectra."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from jaxschro.coordinates import AXES, spelt, variables_for
from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.formula import Formula, Initial, OfMomentum
from jaxschro.formulas.given import as_formula, as_wave
from jaxschro.formulas.syntax import names_in
from jaxschro.problem import checks
from jaxschro.problem.box import is_list
from jaxschro.problem.checks import about
from jaxschro.problem.problem import Problem
from jaxschro.problem.reading import require_surfaces
from jaxschro.problem.rows import Rows, groups
from jaxschro.results.spectra import even_part
from jaxschro.shapes import Values


def read_observable(given: Any, problem: Problem) -> list[Formula]:
    """A single formula weights all surfaces alike."""
    formulas = _read(_as_observable, given, problem)
    if any(formula.is_complex or formula.details("eigenstate") for formula in formulas):
        raise InputError("an observable is a real function; states go into overlaps.")
    return formulas if _is_listed(given) else formulas * problem.surfaces


def _as_observable(given: Any, known: Collection[str], examples: Values) -> Formula:
    """A name is the momentum only if nothing else explains it, such as an argument's default."""
    axes = [axis for axis in AXES if axis in known]
    names = ["p"] if len(axes) == 1 else [f"p{spelt(axis)}" for axis in axes]
    momenta = {name: axis for name, axis in zip(names, axes, strict=True) if name not in examples}
    with suppress(InputError):
        return as_formula(given, known, examples)
    formula = as_formula(given, [*known, *momenta], {**examples, **dict.fromkeys(momenta, 1.0)})
    if formula.names & {*axes}:
        raise InputError("an observable depends on places or on momenta, but not on both.")
    return OfMomentum(formula, momenta)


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
    known, examples = (*variables_for(problem.dimensions), *problem.values), problem.examples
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


def read_regions(key: str, settings: Mapping[str, Any], rows: Rows) -> dict[str, list[Any]]:
    """Of space or of momentum. With several axes, a region has an interval for each."""
    with about(f"output.{key}"):
        given = checks.table(settings.get(key) or {})
    first, last = ("left", "right") if key == "regions" else ("lowest", "highest")
    regions, dimensions = {}, len(rows.first.spans)
    for name, region in given.items():
        with about(f"output.{key}.{name}"):
            intervals = [region] if dimensions == 1 else checks.listed(region)
            if len(intervals) != dimensions or (
                dimensions > 1 and not all(map(is_list, intervals))
            ):
                raise InputError(
                    f"expected a list with [{first}, {last}] for each of the {dimensions} axes. "
                    'Write ["-inf", "inf"] for a whole axis.'
                )
            ends = [_interval(checks.listed(part), rows, first, last) for part in intervals]
            regions[name] = ends[0] if dimensions == 1 else ends
    return regions


def _interval(ends: list[Any], rows: Rows, first: str, last: str) -> list[Any]:
    """An infinite end becomes text, since JSON has no such number."""
    names = rows.values.keys()
    for row in (rows[alike[0]] for alike in groups(rows.labels(names_in(ends) & names))):
        places = [checks.end(end, row.values) for end in ends]
        if len(places) != 2 or places[0] >= places[1]:
            raise InputError(f"expected [{first}, {last}] with {first} < {last}.")
    return [
        end if names_in(end) & names else place if math.isfinite(place) else str(place)
        for end, place in zip(ends, places, strict=True)
    ]


def read_spectra(
    given: Any,
    observables: Collection[str],
    overlaps: Collection[str],
    rows: Rows,
) -> list[str]:
    names, known = [] if given is None else checks.listed(given), [*observables, *overlaps]
    with about("output.spectra"):
        for name in names:
            if not isinstance(name, str):
                raise InputError(f"expected names of observables or overlaps, not {name!r:.60}.")
            if name not in known:
                raise InputError(
                    f"no observable or overlap is named {name!r}. {suggestion(name, known)}"
                )
        for times, end in {(row.times, row.final_time) for row in rows.settings if names}:
            even_part(np.union1d(times, [0, end]), is_overlap=bool({*names} & {*overlaps}))
    return list(dict.fromkeys(names))
