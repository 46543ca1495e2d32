"""Each step's share of the error bound that has no constants; `docs/bound.md` derives it.

`w = RV - V` is the gap between a spline and its elliptic reconstruction. On a step, the residual
is `flat + σ tilt + (1 - σ²) arch`, for σ from -1 to 1.
"""

import numpy as np

from jaxschro.backend.arrays import namespace, stored
from jaxschro.backend.lanes import after, before, cell_products, times, times_i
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
    squares = {
        "gap": cell_squares(grid, w),
        "jump": cell_squares(grid, w[..., :1] - tail),
        "r_slope": cell_squares(grid, slope.v + w_slope),
        "space_flat": cell_squares(grid, flat),
        "space_tilt": cell_squares(grid, tilt),
    }
    if steps.projections is None:
        arch = k**2 / 8 * times_i(slope.energy + times(g, w_slope))
    else:
        flat, tilt, arch = _full_residual(steps, w, stored(slope.v + w_slope))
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


def _full_residual(steps: Steps, w: Array, r_slope: Array) -> tuple[Array, Array, Array]:
    """The parabola through `v_t - iα v_xx + i g v - f` at the three Gauss times."""
    k, data, levels = steps.k, steps.data, steps.levels
    q = stored(steps.alpha * levels.z + levels.defect)
    q_slope = stored(steps.alpha * steps.slope.z + steps.slope.defect)
    reconstructed = levels.v + w
    rate = (change(levels.v) + change(w)) * (1 / k)
    residuals = []
    for at, g, f in zip(TIME_POINTS, data.g_within, data.f_within, strict=True):
        bubble = k**2 * at * (1 - at) / 2
        v = between(reconstructed, at) + bubble * r_slope
        residual = (
            rate
            - k * (at - 0.5) * r_slope
            + times_i(between(q, at) + bubble * q_slope + times(g, v))
        )
        residuals.append(stored(residual if f is None else residual - f))
    early, middle, late = residuals
    reach = 2 * TIME_POINTS[2] - 1
    arch = (middle - (early + late) / 2) * (1 / reach**2)
    return middle - arch, (late - early) * (0.5 / reach), arch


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
