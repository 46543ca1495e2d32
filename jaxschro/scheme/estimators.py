"""Each step's share of the a posteriori estimators of Katsaounis and Kyza, with constants 1."""

import jax.numpy as jnp

from jaxschro.arrays import Array, add_up
from jaxschro.banded.lanes import after, before, sum_cells
from jaxschro.scheme.samples import (
    TIME_POINTS,
    TIME_WEIGHTS,
    Steps,
    between,
    cell_squares,
    norm,
    root,
)


def paper_estimators(steps: Steps) -> tuple[dict[str, Array], dict[str, Array]]:
    """The terms of each step, and the cells' shares in the squares of `S0` and `S3`."""
    grid, k, spread = steps.grid, steps.k, steps.data.spread
    level_widths, change_widths, slope_widths = steps.widths
    level_squares = cell_squares(grid, steps.levels.residual, level_widths)
    change_squares = cell_squares(grid, steps.change.residual, change_widths)
    eta = root(sum_cells(level_squares))
    eta_slope = norm(grid, steps.slope.residual, slope_widths)
    terms = {
        "eta_before": before(eta),
        "S0": jnp.maximum(before(eta), after(eta)),
        "S1": k**2 / 4 * eta_slope,
        "S2": k / 2 * spread * (before(eta) + after(eta)),
        "S3": root(sum_cells(change_squares)),
        "T0": k**2 / 8 * (norm(grid, steps.slope.v) + eta_slope),
        "T1": _weighted_curvature(steps) + k**3 / 24 * spread * eta_slope,
        "D": _data_oscillation(steps),
    }
    return terms, {"S0": level_squares, "S3": change_squares}


def _weighted_curvature(steps: Steps) -> Array:
    """`∫ ½ (t_n - t)(t - t_{n-1}) ‖(-αΔₕ + g(t)) ∂̄W‖`."""
    slope = steps.slope

    def size(g: Array) -> Array:
        return norm(steps.grid, steps.alpha * slope.z + g * slope.v)

    if steps.data.g.shape[-1] == 1:
        return steps.k**3 / 12 * size(steps.data.g)
    weights = TIME_WEIGHTS * TIME_POINTS * (1 - TIME_POINTS) / 2
    return steps.k**3 * add_up(w * size(g) for w, g in zip(weights, steps.data.g_within, strict=True))


def _data_oscillation(steps: Steps) -> Array:
    """`∫ ‖P G_U - gU‖ + ‖f - P F‖`, where `G_U` and `F` are linear in time."""
    grid, data, levels = steps.grid, steps.data, steps.levels
    sizes = []
    if steps.projections is None:
        # The integrand is then linear in time, and two norms give it everywhere.
        ends, change = (
            sum_cells(cell_squares(grid, part.pgv - data.g * part.v))
            for part in (levels, steps.change)
        )
        sizes = [root(between(ends, at) - at * (1 - at) * change) for at in TIME_POINTS]
    else:
        (pgu_start, pf_start), (pgu_middle, pf_middle) = steps.projections
        for at, g, f in zip(TIME_POINTS, data.g_within, data.f_within, strict=True):
            pgu = (1 - 2 * at) * pgu_start + 2 * at * pgu_middle
            sizes.append(norm(grid, pgu - g * between(levels.v, at)))
            if f is not None:
                sizes[-1] += norm(grid, f - (1 - 2 * at) * pf_start - 2 * at * pf_middle)
    return steps.k * add_up(w * size for w, size in zip(TIME_WEIGHTS, sizes, strict=True))
