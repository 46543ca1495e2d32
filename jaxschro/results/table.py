"""The rows and columns of the table of results."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxschro.columns import ABSORBED_MASSES, ALWAYS_SHOWN, NUMBERS, ORDERS, REMARKS, Row
from jaxschro.problem.axes import Axis, combinations
from jaxschro.problem.configuration import Configuration
from jaxschro.results.answers import answers_of
from jaxschro.results.description import Description
from jaxschro.results.orders import add_orders
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status


def named_axes(description: Description) -> list[Axis]:
    """The axes by their columns: a parameter may share a result's name, as a depth `D` does."""
    columns = description.names.parameters
    return [{columns.get(name, name): axis[name] for name in axis} for axis in description.axes]


def tabulate(
    description: Description, outcomes: Sequence[Outcome | None]
) -> tuple[list[str], list[Row]]:
    """The names of the columns, and a row for each outcome."""
    axes, bars = named_axes(description), description.names.bars
    rows = [
        _row(swept, outcome, description)
        for swept, outcome in zip(combinations(description.axes), outcomes, strict=True)
    ]
    add_orders(rows, axes)
    filled = set().union(*rows) - ({"alpha"} if "eps" in description.problem else set())
    shown = {*description.columns_of(ALWAYS_SHOWN), *filled, *description.answers}
    if description.surfaces:  # The absorbed masses then stand with their parts.
        shown -= {*description.answers}
    names = [
        *(name for axis in axes for name in axis),
        *(column for column in description.columns_of(NUMBERS) if column in shown),
        *description.answers,
        *description.columns_of(ORDERS),
        *REMARKS,
    ]
    columns = [
        column for name in dict.fromkeys(names) for column in filter(None, [name, bars.get(name)])
    ]
    return columns, [{name: row.get(name) for name in columns} for row in rows]


def _row(swept: Row, outcome: Outcome | None, description: Description) -> Row:
    parameters, ours, bars = description.names
    row = {
        parameters.get(name, name): _swept_value(name, value, outcome)
        for name, value in swept.items()
    }
    if outcome is None:
        return row | {"status": Status.NOT_RUN.value}
    # Absorbed masses are answers, which a row that stopped does not have.
    row |= {
        ours[name]: number
        for name, number in outcome.numbers.items()
        if name in NUMBERS and name not in ABSORBED_MASSES
    }
    row |= {"status": outcome.status_text, "warnings": " ".join(outcome.warning_texts)}
    if "bound" in outcome.numbers or outcome.status != Status.OK:
        row["assured"] = outcome.assured
    for name, value, bar in answers_of(outcome, description):
        row |= {name: value, bars[name]: None if np.isnan(bar) else bar}
    return row


def _swept_value(name: str, value: Any, outcome: Outcome | None) -> Any:
    if not isinstance(value, str):
        return value
    return outcome and _resolved(outcome.configuration, name)


def _resolved(configuration: Configuration, name: str) -> Any:
    """The number behind a swept expression."""
    if (value := configuration.values.get(name)) is not None:
        return value
    sizes = {
        "mesh_size": (configuration.cuts[-1] - configuration.cuts[0]) / configuration.cells,
        "time_step": configuration.final_time / configuration.steps,
    }
    setting = getattr(configuration, name, None) or getattr(configuration.adaptive, name, None)
    return sizes.get(name) or setting
