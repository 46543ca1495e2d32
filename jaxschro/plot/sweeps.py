"""Figures of a whole sweep."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from os.path import commonprefix

import numpy as np
from matplotlib.axes import Axes

from jaxschro.columns import NUMBERS, OVERALL, Row
from jaxschro.errors import InputError
from jaxschro.plot import families, maps, style
from jaxschro.plot.families import Curve
from jaxschro.plot.points import Point, agree, doubt_of, point_of, setting_the_scale, spans_decades
from jaxschro.problem import checks
from jaxschro.problem.axes import shape_of
from jaxschro.problem.checks import about
from jaxschro.results.orders import (
    eps_powers,
    eps_series,
    fitted_quantities,
    refinement_axis,
    series_along,
)
from jaxschro.results.results import Results
from jaxschro.results.selection import rows_by_value
from jaxschro.results.status import Status

At = Mapping[str, float | str | Sequence[float | str]] | None
_MOST_LINES = 9  # for several series, beyond which the answers are left out
_SIZE_LABELS = {"cells": "mesh size h", "steps": "time step k"}
_KINDS = {"surface": "diabatic population", "adiabatic": "adiabatic population"}
_MOST_LETTERS = 144  # more cells are too small to hold one each
_ROUNDING = 1e-9  # of the largest curve: D is no more than this for a constant potential


def convergence(
    results: Results, ax: Axes | None = None, *, against: str = "cells", at: At = None
) -> Axes:
    """Log-log in h (`against="cells"`) or k (`"steps"`), with the expected slope.

    One series shows all the estimators; several show the error, or else the bound, of each. The
    measured errors of answers are drawn too, if that makes at most nine lines. `at` chooses rows
    as `Results.sel` does.
    """
    results = _chosen(results, at)
    every = refinement_series(results, against)
    if not every:
        raise InputError(f"this sweep has no series that refines {against}.")
    ax = style.axes_or_new(ax)
    estimators = ("S0", "S1", "S2", "S3", "D") if against == "cells" else ("T0", "T1")
    of_answers = [
        name for name in results.description.names.errors.values() if name in results.columns
    ]
    names, headline = [*estimators, *OVERALL, *of_answers], _headline(every[0][1])
    if len(every) > 1 and len(every) * (1 + len(of_answers)) > _MOST_LINES:
        names = [headline]
    elif len(every) > 1 or len(_present(every[0][1], names)) > _MOST_LINES:
        names = [headline, *of_answers]
    lines = [
        (_label(fixed, name, len(every), len(names)), name, rows)
        for fixed, rows in every
        for name in (_present(rows, names) if len(names) > 1 else names)
    ]
    ax.set(xscale="log", yscale="log")
    left_out = _rows_left_out(results, [rows for _, rows in every])
    if len(every) == 1:
        left_out += _quantities_left_out(every[0][1], names)
    drawn = [Curve(text, _points(rows, "size", name)) for text, name, rows in lines]
    families.draw(ax, drawn, left_out)
    # Answers have no expected order, and S1 also depends on the time step.
    expected = [(name, rows) for _, name, rows in lines if name not in ("S1", *of_answers)]
    _draw_slopes(ax, expected, against)
    style.tidy_ticks(ax.xaxis, *ax.get_xlim())
    title = "" if len(every) > 1 else style.describe(every[0][0])
    style.label(ax, _SIZE_LABELS[against], _y_label(names, len(every)), title)
    return families.legend(ax, drawn)


def _draw_slopes(ax: Axes, lines: list[tuple[str, list[Row]]], against: str) -> None:
    """Draws a guide for each expected order, below the lowest of the lines that should have it."""
    lowest: dict[int, tuple[np.ndarray, float]] = {}
    for name, rows in lines:
        sizes, values = np.array([(row["size"], row[name] or np.nan) for row in rows]).T
        if np.isnan(values).all() or (order := _expected_order(rows[0], against)) is None:
            continue
        if order not in lowest or np.nanmin(values) < lowest[order][1]:
            lowest[order] = sizes, np.nanmin(values)
    for index, (order, (sizes, least)) in enumerate(lowest.items()):
        ends = np.sort(sizes)[[0, -1]]
        guide = 0.4 * least * (ends / ends[0]) ** order
        dashes = style.with_dashes(index + 1)["linestyle"]
        text = f"slope of {_SIZE_LABELS[against][-1]}{'⁰¹²³⁴⁵⁶'[order]}"
        ax.loglog(ends, guide, color="0.45", linestyle=dashes, label=text)


def _expected_order(row: Row, against: str) -> int | None:
    """None for a Fourier grid, which has no order in space."""
    if against == "steps":
        return row.get("method_order") or row.get("order") or 2
    return row["degree"] + 1 if row["degree"] else None


def sensitivity(results: Results, ax: Axes | None = None, *, at: At = None) -> Axes:
    """Log-log in ε, with each quantity's fitted power and, in brackets, the predicted one.

    Several series show the error, or else the bound, of each. An answer's difference from its
    classical value is drawn where it exceeds the bar. `at` chooses rows as `Results.sel` does.
    """
    results, columns = _chosen(results, at), results.description.names
    if not (every := list(eps_series(results.rows, results.axes, results.contents.lattice))):
        raise InputError("this sweep has no series of three or more values of eps.")
    lines, left_out = [], _rows_left_out(results, [series for _, series in every])
    for fixed, series in every:
        fitted = fitted_quantities(series, columns)
        whole = [name for name, rows in fitted.items() if rows is series]
        if len(every) == 1:
            left_out += _quantities_left_out(series, whole)
        shown = _present(series, whole if len(every) == 1 else {_headline(every[0][1])} & {*whole})
        lines += [
            (fixed, power, fitted[name])
            for power in eps_powers(fixed, series, columns)
            if (name := power["quantity"]) in shown or name not in whole
        ]
    drawn, names = [], list(dict.fromkeys(power["quantity"] for _, power, _ in lines))
    for fixed, power, rows in lines:
        text = f"{_label(fixed, power['quantity'], len(every), len(names))}: {power['fitted']:.2f}"
        if len(every) == 1 and power["predicted"] is not None:
            text += f" ({power['predicted']:g})"
        drawn.append(Curve(text, _points(rows, "eps", power["quantity"])))
    ax = style.axes_or_new(ax)
    ax.set(xscale="log", yscale="log")
    families.draw(ax, drawn, left_out)
    style.tidy_ticks(ax.xaxis, *ax.get_xlim())
    title = "Fitted power of ε"
    if len(every) == 1:
        if any(power["predicted"] is not None for _, power, _ in lines):
            title += " (the paper's prediction)"
        title += f"\n{style.describe(every[0][0])}"
    style.label(ax, "ε", _y_label(names, len(every)), title.strip())
    return families.legend(ax, drawn)


def bound_map(results: Results, ax: Axes | None = None, *, at: At = None) -> Axes:
    """The bound over h and k, at the last values of whatever else is swept, or `at` others."""
    results = _chosen(results, at)
    if not has_map(results):
        raise InputError("this needs bounds, and cells and steps swept independently.")
    in_space, in_time = (refinement_axis(results.axes, count) for count in _SIZE_LABELS)
    assert in_space is not None and in_time is not None
    ax, plane = style.axes_or_new(ax), maps.planes(results, in_space, in_time)[-1]
    edges = [np.arange(size + 1) for size in reversed(plane.shape)]
    image = maps.paint(results, ax, "bound", plane, edges=edges, label="bound on the L² error")
    if plane.size <= _MOST_LETTERS:
        for (i, j), index in np.ndenumerate(plane):
            if index >= 0 and not doubt_of(row := results.rows[index]) and row["bound"]:
                shade = "black" if np.asarray(image.norm(row["bound"])) > 0.6 else "white"
                letter = row["dominant"][0].upper()
                ax.text(j + 0.5, i + 0.5, letter, ha="center", va="center", color=shade)
    for axis, line, count in (
        (ax.xaxis, plane.max(axis=0), "cells"),
        (ax.yaxis, plane.max(axis=1), "steps"),
    ):
        ticks = np.flatnonzero(line >= 0)[:: math.ceil(line.size / 8)]
        axis.set_ticks(ticks + 0.5, [f"{_size(results, int(line[i]), count):.3g}" for i in ticks])
    only = maps.slice_title(results, plane, (in_space, in_time))
    title = f"S: space dominates, T: time dominates\n{only}".strip()
    style.label(ax, _SIZE_LABELS["cells"], _SIZE_LABELS["steps"], title)
    return style.legend(ax, below=True)


def curves(
    results: Results, ax: Axes | None = None, *, y: str | Sequence[str] = "bound", at: At = None
) -> Axes:
    """Columns against the longest swept axis, with a curve for each value of the others.

    An answer, such as a region's mass, has its error bars. Rows in doubt have hollow marks, which
    the legend explains, and do not set the scale. Ten curves or more get a colour bar. `at`
    chooses rows as `Results.sel` does.
    """
    results = _chosen(results, at)
    columns = [y] if isinstance(y, str) else list(y)
    for column in columns or [""]:
        if not (results.axes and len(results)) or column not in results.columns:
            raise InputError(f"this needs a sweep that has the column '{column}'.")
    axis = int(np.argmax(shape_of(results.axes)))
    ax, x = style.axes_or_new(ax), maps.leading_name(results.axes[axis])
    drawn = []
    for column, series in product(columns, series_along(results.contents.lattice, axis)):
        fixed = style.describe(_fixed(results, axis, series[0]))
        text = style.joined(column, fixed) if len(columns) > 1 else fixed
        drawn.append(Curve(text, _along(results, axis, series, column)))
    drawn = families.judged(drawn)
    points = [point for curve in drawn for point in curve.points]
    if spans_decades([point.x for point in points]):
        ax.set_xscale("log")
    # A value within its bar of zero may be noise, whose decades mean nothing.
    values = [point.y for point in setting_the_scale(points) if not 0 < point.y <= point.bar]
    is_probability = columns[0].startswith(("population_", "absorbed_"))
    is_probability |= columns[0] in results.description.populations or len(columns) > 1
    is_probability &= any(value > 0.1 for value in values)
    if spans_decades(values) and not (is_probability or agree(points)):
        ax.set_yscale("log")
    families.draw(ax, drawn)
    stem = commonprefix(columns).rpartition("_")[0] or commonprefix(columns)
    name = y if isinstance(y, str) else _KINDS.get(stem, stem)
    return families.legend(style.label(ax, style.axis_label(x, results.axes[axis]), name), drawn)


def cost(results: Results, ax: Axes | None = None, *, at: At = None) -> Axes:
    """Unknowns times steps against ε, for runs to a tolerance, by frame and other swept value.

    `at` chooses rows as `Results.sel` does.
    """
    results = _chosen(results, at)
    rows = [
        row | {"cost": row["mean_unknowns"] * row["steps"]}
        for row in sorted(results.rows, key=lambda row: row.get("eps") or 0)
        if row["status"] == Status.OK and row.get("mean_unknowns") and row.get("eps")
    ]
    if not rows:
        raise InputError("this needs adaptive runs with eps.")
    others = [name for axis in results.axes if "eps" not in axis for name in axis]
    series: dict[str, list[Row]] = {}
    frame, basis = results.description.columns_of(["frame", "basis"])
    for row in rows:
        fixed = {name: row[name] for name in others} | {frame: row.get(frame) or "fixed"}
        if row.get(basis) in ("modes", "fourier"):  # Their steps are of another kind.
            fixed[basis] = row[basis]
        series.setdefault(style.describe(fixed), []).append(row)
    ax = style.axes_or_new(ax)
    ax.set(xscale="log", yscale="log")
    drawn = [Curve(text, _points(alike, "eps", "cost")) for text, alike in series.items()]
    families.draw(ax, drawn, _rows_left_out(results, [rows]))
    return families.legend(style.label(ax, "ε", "unknowns × steps"), drawn)


def refinement_series(results: Results, count: str) -> list[tuple[Row, list[Row]]]:
    """For each series that refines `count`: the other swept values, and its rows with a `size`."""
    if count not in _SIZE_LABELS:
        raise InputError(f'against must be "cells" or "steps", not {count!r}.')
    if (axis := refinement_axis(results.axes, count)) is None or "mesh_changes" in results.columns:
        return []
    every = []
    for series in series_along(results.contents.lattice, axis):
        good = [i for i in series if results.rows[i]["status"] == Status.OK]
        rows = [results.rows[i] | {"size": _size(results, i, count)} for i in good]
        if len({row[count] for row in rows}) > 1 and _present(rows, OVERALL):
            every.append((_fixed(results, axis, good[0]), rows))
    return every


def has_map(results: Results) -> bool:
    axes = {refinement_axis(results.axes, count) for count in _SIZE_LABELS} - {None}
    return len(axes) == 2 and any(row["bound"] for row in results.rows) and all(results)


def _chosen(results: Results, at: At) -> Results:
    with about("at"):
        return results[rows_by_value(results.contents, checks.table(at))] if at else results


def _label(fixed: Row, name: str, series: int, quantities: int) -> str:
    """Says only what tells a line from the others."""
    if series == 1:
        return name
    return style.joined(style.describe(fixed), name if quantities > 1 else "")


def _y_label(names: Sequence[str], series: int) -> str:
    if series > 1 and len(names) == 1:
        return names[0]
    return "L² norm" if set(names) <= set(NUMBERS) else "L² norm, or difference"


def _size(results: Results, index: int, count: str) -> float:
    row = results[index].outcome.configuration
    if count == "cells":
        return (row.cuts[-1] - row.cuts[0]) / row.cells
    return row.final_time / row.steps


def _fixed(results: Results, axis: int, index: int) -> Row:
    others = (name for i, other in enumerate(results.axes) if i != axis for name in other)
    return {name: results.rows[index][name] for name in others}


def _present(rows: list[Row], names: Iterable[str]) -> list[str]:
    filled = [name for name in names if all(row[name] for row in rows)]
    largest = max((row[name] for row in rows for name in filled), default=0)
    return [name for name in filled if max(row[name] for row in rows) > _ROUNDING * largest]


def _headline(rows: list[Row]) -> str:
    return (_present(rows, OVERALL) or ["bound"])[-1]


def _points(rows: list[Row], x: str, y: str) -> list[Point]:
    return [Point(row[x], row[y] or np.nan, doubt=doubt_of(row)) for row in rows]


def _along(results: Results, axis: int, series: list[int], y: str) -> list[Point]:
    """The points of a curve from left to right, in whatever order they were swept."""
    x = maps.leading_name(results.axes[axis])
    places = [results.rows[row][x] for row in series]
    # A row that was not run has neither its word nor the number behind its expression.
    if None in places and any(isinstance(row[x], str) for row in results.rows):
        places = [results.axes[axis][x][i] for i in results.contents.positions[axis, series]]
    places = [np.nan if place is None else place for place in places]
    points = [point_of(results, row, y, place) for row, place in zip(series, places, strict=True)]
    return points if isinstance(places[0], str) else [points[i] for i in np.argsort(places)]


def _rows_left_out(results: Results, drawn: list[list[Row]]) -> list[str]:
    count = len(results) - sum(map(len, drawn))
    return [f"{count} of {len(results)} rows (unfinished, or in no series)"] if count > 0 else []


def _quantities_left_out(rows: list[Row], names: Sequence[str]) -> list[str]:
    computed = [name for name in names if any(row[name] is not None for row in rows)]
    absent = [name for name in computed if name not in _present(rows, names)]
    return [f"{', '.join(absent)} (zero, to rounding)"] if absent else []
