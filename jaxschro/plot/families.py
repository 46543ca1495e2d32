"""A family of curves over the rows of a sweep, in which nothing is left out in silence."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from jaxschro.plot import style

_MOST_IN_LEGEND = 9  # there are no more markers to tell curves apart
_MOST_TICKS = 12  # on a colour bar
_PALEST = 0.9  # the end of the colour map is hard to see on white
_OUTLIER = 100  # a bar this many times the shortest is not like the others
_NOT_ASSURED = {"marker": "o", "s": 55, "facecolors": "white", "label": "not assured"}
_VACUOUS = {"marker": "x", "s": 45, "label": "vacuous error bar"}


class Point(NamedTuple):
    """One row of a sweep."""

    x: float | str
    y: float  # NaN if it has no value
    bar: float = np.nan
    is_assured: bool = True
    is_vacuous: bool = False


class Curve(NamedTuple):
    label: str
    points: Sequence[Point]


def draw(ax: Axes, curves: Sequence[Curve], left_out: Sequence[str] = ()) -> None:
    """With their error bars. Set the axes' scales first. The legend will list `left_out`."""
    is_many = len(curves) > _MOST_IN_LEGEND
    shades = colormaps[style.COLOUR_MAP](np.linspace(0, _PALEST, len(curves)))
    curves, colours = _with_vacuous_bars(curves), []
    for index, (label, points) in enumerate(curves):
        look: dict[str, Any] = (
            {"color": shades[index], "marker": "o", "markersize": 3}
            if is_many
            else style.for_quantity(label, index) | {"label": label}
        )
        sound = [point.is_assured and not point.is_vacuous for point in points]
        x, y = [point.x for point in points], [point.y for point in points]
        ax.plot(x, y, markevery=sound, **look)
        colours += [look["color"]] * len(points)
    every = [point for curve in curves for point in curve.points]
    shown = [pair for pair in zip(every, colours, strict=True) if np.isfinite(pair[0].y)]
    _mark(ax, [pair for pair in shown if pair[0].is_vacuous], _VACUOUS)
    _mark(
        ax, [pair for pair in shown if not (pair[0].is_assured or pair[0].is_vacuous)], _NOT_ASSURED
    )
    _error_bars(ax, [pair for pair in shown if pair[0].bar > 0 and not pair[0].is_vacuous])
    if len(shown) < len(every):
        left_out = [*left_out, f"{len(every) - len(shown)} of {len(every)} points (no value)"]
    for text in left_out:
        style.note(ax, f"not drawn: {text}")
    if is_many:
        _colour_bar(ax, [curve.label for curve in curves], shades)


def legend(ax: Axes, curves: Sequence[Curve]) -> Axes:
    """It makes way for a colour bar."""
    return style.legend(ax, below=len(curves) > _MOST_IN_LEGEND)


def _with_vacuous_bars(curves: Sequence[Curve]) -> list[Curve]:
    """A bar that exceeds every value tells nothing, unless all are zero within bars like it."""
    every = [point for curve in curves for point in curve.points if np.isfinite(point.y)]
    bars = [point.bar for point in every if point.bar > 0 and not point.is_vacuous]
    largest, shortest = max((abs(point.y) for point in every), default=0), min(bars, default=0)
    longest = largest if shortest < largest else _OUTLIER * shortest
    return [
        Curve(
            label,
            [
                point._replace(is_vacuous=point.is_vacuous or point.bar > longest)
                for point in points
            ],
        )
        for label, points in curves
    ]


def _mark(ax: Axes, coloured: list[tuple[Point, Any]], look: dict[str, Any]) -> None:
    if coloured:
        points, colours = zip(*coloured, strict=True)
        outline: dict[str, Any] = {"edgecolors" if "facecolors" in look else "color": colours}
        x, y = [point.x for point in points], [point.y for point in points]
        ax.scatter(x, y, zorder=3, **outline, **look)


def _error_bars(ax: Axes, coloured: list[tuple[Point, Any]]) -> None:
    """The axis makes room for a typical bar. One that is much longer runs off the frame."""
    if not coloured:
        return
    points, colours = zip(*coloured, strict=True)
    y, bars = np.array([(point.y, point.bar) for point in points]).T
    room = np.minimum(bars, max(np.median(bars), np.ptp(y) / 4))
    lowest = np.maximum(y - room, y / 2) if ax.get_yscale() == "log" else y - room
    ax.update_datalim([(1, lowest.min()), (1, (y + room).max())], updatex=False)
    ax.autoscale_view()
    limits = ax.get_ylim()
    ax.errorbar([point.x for point in points], y, bars, fmt="none", ecolor=colours, elinewidth=1)
    ax.set_ylim(limits)


def _colour_bar(ax: Axes, labels: list[str], shades: np.ndarray) -> None:
    """It has a band for each curve, so the swept values need not be evenly spaced, or numbers."""
    bands = ScalarMappable(Normalize(-0.5, len(labels) - 0.5), ListedColormap(shades))
    ticks = np.unique(np.linspace(0, len(labels) - 1, _MOST_TICKS).round().astype(int))
    ax.figure.colorbar(bands, ax=ax).set_ticks(
        ticks.tolist(), labels=[labels[tick] for tick in ticks], fontsize="small", parse_math=False
    )
