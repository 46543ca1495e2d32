"""Each step's share of the a posteriori estimators of Katsaounis and Kyza, with constants 1."""

from jaxschro.backend.arrays import add_up, namespace, widen
from jaxschro.backend.lanes import after, before, mode_squares, times
from jaxschro.scheme.data import TIME_POINTS, TIME_WEIGHTS
from jaxschro.scheme.estimates.samples import Steps, between, cell_squares, change, root
from jaxschro.shapes import Array, Scalar


def paper_squares(steps: Steps) -> dict[str, Array]:
    """The cells' shares in the squares of all the norms that the estimators need."""
    grid, data, levels, slope = steps.grid, steps.data, steps.levels, steps.slope
    level_widths, change_widths, slope_widths = steps.widths
    squares = {
        "eta": _eta_squares(levels.residual_modes, level_widths),
        "eta_change": _eta_squares(change(levels.residual_modes), change_widths),
        "eta_slope": _eta_squares(slope.residual_modes, slope_widths),
        "slope": mode_squares(slope.v_modes),
    }
    is_static = data.g.shape[-1] == 1
    for i, gv in enumerate([slope.gv] if is_static else [times(g, slope.v) for g in data.g_within]):
        squares[f"applied{i}"] = cell_squares(grid, steps.alpha * slope.z + gv)
    if steps.projections is None:
        squares["defect"] = cell_squares(grid, levels.defect)
        return squares | {"defect_change": cell_squares(grid, change(levels.defect))}
    # The paper's G_U and F are linear in time, through the step's start and middle.
    (pgu_start, pf_start), (pgu_middle, pf_middle) = steps.projections
    for i, (at, g, f) in enumerate(zip(TIME_POINTS, data.g_within, data.f_within, strict=True)):
        pgu = (1 - 2 * at) * pgu_start + 2 * at * pgu_middle
        squares[f"g_data{i}"] = cell_squares(grid, pgu - times(g, between(levels.v, at)))
        if f is not None:
            missed = f - (1 - 2 * at) * pf_start - 2 * at * pf_middle
            squares[f"f_data{i}"] = cell_squares(grid, missed)
    return squares


def _eta_squares(residual_modes: Array, widths: Array) -> Array:
    """`η(V) = ‖h² (V'' + Z)‖`; in one dimension it has no jump term."""
    return mode_squares(residual_modes) * widen(widths, 2)[:, None] ** 4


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
