"""Each step's share of the error bound that has no constants; `docs/bound.md` derives it."""

import jax.numpy as jnp
import numpy as np

from jaxschro.arrays import Array
from jaxschro.banded.lanes import after, before, cell_products, sum_cells, times_i
from jaxschro.banded.system import System
from jaxschro.scheme.samples import (
    TIME_POINTS,
    TIME_WEIGHTS,
    Sampled,
    Steps,
    between,
    cell_squares,
    norm,
    root,
)
from jaxschro.space.poisson import solve_poisson

_PIECES = 32


def bound_terms(
    steps: Steps, poisson: System, tail: Array
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """The terms of each step, the cells' shares in the spatial ones, and `w = RU - U`.

    `tail` is what the reconstruction exceeded `U` by just before the first step. It differs from
    `w` at the initial time and where the data jump in time.
    """
    grid, k, data, slope = steps.grid, steps.k, steps.data, steps.slope
    g = data.g_within[1]
    w = _reconstruction_gap(steps, poisson, steps.levels, data.g, data.f)
    w_slope = _reconstruction_gap(steps, poisson, slope, g, None)
    r_slope = slope.v + w_slope

    # The residual is flat + σ tilt + (1 - σ²) arch, for σ from -1 to 1 over the step. The
    # scheme's own equation cancels all of the first two but these terms in w.
    w_change = after(w) - before(w)
    flat = w_change * (1 / k) + g * times_i(between(w, 0.5))
    tilt = g * times_i(w_change) / 2 - k / 2 * w_slope
    flat_squares = cell_squares(grid, flat)
    flat2, tilt2 = sum_cells(flat_squares), sum_cells(cell_squares(grid, tilt))
    space = k * (root(flat2) + root(tilt2) / 2)
    if steps.projections is None:
        arch = k**2 / 8 * times_i(steps.alpha * slope.z + slope.pgv + g * w_slope)
    else:
        flat, tilt, arch = _full_residual(steps, w, r_slope)
        flat2, tilt2 = (sum_cells(cell_squares(grid, part)) for part in (flat, tilt))
    arch2 = sum_cells(cell_squares(grid, arch))
    mixed = sum_cells(cell_products(grid.weights, flat, arch))
    residual = k * _mean_norm(flat2, tilt2, arch2, mixed)
    time = 2 / 3 * k * root(arch2) if steps.projections is None else 0
    w_squares = cell_squares(grid, w)
    w_norm = root(sum_cells(w_squares))
    terms = {
        "residual": residual,
        "jump": norm(grid, w[..., :1] - tail) * (np.arange(residual.size) == 0),
        "space": space,
        "time": jnp.maximum(time, residual - space),
        "space_peak": jnp.maximum(before(w_norm), after(w_norm)),
        "time_peak": k**2 / 8 * norm(grid, r_slope),
    }
    return terms, {"space": flat_squares, "space_peak": w_squares}, w


def _defect(spline: Sampled, g: Array, f: Array | None) -> Array:
    """`Pd - d` for `d = gV + if`."""
    defect = spline.pgv - g * spline.v
    return defect if f is None else defect + times_i(spline.pf - f)


def _reconstruction_gap(
    steps: Steps, poisson: System, spline: Sampled, g: Array, f: Array | None
) -> Array:
    """`RV - V`, where `-α (RV)'' = αZ + Pd - d`."""
    load = spline.residual + _defect(spline, g, f) * (1 / steps.alpha)
    return solve_poisson(steps.grid, poisson, load, spline.kinks)


def _full_residual(steps: Steps, w: Array, r_slope: Array) -> tuple[Array, Array, Array]:
    """The parabola through `v_t - iα v_xx + i g v - f` at the three Gauss times."""
    k, data, levels, slope = steps.k, steps.data, steps.levels, steps.slope
    q = steps.alpha * levels.z + _defect(levels, data.g, data.f)
    q_slope = steps.alpha * slope.z + _defect(slope, data.g_within[1], None)
    rate = (steps.change.v + after(w) - before(w)) * (1 / k)
    residuals = []
    for at, g, f in zip(TIME_POINTS, data.g_within, data.f_within, strict=True):
        bubble = k**2 * at * (1 - at) / 2
        v = between(levels.v + w, at) + bubble * r_slope
        residual = rate - k * (at - 0.5) * r_slope + times_i(between(q, at) + bubble * q_slope + g * v)
        residuals.append(residual if f is None else residual - f)
    early, middle, late = residuals
    reach = 2 * TIME_POINTS[2] - 1
    arch = (middle - (early + late) / 2) * (1 / reach**2)
    return middle - arch, (late - early) * (0.5 / reach), arch


def _mean_norm(flat2: Array, tilt2: Array, arch2: Array, mixed: Array) -> Array:
    """An upper bound of the residual's mean norm over a step.

    Cauchy-Schwarz on `σ` paired with `-σ`, which drops the odd terms, and on short pieces, which
    makes it sharp. The Gauss rule is exact for the quartic under the root.
    """
    sigma = (np.arange(_PIECES)[:, None] + TIME_POINTS) / _PIECES
    bubble = 1 - sigma**2
    tilted, crossed, arched = (
        (term @ TIME_WEIGHTS)[:, None] for term in (sigma**2, 2 * bubble, bubble**2)
    )
    return root(flat2 + tilted * tilt2 + crossed * mixed + arched * arch2).mean(axis=0)
