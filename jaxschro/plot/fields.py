"""Figures of the solution itself."""

from pathlib import Path
from typing import IO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from PIL import Image

from jaxschro.analysis.free import has_limit, semiclassical_limit
from jaxschro.errors import InputError
from jaxschro.plot import style
from jaxschro.problem.problem import Problem
from jaxschro.results.solution import Solution

_POINTS = 4001
_MOST_NODES = 150
_MOST_FRAMES = 60


def snapshot(solution: Solution, ax: Axes | None = None, *, t: float | None = None) -> Axes:
    """The real part and the modulus, above a rug of the grid points."""
    ax, nodes = style.axes_or_new(ax), solution.nodes(t)
    x = np.union1d(nodes[:: -(-nodes.size // 20_000)], np.linspace(nodes[0], nodes[-1], _POINTS))
    u = solution.u(x, t)
    if abs(solution.wave(t).frame.wavenumber) * np.ptp(x) < _POINTS / 2:  # or it would alias
        ax.plot(x, u.real, color=style.COLOURS[0], linewidth=0.6, label="Re u")
    ax.plot(x, abs(u), color=style.COLOURS[1], linewidth=0.8, zorder=1, label="|u|")
    stride, top = -(-nodes.size // _MOST_NODES), abs(u).max() or 1
    text = "grid points" if stride == 1 else f"1 in {stride} grid points"
    ax.plot(
        nodes[::stride],
        np.full(nodes[::stride].size, -1.15 * top),
        "k|",
        markeredgewidth=0.5,
        label=text,
    )
    return style.legend(style.label(ax, "x", "u", _time_of(solution, t)))


def density(
    solution: Solution,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    problem: Problem | None = None,
) -> Axes:
    """Given the `problem`, beside its semiclassical limit, if it has one."""
    return _observable(solution, style.axes_or_new(ax), t, problem, "density")


def current(
    solution: Solution,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    problem: Problem | None = None,
) -> Axes:
    """Like `density`."""
    return _observable(solution, style.axes_or_new(ax), t, problem, "current")


def density_map(solution: Solution, ax: Axes | None = None) -> Axes:
    """Over x and the saved times."""
    x, times, values = _densities(solution, 800)
    ax = style.axes_or_new(ax)
    image = ax.pcolormesh(
        x, times, values, norm=PowerNorm(0.5), cmap=style.COLOUR_MAP, rasterized=True
    )
    ax.set_ylim(times[0], times[-1])
    ax.figure.colorbar(image, ax=ax, label="density |u|²")
    return style.label(ax, _position_label(solution), "t")


def animate(solution: Solution, file: str | Path | IO[bytes]) -> None:
    """Write a GIF of the density at the saved times."""
    x, times, values = _densities(solution, 1000)
    figure = Figure(figsize=(5.6, 3.2), dpi=90, layout="constrained")
    canvas, ax = (
        FigureCanvasAgg(figure),
        style.label(figure.subplots(), _position_label(solution), "density |u|²"),
    )
    (line,) = ax.plot(x, values[0], color=style.COLOURS[0], linewidth=1, animated=True)
    title = ax.set_title("t = 0", loc="left", fontsize="medium")
    ax.set(xlim=x[[0, -1]], ylim=(0, 1.05 * values.max() or 1))
    canvas.draw()
    # Only the line and the time are drawn anew in each frame.
    figure.set_layout_engine("none")
    title.set_text("")
    canvas.draw()
    background, frames = canvas.copy_from_bbox(figure.bbox), []
    for index in np.unique(np.linspace(0, len(times) - 1, _MOST_FRAMES).round().astype(int)):
        canvas.restore_region(background)
        line.set_ydata(values[index])
        title.set_text(f"t = {times[index]:.3g}")
        ax.draw_artist(line)
        ax.draw_artist(title)
        frames.append(
            Image.fromarray(np.asarray(canvas.buffer_rgba()))
            .convert("RGB")
            .quantize(32, Image.Quantize.FASTOCTREE)
        )
    frames[0].save(file, format="GIF", save_all=True, append_images=frames[1:], duration=90, loop=0)


def _observable(
    solution: Solution, ax: Axes, t: float | None, problem: Problem | None, name: str
) -> Axes:
    x = _occupied(solution, t)
    values = getattr(solution, name)(x, t)
    ax.plot(x, values, color=style.COLOURS[0], linewidth=0.7, label="computed")
    if problem is not None and has_limit(problem):
        time = solution.times[-1] if t is None else t
        limits = semiclassical_limit(problem, x, time, solution.outcome.configuration.values)
        # The limit is infinite at a caustic, so the computed values set the range.
        ax.set_ylim(ax.get_ylim())
        ax.plot(
            x,
            limits[name == "current"],
            color=style.COLOURS[1],
            linestyle="--",
            label="limit ε → 0",
        )
        style.legend(ax)
    text = "density |u|²" if name == "density" else "current 2α Im(ū ∂u/∂x)"
    return style.label(ax, "x", text, _time_of(solution, t))


def _occupied(solution: Solution, t: float | None) -> np.ndarray:
    """Points over the part of the domain where the wave can be seen."""
    nodes = solution.nodes(t)
    x = np.linspace(nodes[0], nodes[-1], _POINTS)
    values = solution.density(x, t)
    left, right = x[values >= 1e-3 * values.max()][[0, -1]]
    margin = 0.15 * (right - left) + x[1] - x[0]
    return np.linspace(max(left - margin, x[0]), min(right + margin, x[-1]), _POINTS)


def _densities(solution: Solution, points: int) -> tuple[np.ndarray, tuple[float, ...], np.ndarray]:
    if len(solution.times) < 3:
        raise InputError('this needs more saved times, such as times={"count": 41}.')
    centres = [
        solution.outcome.waves[t].frame.position * _follows(solution) for t in solution.times
    ]
    path = list(zip(solution.times, centres, strict=True))
    ends = [solution.nodes(t)[[0, -1]] - centre for t, centre in path]
    x = np.linspace(np.min(ends), np.max(ends), points)
    return x, solution.times, np.array([solution.density(x + centre, t) for t, centre in path])


def _follows(solution: Solution) -> bool:
    """Against the whole domain, a packet in a moving frame may be too narrow to see."""
    return solution["frame"] == "moving"


def _position_label(solution: Solution) -> str:
    return "x - q(t), along the packet's path q" if _follows(solution) else "x"


def _time_of(solution: Solution, t: float | None) -> str:
    return f"t = {solution.times[-1] if t is None else t:.4g}"
