"""Figures of a whole sweep."""

from collections.abc import Sequence
from itertools import product
from os.path import commonprefix

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import NullFormatter

from jaxschro.columns import OVERALL, Row
from jaxschro.errors import InputError
from jaxschro.notices import Code
from jaxschro.plot import families, style
from jaxschro.plot.families import Curve, Point
from jaxschro.problem.axes import shape_of
from jaxschro.results.orders import eps_series, fit_power, refinement_axis, series_along
from jaxschro.results.results import Results
from jaxschro.results.status import Status

_SIZE_LABELS = {"cells": "mesh size h", "steps": "time step k"}
_KINDS = {"surface": "diabatic population", "adiabatic": "adiabatic population"}
_ROUNDING = 1e-9  # of the largest curve: D is no more than this for a constant potential


def convergence(results: Results, ax: Axes | None = None, *, against: str = "cells") -> Axes:
    """Log-log in h (`against="cells"`) or k (`"steps"`), with the expected slope.

    One series shows all the estimators; several show the error, or else the bound, of each.
    """
    every = refinement_series(results, against)
    if not every:
        raise InputError(f"this sweep has no series that refines {against}.")
    ax = style.axes_or_new(ax)
    own = ("S0", "S1", "S2", "S3", "D") if against == "cells" else ("T0", "T1")
    headline = _headline(every[0][1])
    lines = [(name, name, every[0][1]) for name in _present(every[0][1], (*own, *OVERALL))]
    if len(every) > 1:
        lines = [(style.describe(fixed), headline, rows) for fixed, rows in every]
    orders: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for _, name, rows in lines:
        sizes, values = np.array([(row["size"], row[name] or np.nan) for row in rows]).T
        if np.isnan(values).all():
            continue
        order = (
            rows[0]["degree"] + 1
            if against == "cells"
            else rows[0].get("method_order") or rows[0].get("order") or 2
        )
        if name != "S1" and (
            order not in orders or np.nanmin(values) < np.nanmin(orders[order][1])
        ):
            orders[order] = sizes, values
    ax.set(xscale="log", yscale="log")
    left_out = _rows_left_out(results, [rows for _, rows in every])
    if len(every) == 1:
        left_out += _quantities_left_out(every[0][1], (*own, *OVERALL))
    drawn = [Curve(text, _points(rows, "size", name)) for text, name, rows in lines]
    families.draw(ax, drawn, left_out)
    for index, (order, (sizes, values)) in enumerate(orders.items()):
        ends, power = np.sort(sizes)[[0, -1]], "⁰¹²³⁴⁵⁶"[order]
        guide = 0.4 * np.nanmin(values) * (ends / ends[0]) ** order
        dashes = style.with_dashes(index + 1)["linestyle"]
        ax.loglog(
            ends,
            guide,
            color="0.45",
            linestyle=dashes,
            label=f"slope of {_SIZE_LABELS[against][-1]}{power}",
        )
    _tidy_ticks(ax)
    title = "" if len(every) > 1 else style.describe(every[0][0])
    style.label(ax, _SIZE_LABELS[against], headline if len(every) > 1 else "L² norm", title)
    return families.legend(ax, drawn)


def sensitivity(results: Results, ax: Axes | None = None) -> Axes:
    """Log-log in ε, with each quantity's fitted power and, in brackets, the predicted one."""
    every = list(eps_series(results.rows, results.axes))
    if not every:
        raise InputError("this sweep has no series of three or more values of eps.")
    ax = style.axes_or_new(ax)
    rows, headline = every[0][1], _headline(every[0][1])
    predicted = {entry["quantity"]: entry["predicted"] for entry in results.eps_powers}
    lines = [(name, name, rows) for name in _present(rows, list(predicted))]
    if len(every) > 1:
        lines = [
            (style.describe(fixed), headline, rows)
            for fixed, rows in every
            if _present(rows, [headline])
        ]
    drawn = []
    for text, name, rows in lines:
        power = f"{fit_power(rows, name):.2f}"
        if len(every) == 1 and predicted[name] is not None:
            power += f" ({predicted[name]:g})"
        drawn.append(Curve(f"{text}: {power}", _points(rows, "eps", name)))
    ax.set(xscale="log", yscale="log")
    left_out = _rows_left_out(
        results, [rows for _, _, rows in (lines if len(every) > 1 else lines[:1])]
    )
    if len(every) == 1:
        left_out += _quantities_left_out(rows, list(predicted))
    families.draw(ax, drawn, left_out)
    _tidy_ticks(ax)
    title = "Fitted power of ε" + " (the paper's prediction)" * (len(every) == 1)
    style.label(ax, "ε", headline if len(every) > 1 else "L² norm", title)
    return families.legend(ax, drawn)


def bound_map(results: Results, ax: Axes | None = None) -> Axes:
    """The bound over h and k, at the last values of whatever else is swept."""
    if not has_map(results):
        raise InputError("this needs bounds, and cells and steps swept independently.")
    in_space, in_time = (refinement_axis(results.axes, count) for count in _SIZE_LABELS)
    assert in_space is not None and in_time is not None
    indices = np.arange(len(results)).reshape(shape_of(results.axes))
    plane = np.moveaxis(indices, (in_time, in_space), (-2, -1))[(-1,) * (indices.ndim - 2)]
    ax, scale = style.axes_or_new(ax), LogNorm()
    image = ax.pcolormesh(
        np.ma.masked_invalid(results["bound"][plane]), norm=scale, cmap=style.COLOUR_MAP
    )
    for (i, j), index in np.ndenumerate(plane if plane.size <= 144 else []):
        if (row := results.rows[index])["bound"]:
            shade = "black" if scale(np.array([row["bound"]]))[0] > 0.6 else "white"
            ax.text(
                j + 0.5, i + 0.5, row["dominant"][0].upper(), ha="center", va="center", color=shade
            )
    for axis, line, count in ((ax.xaxis, plane[0], "cells"), (ax.yaxis, plane[:, 0], "steps")):
        ticks = np.arange(0, line.size, -(-line.size // 8))
        axis.set_ticks(ticks + 0.5, [f"{_size(results, int(line[i]), count):.3g}" for i in ticks])
    ax.figure.colorbar(image, ax=ax, label="bound on the L² error")
    title = "S: space dominates, T: time dominates"
    fixed = _fixed(results, in_space, plane[0, 0]).keys() - results.axes[in_time].keys()
    if plane.size < len(results):
        shown = {name: results.rows[plane[0, 0]][name] for name in sorted(fixed)}
        title += f"\nonly for {style.describe(shown)}"
    return style.label(ax, _SIZE_LABELS["cells"], _SIZE_LABELS["steps"], title)


def curves(results: Results, ax: Axes | None = None, *, y: str | Sequence[str] = "bound") -> Axes:
    """Columns against the longest swept axis, with a curve for each value of the others.

    An answer, such as a region's mass, has its error bars. A row that is not assured is a hollow
    circle, and one whose bar is vacuous is a cross. Ten curves or more get a colour bar.
    """
    columns = [y] if isinstance(y, str) else list(y)
    for column in columns or [""]:
        if not results.axes or column not in results.columns:
            raise InputError(f"this needs a sweep that has the column '{column}'.")
    axis = int(np.argmax(shape_of(results.axes)))
    ax, x = style.axes_or_new(ax), next(iter(results.axes[axis]))
    drawn = []
    for column, series in product(columns, series_along(results.axes, axis)):
        labels = [column * (len(columns) > 1), style.describe(_fixed(results, axis, series[0]))]
        own = [_point_of(results, row, x, column) for row in series]
        drawn.append(Curve(", ".join(filter(None, labels)), own))
    points = [point for curve in drawn for point in curve.points]
    # A vacuous value must not choose the scale, but a logarithm must not hide it either.
    telling = [point for point in points if not point.is_vacuous]
    if _spans_decades([point.x for point in points]):
        ax.set_xscale("log")
    values = [point.y for point in telling]
    is_probability = columns[0].startswith(("population_", "absorbed_"))
    is_probability |= columns[0] in results.description.populations or len(columns) > 1
    is_probability &= any(value > 0.1 for value in values)
    if _spans_decades(values) and not (is_probability or any(point.y <= 0 for point in points)):
        ax.set_yscale("log")
    families.draw(ax, drawn)
    stem = commonprefix(columns).rstrip("_")
    name = y if isinstance(y, str) else _KINDS.get(stem, stem)
    return families.legend(style.label(ax, style.symbol(x), name), drawn)


def cost(results: Results, ax: Axes | None = None) -> Axes:
    """Unknowns times steps against ε, for runs to a tolerance, with a curve for each frame."""
    rows = [
        row
        for row in results.rows
        if row["status"] == Status.OK and row.get("mean_unknowns") and row["eps"]
    ]
    if not rows:
        raise InputError("this needs adaptive runs with eps.")
    ax = style.axes_or_new(ax)
    for index, frame in enumerate(dict.fromkeys(row.get("frame") for row in rows)):
        points = sorted(
            (row["eps"], row["mean_unknowns"] * row["steps"])
            for row in rows
            if row.get("frame") == frame
        )
        ax.loglog(
            *zip(*points, strict=True),
            label=f"frame: {frame or 'fixed'}",
            **style.with_markers(index),
        )
    for text in _rows_left_out(results, [rows]):
        style.note(ax, f"not drawn: {text}")
    return style.legend(style.label(ax, "ε", "unknowns × steps"))


def refinement_series(results: Results, count: str) -> list[tuple[Row, list[Row]]]:
    """For each series that refines `count`: the other swept values, and its rows with a `size`."""
    if count not in _SIZE_LABELS:
        raise InputError(f'against must be "cells" or "steps", not {count!r}.')
    if (axis := refinement_axis(results.axes, count)) is None or "mesh_changes" in results.columns:
        return []
    every = []
    for series in series_along(results.axes, axis):
        good = [i for i in series if results.rows[i]["status"] == Status.OK]
        rows = [results.rows[i] | {"size": _size(results, i, count)} for i in good]
        if len({row[count] for row in rows}) > 1 and _present(rows, OVERALL):
            every.append((_fixed(results, axis, good[0]), rows))
    return every


def has_map(results: Results) -> bool:
    axes = {refinement_axis(results.axes, count) for count in _SIZE_LABELS} - {None}
    return len(axes) == 2 and all(row["bound"] for row in results.rows[-1:]) and all(results)


def _size(results: Results, index: int, count: str) -> float:
    row = results[index].outcome.configuration
    if count == "cells":
        return (row.cuts[-1] - row.cuts[0]) / row.cells
    return row.final_time / row.steps


def _fixed(results: Results, axis: int, index: int) -> Row:
    others = (name for i, other in enumerate(results.axes) if i != axis for name in other)
    return {name: results.rows[index][name] for name in others}


def _present(rows: list[Row], names: Sequence[str]) -> list[str]:
    filled = [name for name in names if all(row[name] for row in rows)]
    largest = max((row[name] for row in rows for name in filled), default=0)
    return [name for name in filled if max(row[name] for row in rows) > _ROUNDING * largest]


def _headline(rows: list[Row]) -> str:
    return (_present(rows, OVERALL) or ["bound"])[-1]


def _points(rows: list[Row], x: str, y: str) -> list[Point]:
    """A run that was not asked for a bound makes no claim, and so is not marked."""
    return [Point(row[x], row[y] or np.nan, is_assured=row["assured"] is not False) for row in rows]


def _point_of(results: Results, index: int, x: str, y: str) -> Point:
    row, solution = results.rows[index], results[index]
    place, value = (np.nan if row[name] is None else row[name] for name in (x, y))
    for answer in solution.answers if solution else ():
        if answer.name == y:
            has_bar = not np.isnan(answer.bar)
            is_vacuous = np.isinf(answer.bar) or any(
                warning.code == Code.VACUOUS for warning in solution.outcome.warnings
            )
            return Point(place, answer.value, answer.bar, has_bar, has_bar and is_vacuous)
    is_assured = row["status"] == Status.OK and row["assured"] is not False
    return Point(place, value, is_assured=is_assured)


def _spans_decades(given: Sequence[float | str]) -> bool:
    values = [value for value in given if not isinstance(value, str) and np.isfinite(value)]
    return bool(values) and 0 < 30 * min(values) < max(values)


def _rows_left_out(results: Results, drawn: list[list[Row]]) -> list[str]:
    count = len(results) - sum(map(len, drawn))
    return [f"{count} of {len(results)} rows (unfinished, or in no series)"] * (count > 0)


def _quantities_left_out(rows: list[Row], names: Sequence[str]) -> list[str]:
    computed = [name for name in names if any(row[name] is not None for row in rows)]
    absent = [name for name in computed if name not in _present(rows, names)]
    return [f"{', '.join(absent)} (zero, to rounding)"] * bool(absent)


def _tidy_ticks(ax: Axes) -> None:
    """Over a decade or less, the default labels of minor ticks run into each other."""
    low, high = ax.get_xlim()
    if high < 30 * low:
        steps = (1, 2, 5) if high > 4 * low else range(1, 10)
        ticks = [m * 10.0**e for e in range(-12, 6) for m in steps if low <= m * 10.0**e <= high]
        ticks = ticks if len(ticks) > 1 else [low * 1.02, high / 1.02]
        ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        ax.xaxis.set_minor_formatter(NullFormatter())
