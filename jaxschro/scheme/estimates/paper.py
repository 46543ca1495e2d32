"""Each step's share of the a posteriori estimators of Katsaounis and Kyza, with constants 1."""

from jaxschro.backend.arrays import add_up, namespace, stored, widen
from jaxschro.backend.lanes import after, before, mode_squares, times
from jaxschro.scheme.data import TIME_POINTS, TIME_WEIGHTS
from jaxschro.scheme.estimates.samples import (
    Sampled,
    Steps,
    between,
    cell_squares,
    root,
    squares_of_sum,
)
from jaxschro.shapes import Array, Scalar


def paper_squares(steps: Steps) -> dict[str, Array]:
    """The cells' shares in the squares of all the norms that the estimators need."""
    grid, data, levels, slope = steps.grid, steps.data, steps.levels, steps.slope
    level_widths, change_widths, slope_widths = steps.widths
    # On static real data a step is unitary and commutes with all that makes ∂̄W of a level.
    is_conserved = steps.is_autonomous and data.g.shape[-2] == 1
    squares = {
        "eta": _eta_squares(levels, level_widths),
        "eta_change": _eta_squares(steps.increment, change_widths),
        "eta_slope": _eta_squares(slope, slope_widths),
        "slope": mode_squares(slope.modes_of(slope.spline.v[..., : 1 if is_conserved else None])),
    }
    if data.g.shape[-1] == 1:
        squares["applied0"] = slope.squares_from_gv(-steps.alpha * slope.z_coefficients)
    else:
        kinetic = stored(steps.alpha * slope.z)
        for i, g in enumerate(data.g_within):
            squares[f"applied{i}"] = cell_squares(grid, kinetic + times(g, slope.v))
    if steps.projections is None:
        for name, sampled in (("defect", levels), ("defect_change", steps.increment)):
            assert sampled.spline.pgv is not None
            squares[name] = sampled.squares_from_gv(sampled.spline.pgv)
        return squares
    # The paper's G_U and F are linear in time, through the step's start and middle.
    (pgu_start, pf_start), (pgu_middle, pf_middle) = steps.projections
    sample, u = slope.sampler.points.evaluate, levels.v
    for i, (at, g, f) in enumerate(zip(TIME_POINTS, data.g_within, data.f_within, strict=True)):
        pgu = sample((1 - 2 * at) * pgu_start + 2 * at * pgu_middle)
        squares[f"g_data{i}"] = cell_squares(grid, pgu - times(g, between(u, at)))
        if f is not None:
            pf = sample((1 - 2 * at) * pf_start + 2 * at * pf_middle)
            squares[f"f_data{i}"] = cell_squares(grid, f - pf)
    return squares


def _eta_squares(spline: Sampled, widths: Array) -> Array:
    """`η(V) = ‖h² (V'' + Z)‖`; in one dimension it has no jump term."""
    z = spline.z_modes
    squares = squares_of_sum(z, spline.curvature_modes) if z.shape[1] > 2 else mode_squares(z)
    return squares * widen(widths, 2)[:, None] ** 4


def paper_terms(squares: dict[str, Array], k: Scalar, spread: Array) -> dict[str, Array]:
    norms = {name: root(square) for name, square in squares.items()}
    eta, eta_slope = norms["eta"], norms["eta_slope"]
    applied, oscillation = [], []
    for i, (at, weight) in enumerate(zip(TIME_POINTS, TIME_WEIGHTS, strict=True)):
        applied.append(weight * at * (1 - at) / 2 * norms.get(f"applied{i}", norms["applied0"]))
        if "defect" in squares:
            # The integrand is linear in time, so two norms give it everywhere.
            size = root(between(squares["defect"], at) - at * (1 - at) * squares["defect_change"])
        else:
            size = norms[f"g_data{i}"] + norms.get(f"f_data{i}", 0)
        oscillation.append(weight * size)
    return {
        "eta_before": before(eta),
        "S0": namespace(k).maximum(before(eta), after(eta)),
        "S1": k**2 / 4 * eta_slope,
        "S2": k / 2 * spread * (before(eta) + after(eta)),
        "S3": norms["eta_change"],
        "T0": k**2 / 8 * (norms["slope"] + eta_slope),
        "T1": k**3 * (add_up(applied) + spread * eta_slope / 24),
        "D": k * add_up(oscillation),
    }
