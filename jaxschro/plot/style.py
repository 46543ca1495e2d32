"""Colours, markers and labels that all figures share."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import NullFormatter

from jaxschro.results.solution import Solution

# Okabe and Ito's palette. Markers and dashes differ too, so colour is never the only cue.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
_MARKERS = "os^Dv<P>X"
_DASHES = ("-", "--", "-.", ":")
_LEGEND_WIDTH = 32  # characters, so that a legend stays narrow
COLOUR_MAP = "viridis"
VISIBLE = 1e-3  # of the tallest peak, on a linear scale
AGREEMENT = "the values agree within their error bars"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def with_markers(index: int) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4.5,
    }


def for_quantity(name: str, index: int) -> dict[str, Any]:
    """The three overall quantities look the same in every panel, also with a fitted power."""
    name = name.partition(":")[0]
    overall = {
        "total": ("0.55", "-", "P"),
        "bound": ("black", "-", "."),
        "error": ("black", ":", "x"),
    }
    if name not in overall:
        return with_markers(index)
    return dict(zip(("color", "linestyle", "marker"), overall[name], strict=True))


def with_dashes(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def label(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    """Labels may hold a user's names, so they are never read as mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    if title:
        ax.set_title(title, parse_math=False, fontsize="medium")
    return ax


def note(ax: Axes, text: str) -> None:
    """Adds an entry without a symbol to the legend."""
    ax.scatter([], [], s=0, label=text)


def legend(ax: Axes, *, below: bool = False) -> Axes:
    """Puts any legend beside the axes or below them, where it covers no data."""
    handles = ax.get_legend_handles_labels()[0]
    if handles:
        place: dict[str, Any] = (
            {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2}
            if below
            else {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
        )
        box = ax.legend(frameon=False, fontsize="small", **place)
        for text in box.get_texts():
            text.set_parse_math(False)
            text.set_text("\n".join(map(_wrapped, text.get_text().split("\n"))))
    return ax


def _wrapped(line: str) -> str:
    return textwrap.fill(line, _LEGEND_WIDTH, break_long_words=False, break_on_hyphens=False)


def tidy_ticks(axis: Axis, low: float, high: float) -> None:
    """Over a decade or less, the default labels of a logarithmic axis run into each other."""
    if high < 30 * low:
        steps = (1, 2, 5) if high > 4 * low else range(1, 10)
        decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        ticks = [m * 10.0**e for e in decades for m in steps if low <= m * 10.0**e <= high]
        ticks = ticks if len(ticks) > 1 else [low * 1.02, high / 1.02]
        axis.set_ticks(ticks, [f"{tick:.3g}" for tick in ticks])
        axis.set_minor_formatter(NullFormatter())


def some_of(items: Sequence[Any], most: int) -> list[Any]:
    """At most so many of the items, evenly spread, with the first and the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def time_drawn(solution: Solution, t: float | None) -> float:
    return solution.times[-1] if t is None else t


def time_title(solution: Solution, t: float | None) -> str:
    """With ε, unless it is 1, so that the rows of a sweep over it can be told apart."""
    eps = solution.outcome.configuration.values.get("eps")
    return describe({"eps": None if eps == 1 else eps, "t": time_drawn(solution, t)})


def joined(*parts: str | None, by: str = ", ") -> str:
    """Joins the parts that are not empty."""
    return by.join(filter(None, parts))


def describe(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{symbol(name)} = {as_text(value)}" for name, value in values.items() if value is not None
    )


def as_text(value: float | str) -> str:
    return value if isinstance(value, str) else format(value, ".4g")


def axis_label(name: str, together: Iterable[str]) -> str:
    """The name's symbol, and those of the names that move together with it."""
    others = ", ".join(symbol(other) for other in together if other != name)
    return f"{symbol(name)} (together with {others})" if others else symbol(name)


def symbol(name: str) -> str:
    return {"eps": "ε", "alpha": "α"}.get(name, name)
