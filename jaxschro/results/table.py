"""The rows and columns of the table of results."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxschro.columns import NEW_TO_PARAMETERS, NUMBERS, ONLY_IF_FILLED, ORDERS, REMARKS, Row
from jaxschro.problem.axes import Axis, combinations
from jaxschro.problem.configuration import Configuration
from jaxschro.results.answers import Observed, answers_of, final_columns
from jaxschro.results.description import Description
from jaxschro.results.orders import add_orders
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status

_OF_FIELDS = ("density", "current", "u_real", "u_imag", "t_index", "x_index")
_OF_POWERS = ("quantity", "fitted", "predicted")


def named_axes(description: Description) -> list[Axis]:
    """The axes by their columns: a parameter may share a result's name, as a depth `D` does."""
    taken = {*NUMBERS, *ORDERS, *REMARKS, *_OF_FIELDS, *_OF_POWERS} - {*NEW_TO_PARAMETERS}
    taken |= {f"mass_{name}" for name in description.with_surfaces(*description.regions)}
    taken |= {name for name in final_columns(description) if name.endswith("_bound")}
    clashes = taken & description.problem["parameters"].keys()
    return [
        {f"parameter_{name}" if name in clashes else name: axis[name] for name in axis}
        for axis in description.axes
    ]


def tabulate(
    description: Description, outcomes: Sequence[Outcome | None], observed: Sequence[Observed]
) -> tuple[list[str], list[Row]]:
    """The names of the columns, and a row for each outcome."""
    axes = named_axes(description)
    rows = [
        _row(swept, outcome, seen, description)
        for swept, outcome, seen in zip(combinations(axes), outcomes, observed, strict=True)
    ]
    add_orders(rows, axes)
    filled = set().union(*rows) - ({"alpha"} if "eps" in description.problem else set())
    final = final_columns(description)
    absent = ({*ONLY_IF_FILLED} - filled) | {*(final if description.surfaces else ())}
    names = [
        *(name for axis in axes for name in axis),
        *(name for name in NUMBERS if name not in absent),
        *(f"method_{name}" for name in NEW_TO_PARAMETERS if f"method_{name}" in filled),
        *(f"mass_{name}" for name in description.regions if not description.surfaces),
        *final,
        *ORDERS,
        *REMARKS,
    ]
    # A mass's bar follows it, unless the user has given that name to something else.
    bars = filled - {*names}
    columns = [
        column for name in dict.fromkeys(names) for column in (name, *({f"{name}_bound"} & bars))
    ]
    return columns, [{name: row.get(name) for name in columns} for row in rows]


def _row(swept: Row, outcome: Outcome | None, observed: Observed, description: Description) -> Row:
    row = {name: value for name, value in swept.items() if not isinstance(value, str)}
    if outcome is None:
        return row | {"status": Status.NOT_RUN.value}
    row |= {name: _resolved(outcome.configuration, name) for name in swept.keys() - row.keys()}
    users = swept.keys() & description.problem["parameters"].keys() | {*description.observables}
    columns = {name: f"method_{name}" for name in users.intersection(NEW_TO_PARAMETERS)}
    columns |= description.surface_columns
    for name, number in outcome.numbers.items():
        row[columns.get(name, name)] = number
    warnings = dict.fromkeys([*outcome.warnings, *observed.warnings])
    row |= {"status": outcome.status_text, "warnings": " ".join(map(str, warnings))}
    if "bound" in outcome.numbers:
        row["assured"] = outcome.assured
    answers = answers_of(outcome, observed, description)
    own = {f"{name}_bound": None if np.isnan(bar) else bar for name, _, bar in answers}
    own |= {name: value for name, value, _ in answers}
    row |= {column: entry for column, entry in own.items() if column not in swept}
    return row


def _resolved(configuration: Configuration, name: str) -> Any:
    """The number behind a swept expression."""
    if (value := configuration.values.get(name.removeprefix("parameter_"))) is not None:
        return value
    sizes = {
        "mesh_size": (configuration.cuts[-1] - configuration.cuts[0]) / configuration.cells,
        "time_step": configuration.final_time / configuration.steps,
    }
    setting = getattr(configuration, name, None) or getattr(configuration.adaptive, name, None)
    return sizes.get(name) or setting
