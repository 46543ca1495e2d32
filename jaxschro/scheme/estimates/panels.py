"""The bound for any integrator: a polynomial in time through the levels of each panel of steps.

`docs/bound.md` derives it. All the steps of a panel get the same share.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxschro.backend.arrays import namespace, stored
from jaxschro.backend.lanes import across, times, times_i
from jaxschro.scheme.data import TIME_POINTS, TIME_WEIGHTS, Data
from jaxschro.scheme.estimates.samples import Sampled, Spline, cell_squares, root
from jaxschro.scheme.options import PANEL
from jaxschro.shapes import Array, Lanes, Samples, Scalar
from jaxschro.space.grid import gauss_rule

_POINTS = PANEL + 1  # Gauss times in a panel; they integrate its polynomial's square exactly
_LEBESGUE = 2.3  # how far a polynomial of degree 8 can exceed its values at Chebyshev's extrema
_SAFETY = 2.0  # the margin on the forcing's residual, which is measured and not enclosed


class PanelWeights(NamedTuple):
    """Matrices across the lanes of a block."""

    values: Array  # from the levels to the Gauss times of each panel
    slopes: Array  # likewise, the derivative times k
    extrema: Array  # to Chebyshev's extrema of each panel
    within: Array  # (3, levels, steps): to the Gauss times of each step
    mean: Array  # from the Gauss times of a panel to its mean, for each of its steps
    pooled: Array  # likewise from its steps


def weights_for(block: int, steps: Any) -> PanelWeights:
    """The weights for a block of which only the first `steps` count."""
    if (xp := namespace(steps)) is np:
        return _weights(block, int(steps))
    every = zip(*(_weights(block, count) for count in range(block + 1)), strict=True)
    return PanelWeights(*(xp.asarray(np.stack(tables))[steps] for tables in every))


def interpolation(steps: int, position: float, grain: int) -> tuple[slice, np.ndarray]:
    """The levels of a block, and their weights, that give the solution at so many steps."""
    end = min(steps, max(1, int(np.ceil(position / grain))) * grain)
    start = max(0, end - grain)
    return slice(start, end + 1), _lagrange(end - start, np.array([position - start]))[0][:, 0]


def drift_of(levels: Spline, alpha: Scalar, k: Scalar, weights: PanelWeights) -> Lanes:
    """`U' + i(αZ + P(gU)) - Pf` at the panels' Gauss times: what the integrator leaves."""
    rates = across(levels.rate(alpha), weights.values)
    return stored(across(levels.v, weights.slopes / k) - rates)


def panel_squares(
    levels: Sampled,
    w: Samples,
    drift: Lanes,
    data: Data,
    *,
    k: Scalar,
    tail: Samples,
    weights: PanelWeights,
) -> dict[str, Array]:
    grid = levels.grid
    in_space = across(w, weights.slopes / k) + across(times_i(times(data.g, w)), weights.values)
    extrema = cell_squares(grid, across(w, weights.extrema))
    squares = {
        "jump": cell_squares(grid, w[..., :1] - tail),
        "extrema": extrema,
        "gap": across(extrema, weights.mean),
        "space_flat": across(cell_squares(grid, in_space), weights.mean),
        "drift": cell_squares(grid, levels.sampler.points.evaluate(drift)),
    }
    if data.g.shape[-1] == 1 and data.f is None:
        return squares
    # Between the levels, i g v - f differs from the polynomial through its values at them.
    v, missed = stored(levels.v + w), []
    forcing = times_i(times(data.g, v))
    forcing = forcing if data.f is None else forcing - data.f
    for i, (g, f) in enumerate(zip(data.g_within, data.f_within, strict=True)):
        gap = times_i(times(g, across(v, weights.within[i]))) - across(forcing, weights.within[i])
        missed.append(TIME_WEIGHTS[i] * cell_squares(grid, gap if f is None else gap - f))
    return squares | {"forcing": missed[0] + missed[1] + missed[2]}


def panel_terms(squares: dict[str, Array], k: Scalar, weights: PanelWeights) -> dict[str, Array]:
    xp, block = namespace(squares["drift"]), weights.pooled.shape[0]
    space, time = k * root(squares["space_flat"]), k * root(squares["drift"] @ weights.mean)
    if "forcing" in squares:
        time += _SAFETY * k * root(squares["forcing"] @ weights.pooled)
    peaks = _LEBESGUE * root(squares["extrema"].reshape(-1, _POINTS).max(axis=1))
    return {
        "residual": space + time,
        "jump": root(squares["jump"]) * (np.arange(block) == 0),
        "space": space,
        "time": time,
        "space_peak": xp.repeat(peaks, PANEL)[:block],
    }


@lru_cache(maxsize=256)
def _weights(block: int, steps: int) -> PanelWeights:
    columns = _POINTS * math.ceil(block / PANEL)
    values, slopes, extrema = np.zeros((3, block + 1, columns))
    within = np.zeros((3, block + 1, block))
    mean, pooled = np.zeros((columns, block)), np.zeros((block, block))
    for panel, first in enumerate(range(0, steps, PANEL)):
        # A last, short panel borrows levels from the one before.
        end = min(first + PANEL, steps)
        start = max(0, end - PANEL)
        levels, covered = slice(start, end + 1), slice(first, end)
        points = slice(_POINTS * panel, _POINTS * (panel + 1))
        *tables, within[:, levels, covered] = _panel(end - start, end - first)
        values[levels, points], slopes[levels, points], extrema[levels, points] = tables
        mean[points, covered] = gauss_rule(_POINTS)[1][:, None]
        pooled[covered, covered] = 1 / (end - first)
    return PanelWeights(values, slopes, extrema, within, mean, pooled)


@lru_cache(maxsize=64)
def _panel(degree: int, steps: int) -> tuple[np.ndarray, ...]:
    """The first four `PanelWeights` of a panel that covers the last `steps` of `degree` steps."""
    first = degree - steps
    values, slopes = _lagrange(degree, first + steps * gauss_rule(_POINTS)[0])
    chebyshev = first + steps * (1 - np.cos(np.pi * np.arange(_POINTS) / PANEL)) / 2
    extrema = _lagrange(degree, chebyshev)[0]
    within = np.stack([_lagrange(degree, first + np.arange(steps) + at)[0] for at in TIME_POINTS])
    return values, slopes, extrema, within


def _lagrange(degree: int, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The basis on the levels 0 to `degree`, and its derivative, as `(levels, times)`."""
    levels = np.arange(degree + 1.0)
    values, slopes = np.ones((degree + 1, at.size)), np.zeros((degree + 1, at.size))
    for root_level in levels:
        is_root = (levels == root_level)[:, None]
        steepness = 1 / np.where(is_root, np.inf, (levels - root_level)[:, None])
        factor = np.where(is_root, 1, (at - root_level) * steepness)
        values, slopes = values * factor, slopes * factor + values * steepness
    return values, slopes
