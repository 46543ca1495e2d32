"""Orders of convergence and powers of ε, taken along the axes of a sweep."""

import math
from collections.abc import Iterator

import numpy as np

from jaxschro.columns import ORDERS, OVERALL, Row
from jaxschro.problem.axes import Axis, shape_of
from jaxschro.problem.reading import RESOLUTIONS
from jaxschro.results.status import Status


def series_along(axes: list[Axis], axis: int) -> list[list[int]]:
    """The rows of each line of the sweep along this axis."""
    shape = shape_of(axes)
    rows = np.arange(math.prod(shape)).reshape(shape)
    return np.moveaxis(rows, axis, -1).reshape(-1, shape[axis]).tolist()


def refinement_axis(axes: list[Axis], count: str) -> int | None:
    """The axis that refines `"cells"` or `"steps"` and leaves the problem and the degree alone."""
    own = set(RESOLUTIONS[:2] if count == "cells" else RESOLUTIONS[2:])
    pure = [
        i
        for i, axis in enumerate(axes)
        if shape_of(axes)[i] > 1
        and all(name in RESOLUTIONS or len(set(values)) == 1 for name, values in axis.items())
    ]
    # With no axis of its own, a count may follow another through an expression.
    return next((i for i in pure if own & axes[i].keys()), pure[0] if pure else None)


def add_orders(rows: list[Row], axes: list[Axis], dimensions: int = 1) -> None:
    """With several `dimensions`, the cells are a product over those."""
    for column, (name, count) in ORDERS.items():
        if (axis := refinement_axis(axes, count)) is None:
            continue
        for series in series_along(axes, axis):
            for coarse, fine in (
                (rows[i], rows[j]) for i, j in zip(series, series[1:], strict=False)
            ):
                if _usable(coarse, name) and _usable(fine, name) and coarse[count] != fine[count]:
                    refinement = math.log(fine[count] / coarse[count]) / (
                        dimensions if count == "cells" else 1
                    )
                    fine[column] = math.log(coarse[name] / fine[name]) / refinement


def eps_series(rows: list[Row], axes: list[Axis]) -> Iterator[tuple[Row, list[Row]]]:
    """For each line along ε: the other swept values, and its rows that succeeded."""
    for index, axis in enumerate(axes):
        if "eps" in axis and axis.keys() <= {"eps", *RESOLUTIONS}:
            others = [name for other in axes if other is not axis for name in other]
            for series in series_along(axes, index):
                good = [rows[i] for i in series if rows[i]["status"] == Status.OK]
                if len({row["eps"] for row in good}) >= 3:
                    yield {name: good[0][name] for name in others}, good


def eps_powers(rows: list[Row], axes: list[Axis]) -> list[Row]:
    powers = []
    for fixed, series in eps_series(rows, axes):
        predicted = _predicted_powers(series)
        for name in ("S0", "S1", "S2", "S3", "T0", "T1", *OVERALL):
            if all(_usable(row, name) for row in series):
                entry = {"fitted": fit_power(series, name), "predicted": predicted.get(name)}
                powers.append(fixed | {"quantity": name} | entry)
    return powers


def fit_power(series: list[Row], name: str) -> float:
    """Least squares, in the logarithms."""
    eps, values = np.log([(row["eps"], row[name]) for row in series]).T
    return float(np.polyfit(eps, values, 1)[0])


def _predicted_powers(series: list[Row]) -> dict[str, float]:
    """Section 4.2 of the paper, where h and k may themselves follow powers of ε."""
    if any(row["energy_shift"] or not row["degree"] for row in series):
        return {}  # they are made for the unshifted scheme, on splines
    h, k = (-round(fit_power(series, count), 2) for count in ("cells", "steps"))
    resolved = (series[0]["degree"] + 1) * (h - 1)
    powers = {"S0": resolved, "S1": resolved + k - 2, "S2": resolved - 1, "S3": resolved - 1}
    return powers | {"T0": 2 * k - 2, "T1": 2 * k - 3}


def _usable(row: Row, name: str) -> bool:
    return row["status"] == Status.OK and bool(row.get(name)) and row.get("mesh_changes") is None
