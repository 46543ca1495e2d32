"""A family of curves over the rows of a sweep, in which nothing is left out in silence."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from jaxschro.plot import points, style
from jaxschro.plot.points import Doubt, Point

_MOST_IN_LEGEND = 9  # there are no more markers to tell curves apart
_MOST_TICKS = 12  # on a colour bar
_PALEST = 0.9  # the end of the colour map is hard to see on white
_MARKS: dict[Doubt, dict[str, Any]] = {
    Doubt.VACUOUS: {"marker": "X", "s": 55},
    Doubt.NOT_ASSURED: {"marker": "o", "s": 55},
    Doubt.NOT_FINAL: {"marker": "D", "s": 35},
    Doubt.UNFINISHED: {"marker": "v", "s": 45},
    Doubt.NOT_RUN: {"marker": "s", "s": 30},
}
_Coloured = list[tuple[Point, Any]]


class Curve(NamedTuple):
    label: str
    points: Sequence[Point]


def judged(curves: Sequence[Curve]) -> list[Curve]:
    """The curves, with each error bar judged against the values of all of them."""
    every = iter(points.judged([point for curve in curves for point in curve.points]))
    return [Curve(curve.label, [next(every) for _ in curve.points]) for curve in curves]


def draw(ax: Axes, curves: Sequence[Curve], left_out: Sequence[str] = ()) -> None:
    """Draws the curves and their bars onto axes whose scales are set, and notes `left_out`."""
    is_many = len(curves) > _MOST_IN_LEGEND
    shades = colormaps[style.COLOUR_MAP](np.linspace(0, _PALEST, len(curves)))
    coloured: _Coloured = []
    earlier = ax.dataLim.frozen()
    for index, (label, along) in enumerate(curves):
        look: dict[str, Any] = {"color": shades[index], "marker": "o", "markersize": 3}
        if not is_many:
            # A legend would skip a label that starts with an underscore, as a user's name may.
            text = f" {label}" if label.startswith("_") else label
            look = style.for_quantity(label, index) | {"label": text}
        x, y = [point.x for point in along], [point.y for point in along]
        ax.plot(x, y, markevery=[not point.doubt for point in along], **look)
        coloured += [(point, look["color"]) for point in along]
    every = [point for point, _ in coloured]
    ax.dataLim.set(earlier)
    _make_room(ax, every)
    limits = ax.dataLim.frozen()
    _mark_doubts(ax, coloured)
    _error_bars(ax, [pair for pair in coloured if pair[0].bar > 0 and not pair[0].doubt])
    ax.dataLim.set(limits)
    ax.autoscale_view()
    if missing := sum(not np.isfinite(point.y) for point in every):
        left_out = [*left_out, f"{missing} of {len(every)} points (no value)"]
    for text in left_out:
        style.note(ax, f"not drawn: {text}")
    if points.agree(every):
        style.note(ax, style.AGREEMENT)
    if is_many:
        _colour_bar(ax, [curve.label for curve in curves], shades)


def legend(ax: Axes, curves: Sequence[Curve]) -> Axes:
    """Puts the legend below the axes if a colour bar stands beside them."""
    return style.legend(ax, below=len(curves) > _MOST_IN_LEGEND)


def _make_room(ax: Axes, every: Sequence[Point]) -> None:
    """Fits in the values that set the scale, and a typical bar. A much longer one runs off."""
    places = ax.convert_xunits([point.x for point in every])
    ax.update_datalim([(place, 1) for place in places], updatey=False)
    if telling := points.setting_the_scale(every):
        y = np.array([point.y for point in telling], float)
        bars = np.nan_to_num([0 if point.doubt else point.bar for point in telling])
        if ax.get_yscale() == "log":  # Noise far below its bar must not add decades.
            y = np.maximum(y, bars)
        room = np.minimum(bars, max(np.median(bars), np.ptp(y) / 4))
        lowest = np.maximum(y - room, y / 2) if ax.get_yscale() == "log" else y - room
        ax.update_datalim([(1, lowest.min()), (1, (y + room).max())], updatex=False)
    ax.autoscale_view()


def _error_bars(ax: Axes, coloured: _Coloured) -> None:
    if coloured:
        barred, colours = zip(*coloured, strict=True)
        x, y, bars, _ = zip(*barred, strict=True)
        ax.errorbar(x, y, bars, fmt="none", ecolor=colours, elinewidth=1)


def _mark_doubts(ax: Axes, coloured: _Coloured) -> None:
    """Draws hollow marks. Those that have no value, or one beyond the scale, sit on the frame."""
    low, high = sorted(ax.get_ylim())
    for doubt, look in _MARKS.items():
        marked = [(point.x, point.y, colour) for point, colour in coloured if point.doubt == doubt]
        inside = [(x, y, colour) for x, y, colour in marked if low <= y <= high]
        framed = [(x, float(y > high), colour) for x, y, colour in marked if not low <= y <= high]
        for marks, transform in ((inside, ax.transData), (framed, ax.get_xaxis_transform())):
            if marks:
                x, y, colours = zip(*marks, strict=True)
                is_beyond = marks is framed and doubt in (Doubt.VACUOUS, Doubt.NOT_ASSURED)
                ax.scatter(
                    x,
                    y,
                    transform=transform,
                    label=f"{doubt}\n(off the scale, on the frame)" if is_beyond else doubt.value,
                    facecolors="white",
                    edgecolors=colours,
                    zorder=3,
                    clip_on=marks is inside,
                    **look,
                )


def _colour_bar(ax: Axes, labels: list[str], shades: np.ndarray) -> None:
    """It has a band for each curve, so the swept values need not be evenly spaced, or numbers."""
    bands = ScalarMappable(Normalize(-0.5, len(labels) - 0.5), ListedColormap(shades))
    ticks = style.some_of(range(len(labels)), _MOST_TICKS)
    ax.figure.colorbar(bands, ax=ax).set_ticks(
        ticks, labels=[labels[tick] for tick in ticks], fontsize="small", parse_math=False
    )
