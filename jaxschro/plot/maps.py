"""Heat maps of a quantity over two axes of a sweep."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection, QuadMesh
from matplotlib.colors import LogNorm, Normalize

from jaxschro.errors import InputError, suggestion
from jaxschro.plot import points, style
from jaxschro.plot.points import Doubt, Point
from jaxschro.problem import checks
from jaxschro.problem.axes import Axis, shape_of
from jaxschro.problem.checks import about
from jaxschro.results.orders import series_along
from jaxschro.results.results import Results
from jaxschro.results.selection import axis_of, rows_by_value

_VEIL = (1, 1, 1, 0.55)  # the colour of a doubtful value still shows through
_COVERS: dict[Doubt, dict[str, Any]] = {
    Doubt.VACUOUS: {"facecolor": _VEIL, "hatch": "xxxx"},
    Doubt.NOT_ASSURED: {"facecolor": _VEIL, "hatch": "////"},
    Doubt.NOT_FINAL: {"facecolor": "none", "hatch": "||"},
    Doubt.UNFINISHED: {"facecolor": "0.6"},
    Doubt.NOT_RUN: {"facecolor": "white", "hatch": ".."},
}
_RIM: dict[str, Any] = {"edgecolor": "0.15", "linewidth": 0.5}
_INKED_AREA, _MARK_AREAS = 15_000, (9, 150)  # in square points: of all marks, and the range for one
_MOST_TICKS = 8
_SIZEABLE = 0.1  # an answer that reaches this, as a probability does, reads best on a linear scale


def heat_map(
    results: Results,
    ax: Axes | None = None,
    *,
    quantity: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, float | str] | None = None,
) -> Axes:
    """A quantity in colour over two swept names, with a cell for each row.

    Swept values may be uneven and in any order. Cells that failed, were not run or are not
    assured, and those whose error bar is as large as the range of the values, are covered as the
    legend says. They do not set the colour scale, which all slices of a sweep share.

    Two names that move `together`, such as those of random samples, get a mark for each row.

    Args:
        results: A sweep over two names or more.
        ax: The axes to draw onto. By default a new figure is made.
        quantity: An answer, such as "mass_right", or any column of numbers. The default is the
            first answer, or else "bound".
        x: The swept name along the horizontal. By default the two longest axes are drawn.
        y: The swept name along the vertical.
        at: The values of further swept names, by default their last. The title names the slice.

    Returns:
        The axes.

    Raises:
        InputError: If the sweep lacks two names, or a name or a value that was given.

    Example:
        >>> import jaxschro
        >>> box = jaxschro.Problem(
        ...     (0, 1), 0.1, eps=1, potential="a * x", initial="sin(pi * x)", boundary="walls",
        ...     parameters={"a": 1},
        ... )
        >>> over = {"a": [1, 2, 4], "eps": [0.5, 1]}
        >>> results = jaxschro.sweep(box, over, cells=32, steps=32, regions={"left": [0, 0.5]})
        >>> jaxschro.plot.heat_map(results, quantity="mass_left", x="a").get_ylabel()
        'ε'
    """
    answers = points.answers_in(results)
    quantities = answers + [name for name in results.columns if results[name].dtype.kind != "U"]
    quantity = quantity or next(iter(answers), "bound")
    if quantity not in quantities:
        raise InputError(
            f"'{quantity}' is no column of numbers. {suggestion(quantity, quantities)}"
        )
    with about("at"):
        at = checks.table(at or {})
        is_chosen = np.isin(np.arange(-1, len(results)), rows_by_value(results.contents, at))

    def last_chosen(slices: Iterable[np.ndarray]) -> np.ndarray:
        return [rows for rows in slices if is_chosen[rows + 1].any()][-1]

    if (paired := _paired_names(results, x, y, list(at))) is not None:
        along = axis_of(results.contents, paired[0])[0]
        rows = last_chosen(map(np.array, series_along(results.contents.lattice, along)))
        return _scattered(results, style.axes_or_new(ax), quantity, paired, rows)
    across, up = _axes_drawn(results, x, y, list(at))
    plane = last_chosen(planes(results, across, up))
    ax = style.axes_or_new(ax)
    return of_plane(results, ax, quantity=quantity, plane=plane, drawn=(across, up), names=(x, y))


def _paired_names(
    results: Results, x: str | None, y: str | None, held: list[str]
) -> tuple[str, str] | None:
    """Two names that move together, if they are asked for or if there are no two axes to draw."""
    named = {axis_of(results.contents, name)[0] for name in (x, y) if name is not None}
    free = {*longest_axes(results)} - {axis_of(results.contents, name)[0] for name in held}
    candidates = named if x and y else named | free
    if len(candidates) != 1 or not candidates <= free or (x and x == y):
        return None
    axis = results.axes[candidates.pop()]
    spare = [name for name in axis if name not in (x, y) and len(set(axis[name])) > 1]
    if len(spare) < [x, y].count(None):
        return None
    return x or spare.pop(0), y or spare.pop(0)


def _scattered(
    results: Results, ax: Axes, quantity: str, names: tuple[str, str], rows: np.ndarray
) -> Axes:
    """A mark for each of these rows, which lie along the axis of these names."""
    along = axis_of(results.contents, names[0])[0]
    every = points.of_all_rows(results, quantity)
    values, doubts = np.array([every[row].y for row in rows]), [every[row].doubt for row in rows]
    x, y = (
        np.array(axis_of(results.contents, name)[1])[results.contents.positions[along, rows]]
        for name in names
    )
    for side, places in zip("xy", (x, y), strict=True):
        if points.spans_decades(places.tolist()) and _is_logarithmic(np.unique(places)):
            ax.set(**{f"{side}scale": "log"})
    size = float(np.clip(_INKED_AREA / rows.size, *_MARK_AREAS))
    marks = ax.scatter(x, y, size, values, norm=_colour_scale(every), cmap=style.COLOUR_MAP)
    _add_colour_bar(ax, marks, values, quantity)
    for doubt, look in _COVERS.items():
        if (is_doubted := np.array([found == doubt for found in doubts])).any():
            ax.scatter(x[is_doubted], y[is_doubted], size, label=doubt.value, **_RIM | look)
    if points.agree(every):
        style.note(ax, style.AGREEMENT)
    title = slice_title(results, rows[None], (along, along))
    return style.legend(
        style.label(ax, style.symbol(names[0]), style.symbol(names[1]), title), below=True
    )


def _add_colour_bar(ax: Axes, image: Collection, values: np.ndarray, label: str) -> None:
    """Arrows show that some values lie off the scale."""
    below, above = (values < image.norm.vmin).any(), (values > image.norm.vmax).any()
    arrows = "both" if below and above else "min" if below else "max" if above else "neither"
    ax.figure.colorbar(image, ax=ax, extend=arrows).set_label(label, parse_math=False)


def of_plane(
    results: Results,
    ax: Axes,
    *,
    quantity: str,
    plane: np.ndarray,
    drawn: tuple[int, int],
    names: tuple[str | None, str | None] = (None, None),
) -> Axes:
    """The heat map of one of the `planes` of the `drawn` axes."""
    columns, x_edges, x_label = _lay_out(ax, "x", results.axes[drawn[0]], names[0])
    lines, y_edges, y_label = _lay_out(ax, "y", results.axes[drawn[1]], names[1])
    paint(results, ax, quantity, plane[np.ix_(lines, columns)], edges=(x_edges, y_edges))
    title = slice_title(results, plane, drawn)
    return style.legend(style.label(ax, x_label, y_label, title), below=True)


def longest_axes(results: Results) -> list[int]:
    """The numbers of the axes that have several values, the longest first."""
    shape = shape_of(results.axes)
    return sorted((i for i, size in enumerate(shape) if size > 1), key=lambda i: -shape[i])


def leading_name(axis: Axis) -> str:
    """Of names that move together, the first that tells the most rows apart."""
    return max(axis, key=lambda name: len(set(axis[name])))


def planes(results: Results, across: int, up: int) -> np.ndarray:
    """The numbers of the rows, as `[slice, up, across]`. -1 stands where there is none."""
    rows = np.moveaxis(results.contents.lattice, (up, across), (-2, -1))
    rows = rows.reshape(-1, *rows.shape[-2:])
    return rows[(rows >= 0).any(axis=(1, 2))]


def slice_title(results: Results, plane: np.ndarray, drawn: tuple[int, int]) -> str:
    """Names the values that are held fixed. It is empty if the plane is the whole sweep."""
    others = [i for i in range(len(results.axes)) if i not in drawn]
    slices = np.prod([shape_of(results.axes)[i] for i in others], dtype=int)
    indices = results.contents.positions[:, plane.max()]
    fixed = {name: values[indices[i]] for i in others for name, values in results.axes[i].items()}
    if slices > 1:
        return f"only for {style.describe(fixed)}: one of {slices} slices"
    is_part = len(results) < math.prod(shape_of(results.description.axes))
    return style.describe(fixed) if is_part else ""


def paint(
    results: Results,
    ax: Axes,
    quantity: str,
    plane: np.ndarray,
    *,
    edges: Sequence[np.ndarray],
    label: str = "",
) -> QuadMesh:
    """Colours a cell for each row of the plane, covers the doubtful, and adds a colour bar."""
    every = points.of_all_rows(results, quantity)
    x_edges, y_edges = edges
    cells = [*every, Point(np.nan, np.nan)]  # The last stands where the plane has no row.
    values = np.ma.masked_invalid(np.array([point.y for point in cells], float)[plane])
    scale = _colour_scale(every)
    image = ax.pcolormesh(x_edges, y_edges, values, norm=scale, cmap=style.COLOUR_MAP)
    _add_colour_bar(ax, image, values.data, label or quantity)
    doubts = np.array([point.doubt or "" for point in cells])[plane]
    for doubt, look in _COVERS.items():
        i, j = np.nonzero(doubts == doubt)
        if i.size:
            across, up = np.add.outer(j, [0, 1, 1, 0]), np.add.outer(i, [0, 0, 1, 1])
            boxes: Any = np.stack([x_edges[across], y_edges[up]], axis=-1)
            cover = PolyCollection(boxes, edgecolor="0.15", linewidth=0, label=doubt.value, **look)
            ax.add_collection(cover, autolim=False)
    if blank := np.sum(np.ma.getmaskarray(values) & (doubts == "") & (plane >= 0)):
        style.note(ax, f"blank: {blank} of {plane.size} rows (no value)")
    if points.agree(every):
        style.note(ax, style.AGREEMENT)
    return image


def _colour_scale(every: Sequence[Point]) -> Normalize:
    if not (telling := points.setting_the_scale(every)):
        return Normalize(0, 1)
    values, bars = np.array([(point.y, point.bar) for point in telling], float).T
    low, high, has_bars = values.min(), values.max(), np.isfinite(bars).any()
    if points.agree(every):  # Their noise must not look like a pattern.
        return Normalize(low - np.nanmedian(bars), high + np.nanmedian(bars))
    is_linear = has_bars and (high > _SIZEABLE or (values <= bars).any())
    is_logarithmic = points.spans_decades([low, high]) and not is_linear
    return LogNorm(low, high) if is_logarithmic else Normalize(low, high)


def _axes_drawn(results: Results, x: str | None, y: str | None, held: list[str]) -> tuple[int, int]:
    """Of two that are left to choose, the one that varies faster is the horizontal."""
    named = [axis_of(results.contents, name)[0] for name in (x, y) if name is not None]
    fixed = [axis_of(results.contents, name)[0] for name in held]
    if len(set(named)) < len(named) or set(named) & set(fixed):
        raise InputError("x and y must be different names, and at must name different axes.")
    free = sorted([i for i in longest_axes(results) if i not in named + fixed][: 2 - len(named)])
    if len(named + free) < 2:
        raise InputError("a heat map needs two names that are swept independently or together.")
    across, up = (free.pop() if name is None else named.pop(0) for name in (x, y))
    return across, up


def _lay_out(
    ax: Axes, side: str, axis: Axis, name: str | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The order of an axis's values along one side of the map, their cells' edges, and a label."""
    (count,) = shape_of([axis])
    name = name or leading_name(axis)
    values = axis[name]
    if len(set(values)) < max(count, 2) or any(isinstance(value, str) for value in values):
        # Words, expressions and repeated values have no place of their own on a number line.
        ticks = range(0, count, math.ceil(count / _MOST_TICKS))
        labels = ["\n".join(style.as_text(axis[other][i]) for other in axis) for i in ticks]
        getattr(ax, f"set_{side}ticks")(ticks, labels, parse_math=False)
        return np.arange(count), np.arange(count + 1) - 0.5, ", ".join(map(style.symbol, axis))
    order, places = np.argsort(values), np.sort(values).astype(float)
    is_logarithmic = _is_logarithmic(places)
    on_paper = np.log(places) if is_logarithmic else places
    edges, ruler = _edges(on_paper), getattr(ax, f"{side}axis")
    if is_logarithmic:
        ax.set(**{f"{side}scale": "log"})
        edges = np.exp(edges)
        style.tidy_ticks(ruler, edges[0], edges[-1])
    labels = [style.as_text(place) for place in places]
    if np.ptp(on_paper) < _MOST_TICKS * np.diff(on_paper).min() and len(set(labels)) == count:
        ruler.set_ticks(places, labels)
        ruler.set_ticks([], minor=True)
    return order, edges, style.axis_label(name, axis)


def _is_logarithmic(places: np.ndarray) -> bool:
    return bool(places[0] > 0 and _unevenness(np.log(places)) < _unevenness(places) / 2)


def _unevenness(places: np.ndarray) -> float:
    gaps = np.diff(places)
    return gaps.std() / gaps.mean()


def _edges(places: np.ndarray) -> np.ndarray:
    """The edges of cells: halfway between neighbours, and as far beyond the ends."""
    padded = np.pad(places, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
