"""Each step's share of the error bound that has no constants; `docs/bound.md` derives it.

`w = RV - V` is the gap between a spline and its elliptic reconstruction. On a step, the residual
is `flat + σ tilt + (1 - σ²) arch`, for σ from -1 to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import namespace, stored
from jaxschro.backend.lanes import after, before, cell_products, times, times_i
from jaxschro.backend.structs import map_arrays
from jaxschro.scheme.data import TIME_POINTS, TIME_WEIGHTS
from jaxschro.scheme.estimates.samples import Steps, between, cell_squares, change, root
from jaxschro.shapes import Array, Samples, Scalar
from jaxschro.space.poisson import point_values

Gaps = tuple[Array | None, Array | None]
_PIECES = 32  # of a step, in `_mean_norm`; more would make the bound only slightly sharper


def bound_squares(steps: Steps, nodal_gaps: Gaps, tail: Samples) -> dict[str, Array]:
    """The cells' shares in the inner products that the bound needs.

    `nodal_gaps` are `w` at the nodes, for the levels and the slope. `tail` is `u0 - U⁰` at the
    initial time, and zero later.
    """
    grid, k, slope, g = steps.grid, steps.k, steps.slope, steps.data.g_within[1]
    w, w_slope = (
        point_values(spline.bubbles, nodal)
        for spline, nodal in zip((steps.levels, slope), nodal_gaps, strict=True)
    )
    # With static data the scheme's own equation cancels all of flat and tilt but these terms.
    flat = change(w) * (1 / k) + times(g, times_i(between(w, 0.5)))
    tilt = times(g, times_i(change(w))) / 2 - k / 2 * w_slope
    arch = k**2 / 8 * times_i(times(g, w_slope))
    arch += _from_splines(steps, lambda splines: -(k**2) / 8 * splines.slope_rate)
    squares = {
        "gap": cell_squares(grid, w),
        "jump": cell_squares(grid, w[..., :1] - tail),
        "r_slope": cell_squares(grid, slope.v + w_slope),
        "space_flat": cell_squares(grid, flat),
        "space_tilt": cell_squares(grid, tilt),
    }
    if not steps.is_autonomous:
        parts = zip((flat, tilt, arch), _beyond_static(steps, w, w_slope), strict=True)
        flat, tilt, arch = (stored(static + more) for static, more in parts)
        squares |= {"flat": cell_squares(grid, flat), "tilt": cell_squares(grid, tilt)}
    return squares | {
        "arch": cell_squares(grid, arch),
        "mixed": cell_products(grid.weights, flat, arch),
    }


def bound_terms(squares: dict[str, Array], k: Scalar) -> dict[str, Array]:
    flat, tilt = (squares.get(name, squares[f"space_{name}"]) for name in ("flat", "tilt"))
    residual = k * _mean_norm(flat, tilt, squares["arch"], squares["mixed"])
    space = k * (root(squares["space_flat"]) + root(squares["space_tilt"]) / 2)
    time = 0 if "flat" in squares else 2 / 3 * k * root(squares["arch"])
    gap = root(squares["gap"])
    return {
        "residual": residual,
        "jump": root(squares["jump"]) * (np.arange(residual.size) == 0),
        "space": space,
        "time": namespace(k).maximum(time, residual - space),
        "space_peak": namespace(k).maximum(before(gap), after(gap)),
        "time_peak": k**2 / 8 * root(squares["r_slope"]),
    }


class _Splines(NamedTuple):
    """The levels and the slope, each with the rate at which the equation would change it."""

    u: Array
    rate: Array
    slope: Array
    slope_rate: Array


def _from_splines(steps: Steps, combine: Callable[[_Splines], Array]) -> Samples:
    """Samples a linear combination. On one mesh it combines coefficients, which are fewer."""
    levels, slope = steps.levels, steps.slope
    if not steps.is_on_one_mesh:
        return combine(_Splines(levels.v, levels.sampled_rate, slope.v, slope.sampled_rate))
    coefficients = combine(_Splines(levels.spline.v, levels.rate, slope.spline.v, slope.rate))
    return slope.sampler.points.evaluate(stored(coefficients))


def _beyond_static(steps: Steps, w: Samples, w_slope: Samples) -> tuple[Samples, Samples, Samples]:
    """What a drive or a mesh change adds to flat, tilt and arch.

    The residual is taken as the parabola through its values at the three Gauss times. The data's
    change since the middle of the step enters at the outer two of those, and in the levels' `q`.
    """
    k, data, u, reach = steps.k, steps.data, steps.levels.v, 2 * TIME_POINTS[2] - 1
    g_middle, f_middle = data.g_within[1], data.f_within[1]

    def forcing(v: Samples, g: Samples, f: Samples | None) -> Samples:
        term = times_i(times(g - g_middle, v))
        return term if f is None or f_middle is None else term - (f - f_middle)

    def within(index: int) -> Samples:
        at = TIME_POINTS[index]
        v = between(u + w, at) + k**2 * at * (1 - at) / 2 * (steps.slope.v + w_slope)
        return stored(forcing(v, data.g_within[index], data.f_within[index]))

    early, late = within(0), within(2)
    first, last = (forcing(*map_arrays(end, (u, data.g, data.f))) for end in (before, after))
    bend = (early + late) * (0.5 / reach**2)
    flat = _from_splines(
        steps, lambda splines: change(splines.u) * (1 / k) - between(splines.rate, 0.5)
    )
    tilt = _from_splines(steps, lambda splines: (change(splines.rate) + k * splines.slope) / -2)
    return (
        flat - (first + last) / 2 + bend,
        tilt - (last - first) / 2 + (late - early) * (0.5 / reach),
        -bend,
    )


def _mean_norm(flat: Array, tilt: Array, arch: Array, mixed: Array) -> Array:
    """An upper bound of the residual's mean norm over a step, from its parts' inner products.

    Cauchy-Schwarz on `σ` paired with `-σ`, which drops the odd terms, and on short pieces, which
    makes it sharp. The Gauss rule is exact for the quartic under the root.
    """
    sigma = (np.arange(_PIECES)[:, None] + TIME_POINTS) / _PIECES
    bubble = 1 - sigma**2
    tilted, crossed, arched = (
        (term @ TIME_WEIGHTS)[:, None] for term in (sigma**2, 2 * bubble, bubble**2)
    )
    return root(flat + tilted * tilt + crossed * mixed + arched * arch).mean(axis=0)
