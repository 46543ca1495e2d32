"""Figures of the solution itself."""

from collections.abc import Iterable, Sequence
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
_MOST_NODES = 150
_MOST_FRAMES = 60
_VISIBLE = 1e-3  # of the largest density
_HEIGHT = 0.3  # of the range of energies, which the tallest density takes up
_FAINT = 0.1  # of the largest surface; a smaller one is magnified


def surfaces_of(solution: Solution) -> int:
    """Zero unless they are coupled."""
    return solution.surfaces


def magnifications(sizes: np.ndarray, is_real: np.ndarray) -> list[float]:
    """A round factor for each faint surface, which keeps it below the largest. Noise gets none."""
    factors = []
    for size, is_so in zip(sizes, is_real, strict=True):
        room = sizes.max() / size if is_so and 0 < size < _FAINT * sizes.max() else 1
        decade = 10 ** np.floor(np.log10(room))
        factors.append(
            float(decade * (5 if room >= 5 * decade else 2 if room >= 2 * decade else 1))
        )
    return factors


def surfaces(
    solution: Solution, ax: Axes | None = None, *, problem: Problem, t: float | None = None
) -> Axes:
    """The potential curves, and each surface's density, at one of the saved times.

    A density stands on a level line at its mean potential energy, and has one scale at all saved
    times. The legend states the factor of a faint one. The dotted curves are the adiabatic levels.
    """
    boxes.require_a_line(solution, "surfaces")
    if problem.surfaces != max(surfaces_of(solution), 1):
        raise InputError("the problem and the solution differ in their numbers of surfaces.")
    nodes, count, time = solution.nodes(t), problem.surfaces, solution.times[-1] if t is None else t
    x = np.linspace(nodes[0], nodes[-1], _POINTS)[1:-1]  # a wall may hold a pole
    every = [solution.density(x, saved) for saved in some_of(solution.times, _MOST_FRAMES)]
    peaks = np.reshape(every, (-1, count, x.size)).max(axis=0)
    is_real = np.trapezoid(every, x).reshape(-1, count).max(axis=0) > (solution.bound or 0) ** 2
    factors = np.array(magnifications(peaks.max(axis=1), is_real))[:, None]
    is_seen = factors * peaks >= _VISIBLE * peaks.max()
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
    for j, (curve, own, (factor,)) in enumerate(zip(curves, densities, factors, strict=True)):
        colour = style.with_dashes(j)["color"]
        text = f"surface {j}" + f",\ndensity × {factor:g}" * bool(factor > 1)
        ax.plot(x, curve, color=colour, linewidth=1, label=text)
        if (is_drawn := own >= _VISIBLE).any():
            base = np.average(curve, weights=own * is_drawn)
            top = base + _HEIGHT * span * own
            ax.fill_between(x, base, top, where=is_drawn, color=colour, alpha=0.45, linewidth=0)
    if count > 1:
        ax.plot(x, levels.T, "k:", linewidth=0.8)[0].set_label("adiabatic")
    ax.set_xlim(_around(x, is_seen.any(axis=0)))
    ax.set_ylim(reached.min() - 0.05 * span, reached.max() + (_HEIGHT + 0.05) * span)
    return style.legend(
        style.label(ax, "x", "V, and the density at its mean V", _time_of(solution, t))
    )


def snapshot(solution: Solution, ax: Axes | None = None, *, t: float | None = None) -> Axes:
    """The real part and the modulus, or each surface's modulus, above a rug of the grid points.

    With several axes, the colour is the phase and its strength is the modulus.
    """
    if boxes.is_box(solution):
        return boxes.phase(solution, ax, t=t)
    ax, nodes = style.axes_or_new(ax), solution.nodes(t)
    x = np.union1d(nodes[:: -(-nodes.size // 20_000)], np.linspace(nodes[0], nodes[-1], _POINTS))
    u = solution.u(x, t)
    if surfaces_of(solution):
        _by_surface(ax, x, abs(u))
    else:
        if abs(solution.wave(t).frame.wavenumber) * np.ptp(x) < _POINTS / 2:  # or it would alias
            ax.plot(x, u.real, color=style.COLOURS[0], linewidth=0.6, label="Re u")
        else:
            style.note(ax, "not drawn: Re u (it oscillates too fast)")
        ax.plot(x, abs(u), color=style.COLOURS[1], linewidth=0.8, zorder=1, label="|u|")
    stride, top = -(-nodes.size // _MOST_NODES), abs(u).max() or 1
    text = "grid points" if stride == 1 else f"1 in {stride} grid points"
    ax.plot(
        nodes[::stride],
        np.full(nodes[::stride].size, (-0.1 if surfaces_of(solution) else -1.15) * top),
        "k|",
        markeredgewidth=0.5,
        label=text,
    )
    if (row := solution.outcome.configuration).absorber and solution.numbers.get(
        "frame"
    ) == "fixed":
        layers = zip(("absorber", None), nodes[[0, -1]], edges_of(row), strict=True)
        for label, wall, edge in layers:
            ax.axvspan(wall, edge, color="0.9", linewidth=0, zorder=0, label=label)
    name = "|u|" if surfaces_of(solution) else "u"
    return style.legend(style.label(ax, "x", name, _time_of(solution, t)))


def density(
    solution: Solution,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    problem: Problem | None = None,
    plane: str = "xy",
) -> Axes:
    """Given the `problem`, beside its semiclassical limit. If that is not known, it warns.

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
    """Over x and the saved times, on one `surface` or on all together."""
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
    if phase_space or boxes.is_box(solution):
        _require_times(solution)
        pictures = portraits.frames if phase_space else boxes.frames
        return _write_gif(
            pictures(solution, some_of(solution.times, _MOST_FRAMES), problem), file, is_image=True
        )
    x, times, values = _densities(solution, 1000)
    figure = Figure(figsize=(5.6, 3.2), dpi=90, layout="constrained")
    canvas, ax = (
        FigureCanvasAgg(figure),
        style.label(figure.subplots(), _position_label(solution), "density |u|²"),
    )
    lines = _by_surface(ax, x, values[0], animated=True)
    if surfaces_of(solution):
        style.legend(ax)
    title = ax.set_title("t = 0", loc="left", fontsize="medium")
    ax.set(xlim=x[[0, -1]], ylim=(0, 1.05 * values.max() or 1))
    canvas.draw()
    # Only the lines and the time are drawn anew in each frame.
    figure.set_layout_engine("none")
    title.set_text("")
    canvas.draw()
    background, frames = canvas.copy_from_bbox(figure.bbox), []
    for index in some_of(range(len(times)), _MOST_FRAMES):
        canvas.restore_region(background)
        for line, own in zip(lines, values[index], strict=True):
            line.set_ydata(own)
            ax.draw_artist(line)
        title.set_text(f"t = {times[index]:.3g}")
        ax.draw_artist(title)
        frames.append(np.array(canvas.buffer_rgba()))
    return _write_gif(frames, file, is_image=False)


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
        ax.plot(x, own, linewidth=1, label=f"surface {j}", **style.with_dashes(j), **look)[0]
        for j, own in enumerate(values)
    ]


def some_of(items: Sequence[Any], most: int) -> list[Any]:
    """Evenly spread, with the first and the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def _observable(
    solution: Solution, ax: Axes, t: float | None, problem: Problem | None, name: str
) -> Axes:
    x = _occupied(solution, t)
    values = getattr(solution, name)(x, t)
    if surfaces_of(solution):
        _by_surface(ax, x, values)
        style.legend(ax)
    else:
        ax.plot(x, values, color=style.COLOURS[0], linewidth=0.7, label="computed")
    if problem is not None:
        try:
            limits = _limits(solution, problem, x, solution.times[-1] if t is None else t)
        except InputError as error:
            warn(f"the semiclassical limit is not drawn: {error}", stacklevel=3)
            style.note(ax, "not drawn: the limit ε → 0 (it is not known for this problem)")
        else:
            # The limit is infinite at a caustic, so the computed values set the range.
            ax.set_ylim(ax.get_ylim())
            ax.plot(x, limits[name == "current"], "--", color=style.COLOURS[1], label="limit ε → 0")
        style.legend(ax)
    if solution.bound and np.sum(solution.mass(t=t)) < solution.bound**2:
        style.note(ax, "What is left is smaller than the error bound, and may be noise.")
        style.legend(ax)
    text = "density |u|²" if name == "density" else "current 2α Im(ū ∂u/∂x)"
    return style.label(ax, "x", text, _time_of(solution, t))


def _limits(solution: Solution, problem: Problem, x: np.ndarray, t: float) -> Sequence[np.ndarray]:
    if missing := missing_for_limit(problem):
        raise InputError(f"it needs {missing}.")
    return limit_of(problem, solution.outcome.configuration, x, t)


def _occupied(solution: Solution, t: float | None) -> np.ndarray:
    """Points over the part of the domain where the wave can be seen."""
    nodes = solution.nodes(t)
    x = np.linspace(nodes[0], nodes[-1], _POINTS)
    values = np.atleast_2d(solution.density(x, t)).sum(axis=0)
    return np.linspace(*_around(x, values >= _VISIBLE * values.max()), _POINTS)


def _around(x: np.ndarray, is_seen: np.ndarray) -> tuple[float, float]:
    left, right = x[is_seen][[0, -1]]
    margin = 0.15 * (right - left) + x[1] - x[0]
    return max(left - margin, x[0]), min(right + margin, x[-1])


def _densities(solution: Solution, points: int) -> tuple[np.ndarray, tuple[float, ...], np.ndarray]:
    """The densities are `(times, surfaces, points)`."""
    _require_times(solution)
    centres = [
        solution.outcome.waves[t].frame.position * _follows(solution) for t in solution.times
    ]
    path = list(zip(solution.times, centres, strict=True))
    ends = [solution.nodes(t)[[0, -1]] - centre for t, centre in path]
    x = np.linspace(np.min(ends), np.max(ends), points)
    values = [np.atleast_2d(solution.density(x + centre, t)) for t, centre in path]
    return x, solution.times, np.array(values)


def _follows(solution: Solution) -> bool:
    """Against the whole domain, a packet in a moving frame may be too narrow to see."""
    return solution.numbers.get("frame") == "moving"


def _position_label(solution: Solution) -> str:
    return "x - q(t), along the packet's path q" if _follows(solution) else "x"


def _time_of(solution: Solution, t: float | None) -> str:
    return f"t = {solution.times[-1] if t is None else t:.4g}"
