"""Reads what a study asks of its waves: the keys of `[output]`."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from jaxschro.analysis.classical import require_rays
from jaxschro.coordinates import AXES, spelt, variables_for
from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.formula import Formula, Initial, OfMomentum
from jaxschro.formulas.given import as_formula, as_wave
from jaxschro.formulas.syntax import names_in
from jaxschro.problem import checks
from jaxschro.problem.box import for_each_axis, is_list
from jaxschro.problem.checks import about
from jaxschro.problem.problem import Problem
from jaxschro.problem.reading import require_surfaces
from jaxschro.problem.rows import Rows, groups
from jaxschro.results.spectra import even_part
from jaxschro.shapes import Values

_MOST_FIELD_VALUES = 100_000_000


def read_observables(settings: Mapping[str, Any], problem: Problem) -> dict[str, list[Formula]]:
    """Returns for each name a formula for each surface."""
    return _read_table(settings, "observables", lambda given: _observable(given, problem))


def read_overlaps(settings: Mapping[str, Any], problem: Problem) -> dict[str, list[Formula]]:
    """Returns for each name a formula for each surface."""
    return _read_table(settings, "overlaps", lambda given: _overlap(given, problem))


def read_regions(key: str, settings: Mapping[str, Any], rows: Rows) -> dict[str, list[Any]]:
    """Returns the ends of each region of space or of momentum; with several axes, for each."""
    words = ("left", "right") if key == "regions" else ("lowest", "highest")
    return _read_table(settings, key, lambda given: _region(given, rows, *words))


def read_spectra(
    settings: Mapping[str, Any], observables: Collection[str], overlaps: Collection[str], rows: Rows
) -> list[str]:
    if (given := settings.get("spectra")) is None or not (names := checks.listed(given)):
        return []
    known = [*observables, *overlaps]
    with about("output.spectra"):
        for name in names:
            if not isinstance(name, str):
                raise InputError(f"expected names of observables or overlaps, not {name!r:.60}.")
            if name not in known:
                raise InputError(
                    f"no observable or overlap is named {name!r}. {suggestion(name, known)}"
                )
        for times, end in {(row.times, row.final_time) for row in rows.settings}:
            even_part(np.union1d(times, [0, end]), is_overlap=bool({*names} & {*overlaps}))
    return list(dict.fromkeys(names))


def read_points(settings: Mapping[str, Any], rows: Rows, waves: str) -> int | list[int] | None:
    if (given := settings.get("points")) is None:
        return None
    with about("output.points"):
        if waves == "none":
            raise InputError('fields need waves, so they cannot go with waves = "none".')
        entries = for_each_axis(given, len(rows.first.spans))
        points = [checks.count(entry, _MOST_FIELD_VALUES, least=2) for entry in entries]
        times = len(rows.first.times) if waves == "all" else 1
        if (size := math.prod(points) * len(rows) * times) > _MOST_FIELD_VALUES:
            raise InputError(
                f"the fields would hold {size:,} values; the limit is {_MOST_FIELD_VALUES:,}."
            )
        if len({len(row.times) for row in rows.settings}) > 1:
            raise InputError("every configuration must save the same number of times.")
    return points if len(points) > 1 else points[0]


def read_classical(settings: Mapping[str, Any], problem: Problem, rows: Rows) -> bool:
    with about("output.classical"):
        if (given := settings.get("classical")) is None or not checks.flag(given):
            return False
        if not any(map(settings.get, ("regions", "momentum_regions", "observables"))):
            raise InputError("it gives the values of regions and observables. Ask for some.")
        require_rays(problem, rows)
    return True


def _read_table(
    settings: Mapping[str, Any], key: str, read: Callable[[Any], list]
) -> dict[str, list]:
    with about(f"output.{key}"):
        table = checks.table(settings.get(key) or {})
    entries = {}
    for name, given in table.items():
        with about(f"output.{key}.{name}"):
            entries[name] = read(given)
    return entries


def _observable(given: Any, problem: Problem) -> list[Formula]:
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


def _overlap(given: Any, problem: Problem) -> list[Formula]:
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
        if _is_listed(given) and any(isinstance(part, str) or callable(part) for part in given):
            raise InputError("a list of formulas needs coupled surfaces, and the problem has one.")
    elif _is_listed(given):
        if len(given) != problem.surfaces:
            raise InputError(
                f"the list needs an entry for each surface, so {problem.surfaces} and not "
                f"{len(given)}. Write 0 to leave a surface out."
            )
        return [read(part, known, examples) for part in given]
    return [read(given, known, examples)]


def _is_listed(given: Any) -> bool:
    """Whether it has an entry for each surface. The pair `(x, values)` is one table."""
    if not isinstance(given, list | tuple) and getattr(given, "ndim", 0) == 0:
        return False
    return len(given) != 2 or any(np.asarray(part, object).ndim != 1 for part in given)


def _region(given: Any, rows: Rows, first: str, last: str) -> list[Any]:
    """`first` and `last` name the ends in messages."""
    if (dimensions := len(rows.first.spans)) == 1:
        return _interval(checks.listed(given), rows, first, last)
    intervals = checks.listed(given)
    if len(intervals) != dimensions or not all(map(is_list, intervals)):
        raise InputError(
            f"expected a list with [{first}, {last}] for each of the {dimensions} axes. "
            'Write ["-inf", "inf"] for a whole axis.'
        )
    return [_interval(checks.listed(ends), rows, first, last) for ends in intervals]


def _interval(ends: list[Any], rows: Rows, first: str, last: str) -> list[Any]:
    """An infinite end becomes text, since JSON has no such number."""
    names = rows.values.keys()
    for alike in groups(rows.labels(names_in(ends) & names)):
        values = rows[alike[0]].values
        places = [checks.end(end, values) for end in ends]
        if len(places) != 2 or places[0] >= places[1]:
            raise InputError(f"expected [{first}, {last}] with {first} < {last}.")
    plain = [place if math.isfinite(place) else str(place) for place in places]
    return [end if names_in(end) & names else place for end, place in zip(ends, plain, strict=True)]
