"""Figures of one run over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm

from jaxschro.errors import InputError, suggestion
from jaxschro.plot import style
from jaxschro.plot.boxes import require_a_line
from jaxschro.plot.fields import ENOUGH_TIMES, magnifications
from jaxschro.results.solution import Solution
from jaxschro.results.spectra import quantities_in
from jaxschro.waves.integrals import bar_of_mass

_BOUND = {"bound": "bound", "bound_time": "its part in time", "bound_space": "its part in space"}
_PAPER = {
    "global_total": "paper: global total",
    "global_time": "paper: global time",
    "global_space": "paper: global space",
}


def history(solution: Solution, ax: Axes | None = None) -> Axes:
    """The bound and its parts, the paper's global estimators and the error, as far as computed."""
    lines = {
        name: text
        for name, text in (_BOUND | _PAPER | {"error": "error"}).items()
        if name in solution.history
    }
    if not lines:
        raise InputError("this run has no estimates to draw.")
    ax = style.axes_or_new(ax)
    for index, (name, text) in enumerate(lines.items()):
        values = np.ma.masked_less_equal(solution.history[name], 0)
        # Totals are wide and underneath, since one of their parts often covers them.
        width: dict = {"linewidth": 4, "alpha": 0.5} if name in ("bound", "global_total") else {}
        dashes = style.with_dashes(index % 3)["linestyle"]
        ax.plot(
            solution.history["t"],
            values,
            label=text if values.count() else f"{text} (zero)",
            color=style.COLOURS[index],
            linestyle=dashes,
            **width,
        )
    if any(solution.history[name].any() for name in lines):
        ax.set_yscale("log")
    return style.legend(style.label(ax, "t", "L² norm, up to t"))


def time_steps(solution: Solution, ax: Axes | None = None) -> Axes:
    ax = _staircase(solution, ax, "time_step", "time step k")
    ax.ticklabel_format(axis="y", scilimits=(-2, 3))
    return ax


def unknowns(solution: Solution, ax: Axes | None = None) -> Axes:
    return _staircase(solution, ax, "unknowns", "unknowns")


def mesh(solution: Solution, ax: Axes | None = None) -> Axes:
    """The cell width over x and t."""
    require_a_line(solution, "mesh")
    meshes = solution.meshes or [(0.0, solution.nodes())]
    ends = [t for t, _ in meshes[1:]] + [solution.times[-1]]
    boxes, widths = [], []
    for (start, nodes), end in zip(meshes, ends, strict=True):
        cell_widths = np.diff(nodes)
        firsts = np.flatnonzero(abs(np.diff(np.log(cell_widths), prepend=np.inf)) > 1e-3)
        for left, right in zip(nodes[firsts], np.append(nodes[firsts[1:]], nodes[-1]), strict=True):
            boxes.append([(left, start), (right, start), (right, end), (left, end)])
        widths += cell_widths[firsts].tolist()
    ax = style.axes_or_new(ax)
    cells = PolyCollection(
        boxes, array=widths, norm=LogNorm(), cmap=f"{style.COLOUR_MAP}_r", antialiased=False
    )
    ax.add_collection(cells)
    ax.margins(0)
    ax.autoscale_view()
    ax.figure.colorbar(cells, ax=ax, label="cell width h")
    return style.label(ax, "x", "t")


def _staircase(solution: Solution, ax: Axes | None, column: str, name: str) -> Axes:
    if not solution.history:
        raise InputError(f"this run has no history; its status is: {solution.status}")
    ax, values = style.axes_or_new(ax), solution.history[column]
    ax.stairs(
        values,
        np.append(0, solution.history["t"]),
        baseline=None,
        color=style.COLOURS[0],
        linewidth=1.5,
    )
    ax.set_ylim(0, 1.08 * values.max())
    return style.label(ax, "t", name)


def populations(solution: Solution, ax: Axes | None = None, *, adiabatic: bool = False) -> Axes:
    """The populations of coupled surfaces over time, with their error bars.

    They are the diabatic ones, unless `adiabatic` is true. The legend states the factor by which
    a faint one is magnified.
    """
    if not (count := solution.surfaces):
        raise InputError("this needs a solution on coupled surfaces.")
    ax, series = style.axes_or_new(ax), solution.observables
    first = count if adiabatic else 0
    names, t = quantities_in(series)[first : first + count], series["t"]
    values, bars = (np.array([series[name + end] for name in names]) for end in ("", "_bound"))
    factors = magnifications(values.max(axis=1), np.sum(values <= bars, axis=1) < t.size)
    for index, (name, factor) in enumerate(zip(names, factors, strict=True)):
        text = f"{name} × {factor:g}" if factor > 1 else name
        look = style.with_dashes(index) | {"label": text}
        _over_time(ax, t, factor * values[index], factor * bars[index], look)
    # A bar as wide as the whole mass must not squeeze the curves.
    top = values.sum(axis=0).max()
    ax.set_ylim(-0.04 * top, 1.04 * top or 1)
    kind = "adiabatic" if adiabatic else "diabatic"
    return style.legend(style.label(ax, "t", f"{kind} population", _title(t, bars)))


def _over_time(
    ax: Axes, t: np.ndarray, values: np.ndarray, bar: np.ndarray, look: dict[str, Any]
) -> None:
    """A curve in a band. Few times get points, since a line would claim what lies between them."""
    if t.size < ENOUGH_TIMES:
        ax.plot(t, values, "o", color=look["color"], label=look.get("label"))
        ax.vlines(t, values - bar, values + bar, color=look["color"], linewidth=1)
    else:
        ax.fill_between(t, values - bar, values + bar, color=look["color"], alpha=0.25, linewidth=0)
        ax.plot(t, values, marker="." if t.size < 30 else None, **look)


def _title(t: np.ndarray, bars: np.ndarray) -> str:
    widest = "no bound" if np.isnan(bars).all() else f"± {np.nanmax(bars):.1e} at most"
    return widest if t.size >= ENOUGH_TIMES else widest + "\nfor a curve, set times = {count = 41}"


def expectation(solution: Solution, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """An observable over time, or an overlap's squared size, with its error bar."""
    names = quantities_in(solution.observables)
    if (name := name or next(iter(names), "")) not in names:
        raise InputError(
            f"this run has no observable or overlap '{name}'. {suggestion(name, names)}"
        )
    t, values, bar = (solution.observables[key] for key in ("t", name, f"{name}_bound"))
    if np.iscomplexobj(values):
        name, values = f"|{name}|²", abs(values) ** 2
        bar = bar_of_mass(values, bar)
    ax = style.axes_or_new(ax)
    _over_time(ax, t, values, bar, {"color": style.COLOURS[0]})
    if (rays := f"{name}_classical") in solution.observables.keys() - names:
        look = "x" if t.size < ENOUGH_TIMES else "--"
        ax.plot(t, solution.observables[rays], look, color=style.COLOURS[1], label="along rays")
        style.legend(ax)
    if np.ptp(values) < 1e-6 * (size := np.abs(values).max()):  # conserved; do not draw its noise
        ax.set_ylim(values[0] - size / 10, values[0] + size / 10)
    return style.label(ax, "t", name, _title(t, bar))
