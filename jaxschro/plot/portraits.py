"""Pictures of a wave in phase space."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxschro.analysis.classical import curves_of_rays
from jaxschro.analysis.rays import Rays
from jaxschro.errors import InputError
from jaxschro.plot import boxes, style
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.problem import Problem
from jaxschro.results.solution import Solution
from jaxschro.space.phase_space import PhaseSpace, in_phase_space

Kind = Literal["auto", "wigner", "husimi"]
_ACCURACY = 1e-3  # of the norm; the eye sees no more
_MARGIN = 0.1  # of the wave's extent, on each side
_BLUR = 3  # widths of a coherent state, by which it widens a picture on each side
_IN_A_FRINGE = 3  # samples; with fewer than two, fringes would alias
# Along each side. A figure of the usual size shows fringes only up to the second number.
_LEAST_SAMPLES, _SEEN_SAMPLES, _MOST_SAMPLES = 200, 450, 2000


class _View(NamedTuple):
    x: np.ndarray
    p: np.ndarray
    width: float | None  # of Husimi's coherent states; None for the Wigner function

    def values(self, solution: Solution, t: float) -> np.ndarray:
        """The function of all surfaces together, as `(x, p)`."""
        wave, hbar = solution.wave(t), solution.outcome.configuration.hbar
        values = in_phase_space(wave, self.x, self.p / hbar, accuracy=_ACCURACY, width=self.width)
        return values.sum(axis=0) / hbar


def phase_space(
    solution: Solution,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    problem: Problem | None = None,
    kind: Kind = "auto",
) -> Axes:
    """The wave over the place and the momentum, in a window that holds it.

    Args:
        solution: One of one dimension. Coupled surfaces are added up.
        ax: The axes to draw onto. By default a new figure is made.
        t: One of the saved times, by default the last.
        problem: If it is given, the curve on which its classical rays lie is drawn too.
        kind: "wigner" or "husimi". "auto" takes the Wigner function if its fringes are wide enough
            to be seen. Husimi's coherent states are as wide as makes them round in the window.

    Returns:
        The axes.

    Raises:
        InputError: If the fringes of "wigner" are too fine, or the `problem` has no rays.
    """
    boxes.require_a_line(solution, "phase_space")
    solution.wave(t)  # It refuses a time that was not saved.
    t = style.time_drawn(solution, t)
    view = _view_of(solution, [t], kind)
    (rays,) = _rays(solution, [t], problem)
    values = view.values(solution, t)
    ax, title = style.axes_or_new(ax), style.time_title(solution, t)
    return _draw(ax, view, values, top=abs(values).max(), rays=rays, title=title)


def frames(
    solution: Solution, times: Sequence[float], problem: Problem | None
) -> Iterator[np.ndarray]:
    """The pixels at each time, on one scale. They share a window, unless the solver's moved."""
    boxes.require_a_line(solution, "phase_space")
    if solution.numbers.get("frame") == "moving":
        views = [_view_of(solution, [t], "auto") for t in times]
    else:
        views = [_view_of(solution, times, "auto")] * len(times)
    pictures = [
        view.values(solution, t).astype(np.float32) for view, t in zip(views, times, strict=True)
    ]
    canvas = FigureCanvasAgg(Figure(figsize=(5.6, 4.2), dpi=90))
    top = max(abs(values).max() for values in pictures)
    curves = _rays(solution, times, problem)
    for view, values, rays, t in zip(views, pictures, curves, times, strict=True):
        canvas.figure.clear()
        ax = canvas.figure.add_axes((0.14, 0.12, 0.76, 0.8))
        _draw(ax, view, values, top=top, rays=rays, title=style.time_title(solution, t))
        canvas.draw()
        yield np.array(canvas.buffer_rgba())


def _rays(
    solution: Solution, times: Sequence[float], problem: Problem | None
) -> Sequence[Rays | None]:
    if problem is None:
        return [None] * len(times)
    return curves_of_rays(problem, solution.outcome.configuration, times)


def _view_of(solution: Solution, times: Sequence[float], kind: Kind) -> _View:
    """Two parts of a wave that lie `Δp` apart make fringes of the length `2πħ / Δp`."""
    with about("kind"):
        checks.choice(kind, ("auto", "wigner", "husimi"))
    row = solution.outcome.configuration
    seen = np.array([_visible_ranges(solution, t) for t in times])
    window = np.transpose([seen[..., 0].min(axis=0), seen[..., 1].max(axis=0)])
    # A plane wave on a ring has a single wavenumber.
    extents = np.maximum(np.ptp(window, axis=1), [0, 8 * np.pi / np.ptp(window[0])])
    width = np.sqrt(extents[0] / extents[1])
    widest = np.ptp(seen, axis=2).max(axis=0)
    fringes = (widest[::-1] * extents).max() * (1 + 2 * _MARGIN) / (2 * np.pi)
    count = _IN_A_FRINGE * fringes
    if kind == "wigner" and count > _MOST_SAMPLES:
        raise InputError(
            f"the Wigner function has up to {fringes:,.0f} fringes across this wave, which no "
            'picture can show. Take kind="husimi", or call Solution.wigner on a smaller window.'
        )
    is_blurred = kind == "husimi" or (kind == "auto" and count > _SEEN_SAMPLES)
    sides = extents * (1 + 2 * _MARGIN)
    if is_blurred:
        sides += 2 * _BLUR * np.array([width, 1 / width])
        count = 2 * sides[0] / width
    count = np.clip(count, _LEAST_SAMPLES, _MOST_SAMPLES)
    ends = window.mean(axis=1, keepdims=True) + np.outer(sides, [-0.5, 0.5])
    if solution.wave(times[0]).periodic:
        ends[0] = ends[0].clip(*row.ends[0])
    x, wavenumbers = (np.linspace(low, high, int(count)) for low, high in ends)
    return _View(x, row.hbar * wavenumbers, width if is_blurred else None)


def _visible_ranges(solution: Solution, t: float) -> list[np.ndarray]:
    """The ends of the places, and of the wavenumbers, at which the wave can be seen."""
    marginals = PhaseSpace.of(solution.wave(t), _ACCURACY).marginals()
    return [line[density >= style.VISIBLE * density.max()][[0, -1]] for line, density in marginals]


def _draw(
    ax: Axes, view: _View, values: np.ndarray, *, top: float, rays: Rays | None, title: str
) -> Axes:
    is_signed = view.width is None
    (left, right), (low, high) = (
        line[[0, -1]] + (line[1] - line[0]) * np.array([-0.5, 0.5]) for line in (view.x, view.p)
    )
    image = ax.imshow(
        values.T,
        cmap="RdBu_r" if is_signed else "Reds",
        vmin=-top if is_signed else 0,
        vmax=top or 1,
        extent=(left, right, low, high),
        origin="lower",
        aspect="auto",
        interpolation="lanczos",
        interpolation_stage="data",  # so that fringes which are finer than a pixel cancel
    )
    ax.figure.colorbar(image, ax=ax, label="Wigner function" if is_signed else "Husimi function")
    ax.locator_params(nbins=5)
    if rays is not None:
        (x,), (p,), masses = rays
        # The curve breaks where a wall turns it or a ring wraps it.
        gaps = np.hypot(np.diff(x) / (right - left), np.diff(p) / (high - low))
        is_drawn = (masses >= style.VISIBLE * masses.max()) & np.append(gaps < _MARGIN / 2, True)
        ax.plot(x, np.where(is_drawn, p, np.nan), "k", dashes=(3, 5), linewidth=0.7, label="rays")
        ax.set(xlim=(left, right), ylim=(low, high))
        ax.legend(loc="upper right", fontsize="small")
    return style.label(ax, "x", "momentum p", title)
