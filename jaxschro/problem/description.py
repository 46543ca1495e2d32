"""A problem's arguments as plain data, which are stored and go into its fingerprint."""

from collections.abc import Mapping
from typing import Any

from jaxschro.formulas.arrays import Entries
from jaxschro.formulas.syntax import canonical_name
from jaxschro.problem import checks
from jaxschro.problem.box import is_list
from jaxschro.problem.reading import SWEEPABLE, UNITS
from jaxschro.problem.values import Definitions


def as_plain_data(
    arguments: Mapping[str, Any], formulas: Mapping[str, Any], definitions: Definitions
) -> dict[str, Any]:
    """`formulas` stand for those of the arguments that are data. What is unset is left out."""
    described: dict[str, Any] = {}
    for name, given in arguments.items():
        if name in formulas:
            described[name] = _described(formulas[name])
        elif name == "parameters":
            keys = map(canonical_name, given)
            described[name] = {key: _with_lists(definitions.given[key]) for key in keys}
        elif name == "tables":
            if given:
                described[name] = {key: table.identity() for key, table in given.items()}
        elif name in ("boundary", "normalize", "initial_adiabatic"):
            if given is not None and given is not False:
                described[name] = given
        elif given is not None:
            is_single = name in (*SWEEPABLE, *UNITS) and not is_list(given)
            described[name] = _plain(given if is_single else checks.listed(given))
    return described


def _plain(given: Any) -> Any:
    if is_list(given):
        return list(map(_plain, given))
    return given if given is None or isinstance(given, str) else float(given)


def _with_lists(parameter: Any) -> Any:
    return parameter.array.tolist() if isinstance(parameter, Entries) else parameter


def _described(datum: Any) -> Any:
    if isinstance(datum, list):
        return list(map(_described, datum))
    return getattr(datum, "text", None) or {"opaque": datum.identity}
