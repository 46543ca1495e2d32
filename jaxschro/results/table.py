"""The rows and columns of the table of results."""

from typing import Any

import numpy as np

from jaxschro.problem.axes import Axis, combinations
from jaxschro.results.answers import answers_of, final_columns
from jaxschro.results.description import Description
from jaxschro.results.orders import ORDERS, Row, add_orders
from jaxschro.results.solution import ABSORBER_NUMBERS, ADAPTIVE_NUMBERS, NUMBERS, Solution
from jaxschro.results.status import Status

_REMARKS = ("assured", "warnings", "status")
# Of the fields, and of the table of powers:
_OTHER_NAMES = (
    "density",
    "current",
    "u_real",
    "u_imag",
    "t_index",
    "x_index",
    "quantity",
    "fitted",
    "predicted",
)
_LATER_COLUMNS = (
    "order",
    "frame",
    "error_uncertainty",
    *ABSORBER_NUMBERS,
)  # a swept parameter had such a name first
_ONLY_IF_FILLED = (
    "alpha",
    "order",
    "frame",
    "error_uncertainty",
    "density_error",
    *ADAPTIVE_NUMBERS,
    *ABSORBER_NUMBERS,
)


def named_axes(description: Description) -> list[Axis]:
    """The axes by their columns: a parameter may share a result's name, as a depth `D` does."""
    taken = {
        *NUMBERS,
        *ORDERS,
        *_REMARKS,
        *_OTHER_NAMES,
        *(f"mass_{name}" for name in description.regions),
        *(name for name in final_columns(description) if name.endswith("_bound")),
    }
    taken -= set(_LATER_COLUMNS)
    renamed = {
        name: f"parameter_{name}" for name in taken & description.problem["parameters"].keys()
    }
    return [{renamed.get(name, name): axis[name] for name in axis} for axis in description.axes]


def tabulate(
    description: Description, solutions: list[Solution | None]
) -> tuple[list[str], list[Row]]:
    axes = named_axes(description)
    rows = [
        _row(swept, solution, description)
        for swept, solution in zip(combinations(axes), solutions, strict=True)
    ]
    add_orders(rows, axes)
    filled = {name for row in rows for name in row}
    if "eps" in description.problem:
        filled.discard("alpha")
    optional = [name for name in NUMBERS if name in _ONLY_IF_FILLED or name.startswith("uniform_")]
    numbers = [name for name in NUMBERS if name in filled or name not in optional]
    regions = [f"mass_{name}" for name in description.regions] + final_columns(description)
    swept = [name for axis in axes for name in axis]
    columns = list(
        dict.fromkeys(
            [
                *swept,
                *numbers,
                *(it for it in map("method_{}".format, _LATER_COLUMNS) if it in filled),
                *regions,
                *ORDERS,
                *_REMARKS,
            ]
        )
    )
    rows = [{name: row.get(name) for name in columns} for row in rows]
    for solution, row in zip(solutions, rows, strict=True):
        if solution is not None:
            solution._row = row
    return columns, rows


def _row(swept: Row, solution: Solution | None, description: Description) -> Row:
    row = {name: value for name, value in swept.items() if not isinstance(value, str)}
    if solution is None:
        return row | {"status": Status.NOT_RUN.value}
    row |= {name: _resolved(solution, name) for name in swept.keys() - row.keys()}
    users = swept.keys() & description.problem["parameters"].keys() | {*description.observables}
    kept = users.intersection(_LATER_COLUMNS)
    row |= {f"method_{name}" if name in kept else name: it for name, it in solution.numbers.items()}
    row |= {"status": solution.status, "warnings": " ".join(solution.warnings)}
    if solution.bound is not None:
        row["assured"] = solution.assured
    solution._answers = answers_of(solution, description)
    for name, value, bar in solution._answers:
        own = {name: value, f"{name}_bound": None if np.isnan(bar) else bar}
        row |= {column: entry for column, entry in own.items() if column not in swept}
    return row


def _resolved(solution: Solution, name: str) -> Any:
    """The number behind a swept expression."""
    it = solution._configuration
    sizes = {
        "mesh_size": (it.cuts[-1] - it.cuts[0]) / it.cells,
        "time_step": it.final_time / it.steps,
    }
    if (value := it.values.get(name.removeprefix("parameter_"))) is not None:
        return value
    return sizes.get(name) or getattr(it, name, None) or getattr(it.adaptive, name, None)
