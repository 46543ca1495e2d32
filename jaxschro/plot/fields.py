"""Figures of the solution itself."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any
from warnings import warn

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from jaxschro.analysis.classical import limit_of, missing_for_limit
from jaxschro.errors import InputError
from jaxschro.inputs.absorber import edges_of
from jaxschro.plot import boxes, portraits, style
from jaxschro.problem.problem import Problem
from jaxschro.results.solution import Solution

ENOUGH_TIMES = 8  # for a curve over time, a map or an animation
_POINTS = 4001
_MOST_NODES, _MOST_SAMPLED = 150, 20_000  # grid points in a rug, and among the places of a curve
_MOST_FRAMES = 60
_HEIGHT = 0.3  # of the range of energies, which the tallest density takes up
_FAINT = 0.1  # of the largest surface; a smaller one is magnified


def magnifications(sizes: np.ndarray, is_real: np.ndarray) -> list[float]:
    """A round factor for each faint surface, which keeps it below the largest. Noise gets none."""
    factors = []
    for size, may_grow in zip(sizes, is_real, strict=True):
        room = sizes.max() / size if may_grow and 0 < size < _FAINT * sizes.max() else 1
        decade = 10 ** np.floor(np.log10(room))
        digit = next((digit for digit in (5, 2) if room >= digit * decade), 1)
        factors.append(float(digit * decade))
    return factors


def surfaces(
    solution: Solution, ax: Axes | None = None, *, problem: Problem, t: float | None = None
) -> Axes:
    """The potential curves, and each surface's density, at one of the saved times.

    A density stands on a level line at its mean potential energy, and has one scale at all saved
    times. The legend states the factor of a faint one. The dotted curves are the adiabatic levels.
    """
    boxes.require_a_line(solution, "surfaces")
    if problem.surfaces != max(solution.surfaces, 1):
        raise InputError("the problem and the solution differ in their numbers of surfaces.")
    nodes, count, time = solution.nodes(t), problem.surfaces, style.time_drawn(solution, t)
    x = np.linspace(nodes[0], nodes[-1], _POINTS)[1:-1]  # a wall may hold a pole
    every = [solution.density(x, saved) for saved in style.some_of(solution.times, _MOST_FRAMES)]
    peaks = np.reshape(every, (-1, count, x.size)).max(axis=0)
    is_real = np.trapezoid(every, x).reshape(-1, count).max(axis=0) > (solution.bound or 0) ** 2
    factors = np.array(magnifications(peaks.max(axis=1), is_real))[:, None]
    is_seen = factors * peaks >= style.VISIBLE * peaks.max()
    values, entries = solution.outcome.configuration.values, problem.entries
    samples = [[entries[i, j].sample(values, x, time) for j in range(count)] for i in range(count)]
    matrix = np.nan_to_num(np.transpose(samples, (2, 0, 1)), posinf=0, neginf=0)
    curves = np.einsum("xjj->jx", matrix).real
    levels = np.linalg.eigvalsh((matrix + matrix.conj().swapaxes(1, 2)) / 2).T
    # A steep wall must not set the range, so each curve counts only where its wave goes. One
    # that has no wave counts where the others' is densest.
    densest = curves[:, peaks.sum(axis=0).argmax()]
    reached = np.concatenate([curves[is_seen], levels[0, is_seen.any(axis=0)], densest])
    span = np.ptp(reached) or abs(reached).max() or 1
    densities = factors * np.atleast_2d(solution.density(x, t)) / (peaks.max() or 1)
    ax = style.axes_or_new(ax)
    for j, (curve, heights, (factor,)) in enumerate(zip(curves, densities, factors, strict=True)):
        colour = style.with_dashes(j)["color"]
        text = f"surface {j},\ndensity × {factor:g}" if factor > 1 else f"surface {j}"
        ax.plot(x, curve, color=colour, linewidth=1, label=text)
        if (is_drawn := heights >= style.VISIBLE).any():
            base = np.average(curve, weights=heights * is_drawn)
            top = base + _HEIGHT * span * heights
            ax.fill_between(x, base, top, where=is_drawn, color=colour, alpha=0.45, linewidth=0)
    if count > 1:
        ax.plot(x, levels.T, "k:", linewidth=0.8)[0].set_label("adiabatic")
    ax.set_xlim(_around(x, is_seen.any(axis=0)))
    ax.set_ylim(reached.min() - 0.05 * span, reached.max() + (_HEIGHT + 0.05) * span)
    return style.legend(
        style.label(ax, "x", "V, and the density at its mean V", style.time_title(solution, t))
    )


def snapshot(solution: Solution, ax: Axes | None = None, *, t: float | None = None) -> Axes:
    """The real part and the modulus, or each surface's modulus, above a rug of the grid points.

    With several axes, the colour is the phase and its strength is the modulus.
    """
    if boxes.is_box(solution):
        return boxes.phase(solution, ax, t=t)
    ax, nodes = style.axes_or_new(ax), solution.nodes(t)
    sampled = nodes[:: math.ceil(nodes.size / _MOST_SAMPLED)]
    x = np.union1d(sampled, np.linspace(nodes[0], nodes[-1], _POINTS))
    u = solution.u(x, t)
    if solution.surfaces:
        _by_surface(ax, x, abs(u))
    else:
        if abs(solution.wave(t).frame.wavenumber) * np.ptp(x) < _POINTS / 2:  # or it would alias
            ax.plot(x, u.real, color=style.COLOURS[0], linewidth=0.6, label="Re u")
        else:
            style.note(ax, "not drawn: Re u (it oscillates too fast)")
        ax.plot(x, abs(u), color=style.COLOURS[1], linewidth=0.8, zorder=1, label="|u|")
    _rug(ax, nodes, (-0.1 if solution.surfaces else -1.15) * (abs(u).max() or 1))
    row = solution.outcome.configuration
    if row.absorber and solution.numbers.get("frame") == "fixed":
        layers = zip(("absorber", None), nodes[[0, -1]], edges_of(row), strict=True)
        for label, wall, edge in layers:
            ax.axvspan(wall, edge, color="0.9", linewidth=0, zorder=0, label=label)
    name = "|u|" if solution.surfaces else "u"
    return style.legend(style.label(ax, "x", name, style.time_title(solution, t)))


def _rug(ax: Axes, nodes: np.ndarray, height: float) -> None:
    stride = math.ceil(nodes.size / _MOST_NODES)
    text = "grid points" if stride == 1 else f"1 in {stride} grid points"
    marks = nodes[::stride]
    ax.plot(marks, np.full(marks.size, height), "k|", markeredgewidth=0.5, label=text)


def density(
    solution: Solution,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    problem: Problem | None = None,
    plane: str = "xy",
) -> Axes:
    """The density, and given the `problem` its semiclassical limit. If that is unknown, it warns.

    With several axes it is an image, with the contours of the `problem`'s potential. With three,
    the density is summed onto the `plane`, which is "xy", "xz" or "yz".
    """
    if boxes.is_box(solution):
        return boxes.density(solution, ax, t=t, problem=problem, plane=plane)
    return _observable(solution, style.axes_or_new(ax), t, problem, "density")


def current(
    solution: Solution,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    problem: Problem | None = None,
) -> Axes:
    """Like `density`. With several axes, it is drawn as arrows over the density."""
    if boxes.is_box(solution):
        return boxes.current(solution, ax, t=t, problem=problem)
    return _observable(solution, style.axes_or_new(ax), t, problem, "current")


def density_map(solution: Solution, ax: Axes | None = None, *, surface: int | None = None) -> Axes:
    """The density over x and the saved times, on one `surface` or on all together."""
    boxes.require_a_line(solution, "density_map")
    x, times, every = _densities(solution, 800)
    if surface not in (None, *range(every.shape[1])):
        raise InputError(
            f"there is no surface {surface}; they count from 0 to {len(every[0]) - 1}."
        )
    values = every.sum(axis=1) if surface is None else every[:, surface]
    ax = style.axes_or_new(ax)
    image = ax.pcolormesh(
        x, times, values, norm=PowerNorm(0.5), cmap=style.COLOUR_MAP, rasterized=True
    )
    ax.set_ylim(times[0], times[-1])
    ax.figure.colorbar(image, ax=ax, label="density |u|²")
    title = "" if surface is None else f"surface {surface}"
    return style.label(ax, _position_label(solution), "t", title)


def animate(
    solution: Solution,
    file: str | Path | IO[bytes],
    *,
    problem: Problem | None = None,
    phase_space: bool = False,
) -> None:
    """Write a GIF of the density at the saved times, or of the wave in `phase_space`.

    Given the `problem`, a box gets its potential's contours, and phase space its rays.
    """
    _require_times(solution)
    if phase_space or boxes.is_box(solution):
        frames = portraits.frames if phase_space else boxes.frames
        times = style.some_of(solution.times, _MOST_FRAMES)
        _write_gif(frames(solution, times, problem), file, is_image=True)
    else:
        _write_gif(_frames_of_curves(solution), file, is_image=False)


def _frames_of_curves(solution: Solution) -> Iterator[np.ndarray]:
    x, times, values = _densities(solution, 1000)
    figure = Figure(figsize=(5.6, 3.2), dpi=90, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    ax = style.label(figure.subplots(), _position_label(solution), "density |u|²")
    lines = _by_surface(ax, x, values[0], animated=True)
    if solution.surfaces:
        style.legend(ax)
    title = ax.set_title("t = 0", loc="left", fontsize="medium")
    ax.set(xlim=x[[0, -1]], ylim=(0, 1.05 * values.max() or 1))
    canvas.draw()
    # Only the lines and the time are drawn anew in each frame.
    figure.set_layout_engine("none")
    title.set_text("")
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for index in style.some_of(range(len(times)), _MOST_FRAMES):
        canvas.restore_region(background)
        for line, heights in zip(lines, values[index], strict=True):
            line.set_ydata(heights)
            ax.draw_artist(line)
        title.set_text(f"t = {times[index]:.3g}")
        ax.draw_artist(title)
        yield np.array(canvas.buffer_rgba())


def _write_gif(
    pixels: Iterable[np.ndarray], file: str | Path | IO[bytes], *, is_image: bool
) -> None:
    """Curves need few colours, which a quick method finds."""
    palette = (128, Image.Quantize.MEDIANCUT) if is_image else (32, Image.Quantize.FASTOCTREE)
    first, *later = (Image.fromarray(frame).convert("RGB").quantize(*palette) for frame in pixels)
    first.save(file, format="GIF", save_all=True, append_images=later, duration=90, loop=0)


def _require_times(solution: Solution) -> None:
    if len(solution.times) < 3:
        raise InputError('this needs more saved times, such as times={"count": 41}.')


def _by_surface(ax: Axes, x: np.ndarray, values: np.ndarray, **look: Any) -> list[Line2D]:
    return [
        ax.plot(x, heights, linewidth=1, label=f"surface {j}", **style.with_dashes(j), **look)[0]
        for j, heights in enumerate(values)
    ]


def _observable(
    solution: Solution, ax: Axes, t: float | None, problem: Problem | None, name: str
) -> Axes:
    x = _occupied(solution, t)
    values = getattr(solution, name)(x, t)
    if solution.surfaces:
        _by_surface(ax, x, values)
        style.legend(ax)
    else:
        ax.plot(x, values, color=style.COLOURS[0], linewidth=0.7, label="computed")
    if problem is not None:
        try:
            limit = _limits(solution, problem, x, style.time_drawn(solution, t))[name]
        except InputError as error:
            warn(f"the semiclassical limit is not drawn: {error}", stacklevel=3)
            style.note(ax, "not drawn: the limit ε → 0 (it is not known for this problem)")
        else:
            # The limit is infinite at a caustic, so the computed values set the range.
            ax.set_ylim(ax.get_ylim())
            ax.plot(x, limit, "--", color=style.COLOURS[1], label="limit ε → 0")
        style.legend(ax)
    if solution.bound and np.sum(solution.mass(t=t)) < solution.bound**2:
        style.note(ax, "What is left is smaller than the error bound, and may be noise.")
        style.legend(ax)
    text = "density |u|²" if name == "density" else "current 2α Im(ū ∂u/∂x)"
    return style.label(ax, "x", text, style.time_title(solution, t))


def _limits(solution: Solution, problem: Problem, x: np.ndarray, t: float) -> dict[str, np.ndarray]:
    if missing := missing_for_limit(problem):
        raise InputError(f"it needs {missing}.")
    limits = limit_of(problem, solution.outcome.configuration, x, t)
    return dict(zip(("density", "current"), limits, strict=True))


def _occupied(solution: Solution, t: float | None) -> np.ndarray:
    """Points over the part of the domain where the wave can be seen."""
    nodes = solution.nodes(t)
    x = np.linspace(nodes[0], nodes[-1], _POINTS)
    values = np.atleast_2d(solution.density(x, t)).sum(axis=0)
    return np.linspace(*_around(x, values >= style.VISIBLE * values.max()), _POINTS)


def _around(x: np.ndarray, is_seen: np.ndarray) -> tuple[float, float]:
    left, right = x[is_seen][[0, -1]]
    margin = 0.15 * (right - left) + x[1] - x[0]
    return max(left - margin, x[0]), min(right + margin, x[-1])


def _densities(solution: Solution, points: int) -> tuple[np.ndarray, tuple[float, ...], np.ndarray]:
    """The places, the saved times, and the densities as `(times, surfaces, points)`."""
    _require_times(solution)
    follows = _follows(solution)
    path = [(t, solution.wave(t).frame.position if follows else 0.0) for t in solution.times]
    ends = [solution.nodes(t)[[0, -1]] - centre for t, centre in path]
    x = np.linspace(np.min(ends), np.max(ends), points)
    values = [np.atleast_2d(solution.density(x + centre, t)) for t, centre in path]
    return x, solution.times, np.array(values)


def _follows(solution: Solution) -> bool:
    """Against the whole domain, a packet in a moving frame may be too narrow to see."""
    return solution.numbers.get("frame") == "moving"


def _position_label(solution: Solution) -> str:
    return "x - q(t), along the packet's path q" if _follows(solution) else "x"
