"""The records of a block of steps: the paper's estimators, the bound and the error."""

import numpy as np

from jaxschro.backend.arrays import namespace
from jaxschro.backend.lanes import across, after, before, cell_products
from jaxschro.scheme.estimates.bound import bound_terms
from jaxschro.scheme.estimates.panels import PanelWeights, panel_terms
from jaxschro.scheme.estimates.paper import paper_terms
from jaxschro.scheme.estimates.samples import between, root
from jaxschro.scheme.options import Options
from jaxschro.scheme.record import ABSORBED, AT_EDGES, TERMS
from jaxschro.shapes import Array, Lanes, Records, Samples, Scalar
from jaxschro.space.grid import Grid
from jaxschro.space.space import Space

SHARES = ("eta", "eta_change", "space_flat", "gap")  # the squares that guide refinement


def absorbed_squares(
    grid: Grid, layers: Array, v: Samples, weights: PanelWeights | None
) -> dict[str, Array]:
    """Each step's mean rate of loss. Crank-Nicolson's is exactly that at the step's middle."""
    v = between(v, 0.5) if weights is None else across(v, weights.values)
    rates = {
        name: cell_products(grid.weights * layers[..., side], v, v)
        for side, name in enumerate(ABSORBED)
    }
    if weights is None:
        return rates
    return {name: across(rate, weights.mean) for name, rate in rates.items()}


def edge_probes(space: Space, layers: Array) -> Array:
    """`(rows, sides)`: from coefficients to the value at each layer's first quadrature point."""
    xp, weights = namespace(layers), space.grid.weights[..., None]
    rates = xp.where((layers > 0) & (weights > 0), layers, np.inf)
    is_first = (rates == rates.min(axis=(0, 1))) & (rates < np.inf)
    return space.basis.load(space.grid, is_first / xp.where(weights > 0, weights, 1))


def at_edges(probes: Array, levels: Lanes) -> dict[str, Array]:
    values = namespace(levels).tensordot(probes, after(levels), (0, 0))
    return dict(zip(AT_EDGES, values.reshape(len(AT_EDGES), -1), strict=True))


def records_from(
    options: Options,
    squares: dict[str, Array],
    k: Scalar,
    spread: Array | None,
    weights: PanelWeights | None = None,
) -> Records:
    """`squares` are summed over the cells. `spread` is for the paper, `weights` for panels."""
    xp = namespace(k)
    terms = {} if spread is None else paper_terms(squares, k, spread)
    if options.bound:
        terms |= bound_terms(squares, k) if weights is None else panel_terms(squares, k, weights)
    terms |= {name: k * squares[name] for name in ABSORBED if name in squares}
    terms |= {name: squares[name] for name in AT_EDGES if name in squares}
    if "error" in squares:
        terms["error"] = root(xp.maximum(before(squares["error"]), after(squares["error"])))
    nothing = xp.zeros(options.block)
    return xp.stack([terms.get(name, nothing) for name in TERMS])
