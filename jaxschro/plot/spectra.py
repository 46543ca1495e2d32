"""Figures of one run against the momentum, and against the energy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxschro.notices import Code
from jaxschro.plot import boxes, style
from jaxschro.problem import checks
from jaxschro.results.solution import Solution
from jaxschro.waves.momenta import outline

_LEAST_POINTS, _MOST_POINTS = 601, 4001
_MOST_STEMS = 120  # allowed momenta of a ring; more are drawn as a curve
_DEEPEST = 1e-16  # of the tallest peak, on a logarithmic scale


def momentum(
    solution: Solution,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    regions: Mapping[str, Sequence[Any]] | None = None,
) -> Axes:
    """The density in momentum at one of the saved times, with any `regions` shaded.

    On a ring it is the population of each allowed momentum. With several axes it is an image.
    """
    if boxes.is_box(solution):
        return boxes.momentum(solution, ax, t=t, regions=regions)
    wave, row = solution.wave(t), solution.outcome.configuration
    wavenumbers, masses = outline(wave)
    spacing = 2 * np.pi * row.hbar / row.circumference if row.circumference else 0
    limits = _around(row.hbar * wavenumbers, masses, spacing / 2)
    needed = 2 * np.ptp(limits) / (row.hbar * (wavenumbers[1] - wavenumbers[0]))
    p = np.linspace(*limits, int(np.clip(needed, _LEAST_POINTS, _MOST_POINTS)))
    shown = np.unique(np.round(p / spacing)) * spacing if spacing else p
    densities = np.atleast_2d(abs(solution.momentum(shown, t)) ** 2) * (spacing or 1)
    ax, has_stems = style.axes_or_new(ax), shown.size <= _MOST_STEMS
    for j, density in enumerate(densities):
        look = style.with_dashes(j)
        if has_stems:
            ax.vlines(shown, 0, density, color=look["color"])
            look |= style.with_markers(j) | {"linestyle": "none"}
        ax.plot(shown, density, label=f"surface {j}" if len(densities) > 1 else None, **look)
    limits = _around(shown, densities.max(axis=0), 1.5 * spacing) if spacing else limits
    ax.set_xlim(limits)
    for index, (name, ends) in enumerate((regions or {}).items(), len(densities)):
        left, right = np.clip([checks.end(end, row.values) for end in ends], *limits)
        colour = style.with_dashes(index)["color"]
        text = f"{name} (off the axis)" if left == right else name
        ax.axvspan(left, right, color=colour, alpha=0.15, linewidth=0, label=text)
    title = style.time_title(solution, t)
    quantity = "population" if spacing else "density in momentum"
    return style.legend(style.label(ax, "momentum p", quantity, title))


def spectrum(solution: Solution, ax: Axes | None = None, *, name: str) -> Axes:
    """An observable's power on a logarithmic scale, or an overlap's density in the energy."""
    found, ax = solution.spectrum(name), style.axes_or_new(ax)
    energy, values, bars = found.energy, found.intensity, found.intensity_bound
    ax.plot(energy, values, color=style.COLOURS[0], linewidth=0.8)
    has_bars = not np.isnan(bars).any()
    if np.iscomplexobj(solution.observables[name]):
        ax.fill_between(energy, values - bars, values + bars, alpha=0.25, linewidth=0)
        ax.set_xlim(_around(energy, abs(values)))
        quantity = f"{name}, per unit of energy"
        notes = ["Bohman window", f"± {bars.max():.1e} at most" if has_bars else "no bound"]
    else:
        noise = np.nan_to_num(found.amplitude_bound) ** 2
        top = max(values.max(), noise.max()) or 1
        bottom = max(noise.min() / 100, _DEEPEST * top)
        ax.fill_between(energy, bottom, noise, where=noise > bottom, color="0.88", linewidth=0)
        ax.set(ylim=(bottom, 4 * top), yscale="log")
        sure = energy[values > np.maximum(noise, bottom)]
        ax.set_xlim(0, min(1.25 * sure[-1], energy[-1]) if sure.size and sure[-1] else energy[-1])
        quantity = f"power of {name}"
        notes = ["Hann window", "grey: within its error bar of 0" if has_bars else "no bound"]
    if any(warning.startswith(Code.SPARSE) for warning in solution.warnings):
        notes.append("the saved times are too sparse")
    if (hbar := solution.outcome.configuration.hbar) != 1:
        above = ax.secondary_xaxis(
            "top", (lambda e: np.divide(e, hbar), lambda omega: np.multiply(omega, hbar))
        )
        above.set_xlabel("angular frequency ω")
    across = "energy" if hbar != 1 else "energy, or angular frequency ω"
    for note in notes:
        style.note(ax, note)
    return style.legend(style.label(ax, across, quantity), below=True)


def _around(x: np.ndarray, heights: np.ndarray, margin: float = 0.0) -> tuple[float, float]:
    """The range in which the heights are visible, and a little more."""
    left, right = x[heights >= style.VISIBLE * heights.max()][[0, -1]]
    margin = max(margin, (right - left) / 12, x[1] - x[0])
    return left - margin, right + margin
