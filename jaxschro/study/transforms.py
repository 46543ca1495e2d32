"""Reads the regions and the spectra that a study asks for."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.syntax import names_in
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.configuration import Configuration
from jaxschro.results.spectra import even_part


def read_regions(
    key: str, settings: Mapping[str, Any], rows: Sequence[Configuration]
) -> dict[str, list[float | str]]:
    """Of `x` or of momentum. An infinite end becomes text, since JSON has no such number."""
    with about(f"output.{key}"):
        given = checks.table(settings.get(key) or {})
    first, last = ("left", "right") if key == "regions" else ("lowest", "highest")
    regions: dict[str, list[float | str]] = {}
    for name, region in given.items():
        with about(f"output.{key}.{name}"):
            ends, names = checks.listed(region), rows[0].values.keys()
            for row in rows if names_in(ends) & names else rows[:1]:
                places = [checks.end(end, row.values) for end in ends]
                if len(places) != 2 or places[0] >= places[1]:
                    raise InputError(f"expected [{first}, {last}] with {first} < {last}.")
            regions[name] = [
                end if names_in(end) & names else place if math.isfinite(place) else str(place)
                for end, place in zip(ends, places, strict=True)
            ]
    return regions


def read_spectra(
    given: Any,
    observables: Collection[str],
    overlaps: Collection[str],
    rows: Sequence[Configuration],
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
        for times, end in {(row.times, row.final_time) for row in rows if names}:
            even_part(np.union1d(times, [0, end]), is_overlap=bool({*names} & {*overlaps}))
    return list(dict.fromkeys(names))
