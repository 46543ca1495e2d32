"""Orders of convergence and powers of ε, taken along the axes of a sweep."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxschro.columns import OVERALL, Orders, Row
from jaxschro.names import ColumnNames
from jaxschro.problem.axes import Axis, shape_of
from jaxschro.problem.reading import RESOLUTIONS
from jaxschro.results.status import Status

_ABOVE_AN_ERROR = 10  # times an answer's measured error: a smaller difference would bend the fit
_LEAST_FITTED = 3  # values of ε


def series_along(lattice: np.ndarray, axis: int) -> list[list[int]]:
    """The rows of each line of a `Table.lattice` along this axis."""
    lines = np.moveaxis(lattice, axis, -1).reshape(-1, lattice.shape[axis] or 1)
    return [line[line >= 0].tolist() for line in lines if line.max() >= 0]


def refinement_axis(axes: list[Axis], count: str) -> int | None:
    """The axis that refines `"cells"` or `"steps"` and leaves the problem and the degree alone."""
    refining = set(RESOLUTIONS[:2] if count == "cells" else RESOLUTIONS[2:])
    pure = [
        i
        for i, axis in enumerate(axes)
        if shape_of(axes)[i] > 1
        and all(name in RESOLUTIONS or len(set(values)) == 1 for name, values in axis.items())
    ]
    # With no axis of its own, a count may follow another through an expression.
    return next((i for i in pure if refining & axes[i].keys()), pure[0] if pure else None)


def add_orders(
    rows: list[Row], axes: list[Axis], lattice: np.ndarray, orders: Orders, dimensions: int
) -> None:
    """Fills in the rows' orders. With several `dimensions`, the cells are a product over those."""
    for column, (name, count) in orders.items():
        if (axis := refinement_axis(axes, count)) is None:
            continue
        for series in series_along(lattice, axis):
            for coarse, fine in pairwise(rows[index] for index in series):
                if _usable(coarse, name) and _usable(fine, name) and coarse[count] != fine[count]:
                    refinement = math.log(fine[count] / coarse[count])
                    refinement /= dimensions if count == "cells" else 1
                    fine[column] = math.log(coarse[name] / fine[name]) / refinement


def eps_series(
    rows: list[Row], axes: list[Axis], lattice: np.ndarray
) -> Iterator[tuple[Row, list[Row]]]:
    """For each line along ε: the other swept values, and its rows that succeeded."""
    for index, axis in enumerate(axes):
        if "eps" in axis and axis.keys() <= {"eps", *RESOLUTIONS}:
            others = [name for other in axes if other is not axis for name in other]
            for series in series_along(lattice, index):
                good = [rows[i] for i in series if rows[i]["status"] == Status.OK]
                if _can_be_fitted(good):
                    yield {name: good[0][name] for name in others}, good


def fitted_quantities(series: list[Row], names: ColumnNames) -> dict[str, list[Row]]:
    """The quantities that have a power of ε, each with the rows that hold it and are fitted."""
    fitted = {
        name: series
        for name in ("S0", "S1", "S2", "S3", "T0", "T1", *OVERALL, *names.errors.values())
        if all(_usable(row, name) for row in series)
    }
    for answer, name in names.differences.items():
        classical = names.classical[answer]
        gaps = [
            row | {name: abs(row[answer] - row[classical])}
            for row in series
            if row.get(classical) is not None
        ]
        sure = [row for row in gaps if row[name] > _solvers_share(row, answer, names)]
        if _can_be_fitted(sure):
            fitted[name] = sure
    return fitted


def _solvers_share(row: Row, answer: str, names: ColumnNames) -> float:
    """A difference from the classical value up to this size may be the solver's error."""
    if (error := row.get(names.errors[answer])) is not None:
        return _ABOVE_AN_ERROR * error
    if (bar := row[names.bars[answer]]) is not None:
        return bar
    return 2 * abs(row[answer]) * (row["bound"] or np.inf)


def eps_powers(fixed: Row, series: list[Row], names: ColumnNames) -> list[Row]:
    """A line with the fitted and the predicted power for each quantity of an `eps_series`."""
    predicted = _predicted_powers(series)
    return [
        fixed
        | {"quantity": name, "fitted": _fitted_power(rows, name), "predicted": predicted.get(name)}
        for name, rows in fitted_quantities(series, names).items()
    ]


def _fitted_power(series: list[Row], name: str) -> float:
    """The slope against ε, by least squares in the logarithms."""
    eps, values = np.log([(row["eps"], row[name]) for row in series]).T
    return float(np.polyfit(eps, values, 1)[0])


def _can_be_fitted(series: list[Row]) -> bool:
    return len({row["eps"] for row in series}) >= _LEAST_FITTED


def _predicted_powers(series: list[Row]) -> dict[str, float]:
    """Section 4.2 of the paper, where h and k may themselves follow powers of ε."""
    if any(row["energy_shift"] or not (row["degree"] and row["steps"]) for row in series):
        return {}  # they are made for the unshifted scheme, on splines
    h, k = (-round(_fitted_power(series, count), 2) for count in ("cells", "steps"))
    resolved = (series[0]["degree"] + 1) * (h - 1)
    powers = {"S0": resolved, "S1": resolved + k - 2, "S2": resolved - 1, "S3": resolved - 1}
    return powers | {"T0": 2 * k - 2, "T1": 2 * k - 3}


def _usable(row: Row, name: str) -> bool:
    return row["status"] == Status.OK and bool(row.get(name)) and row.get("mesh_changes") is None
