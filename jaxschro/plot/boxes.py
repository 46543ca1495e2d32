"""Figures of a solution with several axes. With three, they show a sum along one of them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from jaxschro.coordinates import LETTERS, mesh_of
from jaxschro.errors import InputError
from jaxschro.plot import style
from jaxschro.problem import checks
from jaxschro.problem.problem import Problem
from jaxschro.results.solution import Solution

_PIXELS = {2: 320, 3: 96}  # along each axis of an image, by the number of axes
_ARROWS = 21  # along each axis
_CONTOURS = 6
_PHASES = "hsv"  # a cyclic map with no white in it


class Plane(NamedTuple):
    """The two axes that are drawn, with the places along every axis."""

    axes: tuple[int, int]
    lines: list[np.ndarray]

    @classmethod
    def of(cls, ends: np.ndarray, letters: str = "xy", pixels: int = 0) -> "Plane":
        """The places are the middles of equal cells."""
        letters = checks.choice(letters, _planes(len(ends)))
        counts = [pixels if pixels and axis in letters else _PIXELS[len(ends)] for axis in LETTERS]
        lines = [
            a + (b - a) * (np.arange(n) + 0.5) / n for (a, b), n in zip(ends, counts, strict=False)
        ]
        return cls((LETTERS.index(letters[0]), LETTERS.index(letters[1])), lines)

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        return mesh_of(self.lines)

    @property
    def hidden(self) -> list[int]:
        return [axis for axis in range(len(self.lines)) if axis not in self.axes]

    def closer(self, densities: np.ndarray, ends: np.ndarray, pixels: int = 0) -> "Plane":
        """The plane of the box in which these densities can be seen, and a little more."""
        densities = densities.reshape(-1, *densities.shape[-len(ends) :]).sum(axis=0)
        seen = np.nonzero(densities >= style.VISIBLE * densities.max())
        box = np.array([x[[at.min(), at.max()]] for x, at in zip(self.lines, seen, strict=True)])
        margins = np.ptp(box, axis=1) / 10 + np.ptp(ends, axis=1) / _PIXELS[len(ends)]
        widened = (box + margins[:, None] * [-1, 1]).clip(ends[:, :1], ends[:, 1:])
        return Plane.of(widened, pixels=pixels)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The values, added over any surfaces and integrated along the axis that is not drawn."""
        values = values.reshape(-1, *values.shape[-len(self.lines) :]).sum(axis=0)
        for axis in self.hidden:
            values = values.sum(axis=axis) * np.diff(self.lines[axis]).mean()
        return values

    def cut(self, values: np.ndarray, through: np.ndarray) -> tuple[np.ndarray, str]:
        """The slice that holds the most of `through`, and a text that says where it lies."""
        for axis in self.hidden:
            index = int(through.sum(axis=self.axes).argmax())
            return values.take(index, axis), f"at {LETTERS[axis]} = {self.lines[axis][index]:.3g}"
        return values, ""

    def show(self, ax: Axes, values: np.ndarray, prefix: str = "", **look: Any) -> Any:
        """Draws an image in true proportions, unless that would make it a narrow strip."""
        across, up = (self.lines[axis] for axis in self.axes)
        extent: Any = [
            end for x in (across, up) for end in (1.5 * x[0] - x[1] / 2, 1.5 * x[-1] - x[-2] / 2)
        ]
        aspect: Any = "equal" if 1 / 4 < np.ptp(across) / np.ptp(up) < 4 else "auto"
        style.label(ax, *(prefix + LETTERS[axis] for axis in self.axes))
        return ax.imshow(
            values.swapaxes(0, 1), origin="lower", extent=extent, aspect=aspect, **look
        )


def is_box(solution: Solution) -> bool:
    return bool(solution.outcome.configuration.box)


def require_a_line(solution: Solution, figure: str) -> None:
    if is_box(solution):
        raise InputError(f"{figure} draws one dimension only. Use density, or animate.")


def planes_of(solution: Solution) -> list[str]:
    return _planes(len(solution.outcome.configuration.box))


def _planes(dimensions: int) -> list[str]:
    return list(map("".join, combinations(LETTERS[:dimensions], 2)))


def density(
    solution: Solution,
    ax: Axes | None,
    *,
    t: float | None,
    problem: Problem | None,
    plane: str = "xy",
    top: float | None = None,
) -> Axes:
    """An image of the density. `top` is the density with the brightest colour."""
    row, ax = solution.outcome.configuration, style.axes_or_new(ax)
    drawn, time = Plane.of(row.ends, plane), style.time_drawn(solution, t)
    densities = solution.density(drawn.places, t)
    image = drawn.show(
        ax, drawn.summed(densities), norm=PowerNorm(0.5, 0, top), cmap=style.COLOUR_MAP
    )
    along = "".join(f", summed along {LETTERS[axis]}" for axis in drawn.hidden)
    ax.figure.colorbar(image, ax=ax, label=f"density |u|²{along}")
    if problem is not None:
        _contours(ax, drawn, _potential(problem, solution, drawn, time), densities)
    if row.absorber:
        widths = np.reshape(row.absorber, (-1, 2)) * [1, -1]
        _outline(ax, (row.ends + widths)[list(drawn.axes)], edgecolor="0.7", linestyle=":")
    ax.set_title(style.time_title(solution, t), fontsize="medium")
    return ax


def current(
    solution: Solution, ax: Axes | None, *, t: float | None, problem: Problem | None
) -> Axes:
    ax = density(solution, ax, t=t, problem=problem)
    drawn = Plane.of(solution.outcome.configuration.ends, pixels=_ARROWS)
    across, up = map(drawn.summed, solution.current(drawn.places, t)[:2])
    sizes = np.hypot(across, up)
    is_seen = sizes > style.VISIBLE**0.5 * sizes.max()
    if is_seen.any():
        x, y = np.broadcast_arrays(*mesh_of(drawn.lines[:2]))
        arrows = (part[is_seen] for part in (x, y, across, up))
        ax.quiver(*arrows, color="white", angles="xy", pivot="middle", scale=_ARROWS * sizes.max())
    ax.set_title(f"current, {ax.get_title()}", fontsize="medium")
    return ax


def phase(solution: Solution, ax: Axes | None, *, t: float | None) -> Axes:
    """The phase on the surface that holds the most, and with three axes in the slice that does."""
    wave, ax = solution.wave(t), style.axes_or_new(ax)
    whole = Plane.of(wave.ends)
    pixels = 2 * _PIXELS[len(wave.shape)]
    drawn = whole.closer(solution.density(whole.places, t), wave.ends, pixels)
    u = solution.u(drawn.places, t)
    which = ""
    if solution.surfaces:
        surface = int((abs(u) ** 2).reshape(len(u), -1).sum(axis=1).argmax())
        u, which = u[surface], f"surface {surface}"
    u, where = drawn.cut(u, abs(u) ** 2)
    colours = ScalarMappable(Normalize(-np.pi, np.pi), colormaps[_PHASES])
    strength = (abs(u) / (abs(u).max() or 1))[..., None]
    drawn.show(ax, 1 - strength * (1 - colours.to_rgba(np.angle(u))[..., :3]))
    ax.figure.colorbar(colours, ax=ax, label="phase of u; white where |u| is 0")
    ax.set_title(style.joined(which, where, style.time_title(solution, t)), fontsize="medium")
    return ax


def momentum(
    solution: Solution,
    ax: Axes | None,
    *,
    t: float | None,
    regions: Mapping[str, Sequence[Any]] | None,
) -> Axes:
    row, wave, ax = solution.outcome.configuration, solution.wave(t), style.axes_or_new(ax)
    grid, ends = wave.grid, []
    power = (abs(wave.flat) ** 2).reshape(-1, grid.size).sum(axis=0)
    for axis, (line, length) in enumerate(zip(grid.lines, wave.lengths, strict=True)):
        along = grid.marginal(axis, power)
        reach = abs(line.wavenumbers[along >= style.VISIBLE * along.max()]).max() + 2 * np.pi
        ends.append(1.1 * row.hbar * reach / length * np.array([-1, 1]))
    drawn = Plane.of(np.array(ends))
    densities = drawn.summed(abs(solution.momentum(drawn.places, t)) ** 2)
    image = drawn.show(ax, densities, "momentum along ", norm=PowerNorm(0.5), cmap=style.COLOUR_MAP)
    ax.figure.colorbar(image, ax=ax, label="density in momentum")
    for index, (name, box) in enumerate((regions or {}).items(), 1):
        corners = [
            np.clip([checks.end(end, row.values) for end in pair], *limits)
            for pair, limits in zip(box, ends, strict=True)
        ]
        _outline(ax, np.array(corners[:2]), edgecolor=style.with_dashes(index)["color"], label=name)
    ax.set_title(style.time_title(solution, t), fontsize="medium")
    return style.legend(ax, below=True)


def frames(
    solution: Solution, times: Sequence[float], problem: Problem | None
) -> Iterator[np.ndarray]:
    """The pixels of the density at each of the times, on one scale."""
    drawn = Plane.of(solution.outcome.configuration.ends)
    top = max(drawn.summed(solution.density(drawn.places, t)).max() for t in times) or 1
    canvas = FigureCanvasAgg(Figure(figsize=(4.8, 3.8), dpi=90))
    for t in times:
        canvas.figure.clear()
        ax = canvas.figure.add_axes((0.14, 0.13, 0.74, 0.78))
        density(solution, ax, t=t, problem=problem, top=top)
        canvas.draw()
        yield np.array(canvas.buffer_rgba())


def _potential(problem: Problem, solution: Solution, drawn: Plane, t: float) -> np.ndarray:
    """The potential's real part; on coupled surfaces, the lowest adiabatic level."""
    if problem.dimensions != len(drawn.lines):
        raise InputError("the problem and the solution differ in their numbers of axes.")
    values, count = solution.outcome.configuration.values, problem.surfaces
    samples = np.stack(
        [entry.sample(values, drawn.places, t) for entry in problem.entries.values()], -1
    )
    matrices = np.nan_to_num(samples, posinf=0, neginf=0).reshape(*samples.shape[:-1], count, count)
    return np.linalg.eigvalsh(matrices)[..., 0] if count > 1 else matrices[..., 0, 0].real


def _contours(ax: Axes, drawn: Plane, potential: np.ndarray, densities: np.ndarray) -> None:
    potential, _ = drawn.cut(potential, densities.reshape(-1, *potential.shape).sum(axis=0))
    low, high = potential.min(), potential.max()
    if high > low:
        # They crowd near the bottom, so that those of a harmonic well are evenly spaced.
        levels = low + (high - low) * np.linspace(0, 1, _CONTOURS + 2)[1:-1] ** 2
        lines = (drawn.lines[axis] for axis in drawn.axes)
        look: dict[str, Any] = {"colors": "white", "linewidths": 0.5, "linestyles": "solid"}
        ax.contour(*lines, potential.T, levels, alpha=0.5, **look)


def _outline(ax: Axes, box: np.ndarray, **look: Any) -> None:
    (left, right), (bottom, top) = box
    ax.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, **look))
